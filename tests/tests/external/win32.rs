//! The Win32 external semaphore and memory calls, which Wine does not have.
//!
//! Syncline adopts a real device through function tables in which those calls are stand-ins. They
//! record what they are given, and check it against the rules of the Vulkan specification. No
//! payload is really shared.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_char, c_void};
use std::os::windows::io::{AsRawHandle, IntoRawHandle};
use std::ptr;
use std::sync::{Mutex, MutexGuard, OnceLock};

use syncline::SemaphoreHandleType::{D3d12Fence, Opaque, SyncFd};
use syncline::ash::vk::{
    self, ExternalMemoryHandleTypeFlags as MemoryType,
    ExternalSemaphoreHandleTypeFlags as HandleType, Handle, TaggedStructure,
};
use syncline::ash::{self, khr};
use syncline::{
    Device, ErrorKind, Feature, OsHandle, Priority, SharedBufferHandle, Signaller, Storage,
};
use syncline_tests::{Result, expect_error, in_child, open_device, run};

use crate::{a_pipe, open_objects};

#[link(name = "kernel32")]
unsafe extern "system" {
    fn GetHandleInformation(handle: isize, flags: &mut u32) -> i32;
}

/// `None` if the handle is not open. Bit 0 is `HANDLE_FLAG_INHERIT`.
pub(crate) fn handle_flags(handle: isize) -> Option<u32> {
    let mut flags = 0;
    // SAFETY: it fails for a value that is no handle.
    (unsafe { GetHandleInformation(handle, &mut flags) } != 0).then_some(flags)
}

fn raw(handle: &OsHandle) -> isize {
    handle.as_raw_handle() as isize
}

#[derive(Debug, PartialEq)]
enum Call {
    AskAbout(vk::SemaphoreType, HandleType),
    Create(vk::SemaphoreType, HandleType),
    Export(HandleType),
    Import(HandleType, isize),
    AllocateExportable,
    ExportMemory,
    ImportMemory(u64, u32),
}

#[derive(Default)]
struct Record {
    calls: Vec<Call>,
    /// The types as which each object may still be exported.
    exportable: BTreeMap<u64, u32>,
    /// The last handle given out.
    exported: isize,
    refuses: bool,
}

static REAL: OnceLock<(ash::Instance, ash::Device)> = OnceLock::new();

fn record() -> MutexGuard<'static, Record> {
    static RECORD: OnceLock<Mutex<Record>> = OnceLock::new();
    RECORD
        .get_or_init(Mutex::default)
        .lock()
        .expect("no stand-in has failed")
}

fn calls() -> Vec<Call> {
    std::mem::take(&mut record().calls)
}

fn real() -> &'static (ash::Instance, ash::Device) {
    REAL.get().expect("the device is open")
}

/// The structure of type `T` in a chain that Syncline passed.
fn find<'a, T: TaggedStructure>(chain: *const c_void) -> Option<&'a T> {
    // SAFETY: a chain is a list of valid structures, each of the type that it names.
    unsafe {
        let first = chain.cast::<vk::BaseInStructure<'_>>().as_ref();
        let mut all = std::iter::successors(first, |link| link.p_next.as_ref());
        all.find(|link| link.s_type == T::STRUCTURE_TYPE)
            .map(|link| &*ptr::from_ref(link).cast())
    }
}

fn kind_in(chain: *const c_void) -> vk::SemaphoreType {
    find::<vk::SemaphoreTypeCreateInfo<'_>>(chain)
        .expect("the type is chained in")
        .semaphore_type
}

/// An object is exported only as a type that it was made for, and as an NT handle only once
/// (VUIDs 01126 and 01127 for semaphores, 00662 and 00663 for memory).
fn export(object: u64, handle_type: u32, call: Call, out: &mut isize) -> vk::Result {
    let mut record = record();
    assert_eq!(record.exportable.remove(&object), Some(handle_type));
    record.calls.push(call);
    if record.refuses {
        return vk::Result::ERROR_TOO_MANY_OBJECTS;
    }
    *out = a_pipe().expect("a handle").into_raw_handle() as isize;
    record.exported = *out;
    vk::Result::SUCCESS
}

/// An import has an open handle and no name, and does not take the handle over.
fn import(handle: isize, name: *const u16, call: Call) -> vk::Result {
    assert!(handle_flags(handle).is_some() && name.is_null());
    let mut record = record();
    record.calls.push(call);
    if record.refuses {
        vk::Result::ERROR_INVALID_EXTERNAL_HANDLE
    } else {
        vk::Result::SUCCESS
    }
}

extern "system" fn ask_about_semaphores(
    _: vk::PhysicalDevice,
    info: &vk::PhysicalDeviceExternalSemaphoreInfo<'_>,
    out: &mut vk::ExternalSemaphoreProperties<'_>,
) {
    record()
        .calls
        .push(Call::AskAbout(kind_in(info.p_next), info.handle_type));
    out.external_semaphore_features = vk::ExternalSemaphoreFeatureFlags::EXPORTABLE
        | vk::ExternalSemaphoreFeatureFlags::IMPORTABLE;
}

extern "system" fn create_semaphore(
    _: vk::Device,
    info: &vk::SemaphoreCreateInfo<'_>,
    _: *const c_void,
    out: &mut vk::Semaphore,
) -> vk::Result {
    let kind = kind_in(info.p_next);
    let types = find::<vk::ExportSemaphoreCreateInfo<'_>>(info.p_next)
        .map_or(HandleType::empty(), |it| it.handle_types);
    let mut plain = vk::SemaphoreTypeCreateInfo::default().semaphore_type(kind);
    // SAFETY: it is the same semaphore, less the export.
    *out = unsafe {
        real().1.create_semaphore(
            &vk::SemaphoreCreateInfo::default().push_next(&mut plain),
            None,
        )
    }
    .expect("a semaphore");
    let mut record = record();
    record.exportable.insert(out.as_raw(), types.as_raw());
    record.calls.push(Call::Create(kind, types));
    vk::Result::SUCCESS
}

extern "system" fn export_semaphore(
    _: vk::Device,
    info: &vk::SemaphoreGetWin32HandleInfoKHR<'_>,
    out: &mut isize,
) -> vk::Result {
    assert_eq!(
        info.s_type,
        vk::StructureType::SEMAPHORE_GET_WIN32_HANDLE_INFO_KHR
    );
    export(
        info.semaphore.as_raw(),
        info.handle_type.as_raw(),
        Call::Export(info.handle_type),
        out,
    )
}

extern "system" fn import_semaphore(
    _: vk::Device,
    info: &vk::ImportSemaphoreWin32HandleInfoKHR<'_>,
) -> vk::Result {
    assert_eq!(
        info.s_type,
        vk::StructureType::IMPORT_SEMAPHORE_WIN32_HANDLE_INFO_KHR
    );
    // A timeline may not be imported temporarily.
    assert!(info.flags.is_empty() && record().exportable.contains_key(&info.semaphore.as_raw()));
    import(
        info.handle,
        info.name,
        Call::Import(info.handle_type, info.handle),
    )
}

extern "system" fn ask_about_buffers(
    _: vk::PhysicalDevice,
    info: &vk::PhysicalDeviceExternalBufferInfo<'_>,
    out: &mut vk::ExternalBufferProperties<'_>,
) {
    assert_eq!(info.handle_type, MemoryType::OPAQUE_WIN32);
    out.external_memory_properties.external_memory_features =
        vk::ExternalMemoryFeatureFlags::EXPORTABLE | vk::ExternalMemoryFeatureFlags::IMPORTABLE;
}

extern "system" fn create_buffer(
    _: vk::Device,
    info: &vk::BufferCreateInfo<'_>,
    _: *const c_void,
    out: &mut vk::Buffer,
) -> vk::Result {
    let external = find::<vk::ExternalMemoryBufferCreateInfo<'_>>(info.p_next);
    assert_eq!(
        external.map(|it| it.handle_types),
        Some(MemoryType::OPAQUE_WIN32)
    );
    // SAFETY: it is the same buffer, less the chain.
    *out = unsafe {
        real().1.create_buffer(
            &vk::BufferCreateInfo {
                p_next: ptr::null(),
                ..*info
            },
            None,
        )
    }
    .expect("a buffer");
    vk::Result::SUCCESS
}

extern "system" fn allocate_memory(
    _: vk::Device,
    info: &vk::MemoryAllocateInfo<'_>,
    _: *const c_void,
    out: &mut vk::DeviceMemory,
) -> vk::Result {
    if let Some(given) = find::<vk::ImportMemoryWin32HandleInfoKHR<'_>>(info.p_next) {
        assert_eq!(given.handle_type, MemoryType::OPAQUE_WIN32);
        let outcome = import(
            given.handle,
            given.name,
            Call::ImportMemory(info.allocation_size, info.memory_type_index),
        );
        if outcome != vk::Result::SUCCESS {
            return outcome;
        }
    }
    // SAFETY: it is the same allocation, less the chain.
    *out = unsafe {
        real().1.allocate_memory(
            &vk::MemoryAllocateInfo {
                p_next: ptr::null(),
                ..*info
            },
            None,
        )
    }
    .expect("memory");
    if let Some(wanted) = find::<vk::ExportMemoryAllocateInfo<'_>>(info.p_next) {
        let mut record = record();
        record
            .exportable
            .insert(out.as_raw(), wanted.handle_types.as_raw());
        record.calls.push(Call::AllocateExportable);
    }
    vk::Result::SUCCESS
}

extern "system" fn export_memory(
    _: vk::Device,
    info: &vk::MemoryGetWin32HandleInfoKHR<'_>,
    out: &mut isize,
) -> vk::Result {
    assert_eq!(
        (info.s_type, info.handle_type),
        (
            vk::StructureType::MEMORY_GET_WIN32_HANDLE_INFO_KHR,
            MemoryType::OPAQUE_WIN32
        )
    );
    export(
        info.memory.as_raw(),
        info.handle_type.as_raw(),
        Call::ExportMemory,
        out,
    )
}

fn stand_in(name: &CStr) -> Option<*const c_void> {
    Some(match name.to_bytes() {
        b"vkGetDeviceProcAddr" => device_function as _,
        b"vkGetPhysicalDeviceExternalSemaphoreProperties" => ask_about_semaphores as _,
        b"vkGetPhysicalDeviceExternalBufferProperties" => ask_about_buffers as _,
        b"vkCreateSemaphore" => create_semaphore as _,
        b"vkGetSemaphoreWin32HandleKHR" => export_semaphore as _,
        b"vkImportSemaphoreWin32HandleKHR" => import_semaphore as _,
        b"vkCreateBuffer" => create_buffer as _,
        b"vkAllocateMemory" => allocate_memory as _,
        b"vkGetMemoryWin32HandleKHR" => export_memory as _,
        _ => return None,
    })
}

unsafe extern "system" fn device_function(
    device: vk::Device,
    name: *const c_char,
) -> *const c_void {
    // SAFETY: the caller passes a device and a C string.
    unsafe {
        let driver = || {
            real()
                .0
                .get_device_proc_addr(device, name)
                .map_or(ptr::null(), |found| found as _)
        };
        stand_in(CStr::from_ptr(name)).unwrap_or_else(driver)
    }
}

/// Runs `body` alone in a process, and checks that it leaves no handle open.
#[track_caller]
fn with_stand_ins(body: impl Fn(&Device) -> Result + Send + 'static) {
    run(move || {
        in_child("alone", &[], || {
            let host = open_device()?;
            let raw = host.raw();
            REAL.get_or_init(|| (raw.instance().clone(), raw.device().clone()));
            let (entry, instance, device) =
                (raw.entry(), raw.instance().handle(), raw.device().handle());
            // SAFETY: each function is the driver's or a stand-in of its type, and `host` outlives
            // the adoption and uses no queue.
            let adopted = unsafe {
                let driver = |name: &CStr| {
                    entry
                        .get_instance_proc_addr(instance, name.as_ptr())
                        .map_or(ptr::null(), |found| found as _)
                };
                let instance = ash::Instance::load_with(
                    |name| stand_in(name).unwrap_or_else(|| driver(name)),
                    instance,
                );
                let device =
                    ash::Device::load_with(|name| device_function(device, name.as_ptr()), device);
                Device::adopt(entry, &instance, raw.physical_device(), &device)
            };
            let device = adopted
                .extensions(&[
                    khr::external_semaphore_win32::NAME,
                    khr::external_memory_win32::NAME,
                ])
                .features(&[Feature::TimelineSemaphore])
                .queue(raw.queue_families()[0], 0, Priority::Normal)
                .build()?;
            // The first round starts threads, which have handles too.
            body(&device)?;
            let before = open_objects()?;
            calls();
            body(&device)?;
            assert_eq!(open_objects()?, before);
            Ok(())
        })
    });
}

const TIMELINE: vk::SemaphoreType = vk::SemaphoreType::TIMELINE;
const TYPES: [(syncline::SemaphoreHandleType, HandleType); 2] = [
    (Opaque, HandleType::OPAQUE_WIN32),
    (D3d12Fence, HandleType::D3D12_FENCE),
];

#[test]
fn a_semaphore_is_exported_once_and_each_export_is_a_duplicate() {
    with_stand_ins(|device| {
        for (handle_type, flag) in TYPES {
            let timeline = device.create_external_timeline("t", Signaller::Local, handle_type)?;
            let (first, second, original) =
                (timeline.export()?, timeline.export()?, record().exported);
            assert_eq!(
                calls(),
                [
                    Call::AskAbout(TIMELINE, flag),
                    Call::Create(TIMELINE, flag),
                    Call::Export(flag)
                ]
            );
            assert!(raw(&first) != original && raw(&first) != raw(&second));
            drop((timeline, second));
            assert_eq!(
                (handle_flags(original), handle_flags(raw(&first))),
                (None, Some(0))
            );
        }
        let binary = device.create_binary_semaphore("b", Opaque)?;
        drop((binary.export()?, binary.export()?));
        let (kind, flag) = (vk::SemaphoreType::BINARY, HandleType::OPAQUE_WIN32);
        assert_eq!(
            calls(),
            [
                Call::AskAbout(kind, flag),
                Call::Create(kind, flag),
                Call::Export(flag)
            ]
        );
        Ok(())
    });
}

#[test]
fn an_import_leaves_the_handle_with_its_owner_whatever_the_outcome() {
    with_stand_ins(|device| {
        let handle = a_pipe()?;
        for ((handle_type, flag), refuses) in
            TYPES.into_iter().flat_map(|it| [(it, true), (it, false)])
        {
            record().refuses = refuses;
            // SAFETY: the stand-in takes any handle.
            let imported = unsafe {
                device.import_external_timeline("t", Signaller::Local, handle_type, &handle)
            };
            let create = Call::Create(TIMELINE, HandleType::empty());
            assert_eq!(
                calls(),
                [
                    Call::AskAbout(TIMELINE, flag),
                    create,
                    Call::Import(flag, raw(&handle))
                ]
            );
            if refuses {
                expect_error(imported, ErrorKind::InvalidHandle, &["\"t\""])?;
            } else {
                imported?.signal(1)?;
            }
            assert!(handle_flags(raw(&handle)).is_some());
        }
        Ok(())
    });
}

#[test]
fn what_windows_has_no_handle_for_never_reaches_the_driver() {
    with_stand_ins(|device| {
        expect_error(
            device.create_binary_semaphore("b", SyncFd),
            ErrorKind::Unsupported,
            &["operating system"],
        )?;
        expect_error(
            device.create_binary_semaphore("b", D3d12Fence),
            ErrorKind::Unsupported,
            &["timeline"],
        )?;
        assert_eq!(calls(), []);
        Ok(())
    });
}

#[test]
fn memory_is_exported_once_and_imported_with_the_same_size_and_type() {
    with_stand_ins(|device| {
        record().refuses = false;
        let buffer = device.create_shared_buffer("frame", 1000, Storage::HostVisible)?;
        let (bytes, objects) = buffer.export()?.to_parts()?;
        let handle = SharedBufferHandle::from_parts(&bytes, objects)?;
        assert_eq!(buffer.export()?.label(), "frame");
        assert_eq!(calls(), [Call::AllocateExportable, Call::ExportMemory]);

        let memory = handle.external_memory().expect("it is the driver's memory");
        device.import_buffer(&handle)?;
        assert_eq!(
            calls(),
            [Call::ImportMemory(
                memory.size(),
                memory.memory_type_index()
            )]
        );
        record().refuses = true;
        expect_error(
            device.import_buffer(&handle),
            ErrorKind::InvalidHandle,
            &["frame"],
        )?;
        assert_eq!(handle_flags(raw(memory.handle())), Some(0));
        let failed = device.create_shared_buffer("frame", 1000, Storage::HostVisible);
        expect_error(failed, ErrorKind::OutOfMemory, &["exporting", "frame"]).map(drop)
    });
}
