//! The first moments of a CPU wait, in which the thread watches the hardware itself.
//!
//! Waking a sleeping thread takes longer than a short GPU job does. So a waiter first spins, then
//! blocks in the driver for a moment, and only then leaves the watching to the lane's thread.

use std::cell::Cell;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::driver::Ticket;
use crate::lane::Lane;
use crate::sync::{Deadline, MODEL, thread, thread_local};
use crate::{latch, scheduler, settings};

const DEFAULT_LIMIT: Duration = Duration::from_micros(100);
/// A spinning thread looks only for success, so it may see a failure or a shutdown this late.
const MAX_LIMIT: Duration = Duration::from_millis(10);

/// A wait in the driver cannot be interrupted, so a signal from elsewhere may be seen this late.
const DRIVER_SLICE: Duration = Duration::from_millis(2);

/// A thread stops spinning after this many long waits in a row, until it has a short one.
const PATIENCE: u8 = 3;

/// In nanoseconds. A malformed variable is reported when a device is made.
static LIMIT: LazyLock<AtomicU64> = LazyLock::new(|| {
    AtomicU64::new(nanos(
        settings::spin_limit()
            .ok()
            .flatten()
            .unwrap_or(DEFAULT_LIMIT),
    ))
});

thread_local! {
    static LONG_WAITS: Cell<u8> = const { Cell::new(0) };
}

/// Sets the longest that any waiting thread of this process spins before it sleeps.
///
/// The default is 100 µs, or what `SYNCLINE_SPIN` says. Zero turns spinning off. A thread whose
/// waits outlast the limit stops spinning by itself. More than 10 ms counts as 10 ms.
pub fn set_spin_limit(limit: Duration) {
    LIMIT.store(nanos(limit), Relaxed);
}

fn nanos(limit: Duration) -> u64 {
    limit.min(MAX_LIMIT).as_nanos() as u64
}

/// Retires whatever the hardware has finished.
pub(crate) fn poll_lanes() {
    scheduler::lanes().iter().for_each(Lane::poll);
}

/// Polls the lanes in their threads' stead, until it is time to `stop` or one has news to retire.
fn look_out(stop: impl Fn() -> bool) {
    let lanes = scheduler::lock().post_lookout();
    let news = loop {
        let news = lanes.iter().find_map(|lane| Some((lane, lane.news()?)));
        if news.is_some() || stop() {
            break news;
        }
        // On a busy core, the thread that we wait for may need this one's place.
        thread::yield_now();
    };
    if lanes.is_empty() {
        return;
    }
    scheduler::with(|state| {
        if let Some((lane, Ok(ticket))) = news {
            state.observe(lane, ticket);
        }
        state.relieve(&lanes);
    });
    if let Some((lane, Err(failure))) = news {
        lane.device().report(&failure);
    }
}

/// One CPU wait. How long it lasts, until dropped, decides whether the thread's next one spins.
pub(crate) struct Wait {
    start: Instant,
    limit: Duration,
    /// Whether spinning ended it, which spares its end a look at the clock.
    was_spun: Cell<bool>,
}

impl Wait {
    pub(crate) fn begin() -> Self {
        Self {
            start: Instant::now(),
            limit: Duration::from_nanos(LIMIT.load(Relaxed)),
            was_spun: Cell::new(false),
        }
    }

    /// Spins until `done`, if that comes soon, and says whether it came.
    pub(crate) fn spin(&self, deadline: Deadline, done: impl Fn() -> bool) -> bool {
        if self.limit.is_zero() || LONG_WAITS.with(Cell::get) >= PATIENCE {
            return false;
        }
        let end = deadline.min(Deadline::At(self.start + self.limit));
        let is_late = || MODEL || end.has_passed();
        loop {
            look_out(|| done() || is_late());
            if done() {
                self.was_spun.set(true);
                return true;
            }
            if is_late() {
                return false;
            }
        }
    }

    /// Spins, then blocks briefly on what `promise` names, and says whether `done` came.
    pub(crate) fn watch(
        &self,
        deadline: Deadline,
        done: impl Fn() -> bool,
        promise: impl FnOnce() -> Option<(Lane, Ticket)>,
    ) -> bool {
        if self.spin(deadline, &done) {
            return true;
        }
        // With a coarse tick the slice could last many times as long.
        if !latch::has_coarse_tick()
            && let Some((lane, ticket)) = promise()
        {
            lane.wait(
                ticket,
                deadline
                    .remaining()
                    .map_or(DRIVER_SLICE, |left| left.min(DRIVER_SLICE)),
            );
        }
        done()
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        if self.limit.is_zero() {
            return;
        }
        // A wait that slept includes the time to wake up, hence the allowance.
        let was_short =
            MODEL || self.was_spun.get() || self.start.elapsed() < self.limit.saturating_mul(2);
        LONG_WAITS.with(|count| {
            count.set(if was_short {
                0
            } else {
                count.get().saturating_add(1)
            })
        });
    }
}
