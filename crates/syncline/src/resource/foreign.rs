//! Buffers and images that the user made.

use std::sync::Arc;

use ash::vk;
use syncline_core::Result;

use super::Common;
use super::buffer::BufferInner;
use super::texture::{Image, LAYOUT};
use crate::vulkan::first_use::FirstUse;
use crate::vulkan::gpu::{Live, Owned};
use crate::{Buffer, Device, Texture, TextureDescriptor, ensure};

/// A user's value, which may destroy Vulkan objects. So it is dropped before the device is gone, and
/// otherwise where its `Drop` cannot hold up any work.
pub(crate) struct Guest(Option<Owned<()>>);

impl Guest {
    /// A shutdown drops it after the objects that are made later.
    pub(crate) fn new(live: &Live<'_>, value: impl Send + 'static) -> Self {
        Self(Some(live.own((), move |_, ()| {
            syncline_core::call("dropping a value", || drop(value))
        })))
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        syncline_core::discard(self.0.take());
    }
}

impl Device {
    /// Lets passes use a `VkBuffer` of yours. The result is device-local.
    ///
    /// `owner` may be what destroys the buffer. It is dropped when the last handle is and the GPU is
    /// done, or by the device's shutdown if that comes first, or on an error.
    ///
    /// # Errors
    /// `InvalidArgument` for a null handle or a size of zero.
    ///
    /// # Safety
    /// `raw` is this device's, has its memory, at least this size and this usage, and stays so until
    /// `owner` is dropped. It is not wrapped twice. Unless it is shared
    /// concurrently among them, only queues of one family use it.
    pub unsafe fn wrap_buffer(
        &self,
        label: &str,
        raw: vk::Buffer,
        size: u64,
        usage: vk::BufferUsageFlags,
        owner: impl Send + 'static,
    ) -> Result<Buffer> {
        let live = self.gpu().enter_open()?;
        ensure!(
            raw != vk::Buffer::null(),
            InvalidArgument,
            "buffer {label:?} is a null handle"
        );
        ensure!(
            size > 0,
            InvalidArgument,
            "buffer {label:?} has a size of zero"
        );
        let common = Common::new(live.gpu, label, FirstUse::not_needed());
        Ok(Buffer(Arc::new(BufferInner {
            common,
            size,
            usage,
            mapping: None,
            raw: live.own(raw, |_, _| ()),
            _backing: Box::new(Guest::new(&live, owner)),
        })))
    }

    /// Lets passes use a `VkImage` of yours, as [`wrap_buffer`](Self::wrap_buffer) does a buffer.
    ///
    /// `layout` is the one that it is in, and that Syncline leaves it in at each signal and at the
    /// end of each command buffer. With `UNDEFINED`, it is `GENERAL` from its first use on. Any
    /// other layout than those two is changed by each use, so queues must not even read it at once.
    ///
    /// # Errors
    /// `InvalidArgument` for a null handle, a descriptor that no texture could have, or one that
    /// asks for more than `usage` has. `OutOfMemory`.
    ///
    /// # Safety
    /// As for `wrap_buffer`. It is a 2D image with optimal tiling and one sample, as `descriptor` and
    /// `usage` say, and is in `layout` whenever Syncline's work on it starts.
    pub unsafe fn wrap_texture(
        &self,
        label: &str,
        raw: vk::Image,
        descriptor: &TextureDescriptor,
        usage: vk::ImageUsageFlags,
        layout: vk::ImageLayout,
        owner: impl Send + 'static,
    ) -> Result<Texture> {
        let live = self.gpu().enter_open()?;
        ensure!(
            raw != vk::Image::null(),
            InvalidArgument,
            "texture {label:?} is a null handle"
        );
        descriptor.check_shape(label)?;
        ensure!(
            usage.contains(descriptor.usage.to_raw(descriptor.format)),
            InvalidArgument,
            "texture {label:?} is to have the usage {:?}, and its image has only {usage:?}",
            descriptor.usage
        );
        let (first_use, rest) = match layout {
            vk::ImageLayout::UNDEFINED | vk::ImageLayout::PREINITIALIZED => {
                (FirstUse::pending(), LAYOUT)
            }
            _ => (FirstUse::not_needed(), layout),
        };
        let guest = Guest::new(&live, owner);
        // SAFETY: the caller's promise.
        let image = unsafe { Image::new(&live, label, raw, descriptor, usage, rest) }?;
        Ok(Texture::new(
            &live,
            Common::new(live.gpu, label, first_use),
            descriptor,
            image,
            guest,
        ))
    }
}
