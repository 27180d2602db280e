//! A program may return from `main` at any time.
//!
//! `SYNCLINE_TEST_EXITS` sets how many times it does, over all the ways of leaving.

use std::process::Command;
use std::time::Duration;

use syncline_tests::*;

#[test]
fn returning_from_main_with_work_held_and_in_flight_exits_cleanly() {
    let runs = number_from_env("SYNCLINE_TEST_EXITS", 6).unwrap();
    run_for(PATIENCE * 2 + Duration::from_secs(runs * 2), move || {
        for (run, way) in (0..runs).zip(["drop", "forget"].into_iter().cycle()) {
            let output = Command::new(env!("CARGO_BIN_EXE_exit_with_work"))
                .args([way, &(run / 2).to_string()])
                .output()?;
            let stdout = String::from_utf8_lossy(&output.stdout);
            anyhow::ensure!(
                output.status.success() && stdout.trim() == "returning from main",
                "run {run} ({way}) ended with {}\n{stdout}{}",
                output.status,
                String::from_utf8_lossy(&output.stderr),
            );
        }
        Ok(())
    });
}

#[test]
fn a_handler_may_end_the_process() {
    run(|| {
        if child_case().is_some() {
            let queue = open_device()?.create_queue("q")?;
            let mut commands = queue.command_buffer("last")?;
            commands.on_completed(|_| std::process::exit(42));
            return Ok(commands.commit().wait()?);
        }
        assert_eq!(child_command("exit")?.output()?.status.code(), Some(42));
        Ok(())
    });
}

/// A driver or a layer may make a static at any time, and the last one made is destroyed first.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[test]
fn an_exit_from_any_thread_stops_the_device_before_a_static_is_destroyed() {
    use std::sync::OnceLock;
    use syncline::{Listener, SharedEvent, Status, Submission};

    static HELD: OnceLock<Submission> = OnceLock::new();
    // SAFETY: these are the C standard's declarations.
    unsafe extern "C" {
        safe fn atexit(handler: extern "C" fn()) -> std::ffi::c_int;
        safe fn _Exit(status: std::ffi::c_int) -> !;
    }
    extern "C" fn destroy_static() {
        let is_stopped = HELD
            .get()
            .is_some_and(|held| held.status() == Status::Failed);
        _Exit(if is_stopped { 42 } else { 1 });
    }

    run(|| {
        let Some(case) = child_case() else {
            let start = |case| {
                anyhow::Ok((
                    case,
                    child_command(case)?
                        .stdout(std::process::Stdio::null())
                        .spawn()?,
                ))
            };
            for child in ["thread", "handler", "notification"].map(start) {
                let (case, mut child) = child?;
                assert_eq!(child.wait()?.code(), Some(42), "from a {case}");
            }
            return Ok(());
        };
        let (device, never) = (open_device()?, SharedEvent::new("never"));
        let queue = patient_queue(&device, "stuck", syncline::QueueKind::Graphics)?;
        queue.wait(&never, 1)?;
        HELD.set(queue.command_buffer("held")?.commit()).unwrap();
        atexit(destroy_static);
        match &*case {
            "thread" => std::process::exit(0),
            "handler" => {
                let mut commands = device.create_queue("q")?.command_buffer("last")?;
                commands.on_completed(|_| std::process::exit(0));
                commands.commit();
            }
            _ => drop(never.notify(&Listener::shared(), 0, |_, _| std::process::exit(0))),
        }
        Ok(never.wait(1, PATIENCE)?)
    });
}
