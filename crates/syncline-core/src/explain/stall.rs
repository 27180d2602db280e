//! What a stall report holds.

use std::fmt;
use std::sync::MutexGuard;

use super::text::Text;
use crate::device::Device;
use crate::event::Event;
use crate::queue::Queue;
use crate::support::lock;
use crate::{scheduler, spin};

/// What is at the root of a [`Stall`], at the end of its chain of waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StallCause {
    /// No queue has the signal. For a shared event, the CPU may yet give it.
    NoSignal,
    /// A command buffer has the signal, a place ahead or a slot, and is not committed.
    Uncommitted,
    /// The signal is behind the wait, on the same queue.
    OwnQueue,
    /// Queues wait for each other.
    Cycle,
    /// Nothing here has the signal, and the event is shared with another process or API.
    OtherProcess,
    /// The signal is in a command buffer that has failed.
    Failed,
    /// The hardware queue is locked by the user.
    Locked,
    /// Nothing is stuck: work that is running will end the stall.
    Running,
}

/// Why a queue does not move, or admits no more command buffers. It prints as a few sentences.
#[derive(Clone, Debug)]
pub struct Stall {
    pub(crate) queue: String,
    pub(crate) cause: StallCause,
    pub(crate) is_full: bool,
    pub(crate) text: String,
}

impl Stall {
    /// The queue's label.
    pub fn queue(&self) -> &str {
        &self.queue
    }

    /// What is at the root of it.
    pub fn cause(&self) -> StallCause {
        self.cause
    }

    /// Whether the queue is at its capacity.
    pub fn is_full(&self) -> bool {
        self.is_full
    }
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Queue {
    /// Why the queue is held up or full, if it is.
    pub fn stall(&self) -> Option<Stall> {
        spin::poll_lanes();
        scheduler::with(|state| state.stall_of(self.shared()))
    }
}

impl Device {
    /// The [`stall`](Queue::stall) of each of its queues that has one.
    pub fn stalls(&self) -> Vec<Stall> {
        spin::poll_lanes();
        scheduler::with(|state| state.stalls_on(self))
    }
}

/// The highest signal of an event that any command buffer has encoded.
///
/// The scheduler does not see a command buffer until it is committed. If this signal is neither
/// delivered, lost nor pending, its command buffer never was. So a commit need not clear it.
#[derive(Default)]
pub(crate) struct Encoded {
    pub(crate) value: u64,
    pub(crate) command_buffer: Text,
    pub(crate) queue: Text,
    pub(crate) was_dropped: bool,
}

impl Event {
    pub(crate) fn encoded(&self) -> MutexGuard<'_, Encoded> {
        lock(self.0.encoded.get_or_init(Box::default))
    }

    #[inline]
    pub(crate) fn note_encoded(&self, value: u64, command_buffer: &str, queue: &str) {
        let mut highest = self.encoded();
        if value >= highest.value || highest.was_dropped {
            (highest.value, highest.was_dropped) = (value, false);
            highest.command_buffer.set(command_buffer);
            highest.queue.set(queue);
        }
    }

    pub(crate) fn note_dropped(&self, value: u64, command_buffer: &str) {
        let mut highest = self.encoded();
        highest.was_dropped |=
            highest.value == value && highest.command_buffer.as_str() == command_buffer;
    }
}
