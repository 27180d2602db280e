//! Notifications and the listeners that run them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Barrier};
use std::thread;

use syncline::{Job, Listener, Notification, QueueKind, SharedEvent};
use syncline_tests::*;

/// Registers a notification that sends what it receives. The channel closes when it is gone.
fn watch(
    event: &SharedEvent,
    listener: &Listener,
    value: u64,
) -> (Notification, Receiver<Option<u64>>) {
    let (report, reports) = mpsc::channel();
    let notification = event.notify(listener, value, move |_, at| {
        report.send(at.ok()).unwrap_or(())
    });
    (notification, reports)
}

/// Everything that arrives until the callbacks are gone.
fn all_of<T>(reports: &Receiver<T>) -> Vec<T> {
    reports.iter().collect()
}

/// A listener that starts a thread for every job.
fn on_many_threads() -> Listener {
    Listener::with_executor("many threads", |job: Job| drop(thread::spawn(|| job.run())))
}

#[test]
fn a_notification_runs_once_with_the_value_it_asked_for() {
    run(|| {
        let (event, listener) = (SharedEvent::new("e"), Listener::shared());
        let (_, reports) = watch(&event, &listener, 4);
        event.signal(3);
        let (_, already_reached) = watch(&event, &listener, 2);
        assert_eq!(all_of(&already_reached), [Some(2)]);
        assert!(reports.try_recv().is_err(), "it ran early");
        event.signal(9);
        event.signal(10);
        assert_eq!(all_of(&reports), [Some(4)]);
        Ok(())
    });
}

#[test]
fn a_notification_never_runs_inside_the_call_that_registers_or_triggers_it() {
    run(|| {
        for listener in [Listener::shared(), Listener::new("own"), on_many_threads()] {
            let (event, returned) = (SharedEvent::new("e"), SharedEvent::new("returned"));
            let (report, reports) = mpsc::channel();
            for value in [0, 1] {
                let (returned, report) = (returned.clone(), report.clone());
                event.notify(&listener, value, move |_, _| {
                    drop(report.send(returned.wait(1, PATIENCE)))
                });
            }
            event.signal(1);
            returned.signal(1);
            receive(&reports)??;
            receive(&reports)??;
        }
        Ok(())
    });
}

#[test]
fn notifications_run_by_ascending_value_then_in_the_order_registered() {
    run(|| {
        for listener in [Listener::new("own"), on_many_threads()] {
            let (event, (report, reports)) = (SharedEvent::new("e"), mpsc::channel());
            for (value, name) in [
                (3, 'd'),
                (1, 'a'),
                (2, 'b'),
                (3, 'e'),
                (2, 'c'),
                (u64::MAX, 'f'),
            ] {
                let report = report.clone();
                event.notify(&listener, value, move |_, _| {
                    report.send(name).unwrap_or(())
                });
            }
            drop(report);
            event.signal(u64::MAX);
            assert_eq!(reports.iter().collect::<String>(), "abcdef");
        }
        Ok(())
    });
}

#[test]
fn a_listener_runs_one_callback_at_a_time_in_order_whoever_signals() {
    run(|| {
        for listener in [Listener::new("own"), on_many_threads()] {
            let (event, (report, reports)) = (&SharedEvent::new("e"), mpsc::channel());
            let busy = Arc::new(AtomicBool::new(false));
            for value in (1..=2000).rev() {
                let (busy, report) = (busy.clone(), report.clone());
                event.notify(&listener, value, move |_, _| {
                    let overlapped = busy.swap(true, Ordering::SeqCst);
                    if value % 100 == 0 {
                        thread::yield_now();
                    }
                    let _ = report.send((value, overlapped));
                    busy.store(false, Ordering::SeqCst);
                });
            }
            drop(report);
            thread::scope(|scope| {
                for first in 1..=4 {
                    scope.spawn(move || {
                        (first..=2000)
                            .step_by(4)
                            .for_each(|value| event.signal(value))
                    });
                }
            });
            assert!(reports.iter().eq((1..=2000).map(|value| (value, false))));
        }
        Ok(())
    });
}

#[test]
fn a_listener_hands_callbacks_to_the_users_executor() {
    run(|| {
        let (hand_over, jobs) = mpsc::channel();
        let listener =
            Listener::with_executor("main loop", move |job: Job| drop(hand_over.send(job)));
        let (event, (report, reports)) = (SharedEvent::new("e"), mpsc::channel());
        event.notify(&listener, 1, move |_, _| {
            report.send(thread::current().id()).unwrap_or(())
        });
        event.signal(1);
        let job = receive(&jobs)?;
        assert!(reports.try_recv().is_err(), "it ran before its job did");
        job.run();
        assert_eq!(reports.try_recv()?, thread::current().id());
        Ok(())
    });
}

#[test]
fn an_executor_that_runs_jobs_at_once_still_runs_them_outside_the_signal() {
    run(|| {
        let (listener, event) = (
            Listener::with_executor("inline", Job::run),
            SharedEvent::new("e"),
        );
        let (report, reports) = mpsc::channel();
        event.notify(&listener, 1, move |_, _| {
            report.send(thread::current().id()).unwrap_or(())
        });
        event.signal(1);
        assert_ne!(receive(&reports)?, thread::current().id());
        Ok(())
    });
}

#[test]
fn a_slow_listener_delays_no_other() {
    run(|| {
        let event = SharedEvent::new("e");
        event.notify(&Listener::new("slow"), 1, |event, _| {
            drop(event.wait(3, PATIENCE * 2))
        });
        let (_, reports) = watch(&event, &Listener::new("quick"), 2);
        event.signal(2);
        let seen = receive(&reports);
        event.signal(3);
        assert_eq!(seen?, Some(2));
        Ok(())
    });
}

#[test]
fn a_callback_may_signal_register_encode_commit_and_drop() {
    run(|| {
        let device = open_device()?;
        let (queue, cell) = (
            patient_queue(&device, "q", QueueKind::Graphics)?,
            buffer_with(&device, "cell", &[0])?,
        );
        let (event, listener, (report, reports)) =
            (SharedEvent::new("e"), Listener::new("l"), mpsc::channel());
        let (own_listener, target) = (listener.clone(), cell.clone());
        event.notify(&listener, 1, move |event, _| {
            let everything = || -> Result<_> {
                let (_, inner) = watch(event, &own_listener, 3);
                let mut commands = queue.command_buffer("from a callback")?;
                commands.wait(event, 2)?;
                fill(&mut commands, &target, 7)?;
                commands.signal(event, 3)?;
                commands.commit();
                event.signal(2);
                Ok(inner)
            };
            let outcome = everything();
            drop((own_listener, queue, target));
            let _ = report.send(outcome);
        });
        drop(listener);
        event.signal(1);
        assert_eq!(all_of(&receive(&reports)??), [Some(3)]);
        assert_eq!(read_words(&cell)?, [7]);
        Ok(())
    });
}

#[test]
fn a_panic_in_a_notification_is_logged_and_harms_no_other() {
    run(|| {
        for (name, listener) in [
            ("own", Listener::new("own")),
            ("executor", on_many_threads()),
        ] {
            let event = SharedEvent::new("e");
            event.notify(&listener, 1, move |_, _| {
                panic!("a deliberate panic on {name}")
            });
            let (_, same_value) = watch(&event, &listener, 1);
            let (_, later) = watch(&event, &listener, 2);
            event.signal(1);
            assert_eq!(all_of(&same_value), [Some(1)]);
            event.signal(2);
            assert_eq!(all_of(&later), [Some(2)]);
            wait_for_log(&format!("a deliberate panic on {name}"))?;
        }
        Ok(())
    });
}

#[test]
fn a_cancelled_notification_is_dropped_and_never_runs() {
    run(|| {
        let (event, listener) = (SharedEvent::new("e"), Listener::new("l"));
        let (cancelled, silent) = watch(&event, &listener, 1);
        let (kept, reports) = watch(&event, &listener, 1);
        assert!(cancelled.cancel());
        assert_eq!(
            silent.recv_timeout(PATIENCE),
            Err(RecvTimeoutError::Disconnected)
        );
        event.signal(1);
        assert_eq!(all_of(&reports), [Some(1)]);
        assert!(!kept.cancel());
        Ok(())
    });
}

#[test]
fn cancel_says_whether_it_beat_the_signal() {
    run(|| {
        let (event, listener, start) = (SharedEvent::new("e"), Listener::new("l"), Barrier::new(2));
        for value in 1..=300 {
            let (notification, reports) = watch(&event, &listener, value);
            let cancelled = thread::scope(|scope| {
                scope.spawn(|| {
                    start.wait();
                    event.signal(value);
                });
                start.wait();
                notification.cancel()
            });
            assert_eq!(all_of(&reports).len(), usize::from(!cancelled));
        }
        Ok(())
    });
}

#[test]
fn a_notification_that_nothing_can_trigger_is_dropped_unrun() {
    run(|| {
        let event = SharedEvent::new("e");
        let (_notification, reports) = watch(&event, &Listener::shared(), 1);
        drop(event);
        assert_eq!(
            reports.recv_timeout(PATIENCE),
            Err(RecvTimeoutError::Disconnected)
        );
        Ok(())
    });
}

#[test]
fn a_committed_signal_keeps_a_notification_alive() {
    run(|| {
        let queue = patient_queue(&open_device()?, "q", QueueKind::Graphics)?;
        let (gate, event) = (SharedEvent::new("gate"), SharedEvent::new("e"));
        let (_, reached) = watch(&event, &Listener::shared(), 1);
        let (_, out_of_reach) = watch(&event, &Listener::shared(), 2);
        queue.wait(&gate, 1)?;
        queue.signal(&event, 1)?;
        drop(event);
        gate.signal(1);
        assert_eq!(all_of(&reached), [Some(1)]);
        assert_eq!(
            out_of_reach.recv_timeout(PATIENCE),
            Err(RecvTimeoutError::Disconnected)
        );
        Ok(())
    });
}

#[test]
fn what_a_callback_owns_is_dropped_outside_any_lock() {
    /// Uses the event, in a way that needs its lock, when dropped.
    struct UsesOnDrop(SharedEvent, Listener);

    impl Drop for UsesOnDrop {
        fn drop(&mut self) {
            self.0.notify(&self.1, u64::MAX, |_, _| ()).cancel();
            self.0.signal(self.0.value() + 1);
        }
    }

    run(|| {
        let (event, listener) = (SharedEvent::new("e"), Listener::new("l"));
        let register = |value| {
            let owned = UsesOnDrop(event.clone(), listener.clone());
            event.notify(&listener, value, move |_, _| drop(owned))
        };
        assert!(register(9).cancel());
        event.wait(1, PATIENCE)?;
        register(1);
        event.wait(2, PATIENCE)?;
        assert_eq!(event.value(), 2);
        Ok(())
    });
}
