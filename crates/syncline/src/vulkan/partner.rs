//! Sharing a `VkDevice` with a partner, wgpu, whose queue we may not submit to ourselves.
//!
//! The partner's queue becomes one more lane of the device, so the hardware waits between it and
//! ours. The partner borrows resources, and a shutdown frees nothing until it has given them back.

use std::any::Any;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ash::vk;
use syncline_core::{Driver, Fence, Lane, Part, Result, Ticket, Tracked};

use super::barrier::{Audience, Transitions};
use super::exit;
use super::gpu::{Estate, Gpu, Live};
use super::lane::fence_within;
use super::open::plan_queues;
pub use super::open::weight;
use super::recording::Semaphore;
pub use crate::resource::Edge;
use crate::resource::{Resource, Use};
use crate::{Access, Buffer, Device, Priority, QueueKind, Texture, ensure};

/// The family and index of the partner's `VkQueue`.
pub const QUEUE: (u32, u32) = (0, 0);

/// The partner's queue. Its [`Driver::fence_on`] is not asked.
pub trait Partner: Driver {
    /// The value of its timeline that means that `ticket` has completed, if one does.
    fn value_at(&self, ticket: Ticket) -> Option<u64>;

    /// Runs what `record` records, and waits for it.
    ///
    /// # Errors
    /// That of `record`, or why the queue refused the work.
    fn run_now(&self, record: &dyn Fn(vk::CommandBuffer) -> Result<()>) -> Result<()>;
}

pub(crate) struct PartnerLane {
    timeline: Arc<Semaphore>,
    queue: Arc<dyn Partner>,
}

/// The family, index and priority of each queue to make a device with, the partner's included.
pub fn queues(families: &[vk::QueueFamilyProperties]) -> Vec<(u32, u32, Priority)> {
    let planned = plan_queues(families).into_iter();
    planned
        .map(|queue| (queue.family, queue.index, queue.priority))
        .collect()
}

/// A device for a partner that shares no `VkDevice` with us. Like ours, it stops at exit.
///
/// # Errors
/// As for [`syncline_core::Device::new`].
pub fn lone_device(label: &str) -> Result<syncline_core::Device> {
    let slot = Arc::new(OnceLock::new());
    let filled = Arc::clone(&slot);
    crate::share::use_precise_timeouts();
    let device = syncline_core::Device::new(label, move || {
        filled.get().into_iter().for_each(exit::remove);
    })?;
    exit::add(slot.get_or_init(|| device.clone()));
    Ok(device)
}

/// Makes the partner's queue a lane of `device`.
///
/// # Errors
/// `OutOfMemory`, or why the device is closed.
///
/// # Safety
/// `queue` is [`QUEUE`] of this device and counts its work on `timeline`, which lives as long as
/// the `VkDevice`. It waits for and signals the fences of its parts.
pub unsafe fn add_lane(
    device: &Device,
    timeline: vk::Semaphore,
    queue: Arc<dyn Partner>,
) -> Result<Lane> {
    let gpu = device.gpu();
    let timeline = Arc::new(gpu.enter_open()?.own(timeline, |_, _| ()));
    gpu.partner.get_or_init(|| Arc::downgrade(&queue));
    Lane::new(&gpu.core, Arc::new(PartnerLane { timeline, queue }))
}

/// The semaphore of a fence that the scheduler gave the partner.
pub fn semaphore(fence: &Fence) -> Option<vk::Semaphore> {
    fence.semaphore.downcast_ref().map(Semaphore::get)
}

/// Keeps a fence's semaphore valid, even past a shutdown.
pub fn retain(fence: &Fence) -> impl Send + use<> {
    let semaphore = fence.semaphore.downcast_ref::<Semaphore>();
    (fence.clone(), semaphore.map(|it| it.gpu().estate()))
}

impl PartnerLane {
    pub(super) fn of(driver: &dyn Driver) -> Option<&Self> {
        (driver as &dyn Any).downcast_ref()
    }

    pub(super) fn gpu(&self) -> &Arc<Gpu> {
        self.timeline.gpu()
    }

    pub(super) fn fence(&self, ticket: Ticket) -> Option<Fence> {
        Some(Fence {
            semaphore: Arc::clone(&self.timeline) as _,
            value: self.queue.value_at(ticket)?,
        })
    }
}

impl Driver for PartnerLane {
    fn submit(&self, parts: &[Part]) -> Result<()> {
        self.queue.submit(parts)
    }

    fn completed(&self) -> Result<Ticket> {
        self.queue.completed()
    }

    fn wait(&self, ticket: Ticket, timeout: Duration) -> Result<()> {
        self.queue.wait(ticket, timeout)
    }

    fn drain(&self) {
        self.queue.drain();
    }

    fn fence_on(&self, other: &dyn Driver, ticket: Ticket) -> Option<Fence> {
        fence_within(self.gpu(), other, ticket)
    }

    fn max_segments(&self) -> usize {
        self.queue.max_segments()
    }

    fn close(&self) {
        self.queue.close();
    }
}

/// A command buffer that [`run_now`] is recording, outside any render pass.
pub(crate) struct Errand<'a> {
    pub(crate) live: &'a Live<'a>,
    pub(crate) commands: vk::CommandBuffer,
    pub(crate) family: u32,
    pub(crate) kind: QueueKind,
}

/// Runs commands that use `resource`, and waits for them: on a queue of ours, or with none, on the
/// partner's. A shutdown waits for every [`Live`], so the caller holds none.
pub(crate) fn run_now(
    device: &Device,
    resource: &Resource,
    record: impl Fn(&Errand<'_>) -> Result<()>,
) -> Result<()> {
    let gpu = device.gpu();
    let partner = gpu.partner.get().and_then(|partner| partner.upgrade());
    if let Some(partner) = partner.filter(|_| gpu.queues.is_empty()) {
        let _estate = gpu.estate()?;
        return partner.run_now(&|commands| {
            record(&Errand {
                live: &gpu.enter_open()?,
                commands,
                family: QUEUE.0,
                kind: QueueKind::Graphics,
            })
        });
    }
    let queue = device.create_queue("Syncline: preparing memory")?;
    let mut commands = queue.command_buffer(&resource.common().label)?;
    commands.encoder.record(&[], |to| {
        resource.keep_in(to.recording);
        record(&Errand {
            live: to.live,
            commands: to.commands,
            family: queue.lane.hardware.family,
            kind: queue.kind(),
        })
    })?;
    commands.commit().wait()
}

/// A resource that the partner uses. Its Vulkan object is valid until this is dropped.
pub struct Borrowed {
    resource: Resource,
    _estate: Arc<Estate>,
}

impl Borrowed {
    /// Borrows a buffer, and returns the usages that it was made with.
    ///
    /// # Errors
    /// `WrongDevice`, `InvalidArgument` if it may not be used any more, or why it cannot be zeroed.
    pub fn buffer(device: &Device, buffer: &Buffer) -> Result<(Self, vk::BufferUsageFlags)> {
        let borrowed = Self::new(device, Resource::Buffer(buffer.clone()))?;
        Ok((borrowed, buffer.0.usage))
    }

    /// Borrows a texture, which is in the `GENERAL` layout between its [edges](Self::record).
    ///
    /// # Errors
    /// As for [`buffer`](Self::buffer).
    pub fn texture(device: &Device, texture: &Texture) -> Result<(Self, vk::ImageUsageFlags)> {
        let borrowed = Self::new(device, Resource::Texture(texture.clone()))?;
        Ok((borrowed, texture.0.image.usage))
    }

    fn new(device: &Device, resource: Resource) -> Result<Self> {
        let gpu = device.gpu();
        resource.check(gpu)?;
        ensure!(
            resource.common().presented.is_none(),
            InvalidArgument,
            "{resource} is a drawable's, and cannot be lent"
        );
        let estate = gpu.estate()?;
        if !resource.first_use().is_done() {
            prepare(device, &resource)?;
        }
        Ok(Self {
            resource,
            _estate: estate,
        })
    }

    /// Checks that a pass may still use it.
    ///
    /// # Errors
    /// `InvalidArgument` if its memory has gone back to its heap.
    pub fn check(&self) -> Result<()> {
        self.resource.check(&self.resource.common().gpu)
    }

    /// The resource as the race checker knows it, if its device is checked.
    pub fn tracked(&self) -> Option<&Tracked> {
        self.resource.tracked()
    }

    /// Whether the partner's work on it must start with [`Edge::Enter`]. It always ends with
    /// [`Edge::Leave`].
    pub fn needs_entering(&self) -> bool {
        self.resource.needs_transitions()
    }

    /// Records one end of the partner's work on `all`, which are of one device.
    ///
    /// # Errors
    /// `Cancelled` after a shutdown.
    ///
    /// # Safety
    /// `commands` is being recorded for [`QUEUE`], outside a render pass, and does not outlive `all`.
    /// Each texture is in the `GENERAL` layout when it leaves.
    pub unsafe fn record(all: &[Arc<Self>], edge: Edge, commands: vk::CommandBuffer) -> Result<()> {
        let Some(first) = all.first() else {
            return Ok(());
        };
        let live = first.resource.common().gpu.enter()?;
        let mut transitions = Transitions::default();
        for borrowed in all.iter().filter(|borrowed| borrowed.needs_entering()) {
            let resource = &borrowed.resource;
            resource.add_transition(QUEUE.0, edge, &mut transitions);
        }
        let audience = match edge {
            Edge::Enter => Audience::Device,
            Edge::Leave => Audience::DeviceAndHost,
        };
        // SAFETY: the caller's promise.
        unsafe { transitions.record(&live, commands, audience) };
        Ok(())
    }
}

impl std::fmt::Debug for Borrowed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "borrowed {}", self.resource)
    }
}

/// Sees to a resource's first use, which the partner's submits know nothing of.
fn prepare(device: &Device, resource: &Resource) -> Result<()> {
    if !device.gpu().queues.is_empty() {
        // Another queue may be about to use it, and only a submit of ours can tell which is first.
        let queue = device.create_queue("Syncline: preparing memory")?;
        let mut commands = queue.command_buffer(&resource.common().label)?;
        commands.encoder.declare(&[Use {
            resource: resource.clone(),
            range: 0..0,
            access: Access::Read,
        }])?;
        return commands.commit().wait();
    }
    run_now(device, resource, |to| {
        let mut transitions = Transitions::default();
        // SAFETY: it is being recorded, and `run_now` returns only once it has run.
        unsafe {
            transitions.record(to.live, to.commands, Audience::Device);
            resource.prepare(to.live, to.commands, &mut transitions);
            transitions.record(to.live, to.commands, Audience::Device);
        }
        Ok(())
    })?;
    resource.first_use().set_done();
    Ok(())
}
