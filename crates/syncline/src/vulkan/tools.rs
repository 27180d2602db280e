//! Whether anything reads the labels of command buffers and passes.
//!
//! A driver copies each label, which adds about 3% to the round trip of a small command buffer.
//! Objects that last are named in any case.

use ash::{ext, vk};
use syncline_core::{Result, settings};

use super::instance::Instance;
use super::open::offered_extensions;

/// What `SYNCLINE_LABELS` says, or else whether there is any sign of a tool.
///
/// # Safety
/// `physical` is one of `instance`'s.
pub(super) unsafe fn want_labels(
    instance: &Instance,
    physical: vk::PhysicalDevice,
) -> Result<bool> {
    let chosen = settings::parsed("SYNCLINE_LABELS", "`1` and `0`", |text| match text {
        "1" | "on" | "true" => Some(true),
        "0" | "off" | "false" => Some(false),
        _ => None,
    })?;
    let asks_for_layers = || {
        ["VK_INSTANCE_LAYERS", "VK_LOADER_LAYERS_ENABLE"]
            .iter()
            .any(|name| !matches!(settings::text(name), Ok(None)))
    };
    // SAFETY: the caller's promise.
    Ok(chosen.unwrap_or_else(|| asks_for_layers() || unsafe { may_have_tool(instance, physical) }))
}

/// # Safety
/// As for [`want_labels`].
unsafe fn may_have_tool(instance: &Instance, physical: vk::PhysicalDevice) -> bool {
    // SAFETY: the caller's promise.
    let Ok(offered) = (unsafe { offered_extensions(&instance.raw, physical) }) else {
        return true;
    };
    let offers = |name| {
        offered
            .iter()
            .any(|extension| extension.extension_name_as_c_str() == Ok(name))
    };
    let lists_none = || {
        let api = ext::tooling_info::Instance::new(&instance.entry, &instance.raw);
        // SAFETY: the device offers the extension, which is all that a physical device's call needs.
        unsafe { api.get_physical_device_tool_properties(physical) }
            .is_ok_and(|tools| tools.is_empty())
    };
    // Debuggers and the validation layer add the older extension for labels.
    offers(ext::debug_marker::NAME) || offers(ext::tooling_info::NAME) && !lists_none()
}
