//! Sharing between devices that opened different queue families. The test layer has several.

use std::ffi::CStr;
use std::sync::{Mutex, OnceLock};

use syncline::ash::{self, vk};
use syncline::{Device, Feature, Priority, Storage};
use syncline_tests::{Result, run};

use crate::textures::{descriptor, with_shared};
use crate::{MEMORY_EXTENSION, download};

static CREATE_IMAGE: OnceLock<vk::PFN_vkCreateImage> = OnceLock::new();
/// The sharing mode and the number of families of each image made through [`adopt`].
static MADE: Mutex<Vec<(vk::SharingMode, u32)>> = Mutex::new(Vec::new());

unsafe extern "system" fn create_image(
    device: vk::Device,
    info: *const vk::ImageCreateInfo<'_>,
    allocator: *const vk::AllocationCallbacks<'_>,
    image: *mut vk::Image,
) -> vk::Result {
    // SAFETY: the caller passes what `vkCreateImage` needs.
    unsafe {
        let sharing = ((*info).sharing_mode, (*info).queue_family_index_count);
        MADE.lock().expect("no panic").push(sharing);
        CREATE_IMAGE.wait()(device, info, allocator, image)
    }
}

/// A device on the `VkDevice` of `host`, which must outlive it, with a queue in each of `families`.
fn adopt(host: &Device, families: &[u32]) -> Result<Device> {
    let raw = host.raw();
    let (instance, device) = (raw.instance(), raw.device().handle());
    CREATE_IMAGE.get_or_init(|| raw.device().fp_v1_0().create_image);
    // SAFETY: each function is the driver's or has its type. `host` has the extension and the
    // feature, and the test uses one queue at a time.
    let builder = unsafe {
        let function = |name: &CStr| match name.to_bytes() {
            b"vkCreateImage" => create_image as *const _,
            _ => instance
                .get_device_proc_addr(device, name.as_ptr())
                .map_or(std::ptr::null(), |found| found as _),
        };
        let device = ash::Device::load_with(function, device);
        Device::adopt(raw.entry(), instance, raw.physical_device(), &device)
    };
    let builder = builder
        .extensions(&[MEMORY_EXTENSION])
        .features(&[Feature::TimelineSemaphore]);
    let builder = families.iter().fold(builder, |builder, &family| {
        builder.queue(family, 0, Priority::Normal)
    });
    Ok(builder.build()?)
}

#[test]
fn an_import_is_made_as_its_original_was_whichever_families_each_device_has() {
    run(|| {
        with_shared(descriptor(), |host, _| {
            let families = host.raw().queue_families().to_vec();
            let wide = adopt(host, &families)?;
            let texture = wide
                .create_shared_texture("picture", &descriptor())?
                .export()?;
            let buffer = wide.create_shared_buffer("words", 8, Storage::HostVisible)?;
            buffer.write(4, &7_u32.to_ne_bytes())?;
            let buffer = buffer.export()?;
            drop(wide);

            let narrow = adopt(host, &families[..1])?;
            narrow.import_texture(&texture)?;
            assert_eq!(download(&narrow, &narrow.import_buffer(&buffer)?)?, [0, 7]);
            let made = MADE.lock().expect("no panic");
            assert!(
                matches!(made[..], [original, import] if original == import),
                "{made:?}"
            );
            Ok(())
        })
    });
}
