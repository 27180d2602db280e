//! One process's reading of a page.

use std::sync::{
    Arc,
    atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst},
};

use super::layout::{self, Layout};
use crate::{OsObject, Result, sys};

/// The highest signal that will never happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lost {
    /// The value that was to be signalled.
    pub value: u64,
    /// The code given to [`Page::lose`](super::Page::lose). A peer may write any number here.
    pub cause: u32,
}

/// What a page says at one moment. No number in it ever falls, whatever a peer writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State {
    /// The event's value, read after everything else.
    pub value: u64,
    /// The highest lost signal, if it is above the value.
    pub lost: Option<Lost>,
    /// Whether the last other signalling process ended without leaving, with no rise since.
    pub peer_lost: bool,
    /// How many promises have been published.
    pub promises: u64,
}

impl State {
    /// Whether something has happened since `earlier` that scribbling cannot repeat for ever.
    pub(crate) fn is_ahead_of(&self, earlier: &Self) -> bool {
        let lost = |state: &Self| state.lost.map(|lost| lost.value);
        self.value > earlier.value || lost(self) > lost(earlier) || self.promises > earlier.promises
    }
}

/// The highest number that this process has seen in a shared word.
#[derive(Debug, Default)]
struct Highest(AtomicU64);

impl Highest {
    #[inline]
    fn with(&self, shared: u64) -> u64 {
        match self.0.load(SeqCst) {
            seen if seen >= shared => seen,
            _ => self.0.fetch_max(shared, SeqCst).max(shared),
        }
    }
}

/// A mapped page. It owns no file descriptor, so a sleeping thread may keep it after the page has
/// been dropped.
#[derive(Debug)]
pub(crate) struct View {
    mapping: sys::Mapping,
    value: Highest,
    lost: Highest,
    promises: Highest,
    /// The seat that this process signals from, or `NO_SEAT`.
    pub(super) seat: AtomicUsize,
    pub(crate) local: sys::Local,
}

pub(super) const NO_SEAT: usize = usize::MAX;

impl View {
    pub(super) fn map(object: &OsObject) -> Result<Self> {
        Ok(Self {
            mapping: sys::Mapping::for_page(object, layout::SIZE)?,
            value: Highest::default(),
            lost: Highest::default(),
            promises: Highest::default(),
            seat: AtomicUsize::new(NO_SEAT),
            local: sys::Local::default(),
        })
    }

    #[inline]
    pub(crate) fn layout(&self) -> &Layout {
        // SAFETY: the mapping is page-aligned, has the size of `Layout`, cannot shrink and lives as
        // long as `self`. `Layout` is made of atomics, for which any bits are valid.
        unsafe { self.mapping.start().cast().as_ref() }
    }

    #[inline]
    pub(super) fn value(&self) -> u64 {
        self.value.with(self.layout().value.load(SeqCst))
    }

    #[inline]
    pub(super) fn raise(&self, value: u64) -> bool {
        if value <= self.value() {
            return false;
        }
        // A death that came before this rise must be recorded before it.
        self.bury_marked();
        let before = self.layout().value.fetch_max(value, SeqCst);
        self.value.with(value);
        self.wake();
        before < value
    }

    pub(super) fn lose(&self, lost: Lost) {
        let layout = self.layout();
        if lost.value > self.lost.with(layout.lost.load(SeqCst)) {
            layout.lost_cause.store(lost.cause, SeqCst);
            layout.lost.fetch_max(lost.value, SeqCst);
            self.wake();
        }
    }

    #[inline]
    pub(crate) fn wake(&self) {
        self.layout().wakeups.wake_all();
    }

    pub(super) fn state(&self) -> State {
        self.state_with(self.find_signaller().is_some())
    }

    /// Makes the next sleep end once the page differs from the returned state.
    pub(crate) fn arm(self: &Arc<Self>, sleeper: &mut sys::Sleeper) -> State {
        sleeper.arm(self);
        // Only the end of the last signaller matters, so it is enough to mind any one.
        let signaller = self.find_signaller();
        let state = self.state_with(signaller.is_some());
        if let Some(peer) = signaller {
            sleeper.mind(peer);
        }
        state
    }

    fn state_with(&self, other_signaller: bool) -> State {
        let layout = self.layout();
        let abandoned = !other_signaller && layout.abandoned.load(SeqCst) != 0;
        let abandoned_at = layout.abandoned_at.load(SeqCst);
        let lost = self.lost.with(layout.lost.load(SeqCst));
        let cause = layout.lost_cause.load(SeqCst);
        let promises = self.promises.with(layout.ring.published.load(SeqCst));
        let value = self.value();
        State {
            value,
            lost: (lost > value).then_some(Lost { value: lost, cause }),
            peer_lost: abandoned && value <= abandoned_at,
            promises,
        }
    }
}
