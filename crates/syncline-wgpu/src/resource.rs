//! Checks on wgpu's buffers and textures, whose errors name them.

use std::ops::Range;
use std::sync::Arc;

use syncline_core::{Result, ensure};
use wgpu::wgc::resource::{self as core, Labeled, ParentDevice};

use crate::backend::Backend;

/// Checks that a resource is this device's. It has no `core` if a custom back end made it.
fn own<T: ParentDevice>(backend: &Backend, core: Option<Arc<T>>) -> Result<Arc<T>> {
    match core {
        Some(core) if Arc::ptr_eq(core.device(), &backend.core) => Ok(core),
        other => Err(syncline_core::error!(
            WrongDevice,
            "the wgpu resource {:?} belongs to another device than this one ({:?})",
            other.as_deref().map_or("", Labeled::label),
            backend.label
        )),
    }
}

/// Checks that `range` lies in a buffer of this device.
pub(crate) fn check_buffer(
    backend: &Backend,
    buffer: &wgpu::Buffer,
    range: &Range<u64>,
) -> Result<Arc<core::Buffer>> {
    // SAFETY: it serves only as a name and an identity, and is never mapped or unmapped.
    let core = own(backend, unsafe { buffer.as_core() })?;
    let (label, size) = (core.label(), buffer.size());
    ensure!(
        range.start <= range.end && range.end <= size,
        InvalidArgument,
        "the range {range:?} is out of bounds of buffer {label:?}, which has {size} bytes"
    );
    Ok(core)
}
