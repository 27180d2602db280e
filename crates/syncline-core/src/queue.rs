//! A logical queue.

use std::fmt;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use crate::commands::Commands;
use crate::error::{Error, ErrorKind, Result, error};
use crate::event::Event;
use crate::explain::cpu;
use crate::lane::Lane;
use crate::latch::Latch;
use crate::pool::Strand;
use crate::scheduler::{self, Entry, Op, QueueKey};
use crate::sync::Deadline;
use crate::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use crate::{settings, spin};

/// Is told when a queue-level wait or signal fails.
pub type ErrorHandler = Arc<dyn Fn(Error) + Send + Sync>;

/// What a queue builder collects.
#[derive(Clone)]
pub struct QueueOptions {
    /// The queue's label.
    pub label: String,
    /// How many unfinished command buffers it admits.
    pub capacity: usize,
    /// How long its waits last; the outer `None` stands for the default.
    pub wait_timeout: Option<Option<Duration>>,
    /// Its error handler.
    pub on_error: Option<ErrorHandler>,
}

impl QueueOptions {
    /// The defaults.
    pub fn new(label: &str) -> Self {
        Self {
            label: label.to_owned(),
            capacity: 64,
            wait_timeout: None,
            on_error: None,
        }
    }
}

impl fmt::Debug for QueueOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            label,
            capacity,
            wait_timeout,
            on_error: _,
        } = self;
        f.debug_struct("QueueOptions")
            .field("label", label)
            .field("capacity", capacity)
            .field("wait_timeout", wait_timeout)
            .finish_non_exhaustive()
    }
}

/// A handle to a logical queue. What is committed to it runs even after the last handle is gone.
#[derive(Clone)]
pub struct Queue(Arc<Handle>);

struct Handle(Arc<QueueShared>);

/// What is known of a queue without the scheduler's lock. Submissions keep this, not the handle.
pub(crate) struct QueueShared {
    pub(crate) key: QueueKey,
    pub(crate) label: String,
    pub(crate) lane: Lane,
    pub(crate) capacity: NonZeroUsize,
    pub(crate) wait_timeout: Option<Duration>,
    /// Where its handlers run.
    pub(crate) strand: Arc<Strand>,
    /// Its unfinished command buffers, uncommitted ones included.
    pub(crate) slots_taken: AtomicUsize,
}

impl QueueShared {
    pub(crate) fn has_free_slot(&self) -> bool {
        self.slots_taken.load(SeqCst) < self.capacity.get()
    }
}

impl Queue {
    /// Makes a queue on `lane`.
    ///
    /// # Errors
    /// `InvalidArgument` for a capacity of zero or a malformed `SYNCLINE_WAIT_TIMEOUT`, or why the
    /// device is closed.
    pub fn new(lane: &Lane, options: QueueOptions) -> Result<Self> {
        let QueueOptions {
            label,
            capacity,
            wait_timeout,
            mut on_error,
        } = options;
        let capacity = NonZeroUsize::new(capacity).ok_or_else(|| {
            error(
                ErrorKind::InvalidArgument,
                format!("queue {label:?} has a capacity of 0, so it could admit no command buffer"),
            )
        })?;
        let wait_timeout = wait_timeout.map_or_else(settings::wait_timeout, Ok)?;
        let strand = Strand::new(Arc::clone(&lane.device().0.handlers));
        let make = |key| QueueShared {
            key,
            label,
            lane: lane.clone(),
            capacity,
            wait_timeout,
            strand,
            slots_taken: AtomicUsize::new(0),
        };
        let shared = scheduler::with(|state| {
            lane.device()
                .check()
                .map(|()| state.add_queue(make, on_error.take()))
        })?;
        Ok(Self(Arc::new(Handle(shared))))
    }

    /// The label that it was given.
    pub fn label(&self) -> &str {
        &self.shared().label
    }

    /// The lane that it runs on.
    pub fn lane(&self) -> &Lane {
        &self.shared().lane
    }

    /// Whether this queue can use `event` now.
    ///
    /// # Errors
    /// `WrongDevice` for another device's event, or why the device is closed.
    pub fn check(&self, event: &Event) -> Result<()> {
        let device = self.lane().device();
        if event.0.owner.is_some_and(|owner| owner != device.id()) {
            let (event, queue, device) = (event.label(), self.label(), device.label());
            let message = format!(
                "event {event:?} belongs to another device than queue {queue:?} of {device:?}; a SharedEvent works between devices"
            );
            return Err(error(ErrorKind::WrongDevice, message));
        }
        device.check()
    }

    /// Starts a command buffer, blocking while the queue is full.
    ///
    /// # Errors
    /// Why the device is closed.
    pub fn commands(&self, label: &str) -> Result<Commands> {
        let shared = self.shared();
        loop {
            if let Some(commands) = self.admit(label)? {
                return Ok(commands);
            }
            let wait = spin::Wait::begin();
            let promise = || scheduler::with(|state| state.accepted_slot(shared));
            if !wait.watch(Deadline::Never, || shared.has_free_slot(), promise) {
                let latch = Latch::new(1);
                if scheduler::with(|state| state.await_slot(shared, &latch)) {
                    latch.wait(Deadline::Never);
                }
            }
        }
    }

    /// Starts a command buffer, unless the queue is full.
    ///
    /// # Errors
    /// Why the device is closed.
    pub fn try_commands(&self, label: &str) -> Result<Option<Commands>> {
        if !self.shared().has_free_slot() {
            self.lane().poll();
        }
        self.admit(label)
    }

    /// Makes everything after it on the queue wait.
    ///
    /// # Errors
    /// As for [`check`](Self::check).
    #[track_caller]
    pub fn wait(&self, event: &Event, value: u64) -> Result<()> {
        self.check(event)?;
        self.append(Op::Wait(event.clone(), value))
    }

    /// Signals once everything before it on the queue has finished.
    ///
    /// # Errors
    /// As for [`check`](Self::check).
    #[track_caller]
    pub fn signal(&self, event: &Event, value: u64) -> Result<()> {
        self.check(event)?;
        self.append(Op::Signal(event.clone(), value))
    }

    pub(crate) fn shared(&self) -> &Arc<QueueShared> {
        &self.0.0
    }

    #[track_caller]
    fn append(&self, op: Op) -> Result<()> {
        let mut entry = Entry::default();
        entry.push_from_caller(op);
        scheduler::with(|state| {
            self.lane()
                .device()
                .check()
                .map(|()| state.commit(self.shared(), None, entry, None))
        })
    }

    fn admit(&self, label: &str) -> Result<Option<Commands>> {
        self.lane().device().check()?;
        let shared = self.shared();
        let take = |taken| (taken < shared.capacity.get()).then(|| taken + 1);
        Ok(shared
            .slots_taken
            .fetch_update(SeqCst, SeqCst, take)
            .is_ok()
            .then(|| {
                cpu::took_slot(shared);
                Commands::new(self.clone(), label)
            }))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        scheduler::with(|state| state.orphan(&self.0));
    }
}

impl fmt::Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "queue {:?}", self.label())
    }
}
