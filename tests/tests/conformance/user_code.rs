//! Wakers, `Drop` and the logger are user code too: one that is slow or panics holds nothing up.

use std::pin::pin;
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Wake, Waker};
use std::thread;

use log::{LevelFilter, Log, Metadata, Record};
use syncline::{ErrorKind, Listener, QueueKind, SharedEvent};
use syncline_tests::*;

/// Takes until its sender is gone to be woken or dropped.
struct Slow(Mutex<mpsc::Receiver<()>>);

impl Slow {
    fn block(&self) {
        drop(self.0.lock().map(|release| release.recv()));
    }
}

impl Wake for Slow {
    fn wake(self: Arc<Self>) {
        self.block();
    }
}

impl Drop for Slow {
    fn drop(&mut self) {
        self.block();
    }
}

#[test]
fn a_slow_waker_or_drop_delays_no_thread_that_waits_for_a_command_buffer() {
    run(|| {
        let device = open_device()?;
        let queue = patient_queue(&device, "q", QueueKind::Graphics)?;
        for case in ["event's future", "submission's future", "drop"] {
            let (gate, (release, slow)) = (SharedEvent::new("gate"), mpsc::channel());
            let (slow, unreached) = (Arc::new(Slow(Mutex::new(slow))), SharedEvent::new("e"));
            // With no passes, both finish inside the call that signals.
            let mut commands = queue.command_buffer("first")?;
            commands.wait(&gate, 1)?;
            commands.signal(&unreached, 1)?;
            let (mut reached, mut first) = (pin!(gate.reached(1)), pin!(commands.commit()));
            let second = queue.command_buffer("second")?.commit();

            let waker = Waker::from(Arc::clone(&slow));
            let mut context = Context::from_waker(&waker);
            match case {
                "event's future" => assert!(reached.as_mut().poll(&mut context).is_pending()),
                "submission's future" => assert!(first.as_mut().poll(&mut context).is_pending()),
                _ => drop(unreached.notify(&Listener::shared(), 2, move |_, _| drop(slow))),
            }
            drop((waker, unreached));
            thread::scope(|scope| {
                scope.spawn(|| gate.signal(1));
                let waited = second.wait_timeout(PATIENCE);
                drop(release);
                waited
            })?;
        }
        Ok(())
    });
}

/// What a logger that prints does once its pipe is closed.
struct Panicking;

impl Log for Panicking {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, _: &Record<'_>) {
        panic!("planted in the logger");
    }

    fn flush(&self) {}
}

fn do_all_that_is_logged() -> Result {
    #[cfg(target_os = "linux")]
    let probe = syncline_test_layer::Probe::next_device();
    let (device, (tell, told)) = (open_device()?, mpsc::channel());
    let builder = device.queue_builder("q").wait_timeout(Some(BRIEFLY));
    let queue = builder.on_error(move |e| drop(tell.send(e))).build()?;
    queue.wait(&device.create_event("never"), 1)?;
    assert_eq!(receive(&told)?.kind(), ErrorKind::WaitExpired);

    let mut commands = queue.command_buffer("panics")?;
    commands.on_completed(|_| panic!("planted in a handler"));
    commands.commit().wait_timeout(PATIENCE)?;

    #[cfg(target_os = "linux")]
    if let Some(probe) = probe {
        use syncline_test_layer::{Fault, Loss};
        let mut commands = queue.command_buffer("lost")?;
        fill(&mut commands, &buffer_with(&device, "cell", &[0])?, 1)?;
        probe.fail_next("vkQueueSubmit", Fault::DeviceLost(Loss::Reported));
        let lost = commands.commit().wait_timeout(PATIENCE);
        expect_error(lost, ErrorKind::DeviceLost, &[])?;
    }
    Ok(())
}

#[test]
fn a_logger_that_panics_stops_no_handler_and_no_failure() {
    // The harness has a logger of its own, so the child does without it.
    if child_case().is_some() {
        log::set_logger(&Panicking).unwrap();
        log::set_max_level(LevelFilter::Warn);
        return in_child("logger", &[], do_all_that_is_logged).unwrap();
    }
    run(|| {
        let layers = layers_without_validation();
        in_child("logger", &[("VK_INSTANCE_LAYERS", &layers)], || Ok(()))
    });
}
