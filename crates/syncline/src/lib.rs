//! Metal's events, queues and command buffers for Vulkan.

mod command_buffer;
mod device;
mod event;
mod external;
mod pass;
mod pipeline;
mod queue;
mod resource;
mod share;
mod vulkan;
#[cfg(feature = "wgsl")]
mod wgsl;

pub use ash;
pub use syncline_core::{
    Error, ErrorKind, Job, Listener, Notification, Reached, Result, Status, Submission,
    set_spin_limit,
};

pub use command_buffer::CommandBuffer;
pub use device::{Device, DeviceBuilder, DeviceInfo, DeviceKind, DeviceUuid, Placement, RawDevice};
pub use event::{Event, SharedEvent, Timeline};
pub use external::SemaphoreHandleType;
pub use pass::{BlitPass, ComputePass, RawPass};
pub use pipeline::{BindingKind, ComputePipeline, PipelineLayout};
pub use queue::{Priority, Queue, QueueBuilder, QueueKind, QueueLock};
pub use resource::{Access, Buffer, Storage};
pub use share::{HostReason, ImportOptions, OsHandle, OsSignal, SharedEventHandle, Transport};

/// For `syncline-wgpu`, which pins this crate's exact version. Nothing here is stable.
#[doc(hidden)]
pub mod __private {
    pub use crate::event::sealed::Sealed;
}

/// An error of `kind`, with a formatted message.
macro_rules! error {
    ($kind:ident, $($message:tt)+) => {
        syncline_core::error(syncline_core::ErrorKind::$kind, format!($($message)+))
    };
}
pub(crate) use error;

/// Returns an error of `kind` unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $kind:ident, $($message:tt)+) => {
        if !$condition {
            return Err($crate::error!($kind, $($message)+));
        }
    };
}
pub(crate) use ensure;

/// Locks a mutex. No user code runs under ours, so poison would only hide a panic of our own.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
