//! Naming a process so that a later one with the same id is not taken for it.

use std::{io, os::windows::io::AsRawHandle};

use windows_sys::Win32::{
    Foundation::{ERROR_INVALID_PARAMETER, FILETIME, HANDLE},
    System::Threading::{
        GetCurrentProcess, GetProcessTimes, OpenProcess, PROCESS_ACCESS_RIGHTS,
        PROCESS_QUERY_LIMITED_INFORMATION, PROCESS_SYNCHRONIZE,
    },
};

use super::{is, is_signalled, owned, succeeded};
use crate::OsObject;

/// A process id in the low half, and the low half of the process's creation time in the high half.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp(pub(super) u64);

impl Stamp {
    pub(super) fn own() -> io::Result<Self> {
        // SAFETY: the call has no conditions.
        Self::of(unsafe { GetCurrentProcess() }, std::process::id())
    }

    fn of(process: HANDLE, id: u32) -> io::Result<Self> {
        let [mut created, mut exited, mut kernel, mut user] = [FILETIME::default(); 4];
        // SAFETY: the four times are writable. A bad handle only makes the call fail.
        succeeded(unsafe {
            GetProcessTimes(process, &mut created, &mut exited, &mut kernel, &mut user)
        })?;
        Ok(Self(u64::from(created.dwLowDateTime) << 32 | u64::from(id)))
    }

    /// Opens the process for waiting and for `access`. Returns `None` if it has ended.
    pub(super) fn open(self, access: PROCESS_ACCESS_RIGHTS) -> io::Result<Option<OsObject>> {
        let (id, access) = (
            self.0 as u32,
            access | PROCESS_SYNCHRONIZE | PROCESS_QUERY_LIMITED_INFORMATION,
        );
        // SAFETY: the call returns a new handle.
        let process = match unsafe { owned(OpenProcess(access, 0, id)) } {
            Err(error) if is(&error, ERROR_INVALID_PARAMETER) => return Ok(None),
            result => result?,
        };
        let lives = Self::of(process.as_raw_handle(), id)? == self && !is_signalled(&process);
        Ok(lives.then_some(process))
    }
}
