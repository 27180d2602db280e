//! A committed command buffer, as its user sees it.

use std::fmt;
use std::ops::Range;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use smallvec::SmallVec;

use crate::driver::{GpuClock, Work};
use crate::error::{Error, ErrorKind, Result, error};
use crate::explain::Text;
use crate::explain::check::Clock;
use crate::explain::cpu;
use crate::latch::{self, Latch};
use crate::queue::QueueShared;
use crate::role::{self, Role};
use crate::sync::atomic::{AtomicU8, Ordering::SeqCst};
use crate::sync::{Deadline, Mutex};
use crate::{scheduler, spin};

/// How far a command buffer has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[doc(alias = "MTLCommandBufferStatus")]
pub enum Status {
    /// It is being encoded and has no place in its queue yet.
    NotEnqueued,
    /// It is being encoded and has a place in its queue.
    Enqueued,
    /// It is committed, and some of it is still held on the host.
    Committed,
    /// The driver has all of it.
    Scheduled,
    /// It has run.
    Completed,
    /// It failed, and what was left of it did not run.
    Failed,
}

/// What a thread or a future can wait for. Each is one bit of [`Task::milestones`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Milestone {
    Scheduled = 1,
    ScheduledHandlersRan = 2,
    Finished = 4,
    CompletedHandlersRan = 8,
}

impl Milestone {
    /// A callback cannot wait for handlers: it may be one, or stand in their way.
    fn for_this_thread(self) -> Self {
        match (self, role::current()) {
            (Self::Scheduled, Role::User) => Self::ScheduledHandlersRan,
            (Self::Finished, Role::User) => Self::CompletedHandlersRan,
            _ => self,
        }
    }
}

pub(crate) type Handler = Box<dyn FnOnce(&Submission) + Send>;

/// A committed command buffer. Awaiting it is the same as [`wait`](Self::wait).
///
/// Dropping it cancels nothing.
#[doc(alias = "MTLCommandBuffer", alias = "MTL4CommitFeedback")]
pub struct Submission(pub(crate) Arc<Task>, Option<Arc<Latch>>);

pub(crate) struct Task {
    label: Text,
    pub(crate) queue: Arc<QueueShared>,
    pub(crate) work: Mutex<Option<Box<dyn Work>>>,
    clock: Option<Arc<dyn GpuClock>>,
    /// Set before `Finished`.
    pub(crate) failure: OnceLock<Error>,
    /// What the race checker knows to be done once it has finished. Set before `Finished`.
    pub(crate) end: OnceLock<Arc<Clock>>,
    milestones: AtomicU8,
    watchers: Mutex<SmallVec<[Watcher; 1]>>,
}

type Watcher = (Milestone, Arc<Latch>);

impl Task {
    pub(crate) fn has_reached(&self, milestone: Milestone) -> bool {
        self.milestones.load(SeqCst) & milestone as u8 != 0
    }

    /// Records milestones. [`wake`](Self::wake) must follow.
    pub(crate) fn reach(&self, milestones: &[Milestone]) {
        self.milestones.fetch_or(
            milestones
                .iter()
                .fold(0, |bits, &milestone| bits | milestone as u8),
            SeqCst,
        );
    }

    /// Wakes those whose milestone is reached. This may run user code.
    pub(crate) fn wake(&self) {
        let mut due = SmallVec::<[_; 2]>::new();
        self.watchers.lock().retain(|(milestone, latch)| {
            let is_due = self.has_reached(*milestone);
            due.extend(is_due.then(|| Arc::clone(latch)));
            !is_due
        });
        due.into_iter()
            .filter_map(|latch| latch.count(Ok(())))
            .for_each(latch::wake);
    }

    pub(crate) fn is_watched(&self) -> bool {
        !self.watchers.lock().is_empty()
    }

    /// Gives the back end its recording back.
    pub(crate) fn release_work(&self) {
        let work = self.work.lock().take();
        if let Some(work) = work {
            work.finish(self.failure.get());
        }
    }

    fn watch(&self, milestone: Milestone) -> Arc<Latch> {
        let latch = Latch::new(1);
        self.watchers.lock().push((milestone, Arc::clone(&latch)));
        // Register, then look again.
        self.wake();
        scheduler::with(|state| state.hurry_queue(&self.queue));
        latch
    }

    fn unwatch(&self, latch: &Arc<Latch>) {
        latch.abandon();
        self.watchers
            .lock()
            .retain(|(_, other)| !Arc::ptr_eq(other, latch));
    }
}

impl Submission {
    pub(crate) fn new(
        label: Text,
        queue: Arc<QueueShared>,
        work: Option<Box<dyn Work>>,
        clock: Option<Arc<dyn GpuClock>>,
    ) -> Self {
        let task = Task {
            label,
            queue,
            work: Mutex::new(work),
            clock,
            failure: OnceLock::new(),
            end: OnceLock::new(),
            milestones: AtomicU8::new(0),
            watchers: Mutex::default(),
        };
        Self(Arc::new(task), None)
    }

    /// The command buffer's label.
    pub fn label(&self) -> &str {
        self.0.label.as_str()
    }

    /// How far it has come. This never blocks.
    pub fn status(&self) -> Status {
        if !self.0.has_reached(Milestone::Finished) {
            self.0.queue.lane.poll();
        }
        // `Finished` implies `Scheduled`, so that one is read first.
        let scheduled = self.0.has_reached(Milestone::Scheduled);
        let finished = self.0.has_reached(Milestone::Finished);
        if finished {
            cpu::saw_finish(self);
        }
        match (finished, self.0.failure.get()) {
            (true, Some(_)) => Status::Failed,
            (true, None) => Status::Completed,
            (false, _) if scheduled => Status::Scheduled,
            (false, _) => Status::Committed,
        }
    }

    /// Why it failed, if its status is [`Status::Failed`].
    pub fn error(&self) -> Option<Error> {
        self.outcome().err()
    }

    /// When the GPU started and ended it, on the GPU's clock. Vulkan promises only that times from
    /// one hardware queue can be compared.
    ///
    /// It is `None` unless the command buffer asked to be measured, has a pass and has completed.
    #[doc(alias = "GPUStartTime", alias = "GPUEndTime")]
    pub fn gpu_time(&self) -> Option<Range<Duration>> {
        self.0
            .clock
            .as_ref()
            .filter(|_| self.status() == Status::Completed)?
            .span()
    }

    /// Blocks until it has finished and its handlers have run. Inside a Syncline callback this
    /// does not wait for the handlers.
    ///
    /// # Errors
    /// The command buffer's own [`error`](Self::error).
    #[doc(alias = "waitUntilCompleted")]
    pub fn wait(&self) -> Result<()> {
        self.wait_timeout(Duration::MAX)
    }

    /// Like [`wait`](Self::wait), with a time limit.
    ///
    /// # Errors
    /// [`ErrorKind::TimedOut`], after which the work goes on, or the command buffer's own error.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<()> {
        if self.block(Milestone::Finished, timeout) {
            cpu::saw_finish(self);
            return self.outcome();
        }
        let (label, queue, status) = (self.label(), &self.0.queue.label, self.status());
        let mut message = format!(
            "timed out after {timeout:?} waiting for command buffer {label:?} on queue {queue:?}, which is {status:?}"
        );
        // A limit of zero is a way to poll, which must stay cheap.
        if status == Status::Committed
            && !timeout.is_zero()
            && let Some(stall) = scheduler::with(|state| state.stall_of(&self.0.queue))
        {
            message += &format!(": {stall}");
        }
        Err(error(ErrorKind::TimedOut, message))
    }

    /// Blocks until the driver has all of it and its scheduled handlers have run. Inside a Syncline
    /// callback this does not wait for the handlers.
    ///
    /// # Errors
    /// The command buffer's own error, if it has failed by then.
    #[doc(alias = "waitUntilScheduled")]
    pub fn wait_scheduled(&self) -> Result<()> {
        self.block(Milestone::Scheduled, Duration::MAX);
        self.outcome()
    }

    fn outcome(&self) -> Result<()> {
        match self
            .0
            .has_reached(Milestone::Finished)
            .then(|| self.0.failure.get())
            .flatten()
        {
            Some(failure) => {
                cpu::saw_finish(self);
                Err(failure.clone())
            }
            None => Ok(()),
        }
    }

    fn block(&self, stage: Milestone, timeout: Duration) -> bool {
        let milestone = stage.for_this_thread();
        let done = || self.0.has_reached(milestone);
        if done() {
            return true;
        }
        let deadline = Deadline::after(timeout);
        let wait = spin::Wait::begin();
        let promise = || match stage {
            Milestone::Finished => scheduler::with(|state| state.accepted_end(self)),
            _ => None,
        };
        cpu::awaits(self, || {
            if !wait.watch(deadline, done, promise) {
                let latch = self.0.watch(milestone);
                latch.wait(deadline);
                self.0.unwatch(&latch);
            }
        });
        done()
    }
}

impl Future for Submission {
    type Output = Result<()>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        let this = self.get_mut();
        let milestone = Milestone::Finished.for_this_thread();
        if !this.0.has_reached(milestone) {
            ready!(
                this.1
                    .get_or_insert_with(|| this.0.watch(milestone))
                    .poll(context)
            )?;
        }
        cpu::saw_finish(this);
        Poll::Ready(this.outcome())
    }
}

impl Clone for Submission {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0), None)
    }
}

impl Drop for Submission {
    fn drop(&mut self) {
        if let Some(latch) = &self.1 {
            self.0.unwatch(latch);
        }
    }
}

impl fmt::Debug for Submission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Submission")
            .field("label", &self.label())
            .field("queue", &self.0.queue.label)
            .finish_non_exhaustive()
    }
}
