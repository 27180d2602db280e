use std::time::Duration;

use anyhow::Result;
use windows_sys::Win32::Foundation::{FILETIME, HANDLE};
use windows_sys::Win32::System::Threading::{
    GetCurrentProcess, GetCurrentThread, GetProcessTimes, GetThreadTimes,
};

type Time = *mut FILETIME;

/// # Safety
/// `get` takes the kind of handle that `of` is.
unsafe fn read(
    get: unsafe extern "system" fn(HANDLE, Time, Time, Time, Time) -> i32,
    of: HANDLE,
) -> Duration {
    let [mut start, mut end, mut kernel, mut user] = [FILETIME::default(); 4];
    // SAFETY: the caller's promise, and all four are writable.
    unsafe { get(of, &mut start, &mut end, &mut kernel, &mut user) };
    let ticks =
        |time: FILETIME| u64::from(time.dwHighDateTime) << 32 | u64::from(time.dwLowDateTime);
    Duration::from_nanos((ticks(kernel) + ticks(user)) * 100)
}

pub(crate) fn process_cpu_time() -> Duration {
    // SAFETY: it is a process.
    unsafe { read(GetProcessTimes, GetCurrentProcess()) }
}

pub(crate) fn thread_cpu_time() -> Duration {
    // SAFETY: it is a thread.
    unsafe { read(GetThreadTimes, GetCurrentThread()) }
}

pub(crate) fn helper_cpu_time() -> Option<Duration> {
    None
}

pub(crate) fn thread_count() -> Option<f64> {
    None
}

pub(crate) fn open_files() -> Option<f64> {
    None
}

/// Handles have no limit to speak of.
pub(crate) fn allow_many_files() -> Result<()> {
    Ok(())
}
