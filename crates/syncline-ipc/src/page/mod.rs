//! An event in shared memory.

mod layout;
mod promises;
mod seats;
mod view;

use std::{
    sync::{Arc, Mutex, OnceLock},
    time::Instant,
};

pub use promises::{Promise, Promiser};
pub(crate) use seats::Occupant;
use seats::Seated;
pub(crate) use view::View;
pub use view::{Lost, State};

use crate::{Id, OsObject, Result, error::During, lock, pace::Pace, sleep, sys, watch::Watch};

/// One process's part in a shared event.
///
/// Keep one `Page` for each [`id`](Self::id) in a process: two would take each other for peers.
/// It holds no file descriptor or handle of the memory, only a mapping.
#[derive(Debug)]
pub struct Page {
    view: Arc<View>,
    id: Id,
    label: String,
    watch: OnceLock<Watch>,
    seated: Mutex<Option<Seated>>,
}

impl Page {
    /// Creates a page, and the object from which any process can [`open`](Self::open) it.
    ///
    /// The label is cut to 4,096 bytes.
    ///
    /// # Errors
    /// If the system has no room.
    pub fn create(label: &str, value: u64) -> Result<(Self, OsObject)> {
        let object = sys::create_memory(layout::SIZE).during("create shared memory")?;
        let view = View::map(&object)?;
        view.layout().initialise(Id::random()?, label, value);
        Ok((Self::from_view(view)?, object))
    }

    /// Maps a page. The process only waits until it calls [`join`](Self::join).
    ///
    /// # Errors
    /// [`Invalid`](crate::Invalid) if the object is not a page of a known version.
    pub fn open(object: &OsObject) -> Result<Self> {
        Self::from_view(View::map(object)?)
    }

    fn from_view(view: View) -> Result<Self> {
        let (id, label) = view.layout().identify()?;
        Ok(Self {
            view: Arc::new(view),
            id,
            label,
            watch: OnceLock::new(),
            seated: Mutex::default(),
        })
    }

    /// The same for every opening of this page.
    pub fn id(&self) -> Id {
        self.id
    }

    /// The label as it was when the page was opened.
    pub fn label(&self) -> &str {
        &self.label
    }

    /// Counts this process among those that can signal, until the page is dropped.
    ///
    /// # Errors
    /// [`Crowded`](crate::Error::Crowded), or if a thread cannot be started.
    pub fn join(&self) -> Result<()> {
        let mut seated = lock(&self.seated);
        if seated.is_none() {
            *seated = Some(Seated::take(&self.view)?);
        }
        Ok(())
    }

    /// Whether [`join`](Self::join) has succeeded.
    #[inline]
    pub fn has_joined(&self) -> bool {
        self.view.seat.load(std::sync::atomic::Ordering::Relaxed) != view::NO_SEAT
    }

    /// The value, which never falls. Makes no system call.
    #[inline]
    pub fn value(&self) -> u64 {
        self.view.value()
    }

    /// Raises the value, and says whether it rose. Makes no system call unless someone sleeps.
    #[inline]
    pub fn raise(&self, value: u64) -> bool {
        self.view.raise(value)
    }

    /// Tells every process that a signal will never happen.
    pub fn lose(&self, lost: Lost) {
        self.view.lose(lost);
    }

    /// Reads everything that a waiter needs.
    pub fn state(&self) -> State {
        self.view.state()
    }

    /// Makes every thread in [`wait`](Self::wait) ask its question again.
    pub fn wake(&self) {
        self.view.wake();
    }

    /// Sleeps until `decide` returns something, or returns `None` at the deadline.
    ///
    /// `decide` is asked at once, after each change, and last of all after the deadline.
    ///
    /// # Errors
    /// If the system has no room for what a thread sleeps on.
    pub fn wait<T>(
        &self,
        deadline: Option<Instant>,
        decide: impl FnMut(State) -> Option<T>,
    ) -> Result<Option<T>> {
        sleep::with_sleeper(|sleeper| self.wait_on(sleeper, deadline, decide))
    }

    fn wait_on<T>(
        &self,
        sleeper: &mut sys::Sleeper,
        deadline: Option<Instant>,
        mut decide: impl FnMut(State) -> Option<T>,
    ) -> Option<T> {
        let mut pace = Pace::default();
        let mut slept_on = None;
        loop {
            let late = deadline.is_some_and(|deadline| Instant::now() >= deadline);
            // Asking before arming spares the next signaller a needless wake-up call.
            let state = self.state();
            let outcome = decide(state);
            if outcome.is_some() || late {
                break outcome;
            }
            if let Some(before) = slept_on.replace(state) {
                pace.woke(state.is_ahead_of(&before), deadline);
            }
            sleeper.reset();
            if let Some(outcome) = decide(self.view.arm(sleeper)) {
                break Some(outcome);
            }
            sleeper.sleep(deadline);
            sleeper.reset();
        }
    }

    /// Sets what a watcher thread calls when the page changes. Only the first call has an effect.
    ///
    /// The callback shares its thread with other pages, so it must not block. It runs under no
    /// lock and may drop the page.
    pub fn on_change(&self, callback: impl Fn(State) + Send + Sync + 'static) {
        self.watch
            .get_or_init(|| Watch::new(&self.view, Box::new(callback)));
    }

    /// Has every change from now on reported to the [`on_change`](Self::on_change) callback.
    ///
    /// Read the [`state`](Self::state) afterwards for what happened before.
    ///
    /// # Errors
    /// If a thread is needed and cannot be started.
    pub fn watch(&self) -> Result<()> {
        self.watch.get().map_or(Ok(()), Watch::start)
    }

    /// Says that changes need no longer be reported. One more may be.
    pub fn unwatch(&self) {
        if let Some(watch) = self.watch.get() {
            watch.stop();
        }
    }

    /// Takes the right to publish promises about `semaphore`, unless any process ever took it.
    pub fn claim_promises(&self, semaphore: Id) -> Option<Promiser> {
        Promiser::claim(&self.view, semaphore)
    }

    /// The latest promises about `semaphore`, oldest first. Only who knows that id can forge one.
    pub fn promises(&self, semaphore: Id) -> impl DoubleEndedIterator<Item = Promise> {
        self.view.layout().ring.read(semaphore)
    }
}
