//! An event: a value that never falls, which the CPU reads and raises without a lock.

use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use crate::device::{Device, DeviceId};
use crate::explain::{Encoded, cpu, trace};
use crate::remote::Remote;
use crate::scheduler::{self, Pending};
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use crate::{spin, sync};

/// Tells events apart. No two in a process ever have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct EventId(u64);

/// Orders an event's waiters: by value, then by age.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WaitKey {
    pub(crate) target: u64,
    serial: u64,
}

impl WaitKey {
    pub(crate) const FIRST: Self = Self {
        target: 0,
        serial: 0,
    };

    pub(crate) fn new(target: u64) -> Self {
        Self {
            target,
            serial: sync::serial(),
        }
    }

    /// Sorts after every key for `target`.
    pub(crate) fn last_for(target: u64) -> Self {
        Self {
            target,
            serial: u64::MAX,
        }
    }
}

/// A handle to an event. Two are equal if they are the same event.
#[derive(Clone)]
pub struct Event(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    id: EventId,
    label: Box<str>,
    /// The only device whose queues may use it, unless it is shared.
    pub(crate) owner: Option<DeviceId>,
    value: AtomicU64,
    /// Whether anything waits. A waiter sets this and then reads the value; a signaller raises the
    /// value and then reads this. So one of them sees the other.
    pub(crate) watched: AtomicBool,
    /// Whether a queue here has a signal of it to deliver.
    pub(crate) expected: AtomicBool,
    /// Stands for `remote.get().is_some()` where the order against `value` matters.
    attached: AtomicBool,
    remote: OnceLock<Arc<dyn Remote>>,
    /// Locked only under the scheduler's lock, so never contended.
    pub(crate) pending: std::sync::Mutex<Pending>,
    /// Made by the first signal that is encoded.
    pub(crate) encoded: OnceLock<Box<std::sync::Mutex<Encoded>>>,
}

impl Event {
    /// Makes an event for the CPU and every device.
    pub fn shared(label: &str) -> Self {
        trace::start_from_env_or_say_why();
        Self::new(label, None)
    }

    /// Makes an event for the queues of `device` alone.
    pub fn on_device(device: &Device, label: &str) -> Self {
        Self::new(label, Some(device.id()))
    }

    fn new(label: &str, owner: Option<DeviceId>) -> Self {
        Self(Arc::new(Inner {
            id: EventId(sync::serial()),
            label: label.into(),
            owner,
            value: AtomicU64::new(0),
            watched: AtomicBool::new(false),
            expected: AtomicBool::new(false),
            attached: AtomicBool::new(false),
            remote: OnceLock::new(),
            pending: std::sync::Mutex::default(),
            encoded: OnceLock::new(),
        }))
    }

    /// The label that it was given.
    pub fn label(&self) -> &str {
        &self.0.label
    }

    /// The value, with whatever the hardware has just finished taken in.
    #[inline]
    pub fn value(&self) -> u64 {
        if self.0.expected.load(SeqCst) {
            spin::poll_lanes();
        }
        cpu::saw(self, self.current())
    }

    /// Raises the value to `value`, if it is lower, and releases whatever waited for that.
    #[inline]
    #[track_caller]
    pub fn signal(&self, value: u64) {
        cpu::signals(self, value);
        if self.raise(value) && self.0.watched.load(SeqCst) {
            scheduler::with(|state| state.release_reached(self));
        }
    }

    /// Connects the event to the world outside, and tells that side its value, loss and waiters.
    ///
    /// An event has one remote for life. This returns it: `remote`, unless another came first.
    pub fn attach(&self, remote: Arc<dyn Remote>) -> &Arc<dyn Remote> {
        scheduler::with(|state| {
            let is_first = self.0.remote.get().is_none();
            let chosen = self.0.remote.get_or_init(|| Arc::clone(&remote));
            if is_first {
                self.0.attached.store(true, SeqCst);
                chosen.raise(self.0.value.load(SeqCst));
                state.introduce_remote(self, &**chosen);
            }
            chosen
        })
    }

    /// What [`attach`](Self::attach) connected.
    #[inline]
    pub fn remote(&self) -> Option<&Arc<dyn Remote>> {
        if self.0.attached.load(SeqCst) {
            self.0.remote.get()
        } else {
            None
        }
    }

    /// Takes in the remote's value, loss and promises. The calling thread is treated as one of
    /// the scheduler's own: it may submit released work, and runs no user code.
    pub fn refresh(&self) {
        crate::role::as_service(|| scheduler::with(|state| state.refresh_remote(self)));
    }

    /// A handle that does not keep the event alive.
    pub fn downgrade(&self) -> WeakEvent {
        WeakEvent(Arc::downgrade(&self.0))
    }

    pub(crate) fn id(&self) -> EventId {
        self.0.id
    }

    /// The value as it stands. This releases nothing: if anything waits, the remote is watched,
    /// and its watcher sees the same change.
    #[inline]
    pub(crate) fn current(&self) -> u64 {
        let known = self.0.value.load(SeqCst);
        match self.remote().map(|remote| remote.value()) {
            Some(outside) if outside > known => {
                self.0.value.fetch_max(outside, SeqCst).max(outside)
            }
            _ => known,
        }
    }

    /// Raises the value, and says whether waiters may have something to see.
    #[inline]
    pub(crate) fn raise(&self, value: u64) -> bool {
        // Outside first: whoever sees the value here may pass the news to another process.
        let told = self
            .remote()
            .inspect(|remote| remote.raise(value))
            .is_some();
        let rose = self.0.value.fetch_max(value, SeqCst) < value;
        if !told && let Some(remote) = self.remote() {
            remote.raise(value);
        }
        rose || told
    }
}

impl PartialEq for Event {
    fn eq(&self, other: &Self) -> bool {
        self.0.id == other.0.id
    }
}

impl Eq for Event {}

impl std::hash::Hash for Event {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        self.0.id.hash(hasher);
    }
}

impl fmt::Debug for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} at {}", self.label(), self.current())
    }
}

/// A handle that does not keep its [`Event`] alive.
#[derive(Clone, Debug, Default)]
pub struct WeakEvent(Weak<Inner>);

impl WeakEvent {
    /// The event, if it still exists.
    pub fn upgrade(&self) -> Option<Event> {
        self.0.upgrade().map(Event)
    }
}
