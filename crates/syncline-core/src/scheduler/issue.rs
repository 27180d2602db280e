//! Issuing a queue's steps: deciding what goes to the driver and what is held.

use std::sync::Arc;

use smallvec::SmallVec;

use super::batch::Batch;
use super::events::Waiter;
use super::lanes::Step;
use super::ledger::Line;
use super::queues::{Flow, Op, Position};
use super::{LaneKey, QueueKey, State};
use crate::driver::{Admission, Fence, Segment, SegmentId, Ticket};
use crate::event::Event;
use crate::submission::Submission;
use crate::sync::atomic::Ordering::SeqCst;

/// What came of trying to issue a step.
enum Progress {
    /// It is issued, or its entry has failed. Either way there is a next step to try.
    Next,
    /// The driver has enough for now.
    NoRoom,
    Held,
}

/// How a wait that is not reached can be passed.
enum Route {
    /// Its signal is earlier on the same lane.
    Follow(Ticket),
    /// The hardware waits: for a lane of this process, or for a remote.
    Fence(Fence, Option<(LaneKey, Ticket)>),
    /// Its signal is in a driver, but this lane cannot wait for it there.
    AwaitValue,
    AwaitPromise,
}

impl State {
    /// Issues the steps of a ready queue until one cannot be.
    pub(super) fn issue_queue(&mut self, key: QueueKey, batch: &mut Batch) {
        loop {
            let queue = &mut self.queues[key];
            let mut at = queue.issued;
            let Some(entry) = queue
                .entry(at.entry)
                .filter(|entry| entry.reserved_for.is_none())
            else {
                queue.flow = Flow::Idle;
                return self.reap(key);
            };
            if entry.failure_at(at.op).is_some() {
                at.op = entry.ops.len();
            }
            let step = Step { queue: key, at };
            let progress = match entry.ops.get(at.op).cloned() {
                Some(Op::Wait(event, target)) => self.issue_wait(step, &event, target, batch),
                Some(Op::Run(segment)) => self.issue_segment(step, segment, batch),
                Some(Op::Signal(event, value)) => self.issue_signal(step, &event, value, batch),
                None => self.issue_end(step, batch),
            };
            match progress {
                Progress::Next => {}
                Progress::NoRoom => return self.lanes[batch.lane.0.key].backlog.push_back(key),
                Progress::Held => return,
            }
        }
    }

    /// Moves the queue on to `next`, and puts the step into the flight that it retires with: that
    /// of `ticket`, or the queue's last if that is later. With neither, it retires now.
    fn record(&mut self, step: Step, next: Position, ticket: Option<Ticket>) -> Option<Ticket> {
        self.stop_clock(step.queue);
        self.watch_issue(step);
        let queue = &mut self.queues[step.queue];
        queue.issued = next;
        let Some(ticket) = ticket.max((queue.in_flight > 0).then_some(queue.ticket)) else {
            self.retire_step(step, None);
            return None;
        };
        queue.ticket = ticket;
        queue.in_flight += 1;
        self.lanes[queue.lane].flight(ticket).steps.push(step);
        Some(ticket)
    }

    fn issue_segment(&mut self, step: Step, id: SegmentId, batch: &mut Batch) -> Progress {
        if !batch.has_room() {
            return Progress::NoRoom;
        }
        let queue = &mut self.queues[step.queue];
        let submission = queue.entry_mut(step.at.entry).submission.clone();
        let admit =
            |submission: &Submission| submission.0.work.lock().as_mut().map(|work| work.admit(id));
        let admission = match submission.as_ref().and_then(admit).transpose() {
            Ok(admission) => admission,
            Err(failure) => {
                self.fail(step.queue, step.at, failure);
                return Progress::Next;
            }
        };
        let part = batch.part_for_segment(&mut self.lanes[queue.lane]);
        part.segments
            .extend(submission.map(|submission| Segment { submission, id }));
        let ticket = part.ticket;
        if admission == Some(Admission::Last) {
            batch.close();
        }
        self.record(step, step.at.next_op(), Some(ticket));
        Progress::Next
    }

    fn issue_wait(
        &mut self,
        step: Step,
        event: &Event,
        target: u64,
        batch: &mut Batch,
    ) -> Progress {
        let (key, lane) = (step.queue, batch.lane.0.key);
        let route = (event.current() < target).then(|| self.route(step, event, target));
        let ticket = match route {
            None => None,
            Some(Route::Follow(ticket)) => Some(ticket),
            Some(Route::Fence(..)) if !batch.has_room() => return Progress::NoRoom,
            Some(Route::Fence(fence, producer)) => {
                let part = batch.part_for_wait(&mut self.lanes[lane]);
                part.waits.push(fence);
                self.lanes[lane].flight(part.ticket).after.extend(producer);
                Some(part.ticket)
            }
            Some(route @ (Route::AwaitValue | Route::AwaitPromise)) => {
                if let Some(failure) = event.verdict(target, Some(key)) {
                    self.fail(key, step.at, failure);
                    return Progress::Next;
                }
                // Registering may release the queue at once, which shows as a change of flow.
                self.queues[key].flow = Flow::Idle;
                let wait = match route {
                    Route::AwaitValue => self.add_waiter(event, target, Waiter::Queue(key)),
                    _ => self.add_held(event, target, key),
                };
                if self.queues[key].flow == Flow::Idle {
                    self.queues[key].flow = Flow::Held(wait);
                    self.start_clock(key);
                }
                return Progress::Held;
            }
        };
        self.record(step, step.at.next_op(), ticket);
        Progress::Next
    }

    fn route(&self, step: Step, event: &Event, target: u64) -> Route {
        let queue = &self.queues[step.queue];
        let lane = &self.lanes[queue.lane].handle;
        let mut promises: SmallVec<[_; 2]> = event.pending().ledger.promises(target).collect();
        if let Some(&(_, ticket)) = promises.iter().find(|(other, _)| *other == queue.lane) {
            return Route::Follow(ticket);
        }
        // Nothing given to a driver may depend on what has not been given to one.
        promises.retain(|&mut (other, ticket)| ticket <= self.lanes[other].handle.accepted());

        // A wait in the driver stops the whole lane, so it is for a queue that has the lane alone.
        if lane.queue_count() == 1
            && queue
                .entry(step.at.entry)
                .is_some_and(|entry| !entry.waits_on_host)
        {
            for &(other, ticket) in &promises {
                let other_lane = &self.lanes[other];
                if self.devices[other_lane.device].loss.is_none()
                    && let Some(fence) = lane.driver().fence_on(other_lane.handle.driver(), ticket)
                {
                    return Route::Fence(fence, Some((other, ticket)));
                }
            }
            if let Some(fence) = event
                .remote()
                .and_then(|remote| remote.fence_for(lane.driver(), target))
            {
                return Route::Fence(fence, None);
            }
        }
        if promises.is_empty() {
            Route::AwaitPromise
        } else {
            Route::AwaitValue
        }
    }

    fn issue_signal(
        &mut self,
        step: Step,
        event: &Event,
        value: u64,
        batch: &mut Batch,
    ) -> Progress {
        let (key, lane) = (step.queue, batch.lane.0.key);
        let mut ticket = None;
        if let Some(remote) = event
            .remote()
            .filter(|remote| remote.signals_in(batch.lane.driver()))
        {
            if !batch.has_room() {
                return Progress::NoRoom;
            }
            match remote.stage_signal(batch.lane.driver(), value) {
                Ok(None) => {}
                Ok(Some(fence)) => {
                    batch
                        .remote_signals
                        .push((event.clone(), value, fence.clone()));
                    let part = batch.part_for_segment(&mut self.lanes[lane]);
                    part.signals.push(fence);
                    ticket = Some(part.ticket);
                }
                Err(failure) => {
                    self.fail(key, step.at, failure);
                    return Progress::Next;
                }
            }
        }
        let Some(ticket) = self.record(step, step.at.next_op(), ticket) else {
            return Progress::Next;
        };
        event.transfer(
            Some(Line::queued(key, value)),
            Some(Line::promised(lane, value, ticket)),
        );

        // Only the queues of this lane, which keeps its own order, can see a device's only lane.
        if event.0.owner.is_none() || self.devices[self.lanes[lane].device].lanes.len() > 1 {
            batch.cut(ticket);
        }
        let is_watched = event.0.watched.load(SeqCst);
        if event.remote().is_some() || is_watched && event.pending().has_waiters_up_to(value) {
            self.hurry(lane, ticket);
        }
        if is_watched {
            self.release_held(event, value);
        }
        Progress::Next
    }

    fn issue_end(&mut self, step: Step, batch: &mut Batch) -> Progress {
        let Some(ticket) = self.record(step, step.at.next_entry(), None) else {
            return Progress::Next;
        };
        let queue = &mut self.queues[step.queue];
        let wants_slot = !queue.slot_waiters.is_empty();
        let entry = queue.entry_mut(step.at.entry);
        entry.end = Some(ticket);

        let task = entry.submission.as_ref().map(|submission| &submission.0);
        let is_urgent = wants_slot
            || entry.handlers.is_some()
            || entry.failure.is_some()
            || task.is_some_and(|task| task.is_watched());
        // The entry holds one reference, and each of its segments in this batch one more.
        let is_held_by_user =
            task.is_some_and(|task| Arc::strong_count(task) > 1 + batch.references_to(task));
        if is_urgent || is_held_by_user {
            batch.cut(ticket);
        }
        if is_urgent {
            self.hurry(batch.lane.0.key, ticket);
        }
        if ticket <= batch.lane.accepted() {
            self.schedule(step.queue, step.at.entry);
        }
        Progress::Next
    }
}
