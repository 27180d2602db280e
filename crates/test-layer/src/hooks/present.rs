//! Swapchains. The layer does their waiting on the host, so the driver sees no semaphore.

use std::ptr::null;

use ash::vk::{self, Handle};

use super::submit::{drained, with_values};
use crate::device::Device;
use crate::ffi::{array, export, status};
use crate::gpu::host_wait;
use crate::queue::Submit;

export!(
    vkAcquireNextImage2KHR,
    vkAcquireNextImageKHR,
    vkQueuePresentKHR
);

unsafe extern "system" fn vkAcquireNextImageKHR(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    nanos: u64,
    semaphore: vk::Semaphore,
    fence: vk::Fence,
    out: *mut u32,
) -> vk::Result {
    const COMMAND: &str = "vkAcquireNextImageKHR";
    let device = Device::of(handle);
    let (core, acquire) = (&device.v1_0, device.swapchain.acquire_next_image_khr);
    status(|| {
        device.gpu.lock().attempt_work(COMMAND)?;
        let mut own = vk::Fence::null();
        // SAFETY: the caller's arguments, with a fence that is waited for before it is destroyed.
        let (result, acquired) = unsafe {
            (core.create_fence)(handle, &Default::default(), null(), &mut own).result()?;
            let result = acquire(handle, swapchain, nanos, vk::Semaphore::null(), own, out);
            let acquired = matches!(result, vk::Result::SUCCESS | vk::Result::SUBOPTIMAL_KHR);
            if acquired {
                _ = (core.wait_for_fences)(handle, 1, &own, vk::TRUE, u64::MAX);
            }
            (core.destroy_fence)(handle, own, null());
            (result, acquired)
        };
        if acquired {
            device.gpu.lock().check(COMMAND, |state| {
                state.changed.notify_all();
                if !fence.is_null() {
                    state.objects.idle(fence)?.ready = true;
                }
                if !semaphore.is_null() {
                    state.objects.idle(semaphore)?;
                    state
                        .objects
                        .with_semaphore(semaphore, |it| it.submit_signal(0))?
                        .signal()?;
                }
                Ok(())
            })?;
        }
        result.result()
    })
}

unsafe extern "system" fn vkAcquireNextImage2KHR(
    device: vk::Device,
    info: &vk::AcquireNextImageInfoKHR,
    out: *mut u32,
) -> vk::Result {
    let vk::AcquireNextImageInfoKHR {
        swapchain,
        timeout,
        semaphore,
        fence,
        ..
    } = *info;
    // SAFETY: the caller's arguments.
    unsafe { vkAcquireNextImageKHR(device, swapchain, timeout, semaphore, fence, out) }
}

/// Blocks until the queue has reached the present, which Vulkan allows.
unsafe extern "system" fn vkQueuePresentKHR(
    queue: vk::Queue,
    info: &vk::PresentInfoKHR,
) -> vk::Result {
    const COMMAND: &str = "vkQueuePresentKHR";
    // SAFETY: the caller's array.
    let waits = with_values(
        unsafe { array(info.p_wait_semaphores, info.wait_semaphore_count) },
        &[],
    );
    let device = Device::of(queue);
    status(|| {
        let claim = device.claim(COMMAND, queue)?;
        let id = claim.0.id;
        let mut state = device.gpu.lock();
        // A present that the window system rejects still waits for its semaphores.
        let verdict = state.attempt_work(COMMAND);
        if !matches!(
            verdict,
            Err(vk::Result::ERROR_OUT_OF_DATE_KHR | vk::Result::ERROR_SURFACE_LOST_KHR)
        ) {
            verdict?;
        }
        state.check(COMMAND, |state| {
            state.enqueue(
                id,
                Submit {
                    waits,
                    ..Submit::default()
                },
            )
        })?;
        if host_wait(state, u64::MAX, |state| drained(state, id))?
            .lost
            .is_some()
        {
            return Err(vk::Result::ERROR_DEVICE_LOST);
        }
        verdict?;
        let (real, info) = (device.real_queue(), info.wait_semaphores(&[]));
        // SAFETY: the caller's present, on the locked queue.
        unsafe { (device.swapchain.queue_present_khr)(*real, &info) }.result()
    })
}
