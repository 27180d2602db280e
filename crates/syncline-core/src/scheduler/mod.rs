//! The state that all queues and events of the process share, and the rules that change it.
//!
//! # The model
//!
//! A queue is a list of *entries*: command buffers, and queue-level waits and signals. An entry is
//! a list of ops and an end. Each of those is a *step*, and each step happens twice:
//!
//! 1. It is **issued** ([`issue`]) when all before it on its queue are. A segment goes to the
//!    driver. A signal becomes a promise. A wait passes if it is reached or usably promised, and
//!    otherwise holds the queue.
//! 2. It is **retired** ([`retire`]) when the hardware has finished all up to it. A signal raises
//!    its event. An end finishes its command buffer.
//!
//! Between the two it lies in a *flight*, the host's record of one ticket of a lane. Flights retire
//! in order, each after the flights that it waited for, so cause is always seen before effect.
//!
//! # Locks
//!
//! One mutex guards it all, so that failure and expiry can reason across devices. It is never held
//! during a submit, a wait in the driver, a wake-up or user code. Those are collected in the
//! [`outbox`] and carried out by [`settle`]. The locks of events, pools, listeners, latches and
//! submissions may be taken under it, and nothing of ours is taken under them but a pool's.
//!
//! Nothing that owns user code is dropped under the lock: a finished entry leaves by the outbox.

mod batch;
mod checking;
mod close;
mod events;
mod expiry;
mod finish;
mod issue;
mod lanes;
mod ledger;
mod outbox;
mod queues;
mod retire;
mod stall;
mod table;
mod tracing;
mod watch;

use std::collections::VecDeque;

use smallvec::SmallVec;

use self::close::DeviceState;
pub(crate) use self::events::{Pending, Waiter};
pub(crate) use self::lanes::Duty;
use self::lanes::LaneState;
use self::outbox::{Chore, Outbox};
use self::queues::QueueState;
pub(crate) use self::queues::{Entry, EntryId, Op};
use self::table::{Key, Table};
use crate::explain::check::Order;
use crate::lane::Lane;
use crate::sync::{Mutex, MutexGuard, global};

pub(crate) type DeviceKey = Key<DeviceState>;
pub(crate) type LaneKey = Key<LaneState>;
pub(crate) type QueueKey = Key<QueueState>;

/// A caller submits at most this many batches for others before a supervisor takes over.
const BATCHES_PER_CALL: usize = 8;

#[derive(Default)]
pub(crate) struct State {
    devices: Table<DeviceState>,
    lanes: Table<LaneState>,
    queues: Table<QueueState>,
    /// Lanes that may have something to issue.
    stirred: VecDeque<LaneKey>,
    outbox: Outbox,
    /// What the race checker knows to be in order.
    pub(crate) order: Order,
}

global! {
    static STATE: Mutex<State> = Mutex::default();
}

/// Takes the lock. Whoever changes the state with it must end with [`settle`].
pub(crate) fn lock() -> MutexGuard<'static, State> {
    STATE.lock()
}

/// Changes the state, and carries out all that follows from the change.
pub(crate) fn with<R>(change: impl FnOnce(&mut State) -> R) -> R {
    let mut state = lock();
    let result = change(&mut state);
    settle(state);
    result
}

/// Every lane in the process.
pub(crate) fn lanes() -> SmallVec<[Lane; 4]> {
    lock().lane_handles()
}

/// Submits what has become ready, and empties the outbox.
pub(crate) fn settle(mut state: MutexGuard<'static, State>) {
    // Chores may run user code, which may wait for a batch. So they wait until we hold none.
    let mut chores = SmallVec::<[Chore; 2]>::new();
    let mut batches = 0;
    loop {
        let batch = if batches < BATCHES_PER_CALL {
            state.next_batch()
        } else {
            state.hand_over()
        };
        batches += 1;
        if !state.outbox.chores.is_empty() {
            chores.extend(state.outbox.chores.drain(..));
        }
        if state.outbox.wakes.is_empty() {
            drop(state);
        } else {
            let wakes: SmallVec<[_; 4]> = state.outbox.wakes.drain(..).collect();
            drop(state);
            chores.extend(wakes.into_iter().filter_map(outbox::Wake::send));
        }

        let Some(batch) = batch else { break };
        let outcome = batch.submit();
        state = lock();
        state.conclude(batch, outcome);
    }
    if !chores.is_empty() {
        chores.sort_by_key(Chore::may_be_slow);
        chores.drain(..).for_each(Chore::run);
    }
}
