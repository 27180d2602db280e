use std::{
    os::windows::io::{AsHandle, AsRawHandle},
    ptr,
};

use windows_sys::Win32::System::Threading::{CreateEventW, ResetEvent, SetEvent};

use super::{is_signalled, owned};
use crate::{BorrowedObject, OsObject, Result, error::During};

/// Something an event loop can wait for: an eventfd on Linux, a manual-reset event on Windows.
#[derive(Debug)]
pub struct OsSignal(OsObject);

impl OsSignal {
    /// Creates one that is not set.
    ///
    /// # Errors
    /// If the system has no room.
    pub fn new() -> Result<Self> {
        // SAFETY: attributes and name are optional, and the call returns a new handle.
        unsafe { owned(CreateEventW(ptr::null(), 1, 0, ptr::null())) }
            .map(Self)
            .during("create an event")
    }

    /// Makes it signalled.
    pub fn set(&self) {
        // SAFETY: the event is open with full access, so the call cannot fail.
        unsafe { SetEvent(self.0.as_raw_handle()) };
    }

    /// Undoes [`set`](Self::set).
    pub fn reset(&self) {
        // SAFETY: as in `set`.
        unsafe { ResetEvent(self.0.as_raw_handle()) };
    }

    /// Whether it is set.
    pub fn is_set(&self) -> bool {
        is_signalled(&self.0)
    }

    /// What to wait on.
    pub fn object(&self) -> BorrowedObject<'_> {
        self.0.as_handle()
    }
}
