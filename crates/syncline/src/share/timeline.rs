//! Timeline semaphores that cross from one `VkDevice` to another. Nothing here calls the scheduler.

use std::sync::{Arc, Mutex, Weak};

use syncline_core::{ErrorKind, Result};
use syncline_ipc::OsObject;

use super::HostReason;
use crate::external::SemaphoreHandleType::Opaque;
use crate::external::semaphore::{self, Direction, SemaphoreKind::Timeline};
use crate::lock;
use crate::vulkan::gpu::{Gpu, Live};
use crate::vulkan::recording::Semaphore;

/// Two devices can share a semaphore only if these are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Identity {
    pub(super) device: [u8; 16],
    pub(super) driver: [u8; 16],
}

impl Identity {
    pub(super) fn of(gpu: &Gpu) -> Self {
        Self { device: gpu.info.uuid().to_bytes(), driver: gpu.info.driver_uuid().to_bytes() }
    }
}

pub(super) fn is_supported(gpu: &Arc<Gpu>) -> bool {
    let can = |live: &Live<'_>, direction| semaphore::support(live, Timeline, Opaque, direction).is_ok();
    gpu.enter().is_ok_and(|live| can(&live, Direction::Export) && can(&live, Direction::Import))
}

/// Returns `None` if the driver cannot export a timeline.
pub(crate) fn create_exported(live: &Live<'_>, label: &str) -> Result<Option<(Semaphore, OsObject)>> {
    match semaphore::create_exported(live, label, Timeline, Opaque) {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(None),
        created => created.map(Some),
    }
}

/// Returns `None` on failure, which costs only the native transport.
///
/// # Safety
/// `object` is a timeline from a device with the same [`Identity`].
pub(super) unsafe fn import(gpu: &Arc<Gpu>, label: &str, object: &OsObject) -> Option<Arc<Semaphore>> {
    let object = syncline_ipc::borrow(object);
    // SAFETY: the caller's promise.
    let imported = gpu.enter().and_then(|live| unsafe { semaphore::import(&live, label, Timeline, Opaque, object) });
    let imported = imported.inspect_err(|error| log::debug!("the host transport stands in: {error}"));
    imported.ok().map(Arc::new)
}

/// A timeline's value, unless its device or its signaller's is gone or lost.
pub(super) fn count(timeline: &Semaphore) -> Option<u64> {
    let live = timeline.gpu().enter().ok()?;
    // SAFETY: it is a timeline semaphore of this device.
    let count = unsafe { live.get_semaphore_counter_value(timeline.get()) };
    count.ok().filter(|&count| count != u64::MAX)
}

/// A lane's part in the native transport between the devices of one process: its own timeline for
/// them to import, and theirs that it has imported.
pub(crate) struct Neighbours {
    own: Option<Arc<OsObject>>,
    /// `None` where the import failed.
    imports: Mutex<Vec<(Weak<OsObject>, Option<Arc<Semaphore>>)>>,
}

impl Neighbours {
    /// `own` is the lane's timeline, from [`create_exported`].
    pub(crate) fn new(own: Option<OsObject>) -> Self {
        Self { own: own.map(Arc::new), imports: Mutex::default() }
    }
}

impl crate::vulkan::lane::VulkanLane {
    /// The timeline of `other` as a semaphore of this lane's device.
    pub(crate) fn timeline_of(&self, other: &Self) -> Result<Arc<Semaphore>, HostReason> {
        if Arc::ptr_eq(&self.gpu, &other.gpu) {
            return Ok(Arc::clone(&other.timeline));
        }
        if Identity::of(&self.gpu) != Identity::of(&other.gpu) {
            return Err(HostReason::DifferentDevice);
        }
        let object = other.neighbours.own.as_ref().ok_or(HostReason::Unsupported)?;
        let mut imports = lock(&self.neighbours.imports);
        if let Some((_, known)) = imports.iter().find(|(known, _)| known.as_ptr() == Arc::as_ptr(object)) {
            return known.clone().ok_or(HostReason::ImportFailed);
        }
        imports.retain(|(object, _)| object.strong_count() > 0);
        // SAFETY: it is the other lane's timeline, and the identities are equal.
        let semaphore = unsafe { import(&self.gpu, "another device's lane", object) };
        imports.push((Arc::downgrade(object), semaphore.clone()));
        semaphore.ok_or(HostReason::ImportFailed)
    }
}
