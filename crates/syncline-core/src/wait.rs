//! CPU waits for an event: blocking, and as a future.

use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use smallvec::SmallVec;

use crate::error::{Error, ErrorKind, Result, error};
use crate::event::{Event, WaitKey};
use crate::explain::cpu;
use crate::latch::Latch;
use crate::scheduler::{self, Waiter};
use crate::spin;
use crate::sync::Deadline;

type Target<'a> = (&'a Event, u64);

fn is_reached(&(event, target): &Target<'_>) -> bool {
    event.current() >= target
}

/// Blocks until every event has reached its value.
///
/// # Errors
/// `TimedOut`, or the first `SignalFailed` or `PeerLost`.
#[track_caller]
pub fn wait_all(targets: &[(&Event, u64)], timeout: Duration) -> Result<()> {
    let outcome = block(targets, targets.len(), timeout, || {
        targets.iter().all(is_reached)
    });
    cpu::waited(targets, &outcome, Some(Location::caller()));
    outcome
}

/// Blocks until one event has reached its value, and returns the lowest index of those that have.
///
/// # Errors
/// `TimedOut`, or the first `SignalFailed` or `PeerLost`; `InvalidArgument` for an empty list.
#[track_caller]
pub fn wait_any(targets: &[(&Event, u64)], timeout: Duration) -> Result<usize> {
    let first = || targets.iter().position(is_reached);
    let line = Some(Location::caller());
    if !targets.is_empty() {
        let outcome = block(targets, 1, timeout, || first().is_some());
        if outcome.is_err() {
            cpu::waited(targets, &outcome, line);
        }
        outcome?;
    }
    let passed = |&index: &usize| cpu::waited(&targets[index..=index], &Ok(()), line);
    first().inspect(passed).ok_or_else(|| {
        error(
            ErrorKind::InvalidArgument,
            "a wait for any of no events could never pass",
        )
    })
}

fn block(
    targets: &[Target<'_>],
    needed: usize,
    timeout: Duration,
    done: impl Fn() -> bool,
) -> Result<()> {
    if done() {
        return Ok(());
    }
    let deadline = Deadline::after(timeout);
    cpu::waits(targets);
    let wait = spin::Wait::begin();
    let promise = || match targets {
        [(event, target)] => scheduler::with(|state| state.accepted_promise(event, *target)),
        _ => None,
    };
    if wait.watch(deadline, &done, promise) {
        return Ok(());
    }
    if let [(event, target)] = targets
        && let Some(remote) = event.remote()
    {
        let end = match deadline {
            Deadline::At(end) => Some(end),
            Deadline::Never => None,
        };
        remote.sleep(*target, end);
        if done() {
            return Ok(());
        }
    }

    let latch = Latch::new(needed);
    let keys: SmallVec<[WaitKey; 4]> = scheduler::with(|state| {
        let add = |&(event, target): &Target<'_>| {
            state.add_waiter(event, target, Waiter::Latch(Arc::clone(&latch)))
        };
        targets.iter().map(add).collect()
    });
    let outcome = latch.wait(deadline);
    scheduler::with(|state| {
        for ((event, _), key) in targets.iter().zip(keys) {
            state.remove_waiter(event, key);
        }
    });
    if outcome.is_none() {
        // The value counts before the clock, also where only the hardware knows it yet.
        spin::poll_lanes();
    }
    if done() {
        Ok(())
    } else {
        outcome.unwrap_or_else(|| Err(timed_out(targets, timeout)))
    }
}

fn timed_out(targets: &[Target<'_>], timeout: Duration) -> Error {
    let mut missing = targets.iter().filter(|target| !is_reached(target));
    let named = missing.by_ref().take(4).map(|(event, target)| {
        format!(
            "{:?} to reach {target} (it is at {})",
            event.label(),
            event.current()
        )
    });
    let mut list = named.collect::<Vec<_>>().join(", ");
    if let more @ 1.. = missing.count() {
        list += &format!(" and {more} more");
    }
    // A limit of zero is a way to poll, which must stay cheap.
    if !timeout.is_zero()
        && let Some(&(event, target)) = targets.iter().find(|target| !is_reached(target))
    {
        list += ". ";
        list += &scheduler::with(|state| state.why_unreached(event, target));
    }
    error(
        ErrorKind::TimedOut,
        format!("timed out after {timeout:?} waiting for {list}"),
    )
}

impl Event {
    /// A future for the value being at least `target`.
    pub fn reached(&self, target: u64) -> Reached {
        Reached {
            event: self.clone(),
            target,
            waiting: None,
        }
    }
}

/// A future that is ready once a shared event has reached a value. It works on any executor.
///
/// It fails with [`ErrorKind::SignalFailed`] or [`ErrorKind::PeerLost`] if the value will not come.
#[must_use = "a future does nothing unless awaited"]
pub struct Reached {
    event: Event,
    target: u64,
    waiting: Option<(WaitKey, Arc<Latch>)>,
}

impl Future for Reached {
    type Output = Result<()>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        let this = self.get_mut();
        let outcome = ready!(this.poll_value(context));
        cpu::waited(&[(&this.event, this.target)], &outcome, None);
        Poll::Ready(outcome)
    }
}

impl Reached {
    fn poll_value(&mut self, context: &Context<'_>) -> Poll<Result<()>> {
        let Self {
            event,
            target,
            waiting,
        } = self;
        if event.current() >= *target {
            return Poll::Ready(Ok(()));
        }
        let (_, latch) = waiting.get_or_insert_with(|| {
            let latch = Latch::new(1);
            let waiter = Waiter::Latch(Arc::clone(&latch));
            (
                scheduler::with(|state| state.add_waiter(event, *target, waiter)),
                latch,
            )
        });
        latch.poll(context)
    }
}

impl Drop for Reached {
    fn drop(&mut self) {
        if let Some((key, latch)) = &self.waiting {
            latch.abandon();
            scheduler::with(|state| state.remove_waiter(&self.event, *key));
        }
    }
}

impl fmt::Debug for Reached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reached")
            .field("event", &self.event)
            .field("target", &self.target)
            .finish()
    }
}
