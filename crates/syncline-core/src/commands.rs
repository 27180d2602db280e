//! A command buffer while it is being encoded: a list of waits, segments and signals.

use std::fmt;
use std::sync::Arc;

use crate::driver::{GpuClock, SegmentId, Work};
use crate::error::{Error, ErrorKind, Result, error};
use crate::event::Event;
use crate::explain::Text;
use crate::queue::Queue;
use crate::scheduler::{self, Entry, EntryId, Op};
use crate::submission::{Status, Submission};

/// An uncommitted command buffer. It holds one of its queue's slots.
///
/// Dropping it gives up the slot and its place, and runs its handlers with `Cancelled`.
pub struct Commands {
    queue: Queue,
    label: Text,
    place: Option<EntryId>,
    enqueued: bool,
    clock: Option<Arc<dyn GpuClock>>,
    /// `None` once committed.
    entry: Option<Entry>,
}

impl Commands {
    pub(crate) fn new(queue: Queue, label: &str) -> Self {
        Self {
            queue,
            label: Text::new(label),
            place: None,
            enqueued: false,
            clock: None,
            entry: Some(Entry::default()),
        }
    }

    /// The label that it was given.
    pub fn label(&self) -> &str {
        self.label.as_str()
    }

    /// The queue that it belongs to.
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// `NotEnqueued` or `Enqueued`.
    pub fn status(&self) -> Status {
        if self.enqueued {
            Status::Enqueued
        } else {
            Status::NotEnqueued
        }
    }

    /// Takes a place in the queue, unless it has one.
    pub fn enqueue(&mut self) {
        if !std::mem::replace(&mut self.enqueued, true) {
            self.place = scheduler::with(|state| state.reserve(self.queue.shared(), self.label()));
        }
    }

    /// Adds a wait.
    ///
    /// # Errors
    /// As for [`Queue::check`].
    #[track_caller]
    pub fn wait(&mut self, event: &Event, value: u64) -> Result<()> {
        self.queue.check(event)?;
        self.push(Op::Wait(event.clone(), value));
        Ok(())
    }

    /// Adds a signal.
    ///
    /// # Errors
    /// As for [`Queue::check`].
    #[track_caller]
    pub fn signal(&mut self, event: &Event, value: u64) -> Result<()> {
        self.queue.check(event)?;
        event.note_encoded(value, self.label(), self.queue.label());
        self.push(Op::Signal(event.clone(), value));
        Ok(())
    }

    /// Adds a segment of the [`Work`] that [`commit`](Self::commit) will be given.
    pub fn run(&mut self, segment: SegmentId) {
        self.edit(|entry| entry.ops.push(Op::Run(segment)));
    }

    /// Adds a handler for when the driver has all of it.
    pub fn on_scheduled(&mut self, handler: impl FnOnce(&Submission) + Send + 'static) {
        self.edit(|entry| entry.handlers().scheduled.push(Box::new(handler)));
    }

    /// Adds a handler for when it has finished.
    pub fn on_completed(&mut self, handler: impl FnOnce(&Submission) + Send + 'static) {
        self.edit(|entry| entry.handlers().completed.push(Box::new(handler)));
    }

    /// Sets what [`Submission::gpu_time`] asks.
    pub fn set_clock(&mut self, clock: Arc<dyn GpuClock>) {
        self.clock = Some(clock);
    }

    /// Hands it to the queue. With a `failure`, nothing of it runs and all its signals are lost.
    pub fn commit(mut self, work: Box<dyn Work>, failure: Option<Error>) -> Submission {
        let (submission, entry) = self.seal(Some(work));
        self.queue.lane().make_room();
        scheduler::with(|state| state.commit(self.queue.shared(), self.place, entry, failure));
        submission
    }

    #[track_caller]
    fn push(&mut self, op: Op) {
        self.entry.get_or_insert_default().push_from_caller(op);
    }

    pub(crate) fn edit(&mut self, change: impl FnOnce(&mut Entry)) {
        change(self.entry.get_or_insert_default());
    }

    fn seal(&mut self, work: Option<Box<dyn Work>>) -> (Submission, Entry) {
        let label = std::mem::take(&mut self.label);
        let submission = Submission::new(
            label,
            Arc::clone(self.queue.shared()),
            work,
            self.clock.take(),
        );
        let mut entry = self.entry.take().unwrap_or_default();
        entry.submission = Some(submission.clone());
        (submission, entry)
    }
}

impl Drop for Commands {
    fn drop(&mut self) {
        if self.entry.is_some() {
            let cause = error(
                ErrorKind::Cancelled,
                format!("command buffer {:?} was dropped uncommitted", self.label),
            );
            let (_, entry) = self.seal(None);
            scheduler::with(|state| state.abandon(self.queue.shared(), self.place, entry, cause));
        }
    }
}

impl fmt::Debug for Commands {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} on {:?}", self.label, self.queue)
    }
}
