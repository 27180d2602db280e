//! Timeline semaphores that cross from one `VkDevice` to another. Nothing here calls the scheduler.

use std::sync::Arc;

use syncline_core::{ErrorKind, Result};
use syncline_ipc::OsObject;

use crate::external::SemaphoreHandleType::Opaque;
use crate::external::semaphore::{self, Direction, SemaphoreKind::Timeline};
use crate::vulkan::gpu::{Gpu, Live};
use crate::vulkan::recording::Semaphore;

/// `None` where the import failed, so that it is not tried for every wait.
pub(super) type Imported = Option<Arc<Semaphore>>;

/// Two devices can share a semaphore only if these are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Identity {
    pub(super) device: [u8; 16],
    pub(super) driver: [u8; 16],
}

impl Identity {
    pub(super) fn of(gpu: &Gpu) -> Self {
        Self {
            device: gpu.info.uuid().to_bytes(),
            driver: gpu.info.driver_uuid().to_bytes(),
        }
    }
}

pub(super) fn is_supported(gpu: &Arc<Gpu>) -> bool {
    let can =
        |live: &Live<'_>, direction| semaphore::support(live, Timeline, Opaque, direction).is_ok();
    gpu.enter()
        .is_ok_and(|live| can(&live, Direction::Export) && can(&live, Direction::Import))
}

/// Returns `None` if the driver cannot export a timeline.
pub(super) fn create_exported(
    live: &Live<'_>,
    label: &str,
) -> Result<Option<(Semaphore, OsObject)>> {
    match semaphore::create_exported(live, label, Timeline, Opaque) {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(None),
        created => created.map(Some),
    }
}

/// Returns `None` on failure, which costs only the native transport.
///
/// # Safety
/// `object` is a timeline from a device with the same [`Identity`].
pub(super) unsafe fn import(
    gpu: &Arc<Gpu>,
    label: &str,
    object: &OsObject,
) -> Option<Arc<Semaphore>> {
    let object = syncline_ipc::borrow(object);
    // SAFETY: the caller's promise.
    let imported = gpu
        .enter()
        .and_then(|live| unsafe { semaphore::import(&live, label, Timeline, Opaque, object) });
    let imported = imported.inspect_err(|error| {
        syncline_core::log_later(
            log::Level::Debug,
            format!("the host transport stands in: {error}"),
        )
    });
    imported.ok().map(Arc::new)
}

/// A timeline's value, unless its device or its signaller's is gone or lost.
pub(super) fn count(timeline: &Semaphore) -> Option<u64> {
    let live = timeline.gpu().enter().ok()?;
    // SAFETY: it is a timeline semaphore of this device.
    let count = unsafe { live.get_semaphore_counter_value(timeline.get()) };
    count.ok().filter(|&count| count != u64::MAX)
}
