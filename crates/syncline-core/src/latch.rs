//! The one thing that blocked threads and pending futures wait on.

use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use crate::error::Result;
use crate::role;
use crate::sync::{Condvar, Deadline, Mutex};

/// Sleeps until the instant, or until the closure says that the wait is over. It asks at once, and
/// again whenever the waker that it passes has been woken. That waker runs no user code.
///
/// It may return sooner: a wait on a condition variable follows.
pub type PreciseSleep = fn(Instant, &mut dyn FnMut(&Waker) -> bool);

static PRECISE_SLEEP: OnceLock<PreciseSleep> = OnceLock::new();

/// Has CPU waits with a time limit sleep in `sleep`. This is for a system that rounds the limits of
/// condition variables, and of waits in the driver, to a coarse tick.
pub fn set_precise_sleep(sleep: PreciseSleep) {
    PRECISE_SLEEP.get_or_init(|| sleep);
}

pub(crate) fn has_coarse_tick() -> bool {
    PRECISE_SLEEP.get().is_some()
}

/// Opens once, after a number of successes or at the first failure.
pub(crate) struct Latch {
    state: Mutex<LatchState>,
    opened: Condvar,
}

struct LatchState {
    missing: usize,
    outcome: Option<Result<()>>,
    waker: Option<Waker>,
    /// Wakes the thread that is in a [`PreciseSleep`].
    sleeper: Option<Waker>,
}

impl Latch {
    pub(crate) fn new(successes: usize) -> Arc<Self> {
        let state = Mutex::new(LatchState {
            missing: successes,
            outcome: None,
            waker: None,
            sleeper: None,
        });
        Arc::new(Self {
            state,
            opened: Condvar::default(),
        })
    }

    /// Counts a result and wakes a blocked thread. The caller wakes the future with [`wake`], once
    /// it may run user code.
    #[must_use]
    pub(crate) fn count(&self, result: Result<()>) -> Option<Waker> {
        let mut state = self.state.lock();
        state.missing = state.missing.saturating_sub(1);
        if state.outcome.is_some() || (result.is_ok() && state.missing > 0) {
            return None;
        }
        state.outcome = Some(result);
        let (waker, sleeper) = (state.waker.take(), state.sleeper.take());
        drop(state);
        sleeper.into_iter().for_each(Waker::wake);
        self.opened.notify_all();
        waker
    }

    /// Blocks until it opens, or gives `None` at the deadline.
    pub(crate) fn wait(&self, deadline: Deadline) -> Option<Result<()>> {
        if let (Deadline::At(end), Some(sleep)) = (deadline, PRECISE_SLEEP.get()) {
            sleep(end, &mut |sleeper| {
                let mut state = self.state.lock();
                state.sleeper = Some(sleeper.clone());
                state.outcome.is_some()
            });
        }
        let mut state = self.state.lock();
        while state.outcome.is_none() && !deadline.has_passed() {
            state = self.opened.wait(state, deadline);
        }
        state.outcome.clone()
    }

    pub(crate) fn poll(&self, context: &Context<'_>) -> Poll<Result<()>> {
        // Cloning and dropping a waker is user code, so both happen outside the lock.
        let mut waker = Some(context.waker().clone());
        let mut state = self.state.lock();
        match &state.outcome {
            Some(outcome) => Poll::Ready(outcome.clone()),
            None => {
                std::mem::swap(&mut state.waker, &mut waker);
                Poll::Pending
            }
        }
    }

    /// Drops the waker of a future that is going away, so that no service thread has to.
    pub(crate) fn abandon(&self) {
        let waker = self.state.lock().waker.take();
        drop(waker);
    }
}

pub(crate) fn wake(waker: Waker) {
    role::call_soon("a waker", move || waker.wake());
}
