//! Making and destroying the driver's objects, and how they come to refer to each other.

use std::ffi::c_void;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use crate::device::Device;
use crate::ffi::{array, export, status};
use crate::objects::{Objects, Slot};

type Allocator<'a> = *const vk::AllocationCallbacks<'a>;

/// Forgets objects, and says whether the driver may now free them.
pub(super) fn forget(device: &Device, command: &'static str, all: &[impl Handle + Copy]) -> bool {
    let mut state = device.gpu.lock();
    state.count(command);
    state
        .check(command, |state| {
            all.iter().try_for_each(|&it| state.objects.remove(it))
        })
        .is_ok()
}

/// Defines the two hooks of each kind of object, and exports them with the hooks listed first.
/// `adapt` changes the creation info for the driver, and `uses` names a field that it refers to.
macro_rules! lifetimes {
    ([$($other:ident),* $(,)?] $(
        $handle:ident, $info:ident: $table:ident,
        $create:ident $next_create:ident, $destroy:ident $next_destroy:ident
        $(, adapt $adapt:expr)? $(, uses $used:ident)?;
    )*) => {
        export!($($other,)* $($create, $destroy),*);
        $(
            unsafe extern "system" fn $create(
                handle: vk::Device,
                info: &vk::$info,
                allocator: Allocator,
                out: &mut vk::$handle,
            ) -> vk::Result {
                let device = Device::of(handle);
                status(|| {
                    device.gpu.lock().attempt(stringify!($create))?;
                    $(let info = &$adapt(*info);)?
                    // SAFETY: the caller's arguments.
                    unsafe { (device.$table.$next_create)(handle, info, allocator, out) }.result()?;
                    let objects = &mut device.gpu.lock().objects;
                    objects.add(*out);
                    $(objects.link(*out, Slot::Own(0), info.$used.as_raw());)?
                    Ok(())
                })
            }

            unsafe extern "system" fn $destroy(
                handle: vk::Device,
                object: vk::$handle,
                allocator: Allocator,
            ) {
                let device = Device::of(handle);
                if forget(&device, stringify!($destroy), &[object]) {
                    // SAFETY: the caller's arguments.
                    unsafe { (device.$table.$next_destroy)(handle, object, allocator) }
                }
            }
        )*
    };
}

/// Sharing between families means nothing to a driver that has one.
macro_rules! exclusive {
    ($info:ident, $mode:ident) => {
        |info| vk::$info {
            $mode: vk::SharingMode::EXCLUSIVE,
            queue_family_index_count: 0,
            ..info
        }
    };
}

lifetimes! {
    [
        vkAllocateDescriptorSets, vkBindBufferMemory, vkBindBufferMemory2, vkBindImageMemory,
        vkBindImageMemory2, vkCreateComputePipelines, vkCreateGraphicsPipelines, vkDestroyPipeline,
        vkFreeDescriptorSets, vkGetQueryPoolResults, vkMapMemory, vkResetDescriptorPool,
        vkUpdateDescriptorSets,
    ]
    DeviceMemory, MemoryAllocateInfo: v1_0,
        vkAllocateMemory allocate_memory, vkFreeMemory free_memory;
    Buffer, BufferCreateInfo: v1_0,
        vkCreateBuffer create_buffer, vkDestroyBuffer destroy_buffer,
        adapt exclusive!(BufferCreateInfo, sharing_mode);
    BufferView, BufferViewCreateInfo: v1_0,
        vkCreateBufferView create_buffer_view, vkDestroyBufferView destroy_buffer_view, uses buffer;
    Image, ImageCreateInfo: v1_0,
        vkCreateImage create_image, vkDestroyImage destroy_image,
        adapt exclusive!(ImageCreateInfo, sharing_mode);
    ImageView, ImageViewCreateInfo: v1_0,
        vkCreateImageView create_image_view, vkDestroyImageView destroy_image_view, uses image;
    Sampler, SamplerCreateInfo: v1_0,
        vkCreateSampler create_sampler, vkDestroySampler destroy_sampler;
    ShaderModule, ShaderModuleCreateInfo: v1_0,
        vkCreateShaderModule create_shader_module, vkDestroyShaderModule destroy_shader_module;
    PipelineCache, PipelineCacheCreateInfo: v1_0,
        vkCreatePipelineCache create_pipeline_cache, vkDestroyPipelineCache destroy_pipeline_cache;
    PipelineLayout, PipelineLayoutCreateInfo: v1_0,
        vkCreatePipelineLayout create_pipeline_layout,
        vkDestroyPipelineLayout destroy_pipeline_layout;
    DescriptorSetLayout, DescriptorSetLayoutCreateInfo: v1_0,
        vkCreateDescriptorSetLayout create_descriptor_set_layout,
        vkDestroyDescriptorSetLayout destroy_descriptor_set_layout;
    DescriptorPool, DescriptorPoolCreateInfo: v1_0,
        vkCreateDescriptorPool create_descriptor_pool,
        vkDestroyDescriptorPool destroy_descriptor_pool;
    CommandPool, CommandPoolCreateInfo: v1_0,
        vkCreateCommandPool create_command_pool, vkDestroyCommandPool destroy_command_pool,
        adapt |info| vk::CommandPoolCreateInfo { queue_family_index: 0, ..info };
    QueryPool, QueryPoolCreateInfo: v1_0,
        vkCreateQueryPool create_query_pool, vkDestroyQueryPool destroy_query_pool;
    Event, EventCreateInfo: v1_0,
        vkCreateEvent create_event, vkDestroyEvent destroy_event;
    Framebuffer, FramebufferCreateInfo: v1_0,
        vkCreateFramebuffer create_framebuffer, vkDestroyFramebuffer destroy_framebuffer;
    SwapchainKHR, SwapchainCreateInfoKHR: swapchain,
        vkCreateSwapchainKHR create_swapchain_khr, vkDestroySwapchainKHR destroy_swapchain_khr,
        adapt exclusive!(SwapchainCreateInfoKHR, image_sharing_mode);
}

/// Makes several objects with `create`, and leaves null handles if it fails.
///
/// # Safety
/// `out` has room for `count` handles, which `create` fills when it succeeds.
pub(super) unsafe fn create_many<H: Handle + Copy>(
    device: &Device,
    command: &'static str,
    (out, count): (*mut H, u32),
    create: impl FnOnce() -> vk::Result,
    add: impl Fn(&mut Objects, H),
) -> vk::Result {
    // SAFETY: by the contract above. A null handle is all zeros.
    unsafe { out.write_bytes(0, count as usize) };
    let attempt = device.gpu.lock().attempt(command);
    let result = attempt.err().unwrap_or_else(create);
    let objects = &mut device.gpu.lock().objects;
    // SAFETY: by the contract above.
    let made = unsafe { array(out, count) }
        .iter()
        .filter(|it| !it.is_null());
    made.for_each(|&handle| add(objects, handle));
    result
}

macro_rules! pipelines {
    ($($name:ident $next:ident $info:ident),*) => {$(
        unsafe extern "system" fn $name(
            handle: vk::Device,
            cache: vk::PipelineCache,
            count: u32,
            infos: *const vk::$info,
            allocator: Allocator,
            out: *mut vk::Pipeline,
        ) -> vk::Result {
            let device = Device::of(handle);
            // SAFETY: the caller's arguments.
            unsafe {
                let create = || (device.v1_0.$next)(handle, cache, count, infos, allocator, out);
                create_many(&device, stringify!($name), (out, count), create, |all, it| _ = all.add(it))
            }
        }
    )*};
}

pipelines!(
    vkCreateComputePipelines create_compute_pipelines ComputePipelineCreateInfo,
    vkCreateGraphicsPipelines create_graphics_pipelines GraphicsPipelineCreateInfo
);

unsafe extern "system" fn vkDestroyPipeline(
    handle: vk::Device,
    pipeline: vk::Pipeline,
    allocator: Allocator,
) {
    let device = Device::of(handle);
    if forget(&device, "vkDestroyPipeline", &[pipeline]) {
        // SAFETY: the caller's arguments.
        unsafe { (device.v1_0.destroy_pipeline)(handle, pipeline, allocator) }
    }
}

fn bind<H: Handle>(
    device: &Device,
    command: &'static str,
    pairs: impl IntoIterator<Item = (H, vk::DeviceMemory)>,
) -> VkResult<()> {
    let mut state = device.gpu.lock();
    state.attempt(command)?;
    for (resource, memory) in pairs {
        state.objects.link(resource, Slot::Own(0), memory.as_raw());
    }
    Ok(())
}

macro_rules! binds {
    ($($field:ident: $handle:ident, $one:ident $next_one:ident,
        $many:ident $next_many:ident $info:ident;)*) => {$(
        unsafe extern "system" fn $one(
            handle: vk::Device,
            resource: vk::$handle,
            memory: vk::DeviceMemory,
            offset: u64,
        ) -> vk::Result {
            let device = Device::of(handle);
            // SAFETY: the caller's arguments.
            let next = || unsafe { (device.v1_0.$next_one)(handle, resource, memory, offset) };
            bind(&device, stringify!($one), [(resource, memory)]).err().unwrap_or_else(next)
        }

        unsafe extern "system" fn $many(
            handle: vk::Device,
            count: u32,
            infos: *const vk::$info,
        ) -> vk::Result {
            let device = Device::of(handle);
            // SAFETY: the caller's array.
            let pairs = unsafe { array(infos, count) }.iter().map(|it| (it.$field, it.memory));
            // SAFETY: the caller's arguments.
            let next = || unsafe { (device.v1_1.$next_many)(handle, count, infos) };
            bind(&device, stringify!($many), pairs).err().unwrap_or_else(next)
        }
    )*};
}

binds! {
    buffer: Buffer, vkBindBufferMemory bind_buffer_memory,
        vkBindBufferMemory2 bind_buffer_memory2 BindBufferMemoryInfo;
    image: Image, vkBindImageMemory bind_image_memory,
        vkBindImageMemory2 bind_image_memory2 BindImageMemoryInfo;
}

unsafe extern "system" fn vkMapMemory(
    handle: vk::Device,
    memory: vk::DeviceMemory,
    offset: u64,
    size: u64,
    flags: vk::MemoryMapFlags,
    out: *mut *mut c_void,
) -> vk::Result {
    let device = Device::of(handle);
    let attempt = device.gpu.lock().attempt("vkMapMemory");
    // SAFETY: the caller's arguments.
    let next = || unsafe { (device.v1_0.map_memory)(handle, memory, offset, size, flags, out) };
    attempt.err().unwrap_or_else(next)
}

unsafe extern "system" fn vkAllocateDescriptorSets(
    handle: vk::Device,
    info: &vk::DescriptorSetAllocateInfo,
    out: *mut vk::DescriptorSet,
) -> vk::Result {
    let device = Device::of(handle);
    let add = |objects: &mut Objects, set| objects.add_to_pool(set, info.descriptor_pool);
    let room = (out, info.descriptor_set_count);
    // SAFETY: the caller's arguments.
    unsafe {
        let create = || (device.v1_0.allocate_descriptor_sets)(handle, info, out);
        create_many(&device, "vkAllocateDescriptorSets", room, create, add)
    }
}

unsafe extern "system" fn vkFreeDescriptorSets(
    handle: vk::Device,
    pool: vk::DescriptorPool,
    count: u32,
    sets: *const vk::DescriptorSet,
) -> vk::Result {
    let device = Device::of(handle);
    // SAFETY: the caller's arguments.
    unsafe {
        if !forget(&device, "vkFreeDescriptorSets", array(sets, count)) {
            return vk::Result::ERROR_VALIDATION_FAILED_EXT;
        }
        (device.v1_0.free_descriptor_sets)(handle, pool, count, sets)
    }
}

unsafe extern "system" fn vkResetDescriptorPool(
    handle: vk::Device,
    pool: vk::DescriptorPool,
    flags: vk::DescriptorPoolResetFlags,
) -> vk::Result {
    let device = Device::of(handle);
    let mut state = device.gpu.lock();
    state.count("vkResetDescriptorPool");
    let emptied = state.check("vkResetDescriptorPool", |state| {
        state.objects.empty_pool(pool)
    });
    // SAFETY: the caller's arguments.
    let next = || unsafe { (device.v1_0.reset_descriptor_pool)(handle, pool, flags) };
    emptied.err().unwrap_or_else(next)
}

/// The buffer, view or sampler in each element of a descriptor write.
///
/// # Safety
/// `write` is valid.
pub(super) unsafe fn described(write: &vk::WriteDescriptorSet) -> Vec<u64> {
    use vk::DescriptorType as Type;
    let count = write.descriptor_count;
    // SAFETY: the descriptor type says which array is valid.
    unsafe {
        let images = || array(write.p_image_info, count).iter();
        match write.descriptor_type {
            Type::SAMPLER => images().map(|it| it.sampler.as_raw()).collect(),
            Type::COMBINED_IMAGE_SAMPLER
            | Type::SAMPLED_IMAGE
            | Type::STORAGE_IMAGE
            | Type::INPUT_ATTACHMENT => images().map(|it| it.image_view.as_raw()).collect(),
            Type::UNIFORM_BUFFER
            | Type::STORAGE_BUFFER
            | Type::UNIFORM_BUFFER_DYNAMIC
            | Type::STORAGE_BUFFER_DYNAMIC => array(write.p_buffer_info, count)
                .iter()
                .map(|it| it.buffer.as_raw())
                .collect(),
            _ => Vec::new(),
        }
    }
}

unsafe extern "system" fn vkUpdateDescriptorSets(
    handle: vk::Device,
    count: u32,
    writes: *const vk::WriteDescriptorSet,
    copy_count: u32,
    copies: *const vk::CopyDescriptorSet,
) {
    let device = Device::of(handle);
    let mut state = device.gpu.lock();
    state.count("vkUpdateDescriptorSets");
    // SAFETY: the caller's array.
    for write in unsafe { array(writes, count) } {
        // SAFETY: the caller's write.
        for (element, used) in (write.dst_array_element..).zip(unsafe { described(write) }) {
            let slot = Slot::Descriptor {
                binding: write.dst_binding,
                element,
            };
            state.objects.link(write.dst_set, slot, used);
        }
    }
    // SAFETY: the caller's arguments.
    unsafe { (device.v1_0.update_descriptor_sets)(handle, count, writes, copy_count, copies) }
}

unsafe extern "system" fn vkGetQueryPoolResults(
    handle: vk::Device,
    pool: vk::QueryPool,
    first: u32,
    count: u32,
    size: usize,
    out: *mut c_void,
    stride: u64,
    flags: vk::QueryResultFlags,
) -> vk::Result {
    let device = Device::of(handle);
    let next = device.v1_0.get_query_pool_results;
    status(|| {
        let mut state = device.gpu.lock();
        state.count("vkGetQueryPoolResults");
        state
            .lost
            .map_or(Ok(()), |_| Err(vk::Result::ERROR_DEVICE_LOST))?;
        drop(state);
        // Lavapipe waits for its queue in this call.
        let _queue = device.real_queue();
        // SAFETY: the caller's arguments.
        unsafe { next(handle, pool, first, count, size, out, stride, flags) }.result()
    })
}
