//! What a command buffer carries for the checker and the trace, while one of them is on.

use std::ops::Range;
use std::panic::Location;
use std::sync::Arc;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::check::{Clock, Effect, Origin, Tracked};
use super::{Line, Tool};
use crate::commands::Commands;
use crate::scheduler::{Entry, Op};

/// Tells when passes ran, for the trace.
pub trait PassTimer: Send + Sync {
    /// The start and end of pass number `index` on the device's clock. Asked once its segment has
    /// completed, with no lock held, and perhaps after its command buffer has finished.
    fn pass(&self, index: usize) -> Option<Range<Duration>>;
}

#[derive(Clone)]
pub(crate) struct Pass {
    pub(crate) label: Arc<str>,
    pub(crate) timer: Option<(Arc<dyn PassTimer>, usize)>,
}

/// One access by a pass.
pub(crate) struct Declared {
    pub(crate) resource: Tracked,
    pub(crate) range: Range<u64>,
    pub(crate) effect: Effect,
    pub(crate) pass: Option<Arc<str>>,
    pub(crate) line: Line,
}

/// Items that each belong to an op of the entry, in the order of the ops.
pub(crate) struct ByOp<T>(SmallVec<[(usize, T); 2]>);

impl<T> ByOp<T> {
    pub(crate) fn of(&self, op: usize) -> impl DoubleEndedIterator<Item = &T> {
        let start = self.0.partition_point(|(other, _)| *other < op);
        let end = self.0.partition_point(|(other, _)| *other <= op);
        self.0[start..end].iter().map(|(_, item)| item)
    }

    /// Adds an item, and drops those of later ops, which the driver has refused.
    pub(crate) fn push(&mut self, op: usize, item: T) {
        while self.0.last().is_some_and(|(other, _)| *other > op) {
            self.0.pop();
        }
        self.0.push((op, item));
    }
}

impl<T> Default for ByOp<T> {
    fn default() -> Self {
        Self(SmallVec::new())
    }
}

#[derive(Default)]
pub(crate) struct Notes {
    pub(crate) passes: ByOp<Pass>,
    pub(crate) accesses: ByOp<Declared>,
    /// Where each wait and signal was encoded.
    pub(crate) lines: ByOp<Line>,
    /// The segments that signal something other than an event.
    pub(crate) outside: ByOp<()>,
    /// Set by the commit.
    pub(crate) origin: Option<Arc<Origin>>,
    /// What the CPU knew at the commit, until the queue takes that in.
    pub(crate) committed: Option<Clock>,
    /// When each step was issued.
    pub(crate) issued: ByOp<Instant>,
    /// When each wait that was held began to be.
    pub(crate) held: ByOp<Instant>,
    /// Whether the trace shows that it has begun.
    pub(crate) has_begun: bool,
}

/// A repeat of one of this many latest accesses is left out.
const RECENT: usize = 8;

impl Entry {
    pub(crate) fn notes(&mut self) -> &mut Notes {
        self.notes.get_or_insert_default()
    }

    /// Adds a wait or a signal, and notes the user's line.
    #[inline]
    #[track_caller]
    pub(crate) fn push_from_caller(&mut self, op: Op) {
        if Tool::Checker.is_on() {
            let index = self.ops.len();
            self.notes().lines.push(index, Location::caller());
        }
        self.ops.push(op);
    }
}

impl Commands {
    /// Whether a trace is being written, so that passes should be timed.
    #[inline]
    pub fn is_traced(&self) -> bool {
        Tool::Trace.is_on()
    }

    /// Whether [`begin_pass`](Self::begin_pass) and [`declare`](Self::declare) do anything.
    #[inline]
    pub fn is_watched(&self) -> bool {
        super::is_on()
    }

    /// Names a pass of the segment that is [`run`](Self::run) next. `timer` and its index tell the
    /// trace when the pass ran.
    pub fn begin_pass(&mut self, label: &str, timer: Option<(Arc<dyn PassTimer>, usize)>) {
        if self.is_watched() {
            self.edit(|entry| {
                let (op, label) = (entry.ops.len(), label.into());
                entry.notes().passes.push(op, Pass { label, timer });
            });
        }
    }

    /// The segment that is [`run`](Self::run) next signals a semaphore that others wait for, so
    /// order may pass through it unseen.
    pub fn signals_outside(&mut self) {
        if Tool::Checker.is_on() {
            self.edit(|entry| {
                let op = entry.ops.len();
                entry.notes().outside.push(op, ());
            });
        }
    }

    /// Tells the checker of an access by the pass that was begun last.
    #[track_caller]
    pub fn declare(&mut self, resource: &Tracked, range: Range<u64>, effect: Effect) {
        let line = Location::caller();
        self.edit(|entry| {
            let op = entry.ops.len();
            let notes = entry.notes();
            // All of a segment has one place in the order, so a repeat could add nothing.
            let is_same = |known: &Declared| {
                known.resource == *resource && known.range == range && known.effect == effect
            };
            if !notes.accesses.of(op).rev().take(RECENT).any(is_same) {
                let pass = notes.passes.of(op).next_back();
                let access = Declared {
                    resource: resource.clone(),
                    range,
                    effect,
                    pass: pass.map(|pass| Arc::clone(&pass.label)),
                    line,
                };
                notes.accesses.push(op, access);
            }
        });
    }
}
