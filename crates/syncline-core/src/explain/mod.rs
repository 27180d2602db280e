//! Explaining a program's synchronisation: the race checker, stall reports and the trace.
//!
//! The scheduler calls in from `scheduler/watch.rs` and the CPU's calls from [`cpu`]. While neither
//! the checker nor the trace is on, each such call is one load of a flag. Stall reports are worked
//! out on demand, in `scheduler/stall.rs`.

pub(crate) mod check;
pub(crate) mod cpu;
mod notes;
mod stall;
mod text;
pub(crate) mod trace;

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

pub(crate) use self::notes::Notes;
pub use self::notes::PassTimer;
pub(crate) use self::stall::Encoded;
pub use self::stall::{Stall, StallCause};
pub(crate) use self::text::Text;

/// A line of the user's source.
pub(crate) type Line = &'static std::panic::Location<'static>;

/// What can be switched on, for the whole process. Each is one bit of [`TOOLS`].
#[derive(Clone, Copy)]
pub(crate) enum Tool {
    Checker = 1,
    Trace = 2,
}

/// Whatever comes after the switch in any order sees it, and nothing else needs to.
static TOOLS: AtomicU8 = AtomicU8::new(0);

/// Whether any tool is on.
#[inline]
pub(crate) fn is_on() -> bool {
    TOOLS.load(Relaxed) != 0
}

impl Tool {
    #[inline]
    pub(crate) fn is_on(self) -> bool {
        TOOLS.load(Relaxed) & self as u8 != 0
    }

    fn switch_on(self) {
        TOOLS.fetch_or(self as u8, Relaxed);
    }

    fn switch_off(self) {
        TOOLS.fetch_and(!(self as u8), Relaxed);
    }
}
