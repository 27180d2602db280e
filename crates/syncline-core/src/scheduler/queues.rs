//! A queue's entries: how they come in, are held and fail.

use std::collections::VecDeque;
use std::sync::Arc;

use smallvec::SmallVec;

use super::ledger::Line;
use super::outbox::{Chore, Wake};
use super::watch::Checked;
use super::{LaneKey, QueueKey, State};
use crate::driver::{SegmentId, Ticket};
use crate::error::Error;
use crate::event::{Event, WaitKey};
use crate::explain::Notes;
use crate::lane::Lane;
use crate::latch::Latch;
use crate::queue::{ErrorHandler, QueueShared};
use crate::submission::{Handler, Milestone, Submission};
use crate::sync::Deadline;
use crate::sync::atomic::Ordering::SeqCst;

#[derive(Clone)]
pub(crate) enum Op {
    Wait(Event, u64),
    Run(SegmentId),
    Signal(Event, u64),
}

/// An entry's number in its queue.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct EntryId(u64);

/// A step of a queue. The `op` one past an entry's last is its end.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub(super) entry: EntryId,
    pub(super) op: usize,
}

impl Position {
    pub(super) fn next_op(self) -> Self {
        Self {
            op: self.op + 1,
            ..self
        }
    }

    pub(super) fn next_entry(self) -> Self {
        Self {
            entry: EntryId(self.entry.0 + 1),
            op: 0,
        }
    }
}

#[derive(Default)]
pub(crate) struct Handlers {
    pub(crate) scheduled: Vec<Handler>,
    pub(crate) completed: Vec<Handler>,
}

pub(super) struct Failure {
    /// The first op that does not happen.
    pub(super) from: usize,
    pub(super) error: Error,
}

/// A command buffer, a queue-level op, or the place of a command buffer that is yet to come.
#[derive(Default)]
pub(crate) struct Entry {
    pub(crate) ops: SmallVec<[Op; 3]>,
    /// `None` for a queue-level op.
    pub(crate) submission: Option<Submission>,
    pub(super) handlers: Option<Box<Handlers>>,
    /// The label of the uncommitted command buffer whose place this is.
    pub(super) reserved_for: Option<Box<str>>,
    pub(super) failure: Option<Failure>,
    /// The driver has refused one of its waits, so they are held until reached.
    pub(super) waits_on_host: bool,
    /// The ticket with which its end retires, once that is issued.
    pub(super) end: Option<Ticket>,
    /// For the race checker and the trace.
    pub(crate) notes: Option<Box<Notes>>,
}

impl Entry {
    pub(crate) fn handlers(&mut self) -> &mut Handlers {
        self.handlers.get_or_insert_default()
    }

    /// Why op number `op` does not happen.
    pub(super) fn failure_at(&self, op: usize) -> Option<&Error> {
        self.failure
            .as_ref()
            .filter(|failure| failure.from <= op)
            .map(|failure| &failure.error)
    }

    /// The signals from op number `from` on.
    pub(super) fn signals(&self, from: usize) -> impl Iterator<Item = (usize, &Event, u64)> {
        self.ops
            .iter()
            .enumerate()
            .skip(from)
            .filter_map(|(index, op)| match op {
                Op::Signal(event, value) => Some((index, event, *value)),
                _ => None,
            })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flow {
    /// Everything is issued, up to the first uncommitted command buffer if there is one.
    Idle,
    /// Its lane will try to issue its next step.
    Ready,
    /// Its next step is a wait, and it is among that event's waiters.
    Held(WaitKey),
}

pub(crate) struct QueueState {
    pub(super) shared: Arc<QueueShared>,
    pub(super) lane: LaneKey,
    pub(super) on_error: Option<ErrorHandler>,
    /// Every entry whose end has not retired.
    pub(super) entries: VecDeque<Entry>,
    /// The next step to retire. Its entry is the first of `entries`.
    pub(super) retired: Position,
    /// The next step to issue.
    pub(super) issued: Position,
    /// How many steps lie in flights.
    pub(super) in_flight: usize,
    /// The last of those flights.
    pub(super) ticket: Ticket,
    pub(super) flow: Flow,
    /// When the wait that is its next step expires.
    pub(super) deadline: Deadline,
    pub(super) slot_waiters: Vec<Arc<Latch>>,
    pub(super) checked: Option<Checked>,
    /// Its last handle is gone, so it is removed once it is empty.
    orphaned: bool,
}

impl QueueState {
    fn index(&self, id: EntryId) -> usize {
        (id.0 - self.retired.entry.0) as usize
    }

    pub(super) fn entry(&self, id: EntryId) -> Option<&Entry> {
        self.entries.get(self.index(id))
    }

    pub(super) fn entry_mut(&mut self, id: EntryId) -> &mut Entry {
        let index = self.index(id);
        &mut self.entries[index]
    }

    pub(super) fn op(&self, at: Position) -> Option<&Op> {
        self.entry(at.entry)?.ops.get(at.op)
    }

    /// The wait that holds the queue.
    pub(super) fn held_on(&self) -> Option<(&Event, u64)> {
        match (self.flow, self.op(self.issued)) {
            (Flow::Held(_), Some(Op::Wait(event, target))) => Some((event, *target)),
            _ => None,
        }
    }

    /// `from`, and the start of each entry after it.
    pub(super) fn starts(&self, from: Position) -> impl Iterator<Item = Position> + use<> {
        let count = self.entries.len() - self.index(from.entry);
        std::iter::successors(Some(from), |at| Some(at.next_entry())).take(count)
    }

    fn push(&mut self, entry: Entry) -> EntryId {
        let id = EntryId(self.retired.entry.0 + self.entries.len() as u64);
        self.entries.push_back(entry);
        id
    }
}

impl State {
    pub(crate) fn add_queue(
        &mut self,
        make: impl FnOnce(QueueKey) -> QueueShared,
        on_error: Option<ErrorHandler>,
    ) -> Arc<QueueShared> {
        let shared = Arc::new(make(self.queues.next_key()));
        shared.lane.0.queues.fetch_add(1, SeqCst);
        self.queues.insert(QueueState {
            shared: Arc::clone(&shared),
            lane: shared.lane.0.key,
            on_error,
            entries: VecDeque::new(),
            retired: Position::default(),
            issued: Position::default(),
            in_flight: 0,
            ticket: Ticket(0),
            flow: Flow::Idle,
            deadline: Deadline::Never,
            slot_waiters: Vec::new(),
            checked: None,
            orphaned: false,
        });
        self.check_new_queue(shared.key);
        shared
    }

    pub(crate) fn orphan(&mut self, queue: &QueueShared) {
        if !queue.lane.device().is_removed() {
            self.queues[queue.key].orphaned = true;
            self.reap(queue.key);
        }
    }

    /// Removes the queue if nothing can ever happen on it again.
    pub(super) fn reap(&mut self, key: QueueKey) {
        let queue = &self.queues[key];
        if queue.orphaned && queue.entries.is_empty() && queue.flow == Flow::Idle {
            self.remove_queue(key);
        }
    }

    pub(super) fn remove_queue(&mut self, key: QueueKey) {
        let queue = self.queues.remove(key);
        self.check_removed_queue(&queue);
        queue.shared.lane.0.queues.fetch_sub(1, SeqCst);
        self.outbox.chores.extend(
            queue
                .on_error
                .map(|handler| Chore::Discard(Box::new(handler))),
        );
    }

    /// Takes a place for a command buffer. A closed device has none to give.
    pub(crate) fn reserve(&mut self, queue: &QueueShared, label: &str) -> Option<EntryId> {
        queue.lane.device().check().ok()?;
        Some(self.queues[queue.key].push(Entry {
            reserved_for: Some(label.into()),
            ..Entry::default()
        }))
    }

    pub(crate) fn commit(
        &mut self,
        queue: &Arc<QueueShared>,
        place: Option<EntryId>,
        mut entry: Entry,
        failure: Option<Error>,
    ) {
        let refusal = queue.lane.device().check().err();
        let is_refused = refusal.is_some();
        entry.failure = refusal.or(failure).map(|error| Failure { from: 0, error });
        for (_, event, value) in entry.signals(0) {
            let line = if entry.failure.is_some() {
                Line::failing(value)
            } else {
                Line::queued(queue.key, value)
            };
            event.transfer(None, Some(line));
        }
        if is_refused {
            // Its place, if it has one, is cleared when the device closes.
            return self.finish(queue, entry);
        }
        self.watch_commit(queue.key, &mut entry);
        let state = &mut self.queues[queue.key];
        match place {
            Some(id) => *state.entry_mut(id) = entry,
            None => drop(state.push(entry)),
        }
        self.resume(queue.key);
    }

    /// A command buffer was dropped uncommitted. Its signals were never counted on.
    pub(crate) fn abandon(
        &mut self,
        queue: &Arc<QueueShared>,
        place: Option<EntryId>,
        mut entry: Entry,
        error: Error,
    ) {
        self.watch_abandon(queue, place, &entry);
        if let (Some(id), Ok(())) = (place, queue.lane.device().check()) {
            self.queues[queue.key].entry_mut(id).reserved_for = None;
            self.resume(queue.key);
        }
        entry.failure = Some(Failure {
            from: entry.ops.len(),
            error,
        });
        self.finish(queue, entry);
    }

    /// There may be more to issue.
    pub(super) fn resume(&mut self, key: QueueKey) {
        if self.queues[key].flow == Flow::Idle {
            self.make_ready(key);
        }
    }

    /// Puts a queue that is among no event's waiters before its lane.
    pub(super) fn make_ready(&mut self, key: QueueKey) {
        let queue = &mut self.queues[key];
        if std::mem::replace(&mut queue.flow, Flow::Ready) != Flow::Ready {
            let lane = queue.lane;
            self.lanes[lane].ready.push_back(key);
            self.stir(lane);
        }
    }

    /// Makes a queue ready, whatever it was doing.
    pub(super) fn interrupt(&mut self, key: QueueKey) {
        let queue = &self.queues[key];
        if let (Flow::Held(wait), Some((event, _))) = (queue.flow, queue.held_on()) {
            self.remove_waiter(&event.clone(), wait);
        }
        self.make_ready(key);
    }

    /// Fails an entry from `at` on, unless it fails by then already.
    ///
    /// Signals that are not issued start failing here. Those that are do so as they retire.
    pub(super) fn fail(&mut self, key: QueueKey, at: Position, error: Error) {
        let queue = &mut self.queues[key];
        let issued = queue.issued;
        let entry = queue.entry_mut(at.entry);
        if entry.failure_at(at.op).is_some() {
            return;
        }
        for (op, event, value) in entry.signals(at.op) {
            if (Position { op, ..at }) >= issued && entry.failure_at(op).is_none() {
                event.transfer(Some(Line::queued(key, value)), Some(Line::failing(value)));
            }
        }
        entry.failure = Some(Failure { from: at.op, error });
        if issued.entry == at.entry {
            self.interrupt(key);
        }
    }

    /// Registers `latch` to open when a slot may be free. Says `false` if one may be already.
    pub(crate) fn await_slot(&mut self, queue: &QueueShared, latch: &Arc<Latch>) -> bool {
        let must_wait = queue.lane.device().check().is_ok() && !queue.has_free_slot();
        if must_wait {
            self.queues[queue.key].slot_waiters.push(Arc::clone(latch));
            self.hurry_queue(queue);
        }
        must_wait
    }

    pub(super) fn wake_slot_waiters(&mut self, key: QueueKey) {
        let waiters = self.queues[key].slot_waiters.drain(..);
        self.outbox
            .wakes
            .extend(waiters.map(|latch| Wake::Latch(latch, Ok(()))));
    }

    /// The queue's state, unless it has been removed and its key perhaps reused.
    pub(super) fn live_queue(&self, queue: &QueueShared) -> Option<&QueueState> {
        self.queues
            .get(queue.key)
            .filter(|state| std::ptr::eq(&*state.shared, queue))
    }

    /// Someone is waiting for something that the queue has in flight.
    pub(crate) fn hurry_queue(&mut self, queue: &QueueShared) {
        if let Some(queue) = self.live_queue(queue) {
            self.hurry(queue.lane, queue.ticket);
        }
    }

    /// A ticket that a CPU thread can block on for a slot of the queue.
    pub(crate) fn accepted_slot(&self, queue: &QueueShared) -> Option<(Lane, Ticket)> {
        let queue = self.live_queue(queue)?;
        self.if_accepted(queue.lane, queue.entries.front()?.end?)
    }

    /// A ticket that a CPU thread can block on for a command buffer to finish.
    pub(crate) fn accepted_end(&self, submission: &Submission) -> Option<(Lane, Ticket)> {
        let task = &submission.0;
        if !task.has_reached(Milestone::Scheduled) || task.has_reached(Milestone::Finished) {
            return None;
        }
        let queue = self.live_queue(&task.queue)?;
        // What is scheduled is in the driver, which bounds this search but for empty entries.
        let is_it = |entry: &&Entry| {
            entry
                .submission
                .as_ref()
                .is_some_and(|other| Arc::ptr_eq(&other.0, task))
        };
        self.if_accepted(queue.lane, queue.entries.iter().take(256).find(is_it)?.end?)
    }
}
