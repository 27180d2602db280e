//! What the environment can change, each case in a process of its own.

use std::time::{Duration, Instant};

use syncline::{Device, ErrorKind, Queue, SharedEvent, Submission};
use syncline_tests::*;

const TIMEOUT: &str = "SYNCLINE_WAIT_TIMEOUT";

fn held_on(queue: &Queue, event: &SharedEvent) -> Result<Submission> {
    let mut commands = queue.command_buffer("held")?;
    commands.wait(event, 1)?;
    Ok(commands.commit())
}

/// Requires that a wait on a default queue expires after `limit`, and before a wait on a queue
/// whose own limit is `longer`.
fn expires_between(limit: Duration, longer: Duration) -> Result {
    let (device, never) = (open_device()?, SharedEvent::new("never"));
    let (default, slower) = (
        device.create_queue("default")?,
        device
            .queue_builder("slower")
            .wait_timeout(Some(longer))
            .build()?,
    );
    let start = Instant::now();
    let doomed = held_on(&default, &never)?;
    let mut commands = slower.command_buffer("clock")?;
    commands.wait(&never, 1)?;
    let clock = commands.commit();
    let (report, at_the_clock) = std::sync::mpsc::channel();
    let watched = doomed.clone();
    std::thread::spawn(move || {
        let _ = clock.wait();
        report.send(watched.error().map(|error| error.kind()))
    });
    expect_error(doomed.wait(), ErrorKind::WaitExpired, &[])?;
    assert!(
        start.elapsed() >= limit,
        "it expired after {:?}",
        start.elapsed()
    );
    assert_eq!(receive(&at_the_clock)?, Some(ErrorKind::WaitExpired));
    Ok(())
}

#[test]
fn a_wait_expires_after_five_seconds_unless_the_variable_says_off() {
    run(|| {
        // Both cases take five seconds, so they run side by side.
        let name = std::thread::current().name().unwrap_or_default().to_owned();
        let off = std::thread::Builder::new().name(name).spawn(|| {
            in_child("off", &[(TIMEOUT, "off")], || {
                let (queue, gate) = (open_device()?.create_queue("q")?, SharedEvent::new("gate"));
                let held = held_on(&queue, &gate)?;
                expect_error(
                    held.wait_timeout(Duration::from_millis(5500)),
                    ErrorKind::TimedOut,
                    &[],
                )?;
                gate.signal(1);
                Ok(held.wait()?)
            })
        })?;
        in_child("default", &[(TIMEOUT, "")], || {
            expires_between(Duration::from_secs(5), Duration::from_millis(5500))
        })?;
        off.join()
            .unwrap_or_else(|payload| std::panic::resume_unwind(payload))
    });
}

#[test]
fn the_wait_timeout_variable_replaces_the_default() {
    run(|| {
        for (text, millis) in [("50ms", 50), ("1", 1000), ("1s", 1000)] {
            let limit = Duration::from_millis(millis);
            in_child(text, &[(TIMEOUT, text)], || {
                expires_between(limit, limit + Duration::from_millis(200))
            })?;
        }
        Ok(())
    });
}

#[test]
fn a_queues_own_limit_beats_the_variable() {
    run(|| {
        in_child("1ms", &[(TIMEOUT, "1ms")], || {
            let (device, gate) = (open_device()?, SharedEvent::new("gate"));
            let held = held_on(
                &device.queue_builder("q").wait_timeout(None).build()?,
                &gate,
            )?;
            expect_error(held.wait_timeout(BRIEFLY * 3), ErrorKind::TimedOut, &[])?;
            gate.signal(1);
            Ok(held.wait()?)
        })
    });
}

#[test]
fn a_malformed_wait_timeout_shows_the_accepted_forms() {
    run(|| {
        for text in ["soon", "-1", "5 minutes", "ms", "nan", "1e999"] {
            in_child(text, &[(TIMEOUT, text)], || {
                let queue = Device::new().and_then(|device| device.create_queue("q"));
                expect_error(
                    queue,
                    ErrorKind::InvalidArgument,
                    &[TIMEOUT, text, "5s", "500ms", "off"],
                )
                .map(drop)
            })?;
        }
        Ok(())
    });
}

#[test]
fn the_device_variable_picks_by_part_of_a_name_in_any_case() {
    run(|| {
        for info in Device::list()? {
            let part: String = info.name().to_uppercase().chars().skip(1).collect();
            in_child(info.name(), &[("SYNCLINE_DEVICE", &part)], || {
                assert_eq!(Device::new()?.info().name(), info.name());
                Ok(())
            })?;
        }
        Ok(())
    });
}

#[test]
fn a_device_variable_that_matches_nothing_fails_only_programs_that_make_no_choice() {
    run(|| {
        in_child("abacus", &[("SYNCLINE_DEVICE", "abacus")], || {
            let info = Device::list()?.remove(0);
            expect_error(
                Device::new(),
                ErrorKind::NoDevice,
                &["SYNCLINE_DEVICE", "abacus", info.name()],
            )?;
            assert_eq!(
                Device::builder().uuid(info.uuid()).build()?.info().uuid(),
                info.uuid()
            );
            Ok(())
        })
    });
}

#[test]
fn with_no_driver_the_error_says_what_to_install_and_shared_events_work() {
    run(|| {
        if driver() == Driver::Wine {
            return skip("under Wine a child's variables do not reach the host's Vulkan loader");
        }
        let nothing =
            ["VK_DRIVER_FILES", "VK_ICD_FILENAMES"].map(|name| (name, "no-such-driver.json"));
        in_child("no driver", &nothing, || {
            let error = expect_error(Device::new(), ErrorKind::NoDevice, &[])?;
            assert!(
                error.to_string().to_lowercase().contains("install"),
                "{error}"
            );
            let event = SharedEvent::new("e");
            event.signal(1);
            Ok(event.wait(1, Duration::ZERO)?)
        })
    });
}

#[test]
fn with_no_loader_the_error_says_what_to_install() {
    run(|| {
        if !cfg!(target_os = "linux") {
            return skip("hides the loader through LD_LIBRARY_PATH");
        }
        // The dynamic linker gives up at a file of the right name that is not a library.
        let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("no-loader");
        std::fs::create_dir_all(&folder)?;
        std::fs::write(folder.join("libvulkan.so.1"), "")?;
        in_child(
            "no loader",
            &[("LD_LIBRARY_PATH", &folder.to_string_lossy())],
            || {
                let error = expect_error(Device::new(), ErrorKind::NoDevice, &["loader"])?;
                assert!(
                    error.to_string().to_lowercase().contains("install"),
                    "{error}"
                );
                Ok(())
            },
        )
    });
}
