//! The facts in the report.

use std::env::{self, consts};

use anyhow::Result;
use syncline::ash::vk;
use syncline::{Device, DeviceInfo, QueueKind, SemaphoreHandleType};

pub(crate) fn system() {
    let version = env!("CARGO_PKG_VERSION");
    println!("## Syncline {version} on {} {}\n", consts::OS, consts::ARCH);
    let mut variables: Vec<_> = env::vars_os()
        .map(|(name, value)| format!("{}={}", name.display(), value.display()))
        .filter(|text| text.starts_with("SYNCLINE_") || text.starts_with("VK_"))
        .collect();
    variables.sort();
    if variables.is_empty() {
        println!("- no `SYNCLINE_*` or `VK_*` variable is set");
    }
    for variable in variables {
        println!("- `{variable}`");
    }
}

pub(crate) fn identity(info: &DeviceInfo) {
    println!("- kind: {:?}", info.kind());
    println!("- driver: {}", info.driver());
    println!(
        "- UUIDs: device {}, driver {}",
        info.uuid(),
        info.driver_uuid()
    );
}

pub(crate) fn abilities(device: &Device) -> Result<()> {
    let (instance, physical) = (device.raw().instance(), device.raw().physical_device());
    // SAFETY: the device is open, so its instance and physical device are valid.
    let (version, families) = unsafe {
        (
            instance
                .get_physical_device_properties(physical)
                .api_version,
            instance.get_physical_device_queue_family_properties(physical),
        )
    };
    println!(
        "- Vulkan: {}.{}.{}",
        vk::api_version_major(version),
        vk::api_version_minor(version),
        vk::api_version_patch(version)
    );
    for (index, family) in families.iter().enumerate() {
        let (count, flags) = (family.queue_count, family.queue_flags);
        println!("- queue family {index}: {count} × {flags:?}");
    }

    let queue = |kind| device.queue_builder("doctor").kind(kind).build();
    let mut queues = Vec::new();
    for kind in [QueueKind::Graphics, QueueKind::Compute, QueueKind::Transfer] {
        match queue(kind) {
            Ok(queue) => queues.push(queue),
            Err(error) => println!("- {kind:?} queue: {error}"),
        }
    }
    anyhow::ensure!(!queues.is_empty(), "the device gives no queue");
    for queue in &queues {
        let place = queue.placement();
        let (family, index) = (place.family(), place.index());
        let shared = if place.is_shared() { ", shared" } else { "" };
        let kind = queue.kind();
        println!("- {kind:?} queue: family {family}, index {index}{shared}");
    }

    let types = |allowed: fn(&Device, SemaphoreHandleType) -> bool| {
        use SemaphoreHandleType::{D3d12Fence, Opaque, SyncFd};
        let all = [Opaque, SyncFd, D3d12Fence].into_iter();
        all.filter(|&one| allowed(device, one)).collect::<Vec<_>>()
    };
    println!(
        "- timeline semaphores: exports {:?}, imports {:?}",
        types(Device::can_export_timeline),
        types(Device::can_import_timeline)
    );
    println!(
        "- binary semaphores: exports {:?}, imports {:?}",
        types(Device::can_export_binary),
        types(Device::can_import_binary)
    );
    Ok(())
}

pub(crate) fn transport(producer: &Device, consumer: &Device) -> Result<()> {
    let (from, to) = (producer.create_queue("a")?, consumer.create_queue("b")?);
    println!("- transport: {}", to.transport_from(&from));
    Ok(())
}
