//! The part of an event that lives outside this scheduler: in another process, or another API.

use std::any::Any;
use std::time::Instant;

use crate::driver::{Driver, Fence};
use crate::error::{Error, Result};
use crate::event::Event;

/// Values that will not be signalled after all.
#[derive(Clone, Debug)]
pub struct Loss {
    /// The highest of them. Waits for more than this are not affected.
    pub up_to: u64,
    /// Why. Waits get a `PeerLost` as it is, and anything else as the source of a `SignalFailed`.
    pub cause: Error,
}

/// Connects an event to signallers and waiters elsewhere. See [`Event::attach`].
///
/// Any method may run under the scheduler's lock. So each is quick, never waits for a thread that
/// calls [`Event::refresh`], and calls nothing in this crate but `clone` and `downgrade`.
pub trait Remote: Any + Send + Sync {
    /// The value out there. The event ignores one that has fallen.
    fn value(&self) -> u64;

    /// This process has signalled `value`.
    fn raise(&self, value: u64);

    /// Something here has begun to wait. Until [`unwatch`](Self::unwatch), call
    /// [`Event::refresh`] after each change to the value, the loss or the promises. The scheduler
    /// looks at the first two itself after this returns.
    ///
    /// A clone of `event` kept meanwhile keeps its notifications alive.
    fn watch(&self, event: &Event);

    /// Nothing here waits any more.
    fn unwatch(&self);

    /// Blocks the calling thread until the value is at least `target`, a loss may concern it, or the
    /// deadline. It may return sooner: the scheduler's own wait follows, which is one wake-up slower.
    ///
    /// This one never runs under the scheduler's lock.
    fn sleep(&self, _target: u64, _deadline: Option<Instant>) {}

    /// What has been lost out there.
    fn loss(&self) -> Option<Loss> {
        None
    }

    /// This process has lost its signals up to a value.
    fn lose(&self, _loss: &Loss) {}

    /// The highest value whose signal a driver out there has accepted.
    fn promised(&self) -> u64 {
        0
    }

    /// What `driver` can wait on for the value to reach `target`, if such a signal has been
    /// submitted. Once that wait has passed, [`value`](Self::value) must be at least `target`.
    fn fence_for(&self, _driver: &dyn Driver, _target: u64) -> Option<Fence> {
        None
    }

    /// Whether a signal from `driver`'s queue must reach the hardware too.
    fn signals_in(&self, _driver: &dyn Driver) -> bool {
        false
    }

    /// What `driver` must signal for `value`, where [`signals_in`](Self::signals_in) said so. Each
    /// fence returned comes back to [`submitted`](Self::submitted) or
    /// [`withdrawn`](Self::withdrawn).
    ///
    /// # Errors
    /// Whatever makes the signal impossible. It fails the command buffer.
    fn stage_signal(&self, _driver: &dyn Driver, _value: u64) -> Result<Option<Fence>> {
        Ok(None)
    }

    /// The driver has accepted a staged signal. These come in the order staged.
    fn submitted(&self, _value: u64, _fence: &Fence) {}

    /// The driver has refused a staged signal. These come in the reverse of the order staged.
    fn withdrawn(&self, _value: u64, _fence: &Fence) {}
}
