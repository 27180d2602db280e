//! The threads that run user code.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::sync::atomic::{AtomicBool, Ordering::SeqCst};
use crate::sync::{Condvar, Deadline, MODEL, Mutex, global, thread};
use crate::{role, spin};

type Chore = Box<dyn FnOnce() + Send>;

/// A bounded set of threads, started as they are needed.
///
/// Posting and waking are separate steps: posting under the scheduler's lock fixes the order, and
/// waking after it keeps the system call outside.
pub(crate) struct Pool {
    name: &'static str,
    max_threads: usize,
    state: Mutex<PoolState>,
    /// Mirrors `!chores.is_empty()`, for a spinning worker.
    has_chores: AtomicBool,
    wake: Condvar,
}

#[derive(Default)]
struct PoolState {
    chores: VecDeque<Chore>,
    threads: Vec<thread::JoinHandle<()>>,
    alive: usize,
    busy: usize,
    asleep: usize,
    closed: bool,
}

impl Pool {
    pub(crate) fn new(name: &'static str, max_threads: usize) -> Arc<Self> {
        // The model checker needs every thread to end, those of process-wide pools too.
        let state = Mutex::new(PoolState {
            closed: MODEL,
            ..PoolState::default()
        });
        Arc::new(Self {
            name,
            max_threads,
            state,
            has_chores: AtomicBool::new(false),
            wake: Condvar::default(),
        })
    }

    /// Queues a chore. [`kick`](Self::kick) must follow.
    pub(crate) fn post(&self, chore: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        state.chores.push_back(Box::new(chore));
        self.has_chores.store(true, SeqCst);
    }

    /// Sees to it that each queued chore has a thread coming, as far as the bound allows.
    pub(crate) fn kick(self: &Arc<Self>) {
        let mut state = self.state.lock();
        while state.alive - state.busy < state.chores.len() && state.alive < self.max_threads {
            let pool = Arc::clone(self);
            match role::spawn(self.name, move || pool.work()) {
                Ok(thread) => {
                    // Those of a closed pool come and go.
                    if state.alive == 0 {
                        state.threads.clear();
                    }
                    state.threads.push(thread);
                    state.alive += 1;
                }
                Err(error) => {
                    drop(state);
                    return role::silently(|| log::error!("callbacks are delayed: {error}"));
                }
            }
        }
        let sleepers = state.asleep.min(state.chores.len());
        drop(state);
        (0..sleepers).for_each(|_| self.wake.notify_one());
    }

    /// From now on a thread ends when it finds nothing to do. Later chores still run.
    pub(crate) fn close(&self) {
        self.state.lock().closed = true;
        self.wake.notify_all();
    }

    /// Closes the pool and waits for what is queued.
    pub(crate) fn join(self: &Arc<Self>) {
        self.close();
        self.kick();
        loop {
            let Some(thread) = self.state.lock().threads.pop() else {
                return;
            };
            // Chores catch their own panics.
            let _ = thread.join();
        }
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(chore) = state.chores.pop_front() {
                self.has_chores.store(!state.chores.is_empty(), SeqCst);
                state.busy += 1;
                drop(state);
                chore();
                state = self.state.lock();
                state.busy -= 1;
            } else if state.closed {
                state.alive -= 1;
                return;
            } else {
                drop(state);
                let wait = spin::Wait::begin();
                wait.spin(Deadline::Never, || self.has_chores.load(SeqCst));
                state = self.state.lock();
                state.asleep += 1;
                while state.chores.is_empty() && !state.closed {
                    state = self.wake.wait(state, Deadline::Never);
                }
                state.asleep -= 1;
            }
        }
    }
}

/// Runs chores on a pool one at a time, in the order posted.
pub(crate) struct Strand {
    pub(crate) pool: Arc<Pool>,
    /// `Some` while the strand is queued on the pool or running.
    chores: Mutex<Option<VecDeque<Chore>>>,
}

impl Strand {
    pub(crate) fn new(pool: Arc<Pool>) -> Arc<Self> {
        Arc::new(Self {
            pool,
            chores: Mutex::new(None),
        })
    }

    /// Queues a chore. A kick of the pool must follow.
    pub(crate) fn post(self: &Arc<Self>, chore: impl FnOnce() + Send + 'static) {
        let mut chores = self.chores.lock();
        match &mut *chores {
            Some(waiting) => waiting.push_back(Box::new(chore)),
            None => {
                *chores = Some(VecDeque::new());
                self.take_turn(chore);
            }
        }
    }

    /// Runs one chore, then goes to the back of the pool's queue, so that no strand starves.
    fn take_turn(self: &Arc<Self>, chore: impl FnOnce() + Send + 'static) {
        let strand = Arc::clone(self);
        self.pool.post(move || {
            chore();
            strand.pass_turn();
        });
    }

    fn pass_turn(self: &Arc<Self>) {
        let mut chores = self.chores.lock();
        match chores.as_mut().and_then(VecDeque::pop_front) {
            // This thread is about to look for work, so no kick is needed.
            Some(next) => self.take_turn(next),
            None => *chores = None,
        }
    }
}

global! {
    static ERRANDS: Arc<Pool> = Pool::new("syncline-errand", 4);
}

/// The pool for user code that has no home of its own: wakers, drops, hand-overs to executors.
pub(crate) fn errands() -> Arc<Pool> {
    Arc::clone(&ERRANDS)
}

pub(crate) fn errand(chore: impl FnOnce() + Send + 'static) {
    ERRANDS.post(chore);
    ERRANDS.kick();
}
