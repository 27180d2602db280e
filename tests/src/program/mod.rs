//! Random programs, a model of the contract that predicts them, and a runner that compares the two.

mod execute;
mod generate;
mod model;

pub use execute::{execute, execute_blindly};
pub use generate::generate;
pub use model::{Point, State};

/// Queues and events, the batches that run on them, and what the CPU does. Numbers are indices.
#[derive(Clone, Debug, Default)]
pub struct Program {
    /// Each queue's device.
    pub queues: Vec<usize>,
    /// Each event's scope.
    pub events: Vec<Scope>,
    /// Everything that is put on a queue.
    pub batches: Vec<Batch>,
    /// The words of memory. Each is written once, so a wrong order reads a zero.
    pub cells: Vec<Cell>,
    /// What the one CPU thread does, in order.
    pub script: Vec<Action>,
}

/// Who can use an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The queues of this device.
    Device(usize),
    /// Any queue and the CPU.
    Shared,
}

/// A command buffer, or one queue-level operation.
#[derive(Clone, Debug)]
pub struct Batch {
    /// Its queue.
    pub queue: usize,
    /// What it does.
    pub ops: Vec<Op>,
}

/// One operation on a queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Waits until an event has a value.
    Wait(usize, u64),
    /// Signals an event with a value.
    Signal(usize, u64),
    /// Writes a cell.
    Write(usize),
}

/// One word of a device's memory.
#[derive(Clone, Copy, Debug)]
pub struct Cell {
    /// Its device.
    pub device: usize,
    /// Where it is written.
    pub writer: Point,
    /// The cell that it is copied from. With none it is filled with its own index plus one.
    pub source: Option<usize>,
}

/// One thing that the CPU does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Encodes a batch and gives it its place.
    Enqueue(usize),
    /// Commits a batch, encoding it first if it is not enqueued.
    Commit(usize),
    /// Drops an enqueued batch.
    Discard(usize),
    /// Puts a batch's one wait or signal on the queue itself.
    Direct(usize),
    /// Signals a shared event with a value.
    Signal(usize, u64),
    /// Asks to be notified when a shared event has a value.
    Notify(usize, u64),
    /// Writes a cell.
    Write(usize),
    /// Waits until a shared event has a value, then checks all that it may rely on.
    WaitEvent(usize, u64),
    /// Waits until a committed batch completes, then checks all that it may rely on.
    WaitBatch(usize),
}

impl Program {
    /// The word that a cell holds once it is written.
    pub fn word(&self, cell: usize) -> u32 {
        self.cells[cell]
            .source
            .map_or(cell as u32 + 1, |source| self.word(source))
    }

    /// Every operation on a queue, with where it is.
    pub fn ops(&self) -> impl Iterator<Item = (Point, Op)> {
        self.batches
            .iter()
            .enumerate()
            .flat_map(|(batch, Batch { ops, .. })| {
                ops.iter()
                    .enumerate()
                    .map(move |(index, &op)| (Point::Op(batch, index), op))
            })
    }
}
