//! Semaphores. A payload is a few counters, in a memfd if it can be exported. A binary semaphore
//! counts its signals and its waits, so that each wait has a number to wait for too.

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::ptr::{NonNull, null_mut};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use ash::vk;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{MemfdFlags, SealFlags};
use rustix::{fs, io, mm};

use crate::MAX_TIMELINE_DIFFERENCE;
use crate::gpu::{Progress, Violation};
use crate::objects::Objects;

#[derive(Default)]
#[repr(C)]
pub(crate) struct Counters {
    /// Marks a page as a payload of one semaphore type.
    tag: AtomicU64,
    pub(crate) value: AtomicU64,
    /// The highest signal that any device has been given.
    pub(crate) submitted: AtomicU64,
    /// How many waits on a binary semaphore have been submitted.
    waited: AtomicU64,
}

const SIZE: usize = size_of::<Counters>();

fn tag(kind: vk::SemaphoreType) -> u64 {
    u64::from_le_bytes(*b"\0sltest1") + kind.as_raw() as u64
}

pub(crate) enum Payload {
    Private(Counters),
    Shared(OwnedFd, NonNull<Counters>),
}

// SAFETY: the mapping holds only atomics, and lives as long as the payload.
unsafe impl Send for Payload {}
// SAFETY: as for `Send`.
unsafe impl Sync for Payload {}

impl Payload {
    pub(crate) fn exportable(kind: vk::SemaphoreType) -> io::Result<Self> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let fd = fs::memfd_create("test-layer-semaphore", flags)?;
        fs::ftruncate(&fd, SIZE as u64)?;
        fs::fcntl_add_seals(&fd, SealFlags::SHRINK | SealFlags::GROW)?;
        let payload = Self::map(fd)?;
        payload.tag.store(tag(kind), SeqCst);
        Ok(payload)
    }

    /// Opens an exported payload. `None` if `fd` is anything else.
    pub(crate) fn import(fd: BorrowedFd<'_>, kind: vk::SemaphoreType) -> Option<Self> {
        let sealed = fs::fcntl_get_seals(fd).ok()?.contains(SealFlags::SHRINK);
        if !sealed || fs::fstat(fd).ok()?.st_size != SIZE as i64 {
            return None;
        }
        let payload = Self::map(fd.try_clone_to_owned().ok()?).ok()?;
        (payload.tag.load(SeqCst) == tag(kind)).then_some(payload)
    }

    fn map(fd: OwnedFd) -> io::Result<Self> {
        let access = mm::ProtFlags::READ | mm::ProtFlags::WRITE;
        // SAFETY: a new mapping, of a file that is this long and cannot shrink.
        let page = unsafe { mm::mmap(null_mut(), SIZE, access, mm::MapFlags::SHARED, &fd, 0)? };
        Ok(Self::Shared(
            fd,
            NonNull::new(page.cast()).ok_or(io::Errno::NOMEM)?,
        ))
    }

    pub(crate) fn fd(&self) -> Option<&OwnedFd> {
        match self {
            Self::Private(_) => None,
            Self::Shared(fd, _) => Some(fd),
        }
    }
}

impl std::ops::Deref for Payload {
    type Target = Counters;

    fn deref(&self) -> &Counters {
        match self {
            Self::Private(counters) => counters,
            // SAFETY: the page is mapped until drop, and any bytes are valid counters.
            Self::Shared(_, page) => unsafe { page.as_ref() },
        }
    }
}

impl Drop for Payload {
    fn drop(&mut self) {
        if let Self::Shared(_, page) = self {
            // SAFETY: this is the mapping from `map`, and nothing borrows it now.
            unsafe { mm::munmap(page.as_ptr().cast(), SIZE) }.expect("the page is mapped");
        }
    }
}

/// A value of a payload, to be signalled or waited for.
pub(crate) struct Point {
    pub(crate) payload: Arc<Payload>,
    pub(crate) value: u64,
}

impl Point {
    pub(crate) fn signal(&self) -> Result<(), Violation> {
        let value = self.value;
        self.payload.submitted.fetch_max(value, SeqCst);
        match self.payload.value.fetch_max(value, SeqCst) {
            old if old < value => Ok(()),
            old => Err(Violation(format!(
                "a signal of {value} does not increase {old}"
            ))),
        }
    }

    pub(crate) fn progress(&self) -> Progress {
        match *self.payload {
            _ if self.payload.value.load(SeqCst) >= self.value => Progress::Done,
            Payload::Private(_) => Progress::Waiting,
            Payload::Shared(..) => Progress::Polling,
        }
    }
}

pub(crate) enum Wait {
    Point(Point),
    /// `None` stands for the fd -1, which is signalled.
    SyncFd(Option<OwnedFd>),
}

impl Wait {
    pub(crate) fn progress(&self) -> Progress {
        let readable = |fd| {
            let mut fds = [PollFd::new(fd, PollFlags::IN)];
            poll(&mut fds, Some(&Timespec::default())) == Ok(1)
        };
        match self {
            Self::Point(point) => point.progress(),
            Self::SyncFd(Some(fd)) if !readable(fd) => Progress::Polling,
            Self::SyncFd(_) => Progress::Done,
        }
    }
}

/// Whether `fd` is a sync file, or the eventfd that stands for one here.
pub(crate) fn is_sync_fd(fd: BorrowedFd<'_>) -> bool {
    let target = std::fs::read_link(format!("/proc/self/fd/{}", fd.as_raw_fd()));
    let target = target.unwrap_or_default();
    matches!(
        target.to_str(),
        Some("anon_inode:[eventfd]" | "anon_inode:sync_file")
    )
}

/// An import that lasts until the next wait.
pub(crate) enum Temporary {
    Opaque(Arc<Payload>),
    SyncFd(Option<OwnedFd>),
}

pub(crate) struct Semaphore {
    pub(crate) kind: vk::SemaphoreType,
    pub(crate) permanent: Arc<Payload>,
    pub(crate) temporary: Option<Temporary>,
}

impl Semaphore {
    pub(crate) fn payload(&self) -> &Arc<Payload> {
        match &self.temporary {
            Some(Temporary::Opaque(payload)) => payload,
            _ => &self.permanent,
        }
    }

    pub(crate) fn point(&self, value: u64) -> Point {
        let payload = self.payload().clone();
        Point { payload, value }
    }

    /// A timeline's point, if it is near enough to the current value.
    pub(crate) fn near_point(&self, value: u64) -> Result<Point, String> {
        let now = self.payload().value.load(SeqCst);
        if value.saturating_sub(now) > MAX_TIMELINE_DIFFERENCE {
            return Err(format!(
                "{value} is over maxTimelineSemaphoreValueDifference from {now}"
            ));
        }
        Ok(self.point(value))
    }

    /// Accepts a signal from a queue. A binary semaphore ignores `value`.
    pub(crate) fn submit_signal(&mut self, value: u64) -> Result<Point, String> {
        let payload = self.payload();
        if self.kind == vk::SemaphoreType::TIMELINE {
            let point = self.near_point(value)?;
            return match payload.submitted.fetch_max(value, SeqCst) {
                old if old < value => Ok(point),
                old => Err(format!("a signal of {value} does not increase {old}")),
            };
        }
        let imported = matches!(self.temporary, Some(Temporary::SyncFd(_)));
        if imported || payload.submitted.load(SeqCst) > payload.waited.load(SeqCst) {
            return Err("a second signal with no wait between".into());
        }
        Ok(self.point(payload.submitted.fetch_add(1, SeqCst) + 1))
    }

    /// Accepts a wait from a queue. A binary semaphore ignores `value`.
    pub(crate) fn submit_wait(&mut self, value: u64) -> Result<Wait, String> {
        let mut point = self.point(value);
        if let Some(Temporary::SyncFd(fd)) = self.temporary.take() {
            return Ok(Wait::SyncFd(fd));
        }
        let binary = self.kind == vk::SemaphoreType::BINARY;
        if binary {
            point.value = point.payload.waited.load(SeqCst) + 1;
        }
        if point.value > point.payload.submitted.load(SeqCst) {
            return Err(format!(
                "nobody has submitted signal {}, which is waited for",
                point.value
            ));
        }
        point.payload.waited.fetch_add(binary.into(), SeqCst);
        Ok(Wait::Point(point))
    }
}

impl Objects {
    /// Applies `action` to a semaphore, and names the semaphore in any complaint.
    pub(crate) fn with_semaphore<T>(
        &mut self,
        handle: vk::Semaphore,
        action: impl FnOnce(&mut Semaphore) -> Result<T, String>,
    ) -> Result<T, Violation> {
        let object = self.get(handle)?;
        let semaphore = object.semaphore.as_mut().expect("semaphores have payloads");
        action(semaphore).map_err(|what| Violation(format!("{object}: {what}")))
    }
}
