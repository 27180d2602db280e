//! What must be done once the lock is released.

use std::sync::Arc;
use std::task::Waker;

use super::finish::Finished;
use crate::device::Device;
use crate::error::Result;
use crate::explain::check::Printout;
use crate::explain::trace;
use crate::lane::Lane;
use crate::latch::{self, Latch};
use crate::listener::Listener;
use crate::pool::Pool;
use crate::role;
use crate::submission::Submission;

#[derive(Default)]
pub(super) struct Outbox {
    pub(super) wakes: Vec<Wake>,
    pub(super) chores: Vec<Chore>,
}

/// A thread to wake. This runs no user code, so it is done at once.
pub(super) enum Wake {
    Lane(Lane),
    Device(Device),
    Pool(Arc<Pool>),
    Latch(Arc<Latch>, Result<()>),
}

impl Wake {
    pub(super) fn send(self) -> Option<Chore> {
        match self {
            Self::Lane(lane) => lane.0.wake.notify_one(),
            Self::Device(device) => device.0.changed.notify_all(),
            Self::Pool(pool) => pool.kick(),
            Self::Latch(latch, result) => return latch.count(result).map(Chore::Future),
        }
        None
    }
}

/// Something that may run user code.
pub(super) enum Chore {
    Future(Waker),
    /// Wake those who wait for this command buffer's latest milestone.
    Announce(Submission),
    Close(Finished),
    /// A reference that may be the last, to a listener that may own an executor.
    Release(Listener),
    Discard(Box<dyn Send>),
    Print(Printout),
    WriteTrace,
}

impl Chore {
    /// Whether it runs user code on this thread. Those that tell of finished work pass theirs on.
    pub(super) fn may_be_slow(&self) -> bool {
        matches!(self, Self::Future(_) | Self::Release(_) | Self::Discard(_))
    }

    pub(super) fn run(self) {
        match self {
            Self::Future(waker) => latch::wake(waker),
            Self::Announce(submission) => role::as_service(|| submission.0.wake()),
            Self::Close(finished) => role::as_service(|| finished.close()),
            Self::Release(listener) => drop(listener),
            Self::Discard(value) => role::discard(value),
            Self::Print(report) => report.print(),
            Self::WriteTrace => trace::write(),
        }
    }
}
