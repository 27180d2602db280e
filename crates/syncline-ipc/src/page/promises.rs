//! The native transport's promises: one writer, any number of readers, no lock.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use super::View;
use crate::Id;

const ENTRIES: usize = 64;

/// "The event reaches `value` when the native semaphore reaches `count`."
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Promise {
    /// The event's value.
    pub value: u64,
    /// The semaphore's value.
    pub count: u64,
}

#[repr(C)]
struct Entry {
    /// Which promise this is, counting from 1. It is 0 while the entry is being written.
    number: AtomicU64,
    value: AtomicU64,
    count: AtomicU64,
}

/// The latest promises. An older one is implied by any newer one, so losing it costs only time.
#[repr(C)]
pub(super) struct Ring {
    /// The semaphore that the promises speak of, or 0. It is set once.
    semaphore: AtomicU64,
    pub(super) published: AtomicU64,
    entries: [Entry; ENTRIES],
}

impl Ring {
    fn entry(&self, number: u64) -> &Entry {
        &self.entries[(number % ENTRIES as u64) as usize]
    }

    pub(super) fn belongs_to(&self, semaphore: Id) -> bool {
        self.semaphore.load(SeqCst) == semaphore.short()
    }

    /// The promises after the first `skip`, oldest first, without any that is being overwritten.
    pub(super) fn read(&self, skip: u64) -> impl DoubleEndedIterator<Item = Promise> {
        let published = self.published.load(SeqCst);
        let skip = skip.max(published.saturating_sub(ENTRIES as u64));
        (skip..published).filter_map(|before| {
            let number = before + 1;
            let entry = self.entry(number);
            // The entry was complete when `published` was read. A rewrite clears `number` first.
            let promise = Promise {
                value: entry.value.load(SeqCst),
                count: entry.count.load(SeqCst),
            };
            (entry.number.load(SeqCst) == number).then_some(promise)
        })
    }
}

/// The one right to publish promises in a page.
#[derive(Debug)]
pub struct Promiser {
    view: Arc<View>,
    published: u64,
}

impl Promiser {
    pub(super) fn claim(view: &Arc<View>, semaphore: Id) -> Option<Self> {
        let owner = &view.layout().ring.semaphore;
        owner
            .compare_exchange(0, semaphore.short(), SeqCst, SeqCst)
            .ok()?;
        Some(Self {
            view: Arc::clone(view),
            published: 0,
        })
    }

    /// Publishes a promise whose signal the driver has accepted, and wakes the page's sleepers.
    pub fn publish(&mut self, promise: Promise) {
        self.published += 1;
        let ring = &self.view.layout().ring;
        let entry = ring.entry(self.published);
        entry.number.store(0, SeqCst);
        entry.value.store(promise.value, SeqCst);
        entry.count.store(promise.count, SeqCst);
        entry.number.store(self.published, SeqCst);
        ring.published.store(self.published, SeqCst);
        self.view.wake();
    }
}
