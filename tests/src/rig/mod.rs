//! What the queue rules need from a way of running work, so that each rule is written once.
//!
//! [`Rig`] speaks only in plain data, so its queues may be in another process. [`LocalRig`] adds
//! what needs a command buffer in hand: its place in the queue and its handlers.

mod native;

use std::time::Duration;

use syncline::{Error, ErrorKind, Event, SharedEvent, Status, Submission};

use crate::Result;

pub use native::{NativeRig, OneDevice, SharedEvents};

/// An event of either type.
#[derive(Clone, Debug)]
pub enum AnyEvent {
    /// For one device's queues.
    Device(Event),
    /// For anything.
    Shared(SharedEvent),
}

/// Either type of event, as a [`Step`] takes it.
#[derive(Clone, Copy, Debug)]
pub enum EventRef<'a> {
    /// For one device's queues.
    Device(&'a Event),
    /// For anything.
    Shared(&'a SharedEvent),
}

impl<'a> From<&'a SharedEvent> for EventRef<'a> {
    fn from(event: &'a SharedEvent) -> Self {
        Self::Shared(event)
    }
}

impl<'a> From<&'a AnyEvent> for EventRef<'a> {
    fn from(event: &'a AnyEvent) -> Self {
        match event {
            AnyEvent::Device(event) => Self::Device(event),
            AnyEvent::Shared(event) => Self::Shared(event),
        }
    }
}

/// One thing in a command buffer. A cell `C` is a small buffer whose words are all equal.
#[derive(Debug)]
pub enum Step<'a, C> {
    /// Waits for a value.
    Wait(EventRef<'a>, u64),
    /// Signals a value.
    Signal(EventRef<'a>, u64),
    /// Writes a word to a cell.
    Fill(&'a C, u32),
    /// Writes a word to a cell after this many rounds of work, each about a millisecond or more.
    SlowFill(&'a C, u32, u32),
    /// Copies the first cell to the second.
    Copy(&'a C, &'a C),
}

/// A [`Step::Wait`] on either type of event.
pub fn wait<'a, C>(event: impl Into<EventRef<'a>>, value: u64) -> Step<'a, C> {
    Step::Wait(event.into(), value)
}

/// A [`Step::Signal`] of either type of event.
pub fn signal<'a, C>(event: impl Into<EventRef<'a>>, value: u64) -> Step<'a, C> {
    Step::Signal(event.into(), value)
}

/// A fill slow enough that work which does not wait for it reads the old word.
pub fn slow<C>(cell: &C, word: u32) -> Step<'_, C> {
    Step::SlowFill(cell, word, 4)
}

/// An [`Error`] as plain data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    /// The error's kind.
    pub kind: ErrorKind,
    /// The kinds of its sources, nearest first.
    pub causes: Vec<ErrorKind>,
    /// Its message.
    pub message: String,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let sources = std::iter::successors(error.source(), |&source| source.source());
        Self {
            kind: error.kind(),
            causes: sources
                .filter_map(|source| source.downcast_ref().map(Error::kind))
                .collect(),
            message: error.to_string(),
        }
    }
}

/// How a queue is to be made.
#[derive(Default)]
pub struct QueueOptions {
    /// `None` turns expiry off, so that a busy machine cannot fail the test.
    pub wait_timeout: Option<Duration>,
    /// `None` keeps the library's default.
    pub capacity: Option<usize>,
    /// The queue's error handler.
    pub on_error: Option<Box<dyn Fn(Failure) + Send + Sync>>,
}

impl std::fmt::Debug for QueueOptions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("QueueOptions")
            .field("wait_timeout", &self.wait_timeout)
            .field("capacity", &self.capacity)
            .finish_non_exhaustive()
    }
}

/// Queues that run [`Step`]s on cells that all of them and the CPU can reach.
pub trait Rig: Sized + Send + Sync + 'static {
    /// A logical queue.
    type Queue: Send + Sync + 'static;
    /// A small buffer, zero at first.
    type Cell: Send + Sync + 'static;
    /// A committed command buffer.
    type Ticket;

    /// Whether [`read`](Self::read) can overtake work that the GPU has been given.
    const READS_OVERTAKE: bool = true;

    /// Sets the rig up, or calls [`skip`](crate::skip) and returns `None`.
    fn open() -> Result<Option<Self>>;
    /// Makes a queue. Queues made in turn should be as far apart as the rig can put them.
    fn queue_with(&self, label: &str, options: QueueOptions) -> Result<Self::Queue>;
    /// Makes an event that all of the rig's queues can use.
    fn event(&self, label: &str) -> AnyEvent;
    /// Makes a cell.
    fn cell(&self) -> Result<Self::Cell>;
    /// Writes a cell from the CPU.
    fn write(&self, cell: &Self::Cell, word: u32) -> Result;
    /// Reads a cell from the CPU, without waiting for the rig's queues.
    fn read(&self, cell: &Self::Cell) -> Result<u32>;
    /// Encodes and commits one command buffer.
    fn submit(
        &self,
        queue: &Self::Queue,
        label: &str,
        steps: &[Step<'_, Self::Cell>],
    ) -> Result<Self::Ticket>;
    /// A wait on the queue itself.
    fn queue_wait(&self, queue: &Self::Queue, event: EventRef<'_>, value: u64) -> Result;
    /// A signal on the queue itself.
    fn queue_signal(&self, queue: &Self::Queue, event: EventRef<'_>, value: u64) -> Result;
    /// A command buffer's status now.
    fn status(&self, ticket: &Self::Ticket) -> Result<Status>;
    /// Waits until a command buffer has finished, and returns its failure if it has one.
    fn outcome(&self, ticket: &Self::Ticket) -> Result<Option<Failure>>;

    /// A queue whose waits never expire.
    fn queue(&self, label: &str) -> Result<Self::Queue> {
        self.queue_with(label, QueueOptions::default())
    }

    /// A queue whose waits expire after `limit`.
    fn hasty_queue(&self, label: &str, limit: Duration) -> Result<Self::Queue> {
        let options = QueueOptions {
            wait_timeout: Some(limit),
            ..QueueOptions::default()
        };
        self.queue_with(label, options)
    }

    /// Requires that a command buffer completes.
    fn finish(&self, ticket: &Self::Ticket) -> Result {
        match self.outcome(ticket)? {
            None => Ok(()),
            Some(failure) => anyhow::bail!("a command buffer failed: {failure:?}"),
        }
    }

    /// Requires that a command buffer fails with `kind`.
    fn fails(&self, ticket: &Self::Ticket, kind: ErrorKind) -> Result<Failure> {
        match self.outcome(ticket)? {
            Some(failure) if failure.kind == kind => Ok(failure),
            other => anyhow::bail!("expected {kind:?}, got {other:?}"),
        }
    }

    /// Commits a command buffer and requires that it completes.
    fn complete(&self, queue: &Self::Queue, steps: &[Step<'_, Self::Cell>]) -> Result {
        self.finish(&self.submit(queue, "work", steps)?)
    }

    /// Runs slow work on a new queue, which gives work that was wrongly released the time to show.
    fn run_bystander(&self) -> Result {
        self.complete(&self.queue("bystander")?, &[slow(&self.cell()?, 1)])
    }
}

/// A rig whose queues are all in this process.
pub trait LocalRig: Rig<Ticket = Submission> {
    /// A command buffer that is not committed yet.
    type Commands: Send + 'static;

    /// Makes a command buffer, and blocks while the queue is full.
    fn begin(&self, queue: &Self::Queue, label: &str) -> Result<Self::Commands>;
    /// Makes a command buffer unless the queue is full.
    fn try_begin(&self, queue: &Self::Queue, label: &str) -> Result<Option<Self::Commands>>;
    /// Adds steps.
    fn encode(&self, commands: &mut Self::Commands, steps: &[Step<'_, Self::Cell>]) -> Result;
    /// Takes a place in the queue.
    fn enqueue(&self, commands: &mut Self::Commands);
    /// The status before the commit.
    fn uncommitted_status(&self, commands: &Self::Commands) -> Status;
    /// Adds a scheduled handler.
    fn on_scheduled(
        &self,
        commands: &mut Self::Commands,
        handler: impl FnOnce(&Submission) + Send + 'static,
    );
    /// Adds a completed handler.
    fn on_completed(
        &self,
        commands: &mut Self::Commands,
        handler: impl FnOnce(&Submission) + Send + 'static,
    );
    /// Commits.
    fn commit(&self, commands: Self::Commands) -> Submission;

    /// A command buffer with these steps, not enqueued yet.
    fn prepare(
        &self,
        queue: &Self::Queue,
        label: &str,
        steps: &[Step<'_, Self::Cell>],
    ) -> Result<Self::Commands> {
        let mut commands = self.begin(queue, label)?;
        self.encode(&mut commands, steps)?;
        Ok(commands)
    }

    /// Stops a queue, with no wait that could expire, until the result is committed or dropped.
    fn block(&self, queue: &Self::Queue) -> Result<Self::Commands> {
        let mut commands = self.begin(queue, "blocker")?;
        self.enqueue(&mut commands);
        Ok(commands)
    }
}
