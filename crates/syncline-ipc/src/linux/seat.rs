//! A seat is eight robust futex words, its bells, which all hold the same thread id.
//!
//! The kernel wakes only one sleeper on each word of a dead process, and that sleeper may itself be
//! stopped or dying. So each waiting process listens to a bell of its own. Where more than eight
//! must share, the one that is woken wakes the rest.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicU32, Ordering::SeqCst},
};

use super::robust::Enlisted;
use crate::{
    Result,
    page::{Occupant, View},
};

pub(super) const BELLS: usize = 8;
const FUTEX_WAITERS: u32 = 1 << 31;
const FUTEX_OWNER_DIED: u32 = 1 << 30;

/// Spaced so that a pointer fits in the shadow of each.
#[repr(C, align(8))]
struct Bell(AtomicU32);

/// The first bell says who is in the seat: it is 0 when nobody is.
#[repr(C)]
pub(crate) struct Seat([Bell; BELLS]);

/// The first bell's value for one occupant.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stamp(u32);

/// A live process, as a word in its page that changes when it ends.
#[derive(Debug)]
pub(crate) struct Peer {
    pub(super) address: usize,
    pub(super) expected: u32,
}

/// What a process keeps for each page.
#[derive(Debug, Default)]
pub(crate) struct Local {
    /// Which of each seat's bells this process listens to.
    bell: OnceLock<usize>,
}

impl View {
    fn bell(&self) -> usize {
        *self.local.bell.get_or_init(|| {
            let listeners = &self.layout().wakeups.listeners;
            // A free bell is claimed atomically, since processes often start together.
            let free = listeners
                .iter()
                .position(|n| n.compare_exchange(0, 1, SeqCst, SeqCst).is_ok());
            free.unwrap_or_else(|| {
                let bell = (0..BELLS)
                    .min_by_key(|&bell| listeners[bell].load(SeqCst))
                    .unwrap_or(0);
                listeners[bell].fetch_add(1, SeqCst);
                bell
            })
        })
    }
}

impl Drop for View {
    fn drop(&mut self) {
        if let Some(&bell) = self.local.bell.get() {
            self.layout().wakeups.listeners[bell].fetch_sub(1, SeqCst);
        }
    }
}

impl Seat {
    #[inline]
    fn first(&self) -> &AtomicU32 {
        &self.0[0].0
    }

    pub(crate) fn is_free(&self) -> bool {
        self.holds(Stamp(0))
    }

    #[inline]
    pub(crate) fn is_marked_dead(&self) -> bool {
        self.first().load(SeqCst) & FUTEX_OWNER_DIED != 0
    }

    pub(crate) fn holds(&self, stamp: Stamp) -> bool {
        self.first().load(SeqCst) == stamp.0
    }

    pub(crate) fn free(&self, stamp: Stamp) {
        // It fails if somebody else has freed the seat.
        let _ = self.first().compare_exchange(stamp.0, 0, SeqCst, SeqCst);
    }

    pub(crate) fn occupant(&self, view: &View) -> Occupant {
        match self.first().load(SeqCst) {
            0 => Occupant::Nobody,
            word if word & FUTEX_OWNER_DIED != 0 => Occupant::Dead(Stamp(word)),
            expected => {
                // A process that is still sitting down has only set the first bell.
                let own = &self.0[view.bell()].0;
                let bell = if own.load(SeqCst) == expected {
                    own
                } else {
                    self.first()
                };
                Occupant::Alive(Peer {
                    address: bell.as_ptr().expose_provenance(),
                    expected,
                })
            }
        }
    }
}

/// This process's hold on a seat.
#[derive(Debug)]
pub(crate) struct Tenancy {
    // Declared first: the words leave the list before the view can be unmapped.
    _enlisted: Enlisted,
    view: Arc<View>,
    index: usize,
    stamp: Stamp,
}

impl Tenancy {
    /// Returns `None` if another process took the seat first. A view has one tenancy at most.
    pub(crate) fn begin(view: &Arc<View>, index: usize) -> Result<Option<Self>> {
        let seat = &view.layout().seats[index];
        let bells = seat.0.each_ref().map(|bell| &bell.0);
        // SAFETY: bells are aligned, a view's mapping has a shadow, and `Self` keeps the view. No
        // other tenancy of this view has them listed.
        let enlisted = unsafe { Enlisted::new(bells) }?;
        let stamp = enlisted.thread | FUTEX_WAITERS;
        if seat
            .first()
            .compare_exchange(0, stamp, SeqCst, SeqCst)
            .is_err()
        {
            return Ok(None);
        }
        for bell in &bells[1..] {
            bell.store(stamp, SeqCst);
        }
        Ok(Some(Self {
            _enlisted: enlisted,
            view: Arc::clone(view),
            index,
            stamp: Stamp(stamp),
        }))
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        self.view.layout().seats[self.index].free(self.stamp);
    }
}
