//! The test layer itself, driven with plain ash.

mod behaviour;
mod checks;

use std::os::fd::{FromRawFd, IntoRawFd, OwnedFd};

use anyhow::Context;
use ash::prelude::VkResult;
use ash::vk::{self, ExternalSemaphoreHandleTypeFlags as HandleType};
use syncline_test_layer::{Probe, QueueId};
use syncline_tests::{PATIENCE, Result};

const GRAPHICS: QueueId = QueueId {
    family: 0,
    index: 0,
};
const COMPUTE: QueueId = QueueId {
    family: 1,
    index: 0,
};

type Point = (vk::Semaphore, u64);

/// A fill of a buffer's one word, and all that it needs.
struct Fill {
    memory: vk::DeviceMemory,
    buffer: vk::Buffer,
    pool: vk::CommandPool,
    commands: vk::CommandBuffer,
}

/// A device with one queue of each family.
///
/// The methods are safe to call wrongly only because the layer stops what it reports.
struct Plain {
    _entry: ash::Entry,
    instance: ash::Instance,
    physical: vk::PhysicalDevice,
    device: ash::Device,
    fds: ash::khr::external_semaphore_fd::Device,
    probe: Probe,
}

impl Plain {
    fn open() -> Result<Self> {
        let probe = crate::next_probe()?;
        let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_2);
        let queues = [0, 1, 2].map(|family| {
            vk::DeviceQueueCreateInfo::default()
                .queue_family_index(family)
                .queue_priorities(&[1.0])
        });
        let extensions = [vk::KHR_EXTERNAL_SEMAPHORE_FD_NAME.as_ptr()];
        let mut features = vk::PhysicalDeviceVulkan12Features::default().timeline_semaphore(true);
        let info = vk::DeviceCreateInfo::default()
            .queue_create_infos(&queues)
            .enabled_extension_names(&extensions)
            .push_next(&mut features);
        // SAFETY: each call gets live parents and complete structures.
        unsafe {
            let entry = ash::Entry::load()?;
            let instance_info = vk::InstanceCreateInfo::default().application_info(&application);
            let instance = entry.create_instance(&instance_info, None)?;
            let physical = (instance.enumerate_physical_devices()?.into_iter())
                .find(|&it| {
                    instance
                        .get_physical_device_queue_family_properties(it)
                        .len()
                        == 3
                })
                .context("no device has three families")?;
            let device = instance.create_device(physical, &info, None)?;
            let fds = ash::khr::external_semaphore_fd::Device::new(&instance, &device);
            Ok(Self {
                _entry: entry,
                instance,
                physical,
                device,
                fds,
                probe,
            })
        }
    }

    /// Destroys `semaphores` and then the device.
    fn close(self, semaphores: &[vk::Semaphore]) -> Probe {
        // SAFETY: the device is idle or lost, and nothing uses it afterwards.
        unsafe {
            _ = self.device.device_wait_idle();
            semaphores
                .iter()
                .for_each(|&it| self.device.destroy_semaphore(it, None));
            self.device.destroy_device(None);
            self.instance.destroy_instance(None);
        }
        self.probe
    }

    fn semaphore(&self, kind: vk::SemaphoreType, export: HandleType) -> VkResult<vk::Semaphore> {
        let mut kind = vk::SemaphoreTypeCreateInfo::default().semaphore_type(kind);
        let mut export = vk::ExportSemaphoreCreateInfo::default().handle_types(export);
        let info = vk::SemaphoreCreateInfo::default()
            .push_next(&mut kind)
            .push_next(&mut export);
        // SAFETY: the structure is complete.
        unsafe { self.device.create_semaphore(&info, None) }
    }

    fn timeline(&self) -> VkResult<vk::Semaphore> {
        self.semaphore(vk::SemaphoreType::TIMELINE, HandleType::OPAQUE_FD)
    }

    fn binary(&self) -> VkResult<vk::Semaphore> {
        self.semaphore(
            vk::SemaphoreType::BINARY,
            HandleType::OPAQUE_FD | HandleType::SYNC_FD,
        )
    }

    fn export(&self, semaphore: vk::Semaphore, kind: HandleType) -> VkResult<OwnedFd> {
        let info = vk::SemaphoreGetFdInfoKHR::default()
            .semaphore(semaphore)
            .handle_type(kind);
        // SAFETY: an export makes a new fd, and the layer never gives -1 for its own signals.
        unsafe {
            self.fds
                .get_semaphore_fd(&info)
                .map(|fd| OwnedFd::from_raw_fd(fd))
        }
    }

    fn import(&self, semaphore: vk::Semaphore, kind: HandleType, fd: OwnedFd) -> VkResult<()> {
        let mut info = vk::ImportSemaphoreFdInfoKHR::default()
            .semaphore(semaphore)
            .handle_type(kind)
            .fd(fd.into_raw_fd());
        if kind == HandleType::SYNC_FD {
            info.flags = vk::SemaphoreImportFlags::TEMPORARY;
        }
        // SAFETY: the fd is ours, and still is if the import fails.
        unsafe {
            self.fds
                .import_semaphore_fd(&info)
                .inspect_err(|_| drop(OwnedFd::from_raw_fd(info.fd)))
        }
    }

    fn queue(&self, id: QueueId) -> vk::Queue {
        // SAFETY: the device has the first queue of each family.
        unsafe { self.device.get_device_queue(id.family, id.index) }
    }

    fn submit(
        &self,
        queue: QueueId,
        waits: &[Point],
        commands: &[vk::CommandBuffer],
        signals: &[Point],
    ) -> VkResult<()> {
        let (waits, wait_values): (Vec<_>, Vec<_>) = waits.iter().copied().unzip();
        let (signals, signal_values): (Vec<_>, Vec<_>) = signals.iter().copied().unzip();
        let stages = vec![vk::PipelineStageFlags::ALL_COMMANDS; waits.len()];
        let mut values = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(&wait_values)
            .signal_semaphore_values(&signal_values);
        let info = vk::SubmitInfo::default()
            .wait_semaphores(&waits)
            .wait_dst_stage_mask(&stages)
            .command_buffers(commands)
            .signal_semaphores(&signals)
            .push_next(&mut values);
        // SAFETY: the arrays agree in length.
        unsafe {
            self.device
                .queue_submit(self.queue(queue), &[info], vk::Fence::null())
        }
    }

    fn signal(&self, (semaphore, value): Point) -> VkResult<()> {
        let info = vk::SemaphoreSignalInfo::default()
            .semaphore(semaphore)
            .value(value);
        // SAFETY: the semaphore is a timeline.
        unsafe { self.device.signal_semaphore(&info) }
    }

    fn wait(&self, (semaphore, value): Point) -> VkResult<()> {
        let (semaphores, values) = ([semaphore], [value]);
        let info = vk::SemaphoreWaitInfo::default()
            .semaphores(&semaphores)
            .values(&values);
        // SAFETY: the semaphore is a timeline.
        unsafe {
            self.device
                .wait_semaphores(&info, PATIENCE.as_nanos() as u64)
        }
    }

    fn value(&self, semaphore: vk::Semaphore) -> VkResult<u64> {
        // SAFETY: the semaphore is a timeline.
        unsafe { self.device.get_semaphore_counter_value(semaphore) }
    }

    /// Records, for the graphics family, a fill of a zeroed buffer with `word`.
    fn fill(&self, word: u32) -> VkResult<Fill> {
        let device = &self.device;
        let info = vk::BufferCreateInfo::default()
            .size(4)
            .usage(vk::BufferUsageFlags::TRANSFER_DST);
        // SAFETY: lavapipe's one memory type is host-coherent, and suits every buffer.
        unsafe {
            let buffer = device.create_buffer(&info, None)?;
            let size = device.get_buffer_memory_requirements(buffer).size;
            let memory = vk::MemoryAllocateInfo::default().allocation_size(size);
            let memory = device.allocate_memory(&memory, None)?;
            device.bind_buffer_memory(buffer, memory, 0)?;
            let pool = device.create_command_pool(&Default::default(), None)?;
            let one = vk::CommandBufferAllocateInfo::default().command_pool(pool);
            let commands = device.allocate_command_buffers(&one.command_buffer_count(1))?[0];
            device.begin_command_buffer(commands, &Default::default())?;
            device.cmd_fill_buffer(commands, buffer, 0, 4, word);
            device.end_command_buffer(commands)?;
            let fill = Fill {
                memory,
                buffer,
                pool,
                commands,
            };
            self.take_word(&fill)?;
            Ok(fill)
        }
    }

    /// Reads the buffer, and zeroes it.
    fn take_word(&self, fill: &Fill) -> VkResult<u32> {
        // SAFETY: the memory holds a word, which no running work uses.
        unsafe {
            let word = self
                .device
                .map_memory(fill.memory, 0, 4, Default::default())?;
            let word = word.cast::<u32>().replace(0);
            self.device.unmap_memory(fill.memory);
            Ok(word)
        }
    }

    fn free(&self, fill: &Fill) {
        // SAFETY: the objects are this device's.
        unsafe {
            self.device.destroy_command_pool(fill.pool, None);
            self.device.destroy_buffer(fill.buffer, None);
            self.device.free_memory(fill.memory, None);
        }
    }
}
