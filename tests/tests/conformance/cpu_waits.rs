//! Reading, signalling, waiting for and awaiting a shared event, with no device.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::{Duration, Instant};

use syncline::{ErrorKind, SharedEvent};
use syncline_tests::*;

/// Runs `wait` on this thread while another runs `signal`, which it does once `wait` has probably
/// blocked. The result must be the same if it has not.
fn signalled_meanwhile<T>(wait: impl FnOnce() -> T, signal: impl FnOnce() + Send) -> T {
    thread::scope(|scope| {
        scope.spawn(|| {
            let _ = SharedEvent::new("pause").wait(1, BRIEFLY);
            signal();
        });
        wait()
    })
}

#[test]
fn an_event_starts_at_zero_and_takes_the_larger_value() {
    run(|| {
        let event = SharedEvent::new("frame");
        assert_eq!((event.label(), event.value()), ("frame", 0));
        for (signal, value) in [
            (0, 0),
            (5, 5),
            (5, 5),
            (3, 5),
            (6, 6),
            (u64::MAX, u64::MAX),
            (1, u64::MAX),
        ] {
            event.clone().signal(signal);
            assert_eq!(event.value(), value);
        }
        Ok(())
    });
}

#[test]
fn racing_signals_never_lower_the_value() {
    run(|| {
        let event = &SharedEvent::new("e");
        thread::scope(|scope| {
            for first in 0..4 {
                scope.spawn(move || {
                    let mut seen = 0;
                    for value in (first..20_000).step_by(4) {
                        event.signal(value);
                        let now = event.value();
                        assert!(now >= value.max(seen));
                        seen = now;
                    }
                });
            }
        });
        assert_eq!(event.value(), 19_999);
        Ok(())
    });
}

#[test]
fn a_cpu_wait_checks_the_value_before_the_clock() {
    run(|| {
        let event = SharedEvent::new("e");
        event.wait(0, Duration::ZERO)?;
        event.signal(4);
        event.wait(4, Duration::ZERO)?;
        event.wait(3, Duration::ZERO)?;
        SharedEvent::wait_all(&[(&event, 4)], Duration::ZERO)?;
        assert_eq!(
            SharedEvent::wait_any(&[(&event, 5), (&event, 4)], Duration::ZERO)?,
            1
        );
        expect_error(event.wait(5, Duration::ZERO), ErrorKind::TimedOut, &[]).map(drop)
    });
}

#[test]
fn a_cpu_wait_times_out_no_sooner_than_asked_and_says_what_it_waited_for() {
    run(|| {
        let (event, start) = (SharedEvent::new("frame"), Instant::now());
        event.signal(17);
        expect_error(
            event.wait(42, BRIEFLY),
            ErrorKind::TimedOut,
            &["frame", "42", "17"],
        )?;
        assert!(start.elapsed() >= BRIEFLY);
        Ok(())
    });
}

#[test]
fn any_duration_is_a_valid_timeout() {
    run(|| {
        for limit in [
            Duration::MAX,
            Duration::from_secs(u64::MAX / 4),
            Duration::from_nanos(u64::MAX),
        ] {
            let event = SharedEvent::new("e");
            signalled_meanwhile(|| event.wait(1, limit), || event.signal(1))?;
            signalled_meanwhile(
                || SharedEvent::wait_any(&[(&event, 2)], limit),
                || event.signal(2),
            )?;
            signalled_meanwhile(
                || SharedEvent::wait_all(&[(&event, 3)], limit),
                || event.signal(3),
            )?;
            assert_eq!(event.value(), 3);
        }
        Ok(())
    });
}

#[test]
fn one_signal_wakes_every_thread_at_or_below_it() {
    run(|| {
        let event = &SharedEvent::new("e");
        thread::scope(|scope| {
            let threads =
                [1, 3, 3, 2].map(|target| scope.spawn(move || event.wait(target, PATIENCE)));
            let above = signalled_meanwhile(|| event.wait(4, BRIEFLY * 3), || event.signal(3));
            assert!(
                threads
                    .into_iter()
                    .all(|thread| matches!(thread.join(), Ok(Ok(()))))
            );
            expect_error(above, ErrorKind::TimedOut, &[]).map(drop)
        })
    });
}

#[test]
fn two_threads_never_miss_each_others_signals() {
    run(|| {
        let event = &SharedEvent::new("ball");
        let play = |first: u64| {
            (first..10_000)
                .step_by(2)
                .try_for_each(|turn| event.wait(turn, PATIENCE).map(|()| event.signal(turn + 1)))
        };
        thread::scope(|scope| {
            scope.spawn(|| play(1));
            play(0)
        })?;
        assert_eq!(event.value(), 10_000);
        Ok(())
    });
}

#[test]
fn waiting_for_any_says_which_event_was_reached() {
    run(|| {
        let (a, b) = (SharedEvent::new("a"), SharedEvent::new("b"));
        let either = [(&a, 2), (&b, 1)];
        a.signal(1);
        expect_error(
            SharedEvent::wait_any(&either, BRIEFLY),
            ErrorKind::TimedOut,
            &[],
        )?;
        assert_eq!(
            signalled_meanwhile(|| SharedEvent::wait_any(&either, PATIENCE), || b.signal(1))?,
            1
        );
        Ok(())
    });
}

#[test]
fn waiting_for_all_needs_every_event() {
    run(|| {
        let (a, b) = (SharedEvent::new("first"), SharedEvent::new("second"));
        let both = [(&a, 1), (&b, 2)];
        a.signal(1);
        expect_error(
            SharedEvent::wait_all(&both, BRIEFLY),
            ErrorKind::TimedOut,
            &["second"],
        )?;
        signalled_meanwhile(|| SharedEvent::wait_all(&both, PATIENCE), || b.signal(2))?;
        assert_eq!(b.value(), 2);
        Ok(())
    });
}

#[test]
fn waiting_for_an_empty_list_does_not_hang() {
    run(|| {
        SharedEvent::wait_all(&[], Duration::MAX)?;
        expect_error(
            SharedEvent::wait_any(&[], Duration::MAX),
            ErrorKind::InvalidArgument,
            &[],
        )
        .map(drop)
    });
}

/// A waker that runs a closure and can be counted through its `Arc`.
struct OnWake(Mutex<Option<Box<dyn FnOnce() + Send>>>);

impl OnWake {
    fn new(action: impl FnOnce() + Send + 'static) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Some(Box::new(action)))))
    }

    fn poll<F: Future + Unpin>(self: &Arc<Self>, future: &mut F) -> Poll<F::Output> {
        Pin::new(future).poll(&mut Context::from_waker(&Waker::from(self.clone())))
    }
}

impl Wake for OnWake {
    fn wake(self: Arc<Self>) {
        if let Some(action) = self.0.lock().ok().and_then(|mut action| action.take()) {
            action();
        }
    }
}

#[test]
fn a_future_outlives_its_handle_and_moves_between_threads() {
    run(|| {
        let event = SharedEvent::new("e");
        let future = event.clone().reached(2);
        let awaiting = thread::spawn(move || pollster::block_on(future));
        event.signal(1);
        event.signal(2);
        assert!(matches!(awaiting.join(), Ok(Ok(()))));
        Ok(pollster::block_on(event.reached(1))?)
    });
}

#[test]
fn a_future_wakes_its_latest_waker_outside_any_lock() {
    run(|| {
        let event = SharedEvent::new("e");
        let mut future = event.reached(1);
        let (stale, inner) = (OnWake::new(|| ()), event.clone());
        let latest = OnWake::new(move || {
            let _ = inner.wait(9, Duration::from_micros(1));
            inner.signal(2);
        });
        assert!(stale.poll(&mut future).is_pending());
        assert!(latest.poll(&mut future).is_pending());
        assert_eq!(Arc::strong_count(&stale), 1);
        event.signal(1);
        event.wait(2, PATIENCE)?;
        assert!(matches!(latest.poll(&mut future), Poll::Ready(Ok(()))));
        Ok(())
    });
}

#[test]
fn a_dropped_future_leaves_no_waker_behind() {
    run(|| {
        let (event, waker) = (SharedEvent::new("e"), OnWake::new(|| ()));
        let mut reached = event.reached(1);
        assert!(waker.poll(&mut reached).is_pending());
        drop(reached);
        assert_eq!(Arc::strong_count(&waker), 1);

        let queue = patient_queue(&open_device()?, "q", syncline::QueueKind::Graphics)?;
        let mut commands = queue.command_buffer("held")?;
        commands.wait(&event, 1)?;
        let mut submission = commands.commit();
        assert!(waker.poll(&mut submission).is_pending());
        drop(submission);
        assert_eq!(Arc::strong_count(&waker), 1);
        Ok(())
    });
}

#[test]
fn abandoned_waits_leave_no_memory_behind() {
    run(|| {
        in_child("alone", &[], || {
            let (event, listener) = (SharedEvent::new("e"), syncline::Listener::new("l"));
            let abandon = |targets: std::ops::Range<u64>| {
                for target in targets {
                    let soon = Duration::from_micros(1);
                    assert!(event.wait(target, soon).is_err());
                    assert!(
                        SharedEvent::wait_any(&[(&event, target), (&event, target + 1)], soon)
                            .is_err()
                    );
                    assert!(SharedEvent::wait_all(&[(&event, target)], soon).is_err());
                    assert!(
                        OnWake::new(|| ())
                            .poll(&mut event.reached(target))
                            .is_pending()
                    );
                    assert!(event.notify(&listener, target, |_, _| ()).cancel());
                }
            };
            abandon(1..10);
            let before = crate::heap::bytes_in_use();
            abandon(10..510);
            let growth = crate::heap::bytes_in_use().saturating_sub(before);
            assert!(growth < 2000, "500 rounds left {growth} bytes");
            Ok(())
        })
    });
}
