//! An emulated device: the way down to lavapipe, and the handles that lead here.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_void};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, RwLock};
use std::thread::JoinHandle;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use crate::ffi::dispatch_key;
use crate::gpu::{Gpu, UNPOISONED, Violation};
use crate::{QueueId, queue};

/// Emulated devices, under their own handles, their queues' handles and their dispatch keys.
static DEVICES: RwLock<BTreeMap<u64, Arc<Device>>> = RwLock::new(BTreeMap::new());

/// What an emulated `VkQueue` points to.
#[repr(C)]
pub(crate) struct Port {
    /// The loader writes here too.
    dispatch: std::sync::atomic::AtomicUsize,
    pub(crate) id: QueueId,
    in_use: AtomicBool,
}

impl Port {
    pub(crate) fn handle(&self) -> vk::Queue {
        vk::Queue::from_raw(std::ptr::from_ref(self) as u64)
    }
}

/// A thread's use of a `VkQueue`, for the length of one call.
pub(crate) struct Claim<'a>(pub(crate) &'a Port);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.in_use.store(false, SeqCst);
    }
}

pub(crate) struct Device {
    pub(crate) handle: vk::Device,
    pub(crate) gpu: Arc<Gpu>,
    pub(crate) ports: Vec<Port>,
    pub(crate) v1_0: ash::DeviceFnV1_0,
    pub(crate) v1_1: ash::DeviceFnV1_1,
    pub(crate) v1_3: ash::DeviceFnV1_3,
    pub(crate) push: ash::khr::push_descriptor::DeviceFn,
    pub(crate) swapchain: ash::khr::swapchain::DeviceFn,
    real_queue: Mutex<vk::Queue>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Device {
    /// Starts emulating `queues` over a new device.
    ///
    /// # Safety
    /// `handle` has one queue in family 0, and `next` is the next layer's function for it.
    pub(crate) unsafe fn start(
        handle: vk::Device,
        next: vk::PFN_vkGetDeviceProcAddr,
        gpu: Arc<Gpu>,
        queues: &[QueueId],
    ) {
        let load = |name: &CStr| {
            let alias =
                CString::new([name.to_bytes(), b"KHR"].concat()).expect("a name has no NUL");
            // SAFETY: the device is alive, and both names are C strings.
            let found = unsafe { next(handle, name.as_ptr()).or(next(handle, alias.as_ptr())) };
            found.map_or(std::ptr::null(), |function| function as *const c_void)
        };
        let v1_0 = ash::DeviceFnV1_0::load(load);
        let mut real_queue = vk::Queue::null();
        // SAFETY: the queue exists. A layer gives the objects that it fetches their dispatch key.
        let key = unsafe {
            (v1_0.get_device_queue)(handle, 0, 0, &mut real_queue);
            let key = dispatch_key(handle);
            *(real_queue.as_raw() as *mut usize) = key as usize;
            key
        };
        let port = |&id| Port {
            dispatch: (key as usize).into(),
            id,
            in_use: false.into(),
        };
        let device = Arc::new(Self {
            handle,
            gpu,
            ports: queues.iter().map(port).collect(),
            v1_0,
            v1_1: ash::DeviceFnV1_1::load(load),
            v1_3: ash::DeviceFnV1_3::load(load),
            push: ash::khr::push_descriptor::DeviceFn::load(load),
            swapchain: ash::khr::swapchain::DeviceFn::load(load),
            real_queue: Mutex::new(real_queue),
            threads: Mutex::default(),
        });
        let threads = queues.iter().map(|&id| {
            let (device, delays) = (device.clone(), queue::delays(id));
            std::thread::Builder::new()
                .name(format!("test-layer {}.{}", id.family, id.index))
                .spawn(move || queue::run(&device, id, delays))
                .expect("a queue's thread starts")
        });
        device.threads.lock().expect(UNPOISONED).extend(threads);
        let ports = device.ports.iter().map(|port| port.handle().as_raw());
        let entries = ports
            .chain([handle.as_raw(), key])
            .map(|key| (key, device.clone()));
        DEVICES.write().expect(UNPOISONED).extend(entries);
    }

    /// Ends the emulation, and checks that nothing is left.
    pub(crate) fn stop(&self) {
        DEVICES
            .write()
            .expect(UNPOISONED)
            .retain(|_, it| it.handle != self.handle);
        let mut state = self.gpu.lock();
        state.count("vkDestroyDevice");
        _ = state.check("vkDestroyDevice", |state| {
            state.objects.remove(self.handle)?;
            state.objects.none_leaked()
        });
        for queue in state.queues.values_mut() {
            queue.stopping = true;
            queue.wake.notify_one();
        }
        state.changed.notify_all();
        drop(state);
        for thread in self.threads.lock().expect(UNPOISONED).drain(..) {
            thread.join().expect(UNPOISONED);
        }
    }

    /// The emulated device that a `VkDevice` or `VkQueue` belongs to.
    pub(crate) fn find(handle: impl Handle) -> Option<Arc<Self>> {
        DEVICES
            .read()
            .expect(UNPOISONED)
            .get(&handle.as_raw())
            .cloned()
    }

    pub(crate) fn of(handle: impl Handle) -> Arc<Self> {
        Self::find(handle).expect("the device is alive")
    }

    /// # Safety
    /// `commands` is alive.
    pub(crate) unsafe fn of_commands(commands: vk::CommandBuffer) -> Arc<Self> {
        // SAFETY: by the contract above.
        Self::of(vk::Device::from_raw(unsafe { dispatch_key(commands) }))
    }

    /// Checks that no other thread is using `queue`.
    pub(crate) fn claim(&self, command: &str, queue: vk::Queue) -> VkResult<Claim<'_>> {
        let port = self.ports.iter().find(|port| port.handle() == queue);
        let port = port.expect("the queue is this device's");
        if port.in_use.swap(true, SeqCst) {
            let what = format!("two threads use {:?} at once", port.id);
            return self.gpu.lock().check(command, |_| Err(Violation(what)));
        }
        Ok(Claim(port))
    }

    /// Lavapipe's queue, which is idle while nobody holds it.
    pub(crate) fn real_queue(&self) -> MutexGuard<'_, vk::Queue> {
        self.real_queue.lock().expect(UNPOISONED)
    }

    /// Runs command buffers on lavapipe, to their end.
    pub(crate) fn execute(&self, commands: &[vk::CommandBuffer]) {
        if commands.is_empty() {
            return;
        }
        let queue = self.real_queue();
        let info = vk::SubmitInfo::default().command_buffers(commands);
        // SAFETY: the queue is locked, and pending command buffers cannot be freed or reset.
        let results = unsafe {
            let submitted = (self.v1_0.queue_submit)(*queue, 1, &info, vk::Fence::null());
            [submitted, (self.v1_0.queue_wait_idle)(*queue)]
        };
        if results != [vk::Result::SUCCESS; 2] {
            let what = Violation(format!("the driver returned {results:?}"));
            _ = self
                .gpu
                .lock()
                .check("a queue's work", |_| Err::<(), _>(what));
        }
    }
}
