//! The workloads on vulkano: its checked command buffers, and its quickest way to submit them,
//! which is the queue's own `submit` with a timeline semaphore rather than a chain of futures.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::{Context, Result};
use vulkano::buffer::{Buffer, BufferCreateInfo, BufferUsage, Subbuffer};
use vulkano::command_buffer::allocator::StandardCommandBufferAllocator;
use vulkano::command_buffer::{
    AutoCommandBufferBuilder, CommandBufferSubmitInfo, CommandBufferUsage, SemaphoreSubmitInfo,
    SubmitInfo,
};
use vulkano::device::{Device, DeviceCreateInfo, DeviceFeatures, Queue, QueueCreateInfo};
use vulkano::instance::Instance;
use vulkano::memory::allocator::{AllocationCreateInfo, MemoryTypeFilter, StandardMemoryAllocator};
use vulkano::sync::semaphore::{Semaphore, SemaphoreCreateInfo, SemaphoreType, SemaphoreWaitInfo};

use super::{IN_FLIGHT, LINKS, PATIENCE, device_name, expect};
use crate::race::{Sample, time};

struct Filler {
    /// The last fills, kept until they have been waited for.
    in_flight: VecDeque<SubmitInfo>,
    queue: Arc<Queue>,
    allocator: Arc<StandardCommandBufferAllocator>,
    word: Subbuffer<[u32]>,
    done: Arc<Semaphore>,
    fills: u64,
}

impl Filler {
    fn open() -> Result<Self> {
        let name = device_name()?;
        let physical = Instance::new(vulkano::VulkanLibrary::new()?, Default::default())?
            .enumerate_physical_devices()?
            .find(|physical| physical.properties().device_name == name)
            .context("vulkano does not find the device")?;
        let info = DeviceCreateInfo {
            queue_create_infos: vec![QueueCreateInfo::default()],
            enabled_features: DeviceFeatures {
                timeline_semaphore: true,
                ..DeviceFeatures::empty()
            },
            ..Default::default()
        };
        let (device, mut queues) = Device::new(physical, info)?;
        let word = Buffer::new_slice(
            Arc::new(StandardMemoryAllocator::new_default(device.clone())),
            BufferCreateInfo {
                usage: BufferUsage::TRANSFER_DST,
                ..Default::default()
            },
            AllocationCreateInfo {
                memory_type_filter: MemoryTypeFilter::HOST_RANDOM_ACCESS,
                ..Default::default()
            },
            1,
        )?;
        let timeline = SemaphoreCreateInfo {
            semaphore_type: SemaphoreType::Timeline,
            ..Default::default()
        };
        let allocator = StandardCommandBufferAllocator::new(device.clone(), Default::default());
        Ok(Self {
            in_flight: VecDeque::new(),
            queue: queues.next().context("vulkano has no queue")?,
            allocator: Arc::new(allocator),
            word,
            done: Arc::new(Semaphore::new(device, timeline)?),
            fills: 0,
        })
    }

    /// Submits a fill behind the last one, if that may be unfinished.
    fn submit(&mut self) -> Result<()> {
        self.fills += 1;
        let mut commands = AutoCommandBufferBuilder::primary(
            self.allocator.clone(),
            self.queue.queue_family_index(),
            CommandBufferUsage::OneTimeSubmit,
        )?;
        commands.fill_buffer(self.word.clone(), self.fills as u32)?;
        let point = |value| SemaphoreSubmitInfo {
            value,
            ..SemaphoreSubmitInfo::new(self.done.clone())
        };
        let wait = (!self.in_flight.is_empty()).then(|| point(self.fills - 1));
        let info = [SubmitInfo {
            wait_semaphores: wait.into_iter().collect(),
            command_buffers: vec![CommandBufferSubmitInfo::new(commands.build()?)],
            signal_semaphores: vec![point(self.fills)],
            ..Default::default()
        }];
        // SAFETY: the values rise, and `in_flight` keeps all that it uses.
        (self.queue).with(|mut queue| unsafe { queue.submit(&info, None) })?;
        self.in_flight.extend(info);
        Ok(())
    }

    /// Waits until no more than `left` fills are unfinished.
    fn wait(&mut self, left: u64) -> Result<()> {
        let info = SemaphoreWaitInfo {
            value: self.fills.saturating_sub(left),
            ..Default::default()
        };
        self.done.wait(info, Some(PATIENCE))?;
        let finished = self.in_flight.len().saturating_sub(left as usize);
        self.in_flight.drain(..finished);
        Ok(())
    }
}

/// `links` fills, and a wait for the last.
fn fills(links: u32) -> Result<impl Sample> {
    let mut filler = Filler::open()?;
    Ok(move || {
        let time = time(|| {
            for _ in 0..links {
                if filler.in_flight.len() as u64 == IN_FLIGHT {
                    filler.wait(IN_FLIGHT - 1)?;
                }
                filler.submit()?;
            }
            filler.wait(0)
        })?;
        expect(filler.word.read()?[0], filler.fills).map(|()| time)
    })
}

pub(crate) fn round_trip() -> Result<impl Sample> {
    fills(1)
}

pub(crate) fn chain() -> Result<impl Sample> {
    fills(LINKS)
}
