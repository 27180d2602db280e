//! The clocks of held waits.

use std::collections::BTreeSet;
use std::time::Duration;

use super::ledger::Source;
use super::outbox::Wake;
use super::queues::Flow;
use super::{DeviceKey, QueueKey, State};
use crate::sync::Deadline;

/// A wait whose signal is on its way gets its whole time limit again, but at least this.
const MIN_EXTENSION: Duration = Duration::from_millis(20);

impl State {
    /// Starts the clock of a queue that is held and has finished all before its wait.
    pub(super) fn start_clock(&mut self, key: QueueKey) {
        self.watch_hold(key);
        let queue = &self.queues[key];
        if let (Flow::Held(_), 0, Deadline::Never, Some(timeout)) = (
            queue.flow,
            queue.in_flight,
            queue.deadline,
            queue.shared.wait_timeout,
        ) {
            self.set_clock(key, timeout);
        }
    }

    fn set_clock(&mut self, key: QueueKey, timeout: Duration) {
        let queue = &mut self.queues[key];
        queue.deadline = Deadline::after(timeout);
        if queue.deadline == Deadline::Never {
            return;
        }
        let device = &mut self.devices[self.lanes[queue.lane].device];
        device.deadlines.insert((queue.deadline, key));
        // The alarm is never put back when a wait passes, so a busy queue rarely wakes anyone.
        if queue.deadline < device.alarm {
            device.alarm = queue.deadline;
            self.outbox.wakes.push(Wake::Device(device.handle.clone()));
        }
    }

    pub(super) fn stop_clock(&mut self, key: QueueKey) {
        let queue = &mut self.queues[key];
        let deadline = std::mem::replace(&mut queue.deadline, Deadline::Never);
        if deadline != Deadline::Never {
            self.devices[self.lanes[queue.lane].device]
                .deadlines
                .remove(&(deadline, key));
        }
    }

    /// When the device's supervisor must next call [`expire_waits`](Self::expire_waits).
    pub(crate) fn alarm(&self, device: DeviceKey) -> Deadline {
        self.devices[device].alarm
    }

    pub(crate) fn expire_waits(&mut self, device: DeviceKey) {
        let overdue = self.devices[device]
            .deadlines
            .iter()
            .take_while(|(deadline, _)| deadline.has_passed());
        // Each is explained before any fails, which would break the chains and cycles of the rest.
        let explained = overdue.map(|&(_, key)| {
            let timeout = self.queues[key].shared.wait_timeout.unwrap_or_default();
            let error = (!self.will_move(key)).then(|| self.expiry_error(key, timeout));
            (key, timeout, error)
        });
        for (key, timeout, error) in explained.collect::<Vec<_>>() {
            self.stop_clock(key);
            match error.filter(|_| !self.will_move(key)) {
                Some(error) => self.fail(key, self.queues[key].issued, error),
                None => self.set_clock(key, timeout.max(MIN_EXTENSION)),
            }
        }
        let device = &mut self.devices[device];
        device.alarm = device
            .deadlines
            .first()
            .map_or(Deadline::Never, |&(deadline, _)| deadline);
    }

    /// Whether the queue will get past its next step with no help from outside: it is not held, or
    /// a signal for its wait is in the driver or on a queue that will move.
    pub(super) fn will_move(&self, key: QueueKey) -> bool {
        let mut seen = BTreeSet::from([key]);
        let mut next = vec![key];
        while let Some(key) = next.pop() {
            let queue = &self.queues[key];
            if queue.flow == Flow::Ready {
                return true;
            }
            let Some((event, target)) = queue.held_on() else {
                continue;
            };
            if event.current() >= target {
                return true;
            }
            for source in event.pending().ledger.sources(target) {
                match source {
                    Source::Lane(_) => return true,
                    Source::Queue(other) => next.extend(seen.insert(other).then_some(other)),
                    Source::Failing => {}
                }
            }
        }
        false
    }
}
