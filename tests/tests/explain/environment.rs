//! `SYNCLINE_CHECK`.

use std::process::Output;

use anyhow::ensure;
use syncline::{Device, ErrorKind, Storage};
use syncline_tests::*;

use crate::scene::Do::Write;
use crate::scene::*;

/// Runs a program with a race, with the variable set. In that program itself this gives `None`.
fn racy_program(setting: &str) -> Result<Option<Output>> {
    if child_case().is_none() {
        return Ok(Some(
            child_command("racy")?
                .env("SYNCLINE_CHECK", setting)
                .output()?,
        ));
    }
    let device = open_device()?;
    let data = device.create_buffer("line\nbreak", 64, Storage::DeviceLocal)?;
    let [a, b] = ["A", "B"].map(|label| device.create_queue(label));
    finish([
        submit(&a?, "a", &[Write(&data)])?,
        submit(&b?, "b", &[Write(&data)])?,
    ])?;
    Ok(None)
}

const REPORT: &str = r#"syncline: race on buffer "line\nbreak", bytes 0..64"#;

#[test]
fn the_variable_prints_reports_or_aborts_at_the_first_or_does_nothing() {
    run(|| {
        for (setting, reports, succeeds) in [
            ("1", 1, true),
            ("Abort", 1, false),
            ("0", 0, true),
            ("", 0, true),
        ] {
            let Some(output) = racy_program(setting)? else {
                return Ok(());
            };
            let text = String::from_utf8_lossy(&output.stderr);
            let found = (text.matches(REPORT).count(), output.status.success());
            ensure!(found == (reports, succeeds), "{setting:?}: {text}");
        }
        Ok(())
    });
}

#[test]
fn a_malformed_variable_is_an_error_that_shows_the_forms() {
    run(|| {
        in_child("malformed", &[("SYNCLINE_CHECK", "maybe")], || {
            let names = ["SYNCLINE_CHECK", "maybe", "`abort`"];
            expect_error(Device::new(), ErrorKind::InvalidArgument, &names).map(drop)
        })
    });
}

#[test]
fn the_builders_checker_comes_before_the_variable() {
    run(|| {
        in_child("builder", &[("SYNCLINE_CHECK", "abort")], || {
            let scene = Scene::new()?;
            let first = submit(&scene.a, "a", &[Write(&scene.data)])?;
            finish([submit(&scene.b, "b", &[Write(&scene.data)])?, first])?;
            scene.expect(syncline::ReportKind::Race, &[]).map(drop)
        })
    });
}
