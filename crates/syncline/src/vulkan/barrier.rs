//! The barriers that Syncline inserts, and the tracking that leaves out those not needed.
//!
//! Every segment ends with a barrier that makes its writes visible to all later work on its lane
//! and to the host. So a segment needs none at its start, whatever ran before it. Inside a segment,
//! a command gets one only if it touches memory that an earlier one did, and either writes.

use std::ops::Range;

use ash::vk;
use smallvec::SmallVec;

use super::gpu::Live;
use crate::Access;

const ALL: vk::PipelineStageFlags = vk::PipelineStageFlags::ALL_COMMANDS;
pub(crate) const READ_WRITE: vk::AccessFlags = vk::AccessFlags::from_raw(
    vk::AccessFlags::MEMORY_READ.as_raw() | vk::AccessFlags::MEMORY_WRITE.as_raw(),
);

/// Who must see the writes before a barrier.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Audience {
    Device,
    DeviceAndHost,
}

/// Changes of layout or owner that go with a barrier.
#[derive(Default)]
pub(crate) struct Transitions {
    pub(crate) buffers: SmallVec<[vk::BufferMemoryBarrier<'static>; 1]>,
    pub(crate) images: SmallVec<[vk::ImageMemoryBarrier<'static>; 1]>,
}

impl Transitions {
    pub(crate) fn is_empty(&self) -> bool {
        self.buffers.is_empty() && self.images.is_empty()
    }

    /// Records a barrier that orders all before it against all after it.
    ///
    /// # Safety
    /// `commands` is being recorded, outside a render pass, and the transitions are valid.
    pub(crate) unsafe fn record(
        &self,
        live: &Live<'_>,
        commands: vk::CommandBuffer,
        audience: Audience,
    ) {
        let (stages, access) = match audience {
            Audience::Device => (ALL, READ_WRITE),
            Audience::DeviceAndHost => (
                ALL | vk::PipelineStageFlags::HOST,
                READ_WRITE | vk::AccessFlags::HOST_READ | vk::AccessFlags::HOST_WRITE,
            ),
        };
        let memory = vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(access);
        // SAFETY: the caller's promise. Every queue family supports these stages.
        unsafe {
            live.cmd_pipeline_barrier(
                commands,
                ALL,
                stages,
                vk::DependencyFlags::empty(),
                &[memory],
                &self.buffers,
                &self.images,
            )
        };
    }

    /// Records the barrier as the last thing in `commands`, and ends that.
    ///
    /// # Safety
    /// As for [`record`](Self::record).
    pub(crate) unsafe fn conclude(
        &self,
        live: &Live<'_>,
        commands: vk::CommandBuffer,
        audience: Audience,
    ) -> ash::prelude::VkResult<()> {
        // SAFETY: the caller's promise.
        unsafe {
            self.record(live, commands, audience);
            live.end_command_buffer(commands)
        }
    }
}

/// Names memory that several resources may share: a heap, or else one resource's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct MemoryId(u64);

impl MemoryId {
    pub(crate) fn new() -> Self {
        static NEXT: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        Self(NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed))
    }

    /// The same for each import of the memory with this random id. A collision only costs a barrier.
    pub(crate) fn shared(id: u128) -> Self {
        Self(id as u64 | 1 << 63)
    }
}

/// What one command does to one stretch of memory.
#[derive(Clone, Debug)]
pub(crate) struct Touch {
    pub(crate) memory: MemoryId,
    pub(crate) range: Range<u64>,
    pub(crate) access: Access,
}

pub(crate) fn overlap<T: Ord>(a: &Range<T>, b: &Range<T>) -> bool {
    a.start < b.end && b.start < a.end
}

impl Touch {
    pub(crate) fn conflicts_with(&self, other: &Self) -> bool {
        self.memory == other.memory
            && overlap(&self.range, &other.range)
            && (self.access.writes() || other.access.writes())
    }
}

/// Searching more than this many touches would cost more than a barrier does.
const MAX_TOUCHES: usize = 64;

/// What has been touched since the last barrier.
#[derive(Default)]
pub(crate) struct Hazards {
    touches: Vec<Touch>,
    /// Something ran that may have touched anything.
    unknown: bool,
}

impl Hazards {
    /// Notes a command, and says whether it needs a barrier first.
    pub(crate) fn admit(&mut self, command: impl Iterator<Item = Touch> + Clone) -> bool {
        let conflict = command
            .clone()
            .any(|new| self.touches.iter().any(|old| old.conflicts_with(&new)));
        let needs_barrier = conflict || self.unknown || self.touches.len() > MAX_TOUCHES;
        if needs_barrier {
            self.clear();
        }
        self.touches.extend(command);
        needs_barrier
    }

    /// Notes commands that we cannot see into.
    pub(crate) fn admit_unknown(&mut self) {
        self.unknown = true;
    }

    /// There has been a barrier.
    pub(crate) fn clear(&mut self) {
        self.touches.clear();
        self.unknown = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_overlap_with_a_write_needs_a_barrier() {
        let (a, b) = (MemoryId::new(), MemoryId::new());
        let mut hazards = Hazards::default();
        let mut admit = |memory, range, access| {
            hazards.admit(std::iter::once(Touch {
                memory,
                range,
                access,
            }))
        };
        assert!(!admit(a, 0..8, Access::Write));
        assert!(!admit(a, 8..16, Access::Write));
        assert!(!admit(b, 0..8, Access::Write));
        assert!(admit(a, 4..8, Access::Read));
        assert!(!admit(a, 0..16, Access::Read));
        assert!(admit(a, 12..16, Access::Write));
    }
}
