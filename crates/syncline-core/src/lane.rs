//! A lane: one hardware queue, and the thread that sees its work complete.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::device::Device;
use crate::driver::{Driver, Ticket};
use crate::error::Result;
use crate::role;
use crate::scheduler::{self, Duty, LaneKey};
use crate::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use crate::sync::{Condvar, Deadline, thread};

/// Some drivers mishandle an endless timeout, so a long wait is made of these.
const LONG_WAIT: Duration = Duration::from_secs(60);

/// The pause before asking again a driver that was out of memory.
const RETRY: Duration = Duration::from_millis(1);

/// A lane takes another batch while the driver has fewer flights than this. What comes meanwhile
/// gathers on the host, and so goes out together.
const MAX_FLIGHTS: usize = 16;

/// The same for a driver that takes no batches, so that nothing is gained by gathering.
const MAX_SINGLE_FLIGHTS: usize = 128;

/// A handle to a lane.
#[derive(Clone)]
pub struct Lane(pub(crate) Arc<LaneShared>);

/// What is known of a lane without the scheduler's lock. The counters change only under it.
pub(crate) struct LaneShared {
    pub(crate) key: LaneKey,
    device: Device,
    driver: Arc<dyn Driver>,
    pub(crate) max_flights: usize,
    /// The last ticket that the driver has accepted.
    pub(crate) accepted: AtomicU64,
    /// The last ticket known to have completed.
    pub(crate) completed: AtomicU64,
    /// How many logical queues run on it.
    pub(crate) queues: AtomicUsize,
    /// Wakes its thread.
    pub(crate) wake: Condvar,
}

impl Lane {
    /// Adds a lane to `device` and starts its thread.
    ///
    /// # Errors
    /// `OutOfMemory` if there is no thread to be had, or why the device is closed.
    pub fn new(device: &Device, driver: Arc<dyn Driver>) -> Result<Self> {
        scheduler::with(|state| {
            device.check()?;
            state.add_lane(|key| {
                let lane = Self(Arc::new(LaneShared {
                    key,
                    device: device.clone(),
                    driver: Arc::clone(&driver),
                    max_flights: match driver.max_segments() {
                        1 => MAX_SINGLE_FLIGHTS,
                        _ => MAX_FLIGHTS,
                    },
                    accepted: AtomicU64::new(0),
                    completed: AtomicU64::new(0),
                    queues: AtomicUsize::new(0),
                    wake: Condvar::default(),
                }));
                let served = lane.clone();
                Ok((lane, role::spawn("syncline-lane", move || served.serve())?))
            })
        })
    }

    /// The device that it belongs to.
    pub fn device(&self) -> &Device {
        &self.0.device
    }

    /// Its driver.
    pub fn driver(&self) -> &dyn Driver {
        &*self.0.driver
    }

    /// How many logical queues run on it.
    pub fn queue_count(&self) -> usize {
        self.0.queues.load(SeqCst)
    }

    /// Blocks until no thread is submitting to the lane, and keeps it so until the loan is dropped.
    /// Work that becomes ready meanwhile waits on the host.
    ///
    /// # Errors
    /// Why the device is closed.
    pub fn lend(&self) -> Result<Loan> {
        let mut state = scheduler::lock();
        loop {
            self.device().check()?;
            if state.try_lend(self.0.key) {
                return Ok(Loan(self.clone()));
            }
            state = self.device().0.changed.wait(state, Deadline::Never);
        }
    }

    pub(crate) fn accepted(&self) -> Ticket {
        Ticket(self.0.accepted.load(SeqCst))
    }

    pub(crate) fn completed(&self) -> Ticket {
        Ticket(self.0.completed.load(SeqCst))
    }

    /// What the driver says, if that is more than is known. It never blocks.
    pub(crate) fn news(&self) -> Option<Result<Ticket>> {
        let known = self.completed();
        (known < self.accepted())
            .then(|| self.driver().completed())
            .filter(|news| !matches!(news, Ok(ticket) if *ticket <= known))
    }

    /// Retires what has completed, without blocking.
    pub(crate) fn poll(&self) {
        if let Some(news) = self.news() {
            self.report(news);
        }
    }

    /// Polls a lane that looks full, so that work does not wait for flights that have landed.
    pub(crate) fn make_room(&self) {
        if self.completed().0 + self.0.max_flights as u64 <= self.accepted().0 {
            self.poll();
        }
    }

    /// Blocks in the driver, then retires what has completed. Says whether the driver answered.
    pub(crate) fn wait(&self, ticket: Ticket, timeout: Duration) -> bool {
        // A lost device may report success, so only the counter is believed.
        self.report(
            self.driver()
                .wait(ticket, timeout)
                .and_then(|()| self.driver().completed()),
        )
    }

    fn report(&self, completed: Result<Ticket>) -> bool {
        match &completed {
            Ok(ticket) if *ticket <= self.completed() => {}
            Ok(ticket) => scheduler::with(|state| state.observe(self, *ticket)),
            Err(failure) => self.device().report(failure),
        }
        completed.is_ok()
    }

    /// The lane's thread.
    fn serve(&self) {
        let mut state = scheduler::lock();
        loop {
            match state.next_duty(self) {
                Duty::Stop => return,
                Duty::Sleep(deadline) => state = self.0.wake.wait(state, deadline),
                Duty::Await(ticket) => {
                    drop(state);
                    if !self.wait(ticket, LONG_WAIT) {
                        thread::sleep(RETRY);
                    }
                    state = scheduler::lock();
                }
            }
        }
    }
}

impl fmt::Debug for Lane {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lane")
            .field("accepted", &self.accepted())
            .field("completed", &self.completed())
            .finish()
    }
}

/// Keeps the scheduler from submitting to a lane. See [`Lane::lend`].
#[derive(Debug)]
pub struct Loan(Lane);

impl Drop for Loan {
    fn drop(&mut self) {
        scheduler::with(|state| state.end_loan(&self.0));
    }
}
