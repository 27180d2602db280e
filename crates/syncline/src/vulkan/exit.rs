//! Stops the devices that are still open when the process exits.
//!
//! On Unix, `exit` runs the static destructors of drivers and layers while other threads go on, so
//! a thread that is in a Vulkan call, or running submitted work, would crash. Windows ends those
//! threads first, and needs nothing.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Condvar, Mutex};
use std::time::Duration;
use std::{fs, process, thread};

use syncline_core::Device;

use crate::lock;

/// How long the exit waits for work in the driver and for handlers. One of those may be the caller.
const GRACE: Duration = Duration::from_secs(3);

static OPEN: Mutex<Vec<Device>> = Mutex::new(Vec::new());
static CLOSED: Condvar = Condvar::new();
static EXITING: AtomicBool = AtomicBool::new(false);
/// The process that has the devices' threads, which a forked child does not.
static OWNER: AtomicU32 = AtomicU32::new(0);

// SAFETY: this is the C standard's declaration, and the function takes any handler.
unsafe extern "C" {
    safe fn atexit(handler: extern "C" fn()) -> std::ffi::c_int;
}

/// Has `device` shut down at exit, unless it is [removed](remove) before.
pub(super) fn add(device: &Device) {
    let mut open = lock(&OPEN);
    // Handlers run last in, first out. With no device open the drivers may have been unloaded, and
    // have now registered their destructors anew.
    if cfg!(unix) && open.is_empty() {
        OWNER.store(process::id(), SeqCst);
        atexit(stop_devices);
    }
    open.push(device.clone());
    if cfg!(all(target_os = "linux", target_env = "gnu")) && is_main_thread() {
        let _ = MAIN_THREAD.try_with(|_| ());
    }
}

/// A static that a layer makes on first use is destroyed before our `atexit` handler runs. glibc
/// drops the exiting thread's locals before either, and the main thread's at no other time.
struct StopOnDrop;

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        stop_devices();
    }
}

thread_local! {
    static MAIN_THREAD: StopOnDrop = const { StopOnDrop };
}

fn is_main_thread() -> bool {
    // The link is `PID/task/TID`, and the main thread's two numbers are equal.
    fs::read_link("/proc/thread-self").is_ok_and(|link| link.iter().next() == link.file_name())
}

/// No thread of Syncline's will call Vulkan for `device` again.
pub(super) fn remove(device: &Device) {
    lock(&OPEN).retain(|other| other != device);
    CLOSED.notify_all();
}

/// Whether the process is exiting. Nothing is freed then, since the program's other threads may
/// still be using the device through its raw handles.
pub(super) fn has_begun() -> bool {
    EXITING.load(SeqCst)
}

extern "C" fn stop_devices() {
    if OWNER.load(SeqCst) != process::id() || EXITING.swap(true, SeqCst) {
        return;
    }
    let devices = lock(&OPEN).clone();
    for device in devices {
        // `shutdown` has no time limit, so it gets a thread that the exit can leave behind.
        let stopper = thread::Builder::new().name("syncline-exit".to_owned());
        drop(stopper.spawn(move || device.shutdown()));
    }
    drop(CLOSED.wait_timeout_while(lock(&OPEN), GRACE, |open| !open.is_empty()));
}
