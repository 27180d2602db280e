//! Labels reach `VK_EXT_debug_utils`, where the validation layer reads them as a debugger would.

use std::ffi::{CStr, c_void};
use std::slice;
use std::sync::Mutex;

use syncline::ash::{ext, vk};
use syncline::{Access, QueueKind};
use syncline_tests::*;

/// The names of the objects and the open regions of the messages so far.
static QUOTED: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// # Safety
/// `start` points to `count` items, if that is not zero.
unsafe fn list<'a, T>(start: *const T, count: u32) -> &'a [T] {
    match count {
        0 => &[],
        // SAFETY: the caller's promise.
        _ => unsafe { slice::from_raw_parts(start, count as usize) },
    }
}

unsafe extern "system" fn quote(
    _: vk::DebugUtilsMessageSeverityFlagsEXT,
    _: vk::DebugUtilsMessageTypeFlagsEXT,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
    _: *mut c_void,
) -> vk::Bool32 {
    // SAFETY: the structure, its lists and their strings are valid during the callback.
    let names: Vec<&CStr> = unsafe {
        let objects = list((*data).p_objects, (*data).object_count).iter();
        let regions = list((*data).p_cmd_buf_labels, (*data).cmd_buf_label_count).iter();
        let objects = objects.filter_map(|object| object.object_name_as_c_str());
        let regions = regions.filter_map(|region| region.label_name_as_c_str());
        objects.chain(regions).collect()
    };
    let names = names.iter().map(|name| name.to_string_lossy().into_owned());
    QUOTED.lock().expect("no panic holds it").extend(names);
    // The call does not go on to the driver.
    vk::TRUE
}

#[test]
fn labels_reach_debug_utils() {
    run(|| with_validation(|| check_labels(true)));
}

#[test]
fn with_labels_off_only_lasting_objects_are_named() {
    let off = [("SYNCLINE_LABELS", "0")];
    run(move || with_validation(|| in_child("off", &off, || check_labels(false))));
}

#[test]
fn a_malformed_labels_variable_is_an_error_that_names_it() {
    run(|| {
        in_child("malformed", &[("SYNCLINE_LABELS", "maybe")], || {
            let error = syncline::Device::new().expect_err("it is malformed");
            assert_eq!(error.kind(), syncline::ErrorKind::InvalidArgument);
            assert!(error.to_string().contains("SYNCLINE_LABELS"), "{error}");
            Ok(())
        })
    });
}

fn with_validation(body: impl FnOnce() -> Result) -> Result {
    if !validation_is_on() {
        return skip("the validation layer is off");
    }
    body()
}

fn check_labels(are_on: bool) -> Result {
    let device = open_device()?;
    let raw = device.raw();
    let debug = ext::debug_utils::Instance::new(raw.entry(), raw.instance());
    let info = vk::DebugUtilsMessengerCreateInfoEXT::default()
        .message_severity(vk::DebugUtilsMessageSeverityFlagsEXT::ERROR)
        .message_type(vk::DebugUtilsMessageTypeFlagsEXT::VALIDATION)
        .pfn_user_callback(Some(quote));
    // SAFETY: the validation layer brings the extension, and the callback needs no user data.
    let messenger = unsafe { debug.create_debug_utils_messenger(&info, None) }?;

    let buffer = buffer_with(&device, "nul\0in a buffer", &[0])?;
    for kind in QUEUE_KINDS {
        let queue = patient_queue(&device, "q", kind)?;
        let mut commands = queue.command_buffer("frame é")?;
        let mut pass = commands.raw_pass("100%s shadows")?;
        pass.use_buffer(&buffer, 0..4, Access::Write)?;
        // SAFETY: both are out of bounds, and the layer stops them.
        unsafe {
            let (vk, region) = (raw.device(), vk::BufferCopy::default().size(8));
            vk.cmd_fill_buffer(pass.raw(), buffer.raw(), 4, 4, 0);
            vk.cmd_copy_buffer(pass.raw(), buffer.raw(), buffer.raw(), &[region]);
        }
        expect_validation("VUID-vkCmd")?;

        let quoted = std::mem::take(&mut *QUOTED.lock().expect("no panic holds it"));
        let has = |label: &str| quoted.iter().any(|name| name == label);
        assert!(has("nul\u{2400}in a buffer"), "{quoted:?}");
        assert_eq!(has("frame é"), are_on, "{quoted:?}");
        let only_transfers =
            kind == QueueKind::Transfer && queue.placement().has_dedicated_family();
        assert_eq!(
            has("100%s shadows"),
            are_on && !only_transfers,
            "{quoted:?}"
        );
    }
    // SAFETY: it is this instance's, and no call is under way.
    unsafe { debug.destroy_debug_utils_messenger(messenger, None) };
    Ok(())
}
