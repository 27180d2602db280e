//! What a back end gives the scheduler, and what the scheduler gives it to submit.

use std::any::Any;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use crate::error::{Error, Result};
use crate::submission::Submission;

/// A place on a lane's timeline: the count of parts submitted up to and including one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

impl Ticket {
    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// One hardware queue and the timeline that counts its submissions.
pub trait Driver: Any + Send + Sync {
    /// Hands `parts` to the hardware in order, all or none. One thread at a time calls this, with
    /// no lock held.
    ///
    /// Each segment's writes must be visible to all later segments, and to the host once its
    /// part's ticket has completed.
    ///
    /// # Errors
    /// `DeviceLost` loses the device. Any other error fails the first segment's command buffer,
    /// and the rest is offered again.
    fn submit(&self, parts: &[Part]) -> Result<()>;

    /// The last ticket that has completed. Any thread may ask, even after the device has closed.
    ///
    /// # Errors
    /// `DeviceLost` loses the device, as does a ticket that was never submitted. After any other
    /// error the scheduler asks again.
    fn completed(&self) -> Result<Ticket>;

    /// Blocks until `ticket` has completed or `timeout` has passed.
    ///
    /// # Errors
    /// As for [`completed`](Self::completed).
    fn wait(&self, ticket: Ticket, timeout: Duration) -> Result<()>;

    /// After device loss, blocks until the hardware has let go of all that was submitted.
    fn drain(&self);

    /// What this queue's hardware must wait on to come after `ticket` of `other`, if it can.
    ///
    /// This runs under the scheduler's lock, so it is quick and does not call the scheduler.
    fn fence_on(&self, other: &dyn Driver, ticket: Ticket) -> Option<Fence>;

    /// The most segments and remote signals that one call of [`submit`](Self::submit) may carry.
    /// Nothing follows the one that reaches this limit.
    fn max_segments(&self) -> usize {
        64
    }

    /// The device has closed and the hardware has let go. No lock is held.
    fn close(&self) {}
}

/// A value of one of the back end's semaphores.
#[derive(Clone, Debug)]
pub struct Fence {
    /// The semaphore, of a type that the driver knows. It is kept alive until its part retires.
    pub semaphore: Arc<dyn Any + Send + Sync>,
    /// The value to wait for or to signal.
    pub value: u64,
}

/// Segments that complete together, under one ticket.
#[derive(Debug, Default)]
pub struct Part {
    /// To be signalled on the lane's timeline last.
    pub ticket: Ticket,
    /// To be waited for first. Their signals have all been submitted.
    pub waits: SmallVec<[Fence; 1]>,
    /// To be run in order. There may be none.
    pub segments: SmallVec<[Segment; 2]>,
    /// To be signalled after the segments.
    pub signals: SmallVec<[Fence; 1]>,
}

/// Which of its command buffer's segments one is. The back end does the numbering.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentId(pub usize);

/// The passes of one command buffer between two of its waits or signals.
#[derive(Debug)]
pub struct Segment {
    pub(crate) submission: Submission,
    pub(crate) id: SegmentId,
}

impl Segment {
    /// The label of its command buffer.
    pub fn label(&self) -> &str {
        self.submission.label()
    }

    /// Lends `visit` what the back end committed, if that is a `W`.
    pub fn with_work<W: Work, R>(&self, visit: impl FnOnce(&mut W, SegmentId) -> R) -> Option<R> {
        let mut work = self.submission.0.work.lock();
        let work: &mut dyn Any = work.as_deref_mut()?;
        Some(visit(work.downcast_mut()?, self.id))
    }
}

/// Where in a batch a segment may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Before others.
    Anywhere,
    /// Last, since the driver has more to do right behind it.
    Last,
}

/// All that a back end recorded for one command buffer, and keeps alive for it.
pub trait Work: Any + Send {
    /// A segment is about to join a batch, which may happen again if that batch is refused. This
    /// runs under the scheduler's lock, so it is quick and does not call the scheduler.
    ///
    /// # Errors
    /// Whatever forbids the segment to run now. It fails the command buffer from there on.
    fn admit(&mut self, _segment: SegmentId) -> Result<Admission> {
        Ok(Admission::Anywhere)
    }

    /// The hardware is done with it, or never saw it. No lock is held.
    fn finish(self: Box<Self>, failure: Option<&Error>);
}

/// Tells when a command buffer ran.
pub trait GpuClock: fmt::Debug + Send + Sync {
    /// Its start and end on the device's clock. Asked only once it has completed.
    fn span(&self) -> Option<Range<Duration>>;
}
