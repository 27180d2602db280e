//! The layer's side of the control channel.

use std::cell::Cell;
use std::ffi::c_void;
use std::sync::Arc;

use ash::vk::{self, Handle};

use crate::device::Device;
use crate::gpu::{Armed, Gpu};
use crate::protocol::{Control, Open, Reply, Request, Rows, Text};

thread_local! {
    static NEXT: Cell<Option<Arc<Gpu>>> = const { Cell::new(None) };
}

/// The state for a device that this thread is creating, which a probe may already hold.
pub(crate) fn take_next() -> Arc<Gpu> {
    NEXT.take().unwrap_or_default()
}

const _: (Open, Control) = (syncline_test_layer_open, syncline_test_layer_control);

#[unsafe(no_mangle)]
extern "C" fn syncline_test_layer_open(device: vk::Device) -> *const c_void {
    let gpu = if device.is_null() {
        let gpu = Arc::<Gpu>::default();
        NEXT.set(Some(gpu.clone()));
        Some(gpu)
    } else {
        Device::find(device).map(|device| device.gpu.clone())
    };
    gpu.map_or(std::ptr::null(), |gpu| Arc::into_raw(gpu).cast())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn syncline_test_layer_control(
    gpu: *const c_void,
    request: Request,
    reply: Reply,
    rows: *mut Rows,
) {
    let gpu = gpu.cast::<Gpu>();
    if let Request::Release = request {
        // SAFETY: the probe gives back the reference that `open` gave it.
        return drop(unsafe { Arc::from_raw(gpu) });
    }
    // SAFETY: the probe still holds its reference.
    let mut state = unsafe { &*gpu }.lock();
    // SAFETY: `reply` and `rows` belong together, and `name` outlives the call.
    let row = |name: &str, value| unsafe { reply(rows, Text::new(name), value) };
    match request {
        Request::Release => {}
        Request::Arm { nth, only, fault } => {
            // SAFETY: the probe keeps the name alive for the call.
            let only = Some(unsafe { only.read() }).filter(|name| !name.is_empty());
            state.armed = Some(Armed { nth, only, fault });
            state.fired = None;
        }
        Request::Disarm => state.armed = None,
        // SAFETY: the probe keeps the name alive for the call.
        Request::Spare(command) => state.spared.push(unsafe { command.read() }),
        Request::Lose(loss) => state.lose(loss),
        Request::Pause(id) => state.queue(id).gates += 1,
        Request::Resume(id) => {
            let queue = state.queue(id);
            queue.gates -= 1;
            queue.wake.notify_one();
        }
        Request::CollectViolations => state.violations = Some(Vec::new()),
        // SAFETY: `out` points to the probe's local.
        Request::Queue(id, out) => unsafe { *out = state.queue(id).counts },
        Request::Calls => state.calls.iter().for_each(|(name, n)| row(name, *n)),
        Request::Fired => state.fired.iter().for_each(|name| row(name, 0)),
        Request::LiveObjects => {
            for (kind, count) in state.objects.census() {
                row(&format!("{kind:?}"), count);
            }
        }
        Request::Violations => {
            let messages = state.violations.iter_mut().flat_map(std::mem::take);
            messages.for_each(|message| row(&message, 0));
        }
    }
}
