//! Windows: sections, named events and process handles.

mod duplicate;
mod memory;
mod names;
mod offer;
mod process;
mod seat;
mod signal;
mod sleep;

use std::{
    io,
    os::windows::io::{AsRawHandle, FromRawHandle},
    ptr,
};

pub(crate) use memory::{Mapping, create_memory};
pub(crate) use offer::{Offer, fetch};
pub(crate) use process::Stamp;
pub(crate) use seat::{Local, Peer, Seat, Tenancy};
pub use signal::OsSignal;
pub(crate) use sleep::{Alarm, Sleeper, Wakeups};
use windows_sys::{
    Win32::{
        Foundation::{
            HANDLE, HANDLE_FLAG_INHERIT, SetHandleInformation, WAIT_OBJECT_0, WIN32_ERROR,
        },
        Security::Cryptography::{BCRYPT_USE_SYSTEM_PREFERRED_RNG, BCryptGenRandom},
        System::Threading::WaitForSingleObject,
    },
    core::BOOL,
};

/// An owned file descriptor on Linux, and an owned handle on Windows.
pub type OsObject = std::os::windows::io::OwnedHandle;
/// A borrowed file descriptor on Linux, and a borrowed handle on Windows.
pub type BorrowedObject<'a> = std::os::windows::io::BorrowedHandle<'a>;

/// `as_fd` or `as_handle`, under one name.
pub fn borrow(object: &OsObject) -> BorrowedObject<'_> {
    std::os::windows::io::AsHandle::as_handle(object)
}

pub(crate) fn fill_random(bytes: &mut [u8; 16]) -> io::Result<()> {
    let flags = BCRYPT_USE_SYSTEM_PREFERRED_RNG;
    // SAFETY: the buffer has the given length, and with this flag there is no algorithm handle.
    match unsafe { BCryptGenRandom(ptr::null_mut(), bytes.as_mut_ptr(), 16, flags) } {
        0.. => Ok(()),
        status => Err(io::Error::other(format!(
            "BCryptGenRandom returned {status:#x}"
        ))),
    }
}

pub(crate) fn forbid_inheriting(object: &OsObject) -> io::Result<()> {
    // SAFETY: the handle is open.
    succeeded(unsafe { SetHandleInformation(object.as_raw_handle(), HANDLE_FLAG_INHERIT, 0) })
}

/// Peers wait on the process itself, so a lasting thread has no extra duty here.
pub(crate) fn adopt_lasting_thread() {}

/// Whether the system ran out of memory, threads, or file descriptors or handles.
pub fn is_exhaustion(error: &io::Error) -> bool {
    use windows_sys::Win32::Foundation::{
        ERROR_COMMITMENT_LIMIT, ERROR_NO_SYSTEM_RESOURCES, ERROR_NOT_ENOUGH_QUOTA,
    };
    let codes = [
        ERROR_COMMITMENT_LIMIT,
        ERROR_NO_SYSTEM_RESOURCES,
        ERROR_NOT_ENOUGH_QUOTA,
    ];
    error.kind() == io::ErrorKind::OutOfMemory || codes.into_iter().any(|code| is(error, code))
}

fn succeeded(result: BOOL) -> io::Result<()> {
    if result == 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

/// # Safety
/// `handle` must come straight from a call that returns a new handle, or null on failure.
unsafe fn owned(handle: HANDLE) -> io::Result<OsObject> {
    if handle.is_null() {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: it is new, so nothing else owns it.
    Ok(unsafe { OsObject::from_raw_handle(handle) })
}

fn is(error: &io::Error, code: WIN32_ERROR) -> bool {
    error.raw_os_error() == Some(code as i32)
}

fn is_signalled(object: &OsObject) -> bool {
    // SAFETY: the handle is open.
    unsafe { WaitForSingleObject(object.as_raw_handle(), 0) == WAIT_OBJECT_0 }
}
