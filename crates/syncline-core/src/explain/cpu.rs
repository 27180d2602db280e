//! What the CPU does and learns, for the checker and the trace. No lock may be held.

use std::panic::Location;

use super::trace::{self, Step, Target, Track};
use super::{Line, Tool};
use crate::error::{ErrorKind, Result};
use crate::event::Event;
use crate::listener::Listener;
use crate::queue::QueueShared;
use crate::scheduler;
use crate::submission::Submission;

/// The CPU is about to signal.
#[inline]
#[track_caller]
pub(crate) fn signals(event: &Event, value: u64) {
    #[cold]
    fn note(event: &Event, value: u64, line: Line) {
        if Tool::Checker.is_on() {
            scheduler::with(|state| state.check_cpu_signal(event, value, line));
        }
        trace::on_thread(|| Step::Signal(Target::new(event, value)));
    }
    if super::is_on() {
        note(event, value, Location::caller());
    }
}

/// The CPU has read the event's value.
#[inline]
pub(crate) fn saw(event: &Event, value: u64) -> u64 {
    if Tool::Checker.is_on() {
        scheduler::with(|state| state.check_cpu_saw(event, value));
    }
    value
}

/// The CPU is about to wait for some or all of `targets`.
#[inline]
pub(crate) fn waits(targets: &[(&Event, u64)]) {
    if Tool::Trace.is_on()
        && let Some(&(event, value)) = targets.iter().find(|(e, value)| e.current() < *value)
    {
        trace::on_thread(|| Step::Held(Target::new(event, value)));
    }
}

/// The CPU's wait for all of `targets` is over.
#[inline]
pub(crate) fn waited<T>(targets: &[(&Event, u64)], outcome: &Result<T>, line: Option<Line>) {
    if super::is_on() {
        for &(event, value) in targets {
            check_wait(event, value, outcome, line);
            trace::on_thread(|| match outcome {
                Ok(_) => Step::Passed(Target::new(event, value)),
                Err(_) => Step::GaveUp,
            });
        }
    }
}

fn check_wait<T>(event: &Event, value: u64, outcome: &Result<T>, line: Option<Line>) {
    if Tool::Checker.is_on() {
        match outcome {
            Ok(_) => scheduler::with(|state| state.check_cpu_wait(event, value, line)),
            Err(error) if error.kind() == ErrorKind::TimedOut => {}
            Err(_) => scheduler::with(|state| state.check_cpu_saw_loss(event)),
        }
    }
}

/// Runs the callback of a notification.
#[inline]
pub(crate) fn notified(
    listener: &Listener,
    event: Event,
    outcome: Result<u64>,
    callback: impl FnOnce(Event, Result<u64>),
) {
    if !super::is_on() {
        return callback(event, outcome);
    }
    let value = outcome.as_ref().ok().copied();
    check_wait(&event, value.unwrap_or_default(), &outcome, None);
    trace::as_listener(Track::of_listener(listener), || {
        trace::on_thread(|| Step::Begin(format!("notify {}", event.label())));
        value.inspect(|&value| trace::on_thread(|| Step::Passed(Target::new(&event, value))));
        callback(event, outcome);
        trace::on_thread(|| Step::End(None));
    });
}

/// The CPU has learnt that a command buffer is finished.
#[inline]
pub(crate) fn saw_finish(submission: &Submission) {
    if Tool::Checker.is_on()
        && let Some(end) = submission.0.end.get()
    {
        scheduler::with(|state| state.order.cpu_learns(end));
    }
}

/// The CPU blocks in `wait` for a command buffer.
#[inline]
pub(crate) fn awaits<R>(submission: &Submission, wait: impl FnOnce() -> R) -> R {
    trace::on_thread(|| Step::Begin(format!("wait for {}", submission.label())));
    let outcome = wait();
    trace::on_thread(|| Step::End(None));
    outcome
}

/// The CPU has got one of the queue's slots.
#[inline]
pub(crate) fn took_slot(queue: &QueueShared) {
    if Tool::Checker.is_on() {
        scheduler::with(|state| state.check_slot(queue));
    }
}
