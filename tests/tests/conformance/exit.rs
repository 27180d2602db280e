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
