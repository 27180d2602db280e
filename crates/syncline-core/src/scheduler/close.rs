//! A device's state, and how its work ends when it is lost or shut down.

use std::collections::BTreeSet;

use smallvec::SmallVec;

use super::lanes::Access;
use super::outbox::Wake;
use super::queues::{Flow, Position};
use super::{DeviceKey, LaneKey, QueueKey, State};
use crate::device::Device;
use crate::error::Error;
use crate::lane::Lane;
use crate::sync::atomic::Ordering::SeqCst;
use crate::sync::{Deadline, thread};

pub(crate) struct DeviceState {
    pub(super) handle: Device,
    pub(super) lanes: SmallVec<[LaneKey; 4]>,
    /// When each held wait expires.
    pub(super) deadlines: BTreeSet<(Deadline, QueueKey)>,
    /// When the supervisor will next wake up. It is never after the first deadline.
    pub(super) alarm: Deadline,
    /// Once this is set nothing is submitted, and nothing that the hardware says is believed.
    pub(super) loss: Option<Error>,
}

impl State {
    pub(crate) fn add_device(&mut self, make: impl FnOnce(DeviceKey) -> Device) -> Device {
        let handle = make(self.devices.next_key());
        let state = DeviceState {
            handle: handle.clone(),
            lanes: SmallVec::new(),
            deadlines: BTreeSet::new(),
            alarm: Deadline::Never,
            loss: None,
        };
        self.devices.insert(state);
        handle
    }

    pub(crate) fn lose_device(&mut self, device: &Device, error: Error) {
        if !device.is_removed() {
            device.0.refusal.get_or_init(|| error.clone());
            self.devices[device.0.key].loss.get_or_insert(error);
            self.outbox.wakes.push(Wake::Device(device.clone()));
        }
    }

    pub(crate) fn loss(&self, device: DeviceKey) -> Option<Error> {
        self.devices[device].loss.clone()
    }

    pub(crate) fn lanes_of(&self, device: DeviceKey) -> Vec<Lane> {
        self.devices[device]
            .lanes
            .iter()
            .map(|&lane| self.lanes[lane].handle.clone())
            .collect()
    }

    fn queues_of(&self, device: DeviceKey) -> Vec<QueueKey> {
        let on_device = self
            .queues
            .values()
            .filter(|queue| self.lanes[queue.lane].device == device);
        on_device.map(|queue| queue.shared.key).collect()
    }

    /// A lane has made progress, which the supervisor of a closing device is waiting for.
    pub(super) fn tell_closing_device(&mut self, lane: LaneKey) {
        let device = self.lanes[lane].handle.device();
        if device.0.refusal.get().is_some() {
            self.outbox.wakes.push(Wake::Device(device.clone()));
            self.hurry_all(lane);
        }
    }

    /// The first step of closing. Work that needs nothing from outside is left to run, so that it
    /// makes no difference whether it happened to be in the driver yet.
    pub(crate) fn cancel_stuck_queues(&mut self, device: DeviceKey) {
        let mut stuck = self.queues_of(device);
        stuck
            .iter()
            .for_each(|&queue| self.wake_slot_waiters(queue));
        if self.devices[device].loss.is_none() {
            stuck.retain(|&queue| !self.will_move(queue));
            stuck
                .into_iter()
                .for_each(|queue| self.fail_from(queue, self.queues[queue].issued));
            self.devices[device]
                .lanes
                .clone()
                .into_iter()
                .for_each(|lane| self.hurry_all(lane));
        }
    }

    /// Whether nothing more will happen on a closing device by itself.
    pub(crate) fn is_quiet(&self, device: DeviceKey) -> bool {
        let device = &self.devices[device];
        device
            .lanes
            .iter()
            .map(|&lane| &self.lanes[lane])
            .all(|lane| match lane.access {
                Access::Submitting => false,
                _ if device.loss.is_some() => true,
                // A loan may never end, so work that waits for its end counts as held.
                Access::Lent => lane.flights.is_empty(),
                Access::Free => {
                    lane.flights.is_empty() && lane.ready.is_empty() && lane.backlog.is_empty()
                }
            })
    }

    /// Fails all of a closing device's queue from `start` on, and clears its reserved places.
    fn fail_from(&mut self, key: QueueKey, start: Position) {
        let device = &self.devices[self.lanes[self.queues[key].lane].device];
        let Some(error) = device.loss.clone().or_else(|| device.handle.check().err()) else {
            return;
        };
        for at in self.queues[key].starts(start) {
            self.queues[key].entry_mut(at.entry).reserved_for = None;
            self.fail(key, at, error.clone());
        }
    }

    /// The last step of closing, once the hardware has let go. Fails all that is unfinished, and
    /// returns the lanes' threads.
    pub(crate) fn remove_device(&mut self, device: &Device) -> Vec<thread::JoinHandle<()>> {
        let key = device.0.key;
        let lanes = self.devices[key].lanes.clone();
        for queue in self.queues_of(key) {
            self.fail_from(queue, self.queues[queue].retired);
        }
        for &lane in &lanes {
            while !self.lanes[lane].flights.is_empty() {
                self.retire_flight(lane);
            }
        }
        lanes.iter().for_each(|&lane| self.issue_on_host(lane));
        for queue in self.queues_of(key) {
            debug_assert!(
                self.queues[queue].entries.is_empty() && self.queues[queue].flow == Flow::Idle
            );
            self.remove_queue(queue);
        }

        device.0.removed.store(true, SeqCst);
        self.devices.remove(key);
        self.stirred.retain(|lane| !lanes.contains(lane));
        let removed: Vec<_> = lanes.iter().map(|&lane| self.lanes.remove(lane)).collect();
        for other in self.lanes.values_mut() {
            other.followers.retain(|lane| !lanes.contains(lane));
            other
                .flights
                .iter_mut()
                .for_each(|flight| flight.after.retain(|(lane, _)| !lanes.contains(lane)));
        }
        let mut threads = Vec::new();
        for lane in removed {
            let followers = lane
                .followers
                .into_iter()
                .filter(|follower| !lanes.contains(follower));
            followers.for_each(|follower| self.retire_completed(follower));
            self.outbox.wakes.push(Wake::Lane(lane.handle));
            threads.push(lane.thread);
        }
        threads
    }
}
