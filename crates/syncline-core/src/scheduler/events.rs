//! Who waits for an event, and how they are released or failed.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};
use std::sync::{Arc, MutexGuard, PoisonError};

use smallvec::SmallVec;

use super::ledger::{Ledger, Line, Source};
use super::outbox::{Chore, Wake};
use super::queues::Flow;
use super::{QueueKey, State};
use crate::driver::Ticket;
use crate::error::{Error, ErrorKind, Result};
use crate::event::{Event, WaitKey};
use crate::explain::check::History;
use crate::lane::Lane;
use crate::latch::Latch;
use crate::listener::{Callback, Due, Listener};
use crate::remote::{Loss, Remote};
use crate::role;
use crate::sync::atomic::Ordering::SeqCst;

pub(crate) enum Waiter {
    /// A queue that is held on a promise that it cannot hand to its driver.
    Queue(QueueKey),
    Latch(Arc<Latch>),
    Notify(Listener, Callback),
}

/// What is outstanding on one event.
#[derive(Default)]
pub(crate) struct Pending {
    /// Those that need the value itself.
    waiters: BTreeMap<WaitKey, Waiter>,
    /// Queues that a promise may release too.
    held: BTreeMap<WaitKey, QueueKey>,
    pub(super) ledger: Ledger,
    loss: Option<Loss>,
    /// Why the last promise that was not kept was broken.
    pub(super) broken: Option<Error>,
    /// For the race checker.
    pub(super) history: Option<Box<History>>,
}

impl Pending {
    pub(super) fn has_waiters_up_to(&self, value: u64) -> bool {
        self.waiters
            .first_key_value()
            .is_some_and(|(key, _)| key.target <= value)
    }
}

impl Drop for Pending {
    /// Notifications that nothing can trigger any more.
    fn drop(&mut self) {
        if !self.waiters.is_empty() {
            std::mem::take(&mut self.waiters)
                .into_values()
                .for_each(role::discard);
        }
    }
}

impl Event {
    /// Only for use under the scheduler's lock, and never twice at once.
    pub(super) fn pending(&self) -> MutexGuard<'_, Pending> {
        self.0
            .pending
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Moves a signal within the ledger, into it or out of it.
    pub(super) fn transfer(&self, from: Option<Line>, to: Option<Line>) {
        let mut pending = self.pending();
        from.into_iter()
            .for_each(|line| pending.ledger.remove(line));
        to.into_iter().for_each(|line| pending.ledger.add(line));
        let expected = !pending.ledger.is_empty();
        drop(pending);
        if self.0.expected.load(SeqCst) != expected {
            self.0.expected.store(expected, SeqCst);
        }
    }

    /// Why a wait for `target`, which is not reached, must fail. Signals that are still on
    /// `queue`, the waiter's own, are behind the wait and do not cover it.
    pub(super) fn verdict(&self, target: u64, queue: Option<QueueKey>) -> Option<Error> {
        let loss = self.losses().find(|loss| target <= loss.up_to)?;
        if self
            .pending()
            .ledger
            .sources(target)
            .any(|source| Some(source) != queue.map(Source::Queue))
        {
            return None;
        }
        // A process signals and then ends. Seeing its end must not hide its signal.
        if self.current() >= target {
            return None;
        }
        // A command buffer here that failed with `PeerLost` has lost its signals like any other.
        let lost_here = self.pending().loss.as_ref().map(|loss| loss.up_to);
        Some(match loss.cause.kind() {
            ErrorKind::PeerLost if lost_here < Some(target) => loss.cause,
            _ => loss.cause.lost_signal(self.label(), target),
        })
    }

    fn losses(&self) -> impl Iterator<Item = Loss> {
        let here = self.pending().loss.clone();
        here.into_iter()
            .chain(self.remote().and_then(|remote| remote.loss()))
    }

    /// Keeps `watched`, and the remote's watch, in step with the waiters.
    fn update_watch(&self) {
        let watched = {
            let pending = self.pending();
            !pending.waiters.is_empty() || !pending.held.is_empty()
        };
        if self.0.watched.load(SeqCst) != watched {
            self.0.watched.store(watched, SeqCst);
            match self.remote() {
                Some(remote) if watched => remote.watch(self),
                Some(remote) => remote.unwatch(),
                None => {}
            }
        }
    }
}

/// Removes the first item if it waits for no more than `value`.
fn pop_up_to<T>(map: &mut BTreeMap<WaitKey, T>, value: u64) -> Option<(WaitKey, T)> {
    map.first_entry()
        .filter(|first| first.key().target <= value)
        .map(|first| first.remove_entry())
}

impl State {
    /// Registers a waiter, which is released or failed at once if that is due.
    pub(crate) fn add_waiter(&mut self, event: &Event, target: u64, waiter: Waiter) -> WaitKey {
        let key = WaitKey::new(target);
        event.pending().waiters.insert(key, waiter);
        self.look_again(event, key);
        let promises: SmallVec<[_; 2]> = event.pending().ledger.promises(target).collect();
        for (lane, ticket) in promises {
            self.hurry(lane, ticket);
        }
        key
    }

    /// Registers a queue that no promise is there for yet.
    pub(super) fn add_held(&mut self, event: &Event, target: u64, queue: QueueKey) -> WaitKey {
        let key = WaitKey::new(target);
        event.pending().held.insert(key, queue);
        self.look_again(event, key);
        key
    }

    /// A signaller that came just before the registration did not see it.
    fn look_again(&mut self, event: &Event, key: WaitKey) {
        event.update_watch();
        self.release_reached(event);
        self.fail_if_lost(event, key);
    }

    pub(crate) fn remove_waiter(&mut self, event: &Event, key: WaitKey) -> Option<Waiter> {
        let mut pending = event.pending();
        let waiter = pending
            .waiters
            .remove(&key)
            .or_else(|| pending.held.remove(&key).map(Waiter::Queue));
        drop(pending);
        event.update_watch();
        waiter
    }

    /// Releases all that wait for no more than the value.
    pub(crate) fn release_reached(&mut self, event: &Event) {
        let value = event.current();
        self.release_held(event, value);
        loop {
            let Some((key, waiter)) = pop_up_to(&mut event.pending().waiters, value) else {
                break;
            };
            self.release(event, key, waiter, Ok(()));
        }
        event.update_watch();
    }

    /// Lets the queues that are held for no more than `value` look at their waits again.
    pub(super) fn release_held(&mut self, event: &Event, value: u64) {
        loop {
            let Some((_, queue)) = pop_up_to(&mut event.pending().held, value) else {
                break;
            };
            self.make_ready(queue);
        }
    }

    fn release(&mut self, event: &Event, key: WaitKey, waiter: Waiter, result: Result<()>) {
        match waiter {
            // It finds out for itself.
            Waiter::Queue(queue) => self.make_ready(queue),
            Waiter::Latch(latch) => self.outbox.wakes.push(Wake::Latch(latch, result)),
            Waiter::Notify(listener, callback) => {
                let due = Due {
                    event: event.clone(),
                    outcome: result.map(|()| key.target),
                    callback,
                };
                self.outbox
                    .wakes
                    .extend(listener.deliver(key, due).map(Wake::Pool));
                self.outbox.chores.push(Chore::Release(listener));
            }
        }
    }

    /// A failed command buffer's signal is now lost for good.
    pub(super) fn lose_signal(&mut self, event: &Event, value: u64, cause: &Error) {
        event.transfer(Some(Line::failing(value)), None);
        let loss = Loss {
            up_to: value,
            cause: cause.clone(),
        };
        if let Some(remote) = event.remote() {
            remote.lose(&loss);
        }
        let mut pending = event.pending();
        if pending
            .loss
            .as_ref()
            .is_none_or(|known| known.up_to < value)
        {
            pending.loss = Some(loss);
        }
        drop(pending);
        // Waits for more than `value` were not covered by this signal, so nothing changes for them.
        self.fail_lost_waits(event, value);
        // Its promise may have released the last waiter, which leaves the watch to the signal.
        event.update_watch();
    }

    /// Looks only at waits that may have no cover, so that losing many signals is not quadratic.
    fn fail_lost_waits(&mut self, event: &Event, up_to: u64) {
        let highest = event.pending().ledger.highest();
        // The highest signal covers every wait up to its value, but that of its own queue.
        if let Some(Source::Queue(queue)) = highest.map(|line| line.source)
            && let Flow::Held(key) = self.queues[queue].flow
        {
            self.fail_if_lost(event, key);
        }
        let safe = event.current().max(highest.map_or(0, |line| line.value));
        if safe >= up_to {
            return;
        }
        let range = (
            Excluded(WaitKey::last_for(safe)),
            Included(WaitKey::last_for(up_to)),
        );
        let pending = event.pending();
        let held = pending.held.range(range).map(|(key, _)| *key);
        let keys: Vec<_> = pending
            .waiters
            .range(range)
            .map(|(key, _)| *key)
            .chain(held)
            .collect();
        drop(pending);
        keys.into_iter()
            .for_each(|key| self.fail_if_lost(event, key));
    }

    /// Does nothing if `key` is not among the event's waiters.
    fn fail_if_lost(&mut self, event: &Event, key: WaitKey) {
        let pending = event.pending();
        let queue = match pending.waiters.get(&key) {
            Some(Waiter::Queue(queue)) => Some(*queue),
            _ => pending.held.get(&key).copied(),
        };
        drop(pending);
        if let Some(failure) = event.verdict(key.target, queue)
            && let Some(waiter) = self.remove_waiter(event, key)
        {
            self.release(event, key, waiter, Err(failure));
        }
    }

    pub(crate) fn introduce_remote(&mut self, event: &Event, remote: &dyn Remote) {
        self.check_new_remote(event);
        let loss = event.pending().loss.clone();
        loss.inspect(|loss| remote.lose(loss));
        if event.0.watched.load(SeqCst) {
            remote.watch(event);
        }
        // Another process may be waiting from now on.
        let lanes: SmallVec<[_; 2]> = event
            .pending()
            .ledger
            .promises(0)
            .map(|(lane, _)| lane)
            .collect();
        lanes.into_iter().for_each(|lane| self.hurry_all(lane));
        self.refresh_remote(event);
    }

    pub(crate) fn refresh_remote(&mut self, event: &Event) {
        self.release_held(event, event.remote().map_or(0, |remote| remote.promised()));
        self.release_reached(event);
        if let Some(up_to) = event.losses().map(|loss| loss.up_to).max() {
            self.fail_lost_waits(event, up_to);
        }
    }

    /// A ticket that a CPU thread can block on for the event to reach `target`.
    pub(crate) fn accepted_promise(&self, event: &Event, target: u64) -> Option<(Lane, Ticket)> {
        let promises: SmallVec<[_; 2]> = event.pending().ledger.promises(target).collect();
        promises
            .into_iter()
            .find_map(|(lane, ticket)| self.if_accepted(lane, ticket))
    }
}
