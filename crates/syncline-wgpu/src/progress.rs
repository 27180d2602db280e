//! Which tickets have completed, and the thread that polls wgpu so that nobody else need.
//!
//! On Vulkan any thread reads wgpu's timeline, and the poller only tidies up, at leisure. A ticket
//! that maps a buffer, or any ticket on another back end, completes when the poller has seen to it.
//! The poller never blocks inside wgpu, where it would hold a lock that `present` needs.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use syncline_core::{Error, Result, Ticket, error, lock};

use crate::backend::{Backend, Index};

/// How long the poller leaves work that no ticket depends on. A busy queue wakes it no more often.
const LEISURE: Duration = Duration::from_millis(4);

/// The bounds of the pause between polls, which grows with the time that the work has taken.
const PAUSES: (Duration, Duration) = (Duration::from_micros(50), Duration::from_millis(2));

/// The longest that the poller waits on the timeline before it looks at the device again.
const SLICE: Duration = Duration::from_millis(100);

/// A ticket that wgpu has accepted.
#[derive(Clone, Copy, Default)]
pub(crate) struct Flight {
    pub(crate) ticket: Ticket,
    /// wgpu's submission that it completes with.
    pub(crate) index: Index,
    /// Whether it is incomplete until a poll has found `index` finished.
    pub(crate) needs_poll: bool,
}

pub(crate) struct Progress {
    label: String,
    state: Mutex<State>,
    /// Wakes the poller.
    work: Condvar,
    /// Wakes those who wait for the poller.
    polled: Condvar,
}

#[derive(Default)]
struct State {
    /// `None` once closed, so that a `Submission` that lives on does not keep wgpu's device.
    backend: Option<Arc<Backend>>,
    /// Those after `completed`.
    flights: VecDeque<Flight>,
    completed: Flight,
    /// The last ticket that wgpu has been polled for.
    polled: Ticket,
    poller_is_asleep: bool,
    loss: Option<Error>,
}

impl State {
    fn last(&self) -> Flight {
        *self.flights.back().unwrap_or(&self.completed)
    }

    /// The flights up to `ticket`.
    fn up_to(&self, ticket: Ticket) -> impl Iterator<Item = &Flight> {
        self.flights
            .iter()
            .take_while(move |flight| flight.ticket <= ticket)
    }

    fn awaits_poll(&self, flight: &Flight) -> bool {
        flight.needs_poll && flight.ticket > self.polled
    }

    /// The first flight that awaits a poll.
    fn urgent(&self) -> Option<Flight> {
        let mut flights = self.flights.iter().copied();
        flights.find(|flight| self.awaits_poll(flight))
    }

    fn retire(&mut self, finished: Index) {
        while let Some(&first) = self.flights.front()
            && (first.ticket <= self.polled || !first.needs_poll && first.index <= finished)
        {
            self.completed = first;
            self.flights.pop_front();
        }
    }

    fn is_over(&self) -> bool {
        self.backend.is_none() || self.loss.is_some()
    }
}

/// Waits while `condition` holds, for no longer than `timeout`.
fn wait_while<'a>(
    condvar: &Condvar,
    state: MutexGuard<'a, State>,
    timeout: Duration,
    condition: impl Fn(&State) -> bool,
) -> MutexGuard<'a, State> {
    let waited =
        condvar.wait_timeout_while(state, timeout, |state| !state.is_over() && condition(state));
    waited.unwrap_or_else(PoisonError::into_inner).0
}

impl Progress {
    pub(crate) fn new(backend: &Arc<Backend>) -> Self {
        Self {
            label: backend.label.clone(),
            state: Mutex::new(State {
                backend: Some(Arc::clone(backend)),
                ..State::default()
            }),
            work: Condvar::new(),
            polled: Condvar::new(),
        }
    }

    pub(crate) fn backend(&self) -> Result<Arc<Backend>> {
        let backend = lock(&self.state).backend.clone();
        backend.ok_or_else(|| error!(Cancelled, "device {:?} was shut down", self.label))
    }

    /// Records that wgpu has accepted `flights`.
    pub(crate) fn add(&self, flights: impl IntoIterator<Item = Flight>) {
        let mut state = lock(&self.state);
        let mut wake = std::mem::take(&mut state.poller_is_asleep);
        for mut flight in flights {
            flight.index = flight.index.max(state.last().index);
            wake |= flight.needs_poll;
            state.flights.push_back(flight);
        }
        drop(state);
        if wake {
            self.work.notify_one();
        }
    }

    pub(crate) fn completed(&self) -> Result<Ticket> {
        let finished = self.backend()?.finished()?;
        let mut state = lock(&self.state);
        state.loss.clone().map_or(Ok(()), Err)?;
        state.retire(finished);
        Ok(state.completed.ticket)
    }

    /// The value of wgpu's timeline that means that `ticket` has completed, if one does.
    pub(crate) fn index_of(&self, ticket: Ticket) -> Option<Index> {
        let state = lock(&self.state);
        let mut flights = state.up_to(ticket);
        flights.try_fold(state.completed.index, |_, flight| {
            (!state.awaits_poll(flight)).then_some(flight.index)
        })
    }

    pub(crate) fn wait(&self, ticket: Ticket, timeout: Duration) -> Result<()> {
        let start = Instant::now();
        drop(wait_while(
            &self.polled,
            lock(&self.state),
            timeout,
            |state| state.urgent().is_some_and(|first| first.ticket <= ticket),
        ));
        match self.index_of(ticket) {
            Some(index) => self
                .backend()?
                .wait(index, timeout.saturating_sub(start.elapsed())),
            None => Ok(()),
        }
    }

    /// The last of wgpu's submissions that is ours.
    pub(crate) fn last_index(&self) -> Index {
        lock(&self.state).last().index
    }

    /// Stops the poller, which lets go of wgpu as it ends.
    pub(crate) fn close(&self) {
        let backend = lock(&self.state).backend.take();
        self.work.notify_one();
        self.polled.notify_all();
        syncline_core::call("dropping the wgpu device", || drop(backend));
    }

    /// The poller's thread.
    pub(crate) fn serve(&self, backend: Arc<Backend>) {
        while let Some(flight) = self.next_to_poll() {
            let outcome = self.poll_for(&backend, flight);
            let mut state = lock(&self.state);
            match outcome {
                Ok(finished) => {
                    state.polled = state.polled.max(flight.ticket);
                    state.retire(finished);
                }
                Err(loss) => state.loss = Some(loss),
            }
            drop(state);
            self.polled.notify_all();
        }
        // For callbacks of the last work. A lost device's error has been reported.
        let _ = backend.poll(Index::default());
        syncline_core::call("dropping the wgpu device", || drop(backend));
    }

    fn next_to_poll(&self) -> Option<Flight> {
        let mut state = lock(&self.state);
        while !state.is_over() && state.polled == state.last().ticket {
            state.poller_is_asleep = true;
            state = self
                .work
                .wait(state)
                .unwrap_or_else(PoisonError::into_inner);
        }
        let state = wait_while(&self.work, state, LEISURE, |state| state.urgent().is_none());
        let mut flights = state.flights.iter().copied();
        let next = state
            .urgent()
            .or_else(|| flights.find(|flight| flight.ticket > state.polled));
        (!state.is_over()).then(|| next.unwrap_or_else(|| state.last()))
    }

    /// Polls until wgpu has finished with `flight`, and returns how far its timeline was by then.
    fn poll_for(&self, backend: &Backend, flight: Flight) -> Result<Index> {
        let start = Instant::now();
        loop {
            let finished = backend
                .wait(flight.index, SLICE)
                .and_then(|()| backend.finished());
            let finished = match finished {
                Err(error) if error.kind() == syncline::ErrorKind::OutOfMemory => Index::default(),
                finished => finished?,
            };
            if backend.poll(flight.index)? {
                return Ok(finished);
            }
            let pause = (start.elapsed() / 4).clamp(PAUSES.0, PAUSES.1);
            drop(wait_while(&self.work, lock(&self.state), pause, |_| true));
            self.backend()?;
        }
    }
}
