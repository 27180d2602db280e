//! Each of the layer's checks fires.

use std::os::unix::process::ExitStatusExt;

use ash::vk::{self, ExternalSemaphoreHandleTypeFlags as HandleType};
use syncline_test_layer::{Fault, Loss, Probe};
use syncline_tests::{Result, child_case, child_command};

use super::{COMPUTE, GRAPHICS, Plain};
use crate::{LAYER_ALONE, on_layer, on_layer_alone};

#[track_caller]
fn misuse(body: fn(Plain) -> Result) {
    on_layer_alone(move || {
        let plain = Plain::open()?;
        plain.probe.collect_violations();
        body(plain)
    });
}

#[track_caller]
fn assert_reported(probe: &Probe, expected: &[&str]) {
    let found = probe.take_violations();
    let agree = found
        .iter()
        .zip(expected)
        .all(|(found, part)| found.contains(part));
    assert!(agree && found.len() == expected.len(), "{found:#?}");
}

#[test]
fn a_violation_aborts_the_process_and_says_why() {
    on_layer(|| {
        if child_case().is_some() {
            let plain = Plain::open()?;
            return Ok(plain.signal((plain.timeline()?, 0))?);
        }
        let output = child_command("abort")?.envs([LAYER_ALONE]).output()?;
        const SIGABRT: i32 = 6;
        assert_eq!(output.status.signal(), Some(SIGABRT));
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(said.contains("violation in vkSignalSemaphore"), "{said}");
        Ok(())
    });
}

#[test]
fn a_signal_must_increase_its_semaphore_within_the_limit() {
    misuse(|plain| {
        let timeline = plain.timeline()?;
        let _gate = plain.probe.pause_all();
        plain.submit(GRAPHICS, &[], &[], &[(timeline, 5)])?;
        plain.signal((timeline, 4))?;
        assert_reported(&plain.probe, &[]);
        _ = plain.submit(COMPUTE, &[], &[], &[(timeline, 5)]);
        _ = plain.signal((timeline, 4));
        _ = plain.signal((timeline, 6));
        _ = plain.submit(COMPUTE, &[], &[], &[(timeline, 4 + (1 << 31))]);
        plain.submit(GRAPHICS, &[], &[], &[(timeline, 3 + (1 << 31))])?;
        let expected = ["increase 5", "increase 4", "overtakes", "ValueDifference"];
        assert_reported(&plain.probe, &expected);
        Ok(())
    });
}

#[test]
fn a_wait_needs_a_submitted_signal_on_whichever_device() {
    misuse(|plain| {
        let other = Plain::open()?;
        let (theirs, ours, binary) = (other.timeline()?, plain.timeline()?, plain.binary()?);
        plain.import(
            ours,
            HandleType::OPAQUE_FD,
            other.export(theirs, HandleType::OPAQUE_FD)?,
        )?;
        let _gate = other.probe.pause_all();
        other.submit(GRAPHICS, &[], &[], &[(theirs, 1)])?;
        plain.submit(GRAPHICS, &[(ours, 1)], &[], &[(binary, 0)])?;
        plain.submit(COMPUTE, &[(binary, 0)], &[], &[])?;
        assert_reported(&plain.probe, &[]);
        _ = plain.submit(GRAPHICS, &[(ours, 2)], &[], &[]);
        _ = plain.submit(GRAPHICS, &[(binary, 0)], &[], &[]);
        _ = plain.export(binary, HandleType::SYNC_FD);
        assert_reported(&plain.probe, &["nobody has submitted"; 3]);
        Ok(())
    });
}

#[test]
fn a_queue_admits_one_thread_at_a_time() {
    misuse(|plain| {
        let gate = plain.probe.pause(GRAPHICS);
        plain.submit(GRAPHICS, &[], &[], &[])?;
        std::thread::scope(|scope| {
            // SAFETY: the queue is this device's.
            scope.spawn(|| unsafe { plain.device.queue_wait_idle(plain.queue(GRAPHICS)) });
            while plain.probe.calls("vkQueueWaitIdle") == 0 {
                std::thread::yield_now();
            }
            _ = plain.submit(GRAPHICS, &[], &[], &[]);
            gate.open();
        });
        assert_reported(&plain.probe, &["two threads"]);
        Ok(())
    });
}

#[test]
fn nothing_that_pending_work_uses_may_be_freed_or_reset() {
    misuse(|plain| {
        let (fill, done) = (plain.fill(7)?, plain.timeline()?);
        let gate = plain.probe.pause(GRAPHICS);
        plain.submit(GRAPHICS, &[], &[fill.commands], &[(done, 1)])?;
        plain.free(&fill);
        // SAFETY: the layer refuses both calls.
        unsafe {
            _ = plain
                .device
                .reset_command_pool(fill.pool, Default::default());
            plain.device.destroy_semaphore(done, None);
        }
        let expected = [
            "COMMAND_POOL",
            "BUFFER",
            "DEVICE_MEMORY",
            "COMMAND_POOL",
            "SEMAPHORE",
        ];
        assert_reported(&plain.probe, &expected);
        gate.open();
        plain.wait((done, 1))?;
        plain.free(&fill);
        assert_reported(&plain.close(&[done]), &[]);
        Ok(())
    });
}

#[test]
fn a_lost_devices_work_is_pending_until_a_wait_returns() {
    misuse(|plain| {
        let (fill, done) = (plain.fill(7)?, plain.timeline()?);
        let _gate = plain.probe.pause(GRAPHICS);
        plain.submit(GRAPHICS, &[], &[fill.commands], &[(done, 1)])?;
        plain.probe.lose_device(Loss::Reported);
        plain.free(&fill);
        assert_reported(&plain.probe, &["pending work"; 3]);
        _ = plain.wait((done, 1));
        plain.free(&fill);
        assert_reported(&plain.probe, &[]);
        Ok(())
    });
}

#[test]
fn a_command_buffer_that_failed_or_lost_a_resource_may_not_be_submitted() {
    misuse(|plain| {
        let fill = plain.fill(7)?;
        // SAFETY: the memory is idle, and the layer refuses the submission.
        unsafe { plain.device.free_memory(fill.memory, None) };
        _ = plain.submit(GRAPHICS, &[], &[fill.commands], &[]);
        plain
            .probe
            .fail_next("vkEndCommandBuffer", Fault::OutOfHostMemory);
        // SAFETY: the pool is idle.
        let ended = unsafe {
            plain
                .device
                .reset_command_pool(fill.pool, Default::default())?;
            plain
                .device
                .begin_command_buffer(fill.commands, &Default::default())?;
            plain.device.end_command_buffer(fill.commands)
        };
        assert_eq!(ended, Err(vk::Result::ERROR_OUT_OF_HOST_MEMORY));
        _ = plain.submit(GRAPHICS, &[], &[fill.commands], &[]);
        assert_reported(&plain.probe, &["destroyed DEVICE_MEMORY", "not executable"]);
        Ok(())
    });
}

#[test]
fn a_leak_is_reported_and_can_be_counted_afterwards() {
    misuse(|plain| {
        plain.timeline()?;
        let probe = plain.close(&[]);
        assert_reported(&probe, &["leaked SEMAPHORE"]);
        assert_eq!(probe.live_objects(), [("SEMAPHORE".into(), 1)].into());
        Ok(())
    });
}

#[test]
fn a_lost_device_runs_nothing_and_answers_as_its_kind_says() {
    on_layer_alone(|| {
        let lost = vk::Result::ERROR_DEVICE_LOST;
        let answers = [
            (Loss::Reported, Err(lost), Err(lost)),
            (Loss::Silent, Ok(()), Ok(u64::MAX)),
        ];
        for (loss, wait, value) in answers {
            let plain = Plain::open()?;
            let (fill, done) = (plain.fill(7)?, plain.timeline()?);
            let gate = plain.probe.pause(GRAPHICS);
            plain.submit(GRAPHICS, &[], &[fill.commands], &[(done, 1)])?;
            plain.probe.fail_at(1, Fault::DeviceLost(loss));
            assert_eq!(plain.submit(COMPUTE, &[], &[], &[]), Err(lost));
            gate.open();
            assert_eq!((plain.wait((done, 1)), plain.value(done)), (wait, value));
            assert_eq!(plain.take_word(&fill)?, 0);
            plain.free(&fill);
            plain.close(&[done]);
        }
        Ok(())
    });
}
