//! The race checker.
//!
//! Each queue is a *track*, and the CPU is one more. A track's [`Clock`] says how far every track
//! is known to have come. A wait takes in the clock of the signal that released it, a command buffer
//! that of the CPU at its commit, and the CPU that of whatever it sees finished. Two accesses race
//! if the clock of neither covers the other.
//!
//! Steps are checked as they retire, which is after all that they come after. So an access need only
//! be compared with those already seen, and the verdict does not depend on which of two ran first.
//!
//! Threads, and other processes, can order each other in ways that cannot be seen from here. So all
//! of them count as the one CPU, whose actions are in the order in which they happened.
//!
//! All of this state is used under the scheduler's lock.

mod clock;
mod order;
mod report;
mod resource;
mod shadow;
mod signals;
mod site;

use std::collections::HashSet;
use std::fmt;
use std::io::Write;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};

pub(crate) use self::clock::{Clock, Tick, TrackId};
pub(crate) use self::order::{Handover, Order};
pub(crate) use self::report::Contest;
pub use self::report::{Report, ReportKind};
pub use self::resource::{Effect, Memory, Tracked, Unit};
pub(crate) use self::signals::History;
pub use self::site::Site;
pub(crate) use self::site::{Origin, QueueName};
use super::Tool;
use crate::device::Device;
use crate::error::Result;
use crate::support::lock;
use crate::{settings, spin};

/// A checker holds or prints no more reports than this.
const MAX_REPORTS: usize = 256;

/// Collects the race checker's reports for the devices that are built with it.
///
/// A fault that repeats, as in every frame, is reported once. Clones share their reports.
#[derive(Clone, Default)]
pub struct Checker(Arc<Inner>);

#[derive(Default)]
struct Inner {
    output: Output,
    found: Mutex<Found>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Output {
    #[default]
    Collect,
    Print,
    Abort,
}

#[derive(Default)]
struct Found {
    /// The fingerprints of the reports made.
    known: HashSet<u64>,
    reports: Vec<Report>,
}

impl Checker {
    /// A checker with no reports.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the reports so far, oldest first, and at most 256. A pass is checked when it has run,
    /// so wait for the work first.
    pub fn take_reports(&self) -> Vec<Report> {
        spin::poll_lanes();
        std::mem::take(&mut *self.found()).reports
    }

    /// For tests: requires that [`take_reports`](Self::take_reports) has none.
    ///
    /// # Panics
    /// With the text of the reports, if there are any.
    #[track_caller]
    pub fn assert_clean(&self) {
        let reports: Vec<_> = self.take_reports().iter().map(Report::to_string).collect();
        assert!(reports.is_empty(), "{}", reports.join("\n"));
    }

    /// The checker that `SYNCLINE_CHECK` asks for, which all devices share.
    pub(crate) fn from_env() -> Result<Option<Self>> {
        static SHARED: LazyLock<Result<Option<Checker>>> = LazyLock::new(|| {
            let parse = |text: &str| match text {
                "1" | "on" | "true" => Some(Some(Output::Print)),
                "abort" => Some(Some(Output::Abort)),
                "0" | "off" | "false" => Some(None),
                _ => None,
            };
            let output = settings::parsed("SYNCLINE_CHECK", "`1`, `abort` and `0`", parse)?;
            Ok(output.flatten().map(|output| {
                Tool::Checker.switch_on();
                let found = Mutex::default();
                Checker(Arc::new(Inner { output, found }))
            }))
        });
        SHARED.clone()
    }

    /// Makes a report, unless one with this fingerprint has been made.
    #[must_use]
    pub(crate) fn file(&self, fingerprint: u64, make: impl FnOnce() -> Report) -> Option<Printout> {
        let mut found = self.found();
        if found.known.len() == MAX_REPORTS || !found.known.insert(fingerprint) {
            return None;
        }
        if self.0.output == Output::Collect {
            found.reports.push(make());
            return None;
        }
        let mut text = format!("syncline: {}\n", make());
        if found.known.len() == MAX_REPORTS {
            text += "syncline: no more reports will be printed\n";
        }
        Some(Printout(text, self.0.output))
    }

    fn found(&self) -> MutexGuard<'_, Found> {
        lock(&self.0.found)
    }
}

impl fmt::Debug for Checker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Checker").finish_non_exhaustive()
    }
}

/// A report to print once the scheduler's lock is released.
pub(crate) struct Printout(String, Output);

impl Printout {
    /// Not through `log`: whoever sets the variable must see it, in a program with no logger too.
    pub(crate) fn print(self) {
        // There is nowhere else to say that this failed.
        let _ = std::io::stderr().write_all(self.0.as_bytes());
        if self.1 == Output::Abort {
            std::process::abort();
        }
    }
}

impl Device {
    /// Sends the device's reports to `checker`, whatever `SYNCLINE_CHECK` says. Only the first call
    /// counts, and it comes before the device has any queue or resource.
    pub fn set_checker(&self, checker: &Checker) {
        Tool::Checker.switch_on();
        self.0.checker.get_or_init(|| checker.clone());
    }

    /// The checker of the device's resources, if it has one.
    #[inline]
    pub fn checker(&self) -> Option<&Checker> {
        self.0.checker.get().or(self.0.default_checker.as_ref())
    }
}
