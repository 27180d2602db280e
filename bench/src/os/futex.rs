//! Two counters in shared memory, with a blocking futex each: the baseline between processes.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Result, bail};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap};
use rustix::thread::futex::{self, Flags};

use crate::api::PATIENCE;

/// On a cache line of its own.
#[repr(align(64))]
pub(crate) struct Counter(AtomicU32);

impl Counter {
    pub(crate) fn signal(&self, value: u32) -> Result<()> {
        self.0.store(value, Ordering::Release);
        futex::wake(&self.0, Flags::empty(), 1)?;
        Ok(())
    }

    pub(crate) fn wait(&self, value: u32) -> Result<()> {
        let patience = PATIENCE.try_into()?;
        loop {
            let seen = self.0.load(Ordering::Acquire);
            if seen >= value {
                return Ok(());
            }
            if futex::wait(&self.0, Flags::empty(), seen, Some(&patience)) == Err(Errno::TIMEDOUT) {
                bail!("the other process does not answer");
            }
        }
    }
}

pub(crate) type Counters = &'static [Counter; 2];

/// Calls `start` with the path at which the child that it starts can [`open`] the new counters.
pub(crate) fn share<T>(start: impl FnOnce(String) -> Result<T>) -> Result<(Counters, T)> {
    let file = File::from(memfd_create("counters", MemfdFlags::empty())?);
    file.set_len(size_of::<[Counter; 2]>() as u64)?;
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    Ok((open(&path)?, start(path)?))
}

pub(crate) fn open(path: &str) -> Result<Counters> {
    let file = File::options().read(true).write(true).open(path)?;
    let (size, access) = (
        size_of::<[Counter; 2]>(),
        ProtFlags::READ | ProtFlags::WRITE,
    );
    // SAFETY: a new mapping, never unmapped, of zeroed memory that is only used atomically.
    Ok(unsafe {
        &*mmap(
            std::ptr::null_mut(),
            size,
            access,
            MapFlags::SHARED,
            &file,
            0,
        )?
        .cast()
    })
}
