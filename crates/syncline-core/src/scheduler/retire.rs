//! Retiring steps once the hardware has finished them.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::lanes::Step;
use super::ledger::Line;
use super::queues::Op;
use super::{LaneKey, State};
use crate::driver::Ticket;
use crate::error::{ErrorKind, error};
use crate::lane::Lane;
use crate::sync::atomic::Ordering::SeqCst;

impl State {
    /// The driver says that `ticket` has completed.
    pub(crate) fn observe(&mut self, handle: &Lane, ticket: Ticket) {
        let (key, device) = (handle.0.key, handle.device());
        if device.is_removed() {
            return;
        }
        if ticket > self.lanes[key].staged() {
            let message = format!(
                "device {:?} was lost: a queue reports work done that was never submitted",
                device.label()
            );
            return self.lose_device(device, error(ErrorKind::DeviceLost, message));
        }
        // The hardware can be quicker than the thread that submitted to it.
        handle
            .0
            .completed
            .fetch_max(ticket.min(handle.accepted()).0, SeqCst);
        self.retire_completed(key);
    }

    /// Retires the completed flights of a lane, each after those of other lanes that it waited for.
    pub(super) fn retire_completed(&mut self, first: LaneKey) {
        let mut lanes: SmallVec<[LaneKey; 4]> = smallvec![first];
        while let Some(key) = lanes.pop() {
            while let lane = &self.lanes[key]
                && lane.retired < lane.handle.completed()
                && self.devices[lane.device].loss.is_none()
            {
                let is_pending =
                    |&&(other, ticket): &&(LaneKey, Ticket)| self.lanes[other].retired < ticket;
                let Some(&(other, ticket)) = lane.flights[0].after.iter().find(is_pending) else {
                    self.retire_flight(key);
                    lanes.extend(self.lanes[key].followers.drain(..));
                    continue;
                };
                if self.lanes[other].device == lane.device {
                    self.lanes[other]
                        .handle
                        .0
                        .completed
                        .fetch_max(ticket.0, SeqCst);
                    lanes.push(other);
                } else {
                    // The wait may have passed because that device was lost. Only it can tell.
                    self.hurry(other, ticket);
                }
                if !self.lanes[other].followers.contains(&key) {
                    self.lanes[other].followers.push(key);
                }
                break;
            }
            self.stir(key);
            self.tell_closing_device(key);
        }
    }

    pub(super) fn retire_flight(&mut self, key: LaneKey) {
        let lane = &mut self.lanes[key];
        let Some(flight) = lane.flights.pop_front() else {
            return;
        };
        lane.retired = lane.retired.next();
        let ticket = lane.retired;
        for &step in &flight.steps {
            self.queues[step.queue].in_flight -= 1;
            self.retire_step(step, Some(ticket));
            self.start_clock(step.queue);
            self.reap(step.queue);
        }
        self.lanes[key].recycle(flight);
    }

    /// `ticket` is that of the step's flight, if it had one.
    pub(super) fn retire_step(&mut self, Step { queue: key, at }: Step, ticket: Option<Ticket>) {
        self.watch_retire(Step { queue: key, at });
        let queue = &mut self.queues[key];
        let entry = &queue.entries[0];
        let failure = entry.failure_at(at.op).cloned();
        let Some(op) = entry.ops.get(at.op).cloned() else {
            queue.retired = at.next_entry();
            let (shared, entry) = (Arc::clone(&queue.shared), queue.entries.pop_front());
            return self.finish(&shared, entry.unwrap_or_default());
        };
        queue.retired = at.next_op();
        match op {
            Op::Run(_) => {}
            Op::Wait(event, target) => {
                if failure.is_none() && event.current() < target {
                    // It passed on a promise that was not kept, so what ran after it counts for nothing.
                    let cause = event.pending().broken.clone();
                    let cause = cause.unwrap_or_else(|| {
                        error(
                            ErrorKind::DeviceLost,
                            "the device that had promised it did not deliver",
                        )
                    });
                    self.fail(key, at, cause.lost_signal(event.label(), target));
                }
            }
            Op::Signal(event, value) => {
                let line = ticket.map_or(Line::queued(key, value), |ticket| {
                    Line::promised(queue.lane, value, ticket)
                });
                if failure.is_some() {
                    event.transfer(Some(line), Some(Line::failing(value)));
                    event.pending().broken = failure;
                } else {
                    event.raise(value);
                    event.transfer(Some(line), None);
                    if event.0.watched.load(SeqCst) {
                        self.release_reached(&event);
                    }
                }
            }
        }
    }
}
