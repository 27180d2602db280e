//! Semaphores and memory that other APIs, devices and processes use too. `docs/interop.md` is the
//! user's view.

mod binary;
mod memory;
mod os;
pub(crate) mod semaphore;
mod timeline;

pub use self::binary::BinarySemaphore;
pub(crate) use self::memory::Share;
pub use self::memory::{ExternalMemory, SharedBufferHandle, SharedTextureHandle};
pub use self::semaphore::SemaphoreHandleType;
pub use self::timeline::{ExternalTimeline, Signaller};
