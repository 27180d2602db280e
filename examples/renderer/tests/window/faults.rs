//! What only the test layer can make a window system do.

use anyhow::Context;
use syncline::ErrorKind;
use syncline_test_layer::{Fault, Loss, Probe};
use syncline_tests::{
    Driver, PATIENCE, Result, driver, expect_error, in_child, layers_without_validation, run, skip,
};

use crate::window::{RED, Stage, for_each_window_system};

const ACQUIRE: &str = "vkAcquireNextImageKHR";
const PRESENT: &str = "vkQueuePresentKHR";

/// Validation takes refused and lost work to be pending for ever.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Validation {
    On,
    Off,
}

#[track_caller]
fn on_layer(validation: Validation, body: fn(&mut Stage, &Probe) -> Result) {
    run(move || {
        if driver() != Driver::TestLayer {
            return skip("needs the test layer");
        }
        let layers = layers_without_validation();
        for_each_window_system(|name, variables| {
            let mut variables = variables.to_vec();
            variables.extend(
                (validation == Validation::Off).then_some(("VK_INSTANCE_LAYERS", &*layers)),
            );
            in_child(name, &variables, || {
                let mut stage = Stage::new()?;
                let probe = Probe::of(stage.device.raw().device().handle())
                    .context("the test layer is not loaded")?;
                body(&mut stage, &probe)
            })
        })
    });
}

#[test]
fn a_swapchain_that_is_out_of_date_or_a_surface_that_is_lost_is_made_again() {
    on_layer(Validation::On, |stage, probe| {
        let mut surface = stage.builder().build()?;
        for fault in [Fault::OutOfDate, Fault::SurfaceLost] {
            for command in [ACQUIRE, PRESENT] {
                let made = probe.calls("vkCreateSwapchainKHR");
                let out = stage.drawable(&mut surface)?;
                probe.fail_next(command, fault);
                if command == ACQUIRE && fault == Fault::OutOfDate {
                    drop(stage.drawable(&mut surface)?);
                }
                stage.frame(out, RED)?.commit().wait()?;
                stage.still_presents(&mut surface)?;
                assert_eq!(probe.fired().as_deref(), Some(command));
                assert_eq!(
                    probe.calls("vkCreateSwapchainKHR"),
                    made + 1,
                    "{fault:?} in {command}"
                );
                assert_eq!(probe.live_objects()["SWAPCHAIN_KHR"], 1);
            }
        }
        Ok(())
    });
}

#[test]
fn a_present_that_blocks_does_not_hold_the_windows_thread() {
    on_layer(Validation::On, |stage, probe| {
        let mut surface = stage.builder().build()?;
        let drawable = stage.drawable(&mut surface)?;
        let (frame, gate) = (stage.frame(drawable, RED)?, probe.pause_all());
        let presenter = std::thread::spawn(|| frame.commit().wait());
        stage.until("start its present", |_| Ok(probe.calls(PRESENT) == 1))?;
        surface.resize([50, 50]);
        assert!(surface.next_drawable()?.is_none());
        surface.resize(crate::window::SIZE);
        gate.open();
        presenter.join().expect("it does not panic")?;
        stage.still_presents(&mut surface)
    });
}

#[test]
fn running_out_of_memory_at_any_call_of_a_frame_or_a_resize_costs_at_most_that_frame() {
    on_layer(Validation::Off, |stage, probe| {
        let mut surface = stage.builder().drawables(1).build()?;
        for nth in 1.. {
            // Asking for another size is enough to have the swapchain made again.
            surface.resize([100 + nth % 2, 100]);
            probe.fail_at(nth.into(), Fault::OutOfHostMemory);
            let frame = stage.drawable(&mut surface).and_then(|drawable| {
                Ok(stage
                    .frame(drawable, RED)?
                    .commit()
                    .wait_timeout(PATIENCE)?)
            });
            probe.disarm();
            if let Err(error) = frame {
                assert_eq!(
                    error.downcast::<syncline::Error>()?.kind(),
                    ErrorKind::OutOfMemory
                );
            }
            let drawable = stage.drawable(&mut surface)?;
            stage
                .frame(drawable, RED)?
                .commit()
                .wait_timeout(PATIENCE)?;
            if probe.fired().is_none() {
                assert!(nth > 10);
                break;
            }
        }
        stage.still_presents(&mut surface)
    });
}

#[test]
fn a_device_that_is_lost_in_a_present_says_so_and_shuts_down() {
    on_layer(Validation::Off, |stage, probe| {
        let mut surface = stage.builder().build()?;
        let (drawable, out) = (stage.drawable(&mut surface)?, stage.drawable(&mut surface)?);
        let (frame, gate) = (stage.frame(drawable, RED)?, probe.pause_all());
        probe.fail_next(PRESENT, Fault::DeviceLost(Loss::Reported));
        expect_error(
            frame.commit().wait_timeout(PATIENCE),
            ErrorKind::DeviceLost,
            &[],
        )?;
        gate.open();
        expect_error(surface.next_drawable(), ErrorKind::DeviceLost, &[])?;
        stage.device.shutdown();
        assert!(probe.live_objects().values().all(|&count| count == 0));
        drop(out);
        Ok(())
    });
}
