//! The native transport's promises: one writer, any number of readers, no lock.

use std::{
    hash::Hasher,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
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

impl Promise {
    /// Shows that this is promise `number`, whole, and written by someone who knows the semaphore's
    /// id. The page holds half of that id, and only a handle with the semaphore has the rest.
    ///
    /// A wait for a false promise would be in the driver, where it cannot expire.
    fn seal(self, number: u64, semaphore: Id) -> u64 {
        let (low, high) = (semaphore.0 as u64, (semaphore.0 >> 64) as u64);
        #[expect(
            deprecated,
            reason = "the format needs SipHash-2-4, which only this one promises"
        )]
        let mut hasher = std::hash::SipHasher::new_with_keys(low, high);
        hasher.write(
            [number, self.value, self.count]
                .map(u64::to_le_bytes)
                .as_flattened(),
        );
        hasher.finish()
    }
}

#[repr(C)]
struct Entry {
    seal: AtomicU64,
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

    /// The promises about `semaphore`, oldest first, without any that is being overwritten or false.
    pub(super) fn read(&self, semaphore: Id) -> impl DoubleEndedIterator<Item = Promise> {
        let published = self.published.load(SeqCst);
        (published.saturating_sub(ENTRIES as u64)..published).filter_map(move |before| {
            let number = before + 1;
            let entry = self.entry(number);
            let promise = Promise {
                value: entry.value.load(SeqCst),
                count: entry.count.load(SeqCst),
            };
            (entry.seal.load(SeqCst) == promise.seal(number, semaphore)).then_some(promise)
        })
    }
}

/// The one right to publish promises in a page.
#[derive(Debug)]
pub struct Promiser {
    view: Arc<View>,
    semaphore: Id,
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
            semaphore,
            published: 0,
        })
    }

    /// Publishes a promise whose signal the driver has accepted, and wakes the page's sleepers.
    pub fn publish(&mut self, promise: Promise) {
        self.published += 1;
        let ring = &self.view.layout().ring;
        let entry = ring.entry(self.published);
        entry.value.store(promise.value, SeqCst);
        entry.count.store(promise.count, SeqCst);
        entry
            .seal
            .store(promise.seal(self.published, self.semaphore), SeqCst);
        ring.published.store(self.published, SeqCst);
        self.view.wake();
    }
}
