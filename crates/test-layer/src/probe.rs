//! The test's side of the control channel.

use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;

use ash::vk;
use libloading::os::unix::{Library, RTLD_NOW};

use crate::protocol::{Control, Open, Request, Rows, Text};
use crate::{Fault, Loss, QueueCounts, QueueId};

const RTLD_NOLOAD: c_int = 4;

/// Finds the copy of the layer that the Vulkan loader uses.
fn layer() -> Option<(Open, Control)> {
    fn loaded() -> Option<(Open, Control)> {
        // SAFETY: nothing is loaded, the symbols have these types, and the library never unloads.
        unsafe {
            let name = Some("libsyncline_test_layer.so");
            let library = Library::open(name, RTLD_NOW | RTLD_NOLOAD).ok()?;
            let open = *library.get(b"syncline_test_layer_open").ok()?;
            Some((open, *library.get(b"syncline_test_layer_control").ok()?))
        }
    }
    fn load() -> Option<(Open, Control)> {
        // SAFETY: the instance is destroyed unused, while the loader is still open.
        unsafe {
            let entry = ash::Entry::load().ok()?;
            let instance = entry.create_instance(&Default::default(), None).ok()?;
            instance.destroy_instance(None);
        }
        loaded()
    }
    static LAYER: OnceLock<Option<(Open, Control)>> = OnceLock::new();
    *LAYER.get_or_init(|| loaded().or_else(load))
}

/// Watches and steers one emulated device. It stays usable after the device is destroyed.
#[derive(Debug)]
pub struct Probe {
    gpu: *const c_void,
    control: Control,
}

// SAFETY: the pointer is a counted reference to state that is behind a mutex.
unsafe impl Send for Probe {}
// SAFETY: as for `Send`.
unsafe impl Sync for Probe {}

impl Probe {
    /// Attaches to the next emulated device that this thread creates, so that a fault can strike
    /// during creation. Returns `None` if the environment does not enable the layer.
    pub fn next_device() -> Option<Self> {
        Self::of(vk::Device::null())
    }

    /// Attaches to a live device. Returns `None` if the layer does not emulate it.
    pub fn of(device: vk::Device) -> Option<Self> {
        let (open, control) = layer()?;
        let gpu = open(device);
        (!gpu.is_null()).then(|| Self { gpu, control })
    }

    fn ask(&self, request: Request) -> Rows {
        unsafe extern "C" fn reply(rows: *mut Rows, name: Text, value: u64) {
            // SAFETY: `rows` is the vector below, and the layer keeps `name` alive for the call.
            unsafe { (*rows).push((name.read(), value)) }
        }
        let mut rows = Rows::new();
        // SAFETY: `gpu` is not yet released, and what a request points to outlives this call.
        unsafe { (self.control)(self.gpu, request, reply, &mut rows) };
        rows
    }

    /// How often an intercepted command has been called, by its core name: `"vkQueueSubmit"`.
    pub fn calls(&self, command: &str) -> u64 {
        let calls = self.ask(Request::Calls);
        let row = calls.iter().find(|(name, _)| name == command);
        row.map_or(0, |(_, count)| *count)
    }

    /// What a queue has been given so far.
    pub fn queue(&self, queue: QueueId) -> QueueCounts {
        let mut counts = QueueCounts::default();
        self.ask(Request::Queue(queue, &mut counts));
        counts
    }

    /// How many objects of each `VkObjectType` are alive, such as `"BUFFER"` and `"DEVICE"`.
    pub fn live_objects(&self) -> BTreeMap<String, u64> {
        self.ask(Request::LiveObjects).into_iter().collect()
    }

    /// Makes `fault` strike the `nth` call from now that it can strike, counting from 1.
    pub fn fail_at(&self, nth: u64, fault: Fault) {
        let only = Text::new("");
        self.ask(Request::Arm { nth, only, fault });
    }

    /// Makes `fault` strike the next call of one command.
    pub fn fail_next(&self, command: &str, fault: Fault) {
        let (nth, only) = (1, Text::new(command));
        self.ask(Request::Arm { nth, only, fault });
    }

    /// Keeps every fault away from one command.
    pub fn spare(&self, command: &str) {
        self.ask(Request::Spare(Text::new(command)));
    }

    /// Withdraws a fault that has not struck.
    pub fn disarm(&self) {
        self.ask(Request::Disarm);
    }

    /// The command that the most recently armed fault struck, once it has.
    pub fn fired(&self) -> Option<String> {
        self.ask(Request::Fired).pop().map(|(name, _)| name)
    }

    /// Loses the device now.
    pub fn lose_device(&self, loss: Loss) {
        self.ask(Request::Lose(loss));
    }

    /// Stops a queue from starting any batch, as a long job would. Other queues go on.
    pub fn pause(&self, queue: QueueId) -> Gate<'_> {
        self.gate(vec![queue])
    }

    /// Pauses every queue.
    pub fn pause_all(&self) -> Gate<'_> {
        self.gate(QueueId::all().collect())
    }

    fn gate(&self, queues: Vec<QueueId>) -> Gate<'_> {
        for &queue in &queues {
            self.ask(Request::Pause(queue));
        }
        Gate {
            probe: self,
            queues,
        }
    }

    /// Keeps violations for [`take_violations`](Self::take_violations) instead of aborting.
    pub fn collect_violations(&self) {
        self.ask(Request::CollectViolations);
    }

    /// The violations collected since the last call.
    pub fn take_violations(&self) -> Vec<String> {
        let rows = self.ask(Request::Violations);
        rows.into_iter().map(|(message, _)| message).collect()
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.ask(Request::Release);
    }
}

/// Keeps queues paused until it is opened or dropped.
#[derive(Debug)]
#[must_use = "dropping a gate opens it"]
pub struct Gate<'a> {
    probe: &'a Probe,
    queues: Vec<QueueId>,
}

impl Gate<'_> {
    /// Lets the queues go on.
    pub fn open(self) {}
}

impl Drop for Gate<'_> {
    fn drop(&mut self) {
        for &queue in &self.queues {
            self.probe.ask(Request::Resume(queue));
        }
    }
}
