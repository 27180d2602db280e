//! One call of the driver: staged under the lock, submitted outside it, then accepted or undone.

use std::sync::Arc;

use super::lanes::{Access, Flight, LaneState, Step};
use super::ledger::Line;
use super::queues::Op;
use super::{LaneKey, State};
use crate::driver::{Fence, Part, Ticket};
use crate::error::{Error, ErrorKind, Result};
use crate::event::Event;
use crate::lane::Lane;
use crate::submission::Task;
use crate::sync::atomic::Ordering::SeqCst;

/// The most parts in one batch.
const MAX_PARTS: usize = 64;

pub(super) struct Batch {
    pub(super) lane: Lane,
    parts: Vec<Part>,
    /// How many more segments it takes.
    segments_left: usize,
    /// Whether the last part may take more. It may not once someone could see that it is late.
    open: bool,
    /// Signals that a remote has staged.
    pub(super) remote_signals: Vec<(Event, u64, Fence)>,
}

impl Batch {
    fn new(lane: &mut LaneState) -> Self {
        let has_room = lane.flights.len() < lane.handle.0.max_flights;
        Self {
            lane: lane.handle.clone(),
            parts: std::mem::take(&mut lane.spare_parts),
            segments_left: if has_room {
                lane.handle.driver().max_segments()
            } else {
                0
            },
            open: false,
            remote_signals: Vec::new(),
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.segments_left > 0 && self.parts.len() < MAX_PARTS
    }

    /// The open part, or a new one with its flight.
    fn part(&mut self, lane: &mut LaneState) -> &mut Part {
        if !std::mem::replace(&mut self.open, true) {
            let flight = lane.spare_flights.pop().unwrap_or_default();
            lane.flights.push_back(flight);
            self.parts.push(Part {
                ticket: lane.staged(),
                ..Part::default()
            });
        }
        let last = self.parts.len() - 1;
        &mut self.parts[last]
    }

    /// Like [`part`](Self::part), and counts a segment or a remote signal.
    pub(super) fn part_for_segment(&mut self, lane: &mut LaneState) -> &mut Part {
        self.segments_left -= 1;
        self.part(lane)
    }

    /// A part that has nothing in it that a wait at its start would hold up.
    pub(super) fn part_for_wait(&mut self, lane: &mut LaneState) -> &mut Part {
        self.open &= self
            .parts
            .last()
            .is_some_and(|part| part.segments.is_empty());
        self.part(lane)
    }

    /// Lets nothing more that needs the driver into the batch.
    pub(super) fn close(&mut self) {
        self.segments_left = 0;
    }

    /// Lets nothing more into the part that has `ticket`.
    pub(super) fn cut(&mut self, ticket: Ticket) {
        self.open &= self.parts.last().is_none_or(|part| part.ticket != ticket);
    }

    /// How many of the batch's segments belong to `task`.
    pub(super) fn references_to(&self, task: &Arc<Task>) -> usize {
        self.parts
            .iter()
            .flat_map(|part| &part.segments)
            .filter(|segment| Arc::ptr_eq(&segment.submission.0, task))
            .count()
    }

    pub(super) fn submit(&self) -> Result<()> {
        self.lane.driver().submit(&self.parts)
    }
}

impl State {
    /// Issues what it can on the stirred lanes, until one has something for its driver.
    pub(super) fn next_batch(&mut self) -> Option<Batch> {
        while let Some(key) = self.stirred.pop_front() {
            let lane = &mut self.lanes[key];
            if lane.access != Access::Free || self.devices[lane.device].loss.is_some() {
                lane.stirred = false;
                continue;
            }
            let mut batch = Batch::new(lane);
            self.issue_lane(key, &mut batch);
            let lane = &mut self.lanes[key];
            lane.stirred = false;
            if !batch.parts.is_empty() {
                lane.access = Access::Submitting;
                return Some(batch);
            }
            lane.spare_parts = batch.parts;
            if !lane.backlog.is_empty() {
                self.hurry_all(key);
            }
            self.tell_closing_device(key);
        }
        None
    }

    pub(super) fn issue_lane(&mut self, key: LaneKey, batch: &mut Batch) {
        loop {
            let lane = &mut self.lanes[key];
            let waited = if batch.has_room() {
                lane.backlog.pop_front()
            } else {
                None
            };
            let Some(queue) = waited.or_else(|| lane.ready.pop_front()) else {
                return;
            };
            self.issue_queue(queue, batch);
        }
    }

    /// Issues all that needs no driver.
    pub(super) fn issue_on_host(&mut self, key: LaneKey) {
        let lane = &mut self.lanes[key];
        let backlog = std::mem::take(&mut lane.backlog);
        lane.ready.extend(backlog);
        let mut batch = Batch {
            segments_left: 0,
            ..Batch::new(lane)
        };
        self.issue_lane(key, &mut batch);
    }

    pub(super) fn conclude(&mut self, mut batch: Batch, outcome: Result<()>) {
        let key = batch.lane.0.key;
        match outcome {
            Ok(()) => self.accept(key, &mut batch),
            // Its flights stay, unaccepted, and fail with all the others.
            Err(error) if error.kind() == ErrorKind::DeviceLost => {
                self.lose_device(batch.lane.device(), error)
            }
            Err(error) => self.undo(key, &batch, error),
        }
        batch.parts.clear();
        self.lanes[key].spare_parts = batch.parts;
        self.free_lane(key);
    }

    /// The batch's promises are now good for other lanes, and its command buffers are scheduled.
    fn accept(&mut self, key: LaneKey, batch: &mut Batch) {
        batch
            .lane
            .0
            .accepted
            .store(self.lanes[key].staged().0, SeqCst);
        for (event, value, fence) in &batch.remote_signals {
            event
                .remote()
                .inspect(|remote| remote.submitted(*value, fence));
        }
        for part in &mut batch.parts {
            let flight = self.lanes[key].flight(part.ticket);
            flight
                .fences
                .extend(part.waits.drain(..).chain(part.signals.drain(..)));
            let steps = std::mem::take(&mut flight.steps);
            for &Step { queue, at } in &steps {
                match self.queues[queue].op(at) {
                    Some(Op::Signal(event, value)) if event.0.watched.load(SeqCst) => {
                        self.release_held(&event.clone(), *value)
                    }
                    Some(_) => {}
                    None => self.schedule(queue, at.entry),
                }
            }
            self.lanes[key].flight(part.ticket).steps = steps;
        }
        self.rouse(key);
    }

    /// Takes back every step of a batch that the driver refused, and fails its first segment only.
    /// So what fails does not depend on what happened to be batched together.
    fn undo(&mut self, key: LaneKey, batch: &Batch, error: Error) {
        for (event, value, fence) in batch.remote_signals.iter().rev() {
            event
                .remote()
                .inspect(|remote| remote.withdrawn(*value, fence));
        }
        let accepted = batch.lane.accepted();
        let lane = &mut self.lanes[key];
        let flights: Vec<Flight> = lane
            .flights
            .split_off(lane.flights.len() - batch.parts.len())
            .into();
        for (flight, part) in flights.iter().zip(&batch.parts).rev() {
            for &Step {
                queue: queue_key,
                at,
            } in flight.steps.iter().rev()
            {
                self.interrupt(queue_key);
                self.stop_clock(queue_key);
                let queue = &mut self.queues[queue_key];
                (queue.issued, queue.ticket) = (at, accepted);
                queue.in_flight -= 1;
                let entry = queue.entry_mut(at.entry);
                entry.end = None;
                if let Some(Op::Signal(event, value)) = entry.ops.get(at.op) {
                    let back = if entry.failure_at(at.op).is_some() {
                        Line::failing(*value)
                    } else {
                        Line::queued(queue_key, *value)
                    };
                    event.transfer(Some(Line::promised(key, *value, part.ticket)), Some(back));
                }
            }
        }
        let mut steps = flights.iter().flat_map(|flight| &flight.steps);
        let segment = steps
            .clone()
            .find(|step| matches!(self.queues[step.queue].op(step.at), Some(Op::Run(_))));
        let Some(&Step { queue, at }) = segment.or(steps.next()) else {
            return;
        };
        match self.queues[queue].op(at) {
            // A wait needs no driver.
            Some(Op::Wait(..)) => self.queues[queue].entry_mut(at.entry).waits_on_host = true,
            _ => self.fail(queue, at, error),
        }
    }
}
