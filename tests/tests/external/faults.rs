//! What the foreign side sees when the driver is slow, refuses a call or loses the device.

use anyhow::Context;
use syncline::SemaphoreHandleType::{Opaque, SyncFd};
use syncline::{Device, ErrorKind, QueueKind, Signaller, Storage};
use syncline_test_layer::{Fault, Loss, Probe, QueueId};
use syncline_tests::{
    Driver, PATIENCE, Result, buffer_with, driver, expect_error, fill, in_child,
    layers_without_validation, open_device, patient_queue, run, skip,
};

use crate::timelines::wrap;
use crate::{open_objects, textures};

/// Without the validation layer, which takes refused and lost work to be pending for ever.
#[track_caller]
fn on_layer(body: impl FnOnce() -> Result + Send + 'static) {
    run(|| match driver() {
        Driver::TestLayer => in_child(
            "alone",
            &[("VK_INSTANCE_LAYERS", &layers_without_validation())],
            body,
        ),
        _ => skip("needs the test layer"),
    });
}

fn probed_device() -> Result<(Probe, Device)> {
    Ok((
        Probe::next_device().context("the test layer is not loaded")?,
        open_device()?,
    ))
}

#[test]
fn a_signal_does_not_overtake_one_that_is_pending_on_another_hardware_queue() {
    on_layer(|| {
        let (probe, device) = probed_device()?;
        let (timeline, foreign) = wrap(&device, Signaller::Local, 0)?;
        let slow = patient_queue(&device, "slow", QueueKind::Compute)?;
        let quick = patient_queue(&device, "quick", QueueKind::Transfer)?;
        let (family, index) = (slow.placement().family(), slow.placement().index());
        let gate = probe.pause(QueueId { family, index });
        let mut first = slow.command_buffer("first")?;
        first.signal(&timeline, 1)?;
        first.commit().wait_scheduled()?;

        let mut second = quick.command_buffer("second")?;
        second.signal(&timeline, 2)?;
        second.commit().wait()?;
        timeline.signal(3)?;
        assert_eq!((timeline.value(), foreign.value()?), (3, 0));
        drop(gate);
        foreign.wait(3)
    });
}

#[test]
fn a_signal_that_the_driver_refused_can_be_made_again() {
    on_layer(|| {
        let (probe, device) = probed_device()?;
        let (timeline, foreign) = wrap(&device, Signaller::Local, 0)?;
        let binary = device.create_binary_semaphore("once", SyncFd)?;
        let (queue, buffer) = (
            device.create_queue("A")?,
            buffer_with(&device, "data", &[0])?,
        );
        let mut commands = queue.command_buffer("A")?;
        fill(&mut commands, &buffer, 1)?;
        commands.signal_binary(&binary)?;
        commands.signal(&timeline, 5)?;
        probe.fail_next("vkQueueSubmit", Fault::OutOfDeviceMemory);
        expect_error(commands.commit().wait(), ErrorKind::OutOfMemory, &[])?;
        expect_error(
            binary.export_sync_fd(PATIENCE),
            ErrorKind::SignalFailed,
            &["once"],
        )?;
        expect_error(
            timeline.wait(5, PATIENCE),
            ErrorKind::SignalFailed,
            &["shared"],
        )?;
        assert_eq!(foreign.value()?, 0);

        timeline.signal(2)?;
        assert_eq!(foreign.value()?, 2);
        queue.signal(&timeline, 5)?;
        foreign.wait(5)
    });
}

#[test]
fn a_lost_device_fails_the_waits_on_its_timelines_and_raises_none() {
    on_layer(|| {
        for loss in [Loss::Reported, Loss::Silent] {
            let (probe, device) = probed_device()?;
            let outward = device.create_external_timeline("out", Signaller::Local, Opaque)?;
            let inward = device.create_external_timeline("in", Signaller::Foreign, Opaque)?;
            let second = open_device()?;
            // SAFETY: it is a new timeline of the same device, which only `outward` signals.
            let far_end = unsafe {
                second.import_external_timeline(
                    "far",
                    Signaller::Foreign,
                    Opaque,
                    &outward.export()?,
                )
            }?;
            let gate = probe.pause_all();
            let mut commands = device.create_queue("A")?.command_buffer("A")?;
            commands.signal(&outward, 1)?;
            let submission = commands.commit();
            submission.wait_scheduled()?;
            probe.lose_device(loss);
            drop(gate);

            expect_error(submission.wait(), ErrorKind::DeviceLost, &[])?;
            for timeline in [&outward, &inward, &far_end] {
                expect_error(
                    timeline.wait(1, PATIENCE),
                    ErrorKind::SignalFailed,
                    &[timeline.label()],
                )?;
                assert_eq!(timeline.value(), 0);
            }
            expect_error(outward.signal(2), ErrorKind::DeviceLost, &[])?;
            second
                .create_queue("B")?
                .command_buffer("B")?
                .commit()
                .wait()?;
        }
        Ok(())
    });
}

#[test]
fn running_out_of_memory_at_any_call_gives_that_error_and_leaks_nothing() {
    fn share_everything(device: &Device) -> syncline::Result<()> {
        for storage in [Storage::HostVisible, Storage::DeviceLocal] {
            device.import_buffer(&device.create_shared_buffer("b", 64, storage)?.export()?)?;
        }
        let texture = device.create_shared_texture("t", &textures::descriptor())?;
        device.import_texture(&texture.export()?)?;
        let timeline = device.create_external_timeline("t", Signaller::Local, Opaque)?;
        let binary = device.create_binary_semaphore("b", Opaque)?;
        // SAFETY: both are this device's, and the imports are never used.
        unsafe {
            device.import_external_timeline(
                "t",
                Signaller::Foreign,
                Opaque,
                &timeline.export()?,
            )?;
            device.import_binary_semaphore("b", Opaque, &binary.export()?)?;
        }
        timeline.signal(1)
    }

    on_layer(|| {
        share_everything(&open_device()?)?;
        let before = open_objects()?;
        for nth in 1.. {
            let (probe, device) = probed_device()?;
            probe.fail_at(nth, Fault::OutOfHostMemory);
            let outcome = share_everything(&device);
            let fired = probe.fired();
            probe.disarm();
            if let Err(error) = outcome {
                assert_eq!(error.kind(), ErrorKind::OutOfMemory, "{fired:?}: {error}");
            }
            // The layer ends the process if an object is left at this point.
            drop((device, probe));
            assert_eq!(open_objects()?, before, "after a failure of {fired:?}");
            if fired.is_none() {
                assert!(nth > 30, "only {nth} calls could fail");
                break;
            }
        }
        Ok(())
    });
}
