//! A lane's flights, and when its thread must look at them.
//!
//! Waking the lane's thread for each submit would cost more than the submit. So while nobody is
//! asleep waiting for the work, the thread only *naps*, and a thread that starts to wait retires
//! the work itself. Anything that needs prompt attention calls [`State::hurry`]. Even that lets the
//! thread nap on while the lane has a *lookout*: a spinning thread that polls it anyway.

use std::collections::VecDeque;
use std::time::Duration;

use smallvec::SmallVec;

use super::batch::Batch;
use super::outbox::Wake;
use super::queues::Position;
use super::{DeviceKey, LaneKey, QueueKey, State};
use crate::driver::{Fence, Part, Ticket};
use crate::error::Result;
use crate::lane::Lane;
use crate::sync::{Deadline, thread};

/// Work that nobody waits for is retired about this long after it is submitted, or when it
/// completes if that is later.
const NAP: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub(super) struct Step {
    pub(super) queue: QueueKey,
    pub(super) at: Position,
}

/// What the host does when one ticket completes.
#[derive(Default)]
pub(super) struct Flight {
    /// In the order issued, which puts each signal before the waits that it releases.
    pub(super) steps: Vec<Step>,
    /// The tickets of other lanes that it waits for.
    pub(super) after: SmallVec<[(LaneKey, Ticket); 1]>,
    /// The semaphores that it uses.
    pub(super) fences: Vec<Fence>,
}

/// Who may submit to the lane.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Free,
    /// A thread is in the driver with a batch.
    Submitting,
    Lent,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rest {
    Awake,
    /// Until the deadline, at which the tickets up to this one become urgent.
    Napping(Deadline, Ticket),
    Asleep,
}

/// What a lane's thread does next.
pub(crate) enum Duty {
    Stop,
    Sleep(Deadline),
    Await(Ticket),
}

pub(crate) struct LaneState {
    pub(super) handle: Lane,
    pub(super) device: DeviceKey,
    pub(super) thread: thread::JoinHandle<()>,
    /// One for each ticket after `retired`. Those past the accepted ticket are being submitted.
    pub(super) flights: VecDeque<Flight>,
    pub(super) retired: Ticket,
    pub(super) access: Access,
    /// Queues to look at.
    pub(super) ready: VecDeque<QueueKey>,
    /// Ready queues that wait for room in the driver.
    pub(super) backlog: VecDeque<QueueKey>,
    /// Lanes whose next flight waits for one of ours to retire.
    pub(super) followers: SmallVec<[LaneKey; 2]>,
    /// Whether it is in [`State::stirred`].
    pub(super) stirred: bool,
    /// Whether a thread has asked to borrow it since it was last free.
    pub(super) wanted: bool,
    /// Tickets up to this are retired as soon as they complete.
    urgent: Ticket,
    rest: Rest,
    /// How many threads are polling it, and doing nothing else.
    lookouts: usize,
    /// The accepted ticket when the last nap began.
    napped_at: Ticket,
    pub(super) spare_flights: Vec<Flight>,
    pub(super) spare_parts: Vec<Part>,
}

impl LaneState {
    /// The last ticket that has a flight.
    pub(super) fn staged(&self) -> Ticket {
        Ticket(self.retired.0 + self.flights.len() as u64)
    }

    pub(super) fn flight(&mut self, ticket: Ticket) -> &mut Flight {
        &mut self.flights[(ticket.0 - self.retired.0 - 1) as usize]
    }

    pub(super) fn recycle(&mut self, mut flight: Flight) {
        flight.steps.clear();
        flight.after.clear();
        flight.fences.clear();
        self.spare_flights.push(flight);
    }

    fn has_urgent_work(&self) -> bool {
        self.handle.completed() < self.urgent.min(self.handle.accepted())
    }
}

impl State {
    pub(crate) fn add_lane(
        &mut self,
        make: impl FnOnce(LaneKey) -> Result<(Lane, thread::JoinHandle<()>)>,
    ) -> Result<Lane> {
        let (handle, thread) = make(self.lanes.next_key())?;
        let device = handle.device().0.key;
        self.devices[device].lanes.push(handle.0.key);
        self.lanes.insert(LaneState {
            handle: handle.clone(),
            device,
            thread,
            flights: VecDeque::new(),
            retired: Ticket(0),
            access: Access::Free,
            ready: VecDeque::new(),
            backlog: VecDeque::new(),
            followers: SmallVec::new(),
            stirred: false,
            wanted: false,
            urgent: Ticket(0),
            rest: Rest::Awake,
            lookouts: 0,
            napped_at: Ticket(0),
            spare_flights: Vec::new(),
            spare_parts: Vec::new(),
        });
        Ok(handle)
    }

    /// The lane may have something to issue.
    pub(super) fn stir(&mut self, key: LaneKey) {
        let lane = &mut self.lanes[key];
        if !(lane.stirred || lane.ready.is_empty() && lane.backlog.is_empty()) {
            lane.stirred = true;
            self.stirred.push_back(key);
        }
    }

    /// Leaves the stirred lanes to the next caller, or to a supervisor, which is never blocked in
    /// the driver as a lane's thread may be.
    pub(super) fn hand_over(&mut self) -> Option<Batch> {
        for &key in &self.stirred {
            self.outbox
                .wakes
                .push(Wake::Device(self.lanes[key].handle.device().clone()));
        }
        None
    }

    /// Whether [`hand_over`](Self::hand_over) has left work.
    pub(crate) fn has_stirred_lanes(&self) -> bool {
        !self.stirred.is_empty()
    }

    pub(super) fn if_accepted(&self, key: LaneKey, ticket: Ticket) -> Option<(Lane, Ticket)> {
        let lane = &self.lanes[key].handle;
        (ticket <= lane.accepted()).then(|| (lane.clone(), ticket))
    }

    /// Someone who is not watching the hardware needs `ticket` retired as soon as it completes.
    pub(super) fn hurry(&mut self, key: LaneKey, ticket: Ticket) {
        let lane = &mut self.lanes[key];
        lane.urgent = lane.urgent.max(ticket);
        self.rouse(key);
    }

    pub(super) fn hurry_all(&mut self, key: LaneKey) {
        self.hurry(key, self.lanes[key].staged());
    }

    /// Wakes the lane's thread, if it has a reason to be awake.
    pub(super) fn rouse(&mut self, key: LaneKey) {
        let lane = &mut self.lanes[key];
        let is_needed = match lane.rest {
            Rest::Awake => false,
            Rest::Napping(..) => lane.lookouts == 0 && lane.has_urgent_work(),
            Rest::Asleep => lane.handle.completed() < lane.handle.accepted(),
        };
        if is_needed {
            lane.rest = Rest::Awake;
            self.outbox.wakes.push(Wake::Lane(lane.handle.clone()));
        }
    }

    pub(super) fn lane_handles(&self) -> SmallVec<[Lane; 4]> {
        let lanes = self.lanes.values();
        lanes.map(|lane| lane.handle.clone()).collect()
    }

    /// The caller will poll the lanes that this returns. It must be [relieved](Self::relieve)
    /// before it sleeps, submits or runs user code.
    pub(crate) fn post_lookout(&mut self) -> SmallVec<[Lane; 4]> {
        self.lanes.values_mut().for_each(|lane| lane.lookouts += 1);
        self.lane_handles()
    }

    /// The last lookout to leave hands what is still urgent to the lane's thread.
    pub(crate) fn relieve(&mut self, lanes: &[Lane]) {
        for lane in lanes.iter().filter(|lane| !lane.device().is_removed()) {
            self.lanes[lane.0.key].lookouts -= 1;
            self.rouse(lane.0.key);
        }
    }

    pub(crate) fn next_duty(&mut self, handle: &Lane) -> Duty {
        if handle.device().is_removed() || self.loss(handle.device().0.key).is_some() {
            return Duty::Stop;
        }
        let lane = &mut self.lanes[handle.0.key];
        if let Rest::Napping(deadline, ticket) = lane.rest {
            if !deadline.has_passed() {
                return Duty::Sleep(deadline);
            }
            lane.urgent = lane.urgent.max(ticket);
        }
        let accepted = handle.accepted();
        if lane.has_urgent_work() {
            lane.rest = Rest::Awake;
            Duty::Await(handle.completed().next())
        } else if handle.completed() < accepted || lane.napped_at != accepted {
            let deadline = Deadline::after(NAP);
            (lane.rest, lane.napped_at) = (Rest::Napping(deadline, accepted), accepted);
            Duty::Sleep(deadline)
        } else {
            lane.rest = Rest::Asleep;
            Duty::Sleep(Deadline::Never)
        }
    }

    pub(crate) fn try_lend(&mut self, key: LaneKey) -> bool {
        let lane = &mut self.lanes[key];
        let is_free = lane.access == Access::Free;
        if is_free {
            lane.access = Access::Lent;
        } else {
            lane.wanted = true;
        }
        is_free
    }

    pub(crate) fn end_loan(&mut self, lane: &Lane) {
        if !lane.device().is_removed() {
            self.free_lane(lane.0.key);
        }
    }

    pub(super) fn free_lane(&mut self, key: LaneKey) {
        let lane = &mut self.lanes[key];
        lane.access = Access::Free;
        if std::mem::take(&mut lane.wanted) {
            self.outbox
                .wakes
                .push(Wake::Device(lane.handle.device().clone()));
        }
        self.stir(key);
        self.tell_closing_device(key);
    }
}
