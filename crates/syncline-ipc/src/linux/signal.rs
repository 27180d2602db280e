use std::os::fd::AsFd;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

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
        eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)
            .map(Self)
            .during("create an eventfd")
    }

    /// Makes it readable.
    pub fn set(&self) {
        // The only failure is a full counter, which is readable.
        let _ = rustix::io::write(&self.0, &1_u64.to_ne_bytes());
    }

    /// Undoes [`set`](Self::set).
    pub fn reset(&self) {
        // The only failure is that it was not set.
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }

    /// Whether it is set.
    pub fn is_set(&self) -> bool {
        let mut fds = [PollFd::new(&self.0, PollFlags::IN)];
        rustix::io::retry_on_intr(|| poll(&mut fds, Some(&Timespec::default()))) == Ok(1)
    }

    /// What to wait on.
    pub fn object(&self) -> BorrowedObject<'_> {
        self.0.as_fd()
    }
}
