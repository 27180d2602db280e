//! `VK_EXT_debug_utils`. Names and labels stop here, since the driver does not know the emulated
//! objects.
//!
//! Some loaders fetch these commands through the instance, so other drivers' calls come here too.

use std::sync::RwLock;

use ash::ext::debug_utils::DeviceFn;
use ash::vk;

use crate::device::Device;
use crate::ffi::export;
use crate::gpu::UNPOISONED;

/// The next layer's functions, which are the same for every instance that has the extension.
pub(super) static NEXT: RwLock<Option<DeviceFn>> = RwLock::new(None);

fn next() -> DeviceFn {
    let next = NEXT.read().expect(UNPOISONED).clone();
    next.expect("the extension is enabled")
}

export!(
    vkQueueBeginDebugUtilsLabelEXT,
    vkQueueEndDebugUtilsLabelEXT,
    vkQueueInsertDebugUtilsLabelEXT,
    vkSetDebugUtilsObjectNameEXT,
    vkSetDebugUtilsObjectTagEXT,
);

unsafe extern "system" fn vkSetDebugUtilsObjectNameEXT(
    handle: vk::Device,
    info: &vk::DebugUtilsObjectNameInfoEXT,
) -> vk::Result {
    let Some(device) = Device::find(handle) else {
        // SAFETY: the caller's arguments.
        return unsafe { (next().set_debug_utils_object_name_ext)(handle, info) };
    };
    if let Some(object) = device.gpu.lock().objects.find(info.object_handle) {
        // SAFETY: the caller's string.
        let name = unsafe { info.object_name_as_c_str() };
        object.name = name.map(|name| name.to_string_lossy().into_owned());
    }
    vk::Result::SUCCESS
}

unsafe extern "system" fn vkSetDebugUtilsObjectTagEXT(
    handle: vk::Device,
    info: &vk::DebugUtilsObjectTagInfoEXT,
) -> vk::Result {
    match Device::find(handle) {
        Some(_) => vk::Result::SUCCESS,
        // SAFETY: the caller's arguments.
        None => unsafe { (next().set_debug_utils_object_tag_ext)(handle, info) },
    }
}

macro_rules! queue_labels {
    ($($name:ident $next:ident($($label:ident)?),)*) => {$(
        unsafe extern "system" fn $name(queue: vk::Queue $(, $label: &vk::DebugUtilsLabelEXT)?) {
            match Device::find(queue) {
                Some(device) => _ = device.claim(stringify!($name), queue),
                // SAFETY: the caller's arguments.
                None => unsafe { (next().$next)(queue $(, $label)?) },
            }
        }
    )*};
}

queue_labels! {
    vkQueueBeginDebugUtilsLabelEXT queue_begin_debug_utils_label_ext(label),
    vkQueueInsertDebugUtilsLabelEXT queue_insert_debug_utils_label_ext(label),
    vkQueueEndDebugUtilsLabelEXT queue_end_debug_utils_label_ext(),
}
