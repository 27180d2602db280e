//! Device memory from gpu-allocator, and the CPU's access to it.

use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use ash::vk;
use gpu_allocator::vulkan::{
    AllocationCreateDesc, AllocationScheme, Allocator, AllocatorCreateDesc,
};
use gpu_allocator::{AllocationError, AllocationSizes, MemoryLocation};
use syncline_core::{Error, ErrorKind, Result, error_from};

use super::gpu::{Live, Owned};
use crate::{Storage, lock};

const MIB: u64 = 1 << 20;

/// Whether memory is for buffers or for images, which may not share a page on some hardware.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tiling {
    Linear,
    Optimal,
}

/// A stretch of device memory.
#[derive(Clone, Copy)]
pub(crate) struct Block {
    pub(crate) memory: vk::DeviceMemory,
    pub(crate) offset: u64,
    pub(crate) mapping: Option<Mapping>,
}

pub(crate) fn allocate(
    live: &Live<'_>,
    label: &str,
    requirements: vk::MemoryRequirements,
    storage: Storage,
    tiling: Tiling,
) -> Result<Owned<Block>> {
    let fail = |cause| allocation_failure(cause, label, requirements.size);
    let mut slot = lock(&live.gpu.allocator);
    let allocator = match &mut *slot {
        Some(allocator) => allocator,
        None => slot.insert(new_allocator(live).map_err(fail)?),
    };
    let location = match storage {
        // Cached where that exists, since the CPU reads it too. It is always coherent.
        Storage::HostVisible => MemoryLocation::GpuToCpu,
        Storage::DeviceLocal => MemoryLocation::GpuOnly,
    };
    let request = AllocationCreateDesc {
        name: label,
        requirements,
        location,
        linear: tiling == Tiling::Linear,
        allocation_scheme: AllocationScheme::GpuAllocatorManaged,
    };
    let allocation = allocator.allocate(&request).map_err(fail)?;
    drop(slot);

    let mapping = allocation
        .mapped_ptr()
        .filter(|_| storage == Storage::HostVisible);
    let block = Block {
        // SAFETY: it is only bound to, and only while the allocation lives.
        memory: unsafe { allocation.memory() },
        offset: allocation.offset(),
        // SAFETY: the allocation is mapped, is as long as was asked, and is aligned for a buffer.
        mapping: mapping.map(|start| unsafe { Mapping::new(start.cast(), requirements.size) }),
    };
    Ok(live.own(block, move |live, _| {
        if let Some(Err(cause)) = lock(&live.gpu.allocator)
            .as_mut()
            .map(|allocator| allocator.free(allocation))
        {
            let message = format!("device memory was not freed: {cause}");
            syncline_core::log_later(log::Level::Error, message);
        }
    }))
}

fn new_allocator(live: &Live<'_>) -> Result<Allocator, AllocationError> {
    Allocator::new(&AllocatorCreateDesc {
        instance: live.gpu.instance.raw.clone(),
        device: ash::Device::clone(live),
        physical_device: live.gpu.physical,
        debug_settings: gpu_allocator::AllocatorDebugSettings::default(),
        buffer_device_address: false,
        // Blocks start small and grow, since many users make only a few buffers through us.
        allocation_sizes: AllocationSizes::new(4 * MIB, 4 * MIB)
            .with_max_device_memblock_size(256 * MIB)
            .with_max_host_memblock_size(64 * MIB),
    })
}

fn allocation_failure(cause: AllocationError, label: &str, size: u64) -> Error {
    let kind = match cause {
        AllocationError::NoCompatibleMemoryTypeFound => ErrorKind::Unsupported,
        _ => ErrorKind::OutOfMemory,
    };
    error_from(
        kind,
        format!("cannot allocate {size} bytes for {label:?}: {cause}"),
        cause.to_string(),
    )
}

/// Coherent mapped memory. The CPU touches it only as atomic 32-bit words, so a race with the GPU
/// or another thread gives unspecified bytes and nothing worse.
#[derive(Clone, Copy)]
pub(crate) struct Mapping {
    start: NonNull<AtomicU32>,
    words: usize,
}

// SAFETY: it is a shared slice of atomics, less the lifetime, which `words` asks for.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// # Safety
    /// `start` is aligned to 4, and the `size` bytes from it are mapped.
    pub(crate) unsafe fn new(start: NonNull<u8>, size: u64) -> Self {
        Self {
            start: start.cast(),
            words: (size / 4) as usize,
        }
    }

    /// # Safety
    /// The memory stays mapped for `'a`.
    pub(crate) unsafe fn words<'a>(self) -> Words<'a> {
        // SAFETY: the promises of both callers. Any bits are a valid `AtomicU32`.
        Words(unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.words) })
    }
}

pub(crate) struct Words<'a>(&'a [AtomicU32]);

/// Splits `length` bytes at `offset` into the parts before, of and after whole words.
fn split(offset: usize, length: usize) -> [Range<usize>; 3] {
    let head = (offset.wrapping_neg() % 4).min(length);
    let tail = length - (length - head) % 4;
    [0..head, head..tail, tail..length]
}

impl Words<'_> {
    pub(crate) fn zero(&self) {
        self.0.iter().for_each(|word| word.store(0, Relaxed));
    }

    pub(crate) fn read(&self, offset: usize, bytes: &mut [u8]) {
        let [head, body, tail] = split(offset, bytes.len());
        let words = &self.0[(offset + body.start) / 4..];
        for (chunk, word) in bytes[body].chunks_exact_mut(4).zip(words) {
            chunk.copy_from_slice(&word.load(Relaxed).to_ne_bytes());
        }
        for edge in [head, tail].into_iter().filter(|edge| !edge.is_empty()) {
            let at = offset + edge.start;
            bytes[edge.clone()].copy_from_slice(
                &self.0[at / 4].load(Relaxed).to_ne_bytes()[at % 4..][..edge.len()],
            );
        }
    }

    pub(crate) fn write(&self, offset: usize, bytes: &[u8]) {
        let [head, body, tail] = split(offset, bytes.len());
        let words = &self.0[(offset + body.start) / 4..];
        for (chunk, word) in bytes[body].chunks_exact(4).zip(words) {
            word.store(
                u32::from_ne_bytes([chunk[0], chunk[1], chunk[2], chunk[3]]),
                Relaxed,
            );
        }
        for edge in [head, tail].into_iter().filter(|edge| !edge.is_empty()) {
            let at = offset + edge.start;
            // Another thread may be writing the word's other bytes.
            let _ = self.0[at / 4].fetch_update(Relaxed, Relaxed, |word| {
                let mut word = word.to_ne_bytes();
                word[at % 4..][..edge.len()].copy_from_slice(&bytes[edge.clone()]);
                Some(u32::from_ne_bytes(word))
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_offset_and_length_touches_exactly_its_own_bytes() {
        for (offset, length) in
            (0..=16).flat_map(|offset| (0..=16 - offset).map(move |length| (offset, length)))
        {
            let memory = [const { AtomicU32::new(u32::MAX) }; 4];
            let data: Vec<u8> = (0..length as u8).collect();
            Words(&memory).write(offset, &data);

            let mut expected = [0xff; 16];
            expected[offset..][..length].copy_from_slice(&data);
            let all: Vec<u8> = memory
                .iter()
                .flat_map(|word| word.load(Relaxed).to_ne_bytes())
                .collect();
            assert_eq!(all, expected);
            let mut back = vec![0xee; length];
            Words(&memory).read(offset, &mut back);
            assert_eq!(back, data);
        }
    }
}
