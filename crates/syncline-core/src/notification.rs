//! Callbacks that wait for a value.

use std::fmt;

use crate::error::Result;
use crate::event::{Event, EventId, WaitKey, WeakEvent};
use crate::listener::Listener;
use crate::scheduler::{self, Waiter};

/// A callback that waits for a shared event's value. Dropping this does not cancel it.
pub struct Notification {
    event: WeakEvent,
    id: EventId,
    key: WaitKey,
    listener: Listener,
}

impl Event {
    /// Runs `callback` on `listener` once the value is at least `target`, or its signal is lost.
    pub fn notify(
        &self,
        listener: &Listener,
        target: u64,
        callback: impl FnOnce(Event, Result<u64>) + Send + 'static,
    ) -> Notification {
        let waiter = Waiter::Notify(listener.clone(), Box::new(callback));
        let key = scheduler::with(|state| state.add_waiter(self, target, waiter));
        Notification {
            event: self.downgrade(),
            id: self.id(),
            key,
            listener: listener.clone(),
        }
    }
}

impl Notification {
    /// Drops the callback unrun. Returns `false` if it has started or is gone already.
    pub fn cancel(&self) -> bool {
        let event = self.event.upgrade();
        // Under the lock the callback is with the event or with the listener, never on its way.
        let (waiting, due) = scheduler::with(|state| {
            let waiting = event
                .as_ref()
                .and_then(|event| state.remove_waiter(event, self.key));
            (waiting, self.listener.withdraw(self.id, self.key))
        });
        waiting.is_some() || due.is_some()
    }
}

impl fmt::Debug for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Notification")
            .field("value", &self.key.target)
            .field("listener", &self.listener)
            .finish_non_exhaustive()
    }
}
