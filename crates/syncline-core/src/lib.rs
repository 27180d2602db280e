//! The scheduler behind Syncline: events, queues, held waits and deadlines.
//!
//! This crate is an implementation detail of `syncline` and `syncline-wgpu`, which pin its exact
//! version. Only the items that they re-export are stable.
//!
//! It knows nothing of Vulkan or of the operating system. A back end supplies a [`Driver`] for
//! each hardware queue, and may attach a [`Remote`] to an event that lives outside this process
//! too. To read the crate, start at `scheduler/mod.rs`, which states the model and the lock rules.

#![forbid(unsafe_code)]

mod commands;
mod device;
mod driver;
mod error;
mod event;
mod explain;
mod lane;
mod latch;
mod listener;
#[cfg(test)]
#[cfg(feature = "model-check")]
mod models;
mod notification;
mod pool;
mod queue;
mod remote;
mod role;
mod scheduler;
pub mod settings;
mod spin;
mod submission;
mod support;
mod sync;
mod wait;

pub use commands::Commands;
pub use device::Device;
pub use driver::{Admission, Driver, Fence, GpuClock, Part, Segment, SegmentId, Ticket, Work};
pub use error::{Error, ErrorKind, Result, error, error_from};
pub use event::{Event, WeakEvent};
pub use explain::check::{Checker, Effect, Memory, Report, ReportKind, Site, Tracked, Unit};
pub use explain::trace::Trace;
pub use explain::{PassTimer, Stall, StallCause};
pub use lane::{Lane, Loan};
pub use latch::{PreciseSleep, set_precise_sleep};
pub use listener::{Job, Listener};
pub use notification::Notification;
pub use queue::{ErrorHandler, Queue, QueueOptions};
pub use remote::{Loss, Remote};
pub use role::{call, discard, log_later, spawn};
pub use spin::set_spin_limit;
pub use submission::{Status, Submission};
pub use support::lock;
pub use wait::{Reached, wait_all, wait_any};
