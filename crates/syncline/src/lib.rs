//! Metal's events, queues and command buffers for Vulkan.

mod command_buffer;
mod device;
mod event;
mod explain;
mod external;
mod pass;
mod pipeline;
#[cfg(feature = "present")]
mod present;
mod queue;
mod resource;
mod share;
mod vulkan;
#[cfg(feature = "wgsl")]
mod wgsl;

pub use ash;
#[cfg(feature = "present")]
pub use raw_window_handle;
pub use syncline_core::{
    Checker, Error, ErrorKind, Job, Listener, Notification, Reached, Report, ReportKind, Result,
    Site, Stall, StallCause, Status, Submission, Trace, set_spin_limit,
};

pub use command_buffer::CommandBuffer;
pub use device::{
    AdoptBuilder, Device, DeviceBuilder, DeviceInfo, DeviceKind, DeviceUuid, Placement, RawDevice,
    Requirements,
};
pub use event::{Event, SharedEvent, Timeline};
pub use external::{
    BinarySemaphore, ExternalMemory, ExternalTimeline, SemaphoreHandleType, SharedBufferHandle,
    SharedTextureHandle, Signaller,
};
pub use pass::{Attachment, BlitPass, ComputePass, RawPass, RenderPass};
pub use pipeline::{BindingKind, ComputePipeline, PipelineLayout};
#[cfg(feature = "present")]
pub use present::{Drawable, PresentMode, Surface, SurfaceBuilder};
pub use queue::{Priority, Queue, QueueBuilder, QueueKind, QueueLock};
pub use resource::{
    Access, AddressMode, Buffer, Filter, Format, Heap, Sampler, Storage, Texture,
    TextureDescriptor, TextureRegion, TextureUsage,
};
pub use share::{HostReason, ImportOptions, OsHandle, OsSignal, SharedEventHandle, Transport};
pub use vulkan::features::Feature;

/// For `syncline-wgpu`, which pins this crate's exact version. Nothing here is stable.
#[doc(hidden)]
pub mod __private {
    pub use crate::event::sealed::Sealed;
    pub use crate::vulkan::partner;
}

pub(crate) use syncline_core::{ensure, error, lock};
