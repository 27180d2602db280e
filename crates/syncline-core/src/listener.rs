//! Where notifications run.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::sync::Arc;

use crate::error::Result;
use crate::event::{Event, EventId, WaitKey};
use crate::explain::cpu;
use crate::pool::{self, Pool};
use crate::role;
use crate::sync::{Mutex, global};

pub(crate) type Callback = Box<dyn FnOnce(Event, Result<u64>) + Send>;

/// Runs the callbacks of notifications, one at a time.
///
/// Those that are due for one event run by ascending value, and ties in the order registered.
/// Dropping a listener cancels nothing.
#[derive(Clone)]
#[doc(alias = "MTLSharedEventListener")]
pub struct Listener(Arc<Inner>);

struct Inner {
    label: String,
    runner: Runner,
    inbox: Mutex<Inbox>,
}

enum Runner {
    Thread(Arc<Pool>),
    Executor(Arc<dyn Fn(Job) + Send + Sync>),
}

#[derive(Default)]
struct Inbox {
    /// One turn for each notification that fell due. It goes to that event's lowest value.
    turns: VecDeque<EventId>,
    due: BTreeMap<(EventId, WaitKey), Due>,
    /// Whether a [`Job`] exists. There is never more than one.
    has_job: bool,
}

pub(crate) struct Due {
    pub(crate) event: Event,
    pub(crate) outcome: Result<u64>,
    pub(crate) callback: Callback,
}

global! {
    static SHARED: Listener = Listener::new("shared");
}

impl Listener {
    /// Makes a listener with a thread of its own, which starts with the first callback.
    pub fn new(label: &str) -> Self {
        Self::with_runner(label, Runner::Thread(Pool::new("syncline-listen", 1)))
    }

    /// The process's default listener. A slow callback on it delays all its other users.
    #[doc(alias = "sharedListener")]
    pub fn shared() -> Self {
        Listener::clone(&SHARED)
    }

    /// Makes a listener whose callbacks run wherever `executor` sends each [`Job`].
    ///
    /// `executor` is called on a thread of Syncline's and should only pass the job on. It gets the
    /// next job when the last has been run or dropped.
    #[doc(alias = "initWithDispatchQueue")]
    pub fn with_executor(label: &str, executor: impl Fn(Job) + Send + Sync + 'static) -> Self {
        Self::with_runner(label, Runner::Executor(Arc::new(executor)))
    }

    /// The label that it was given.
    pub fn label(&self) -> &str {
        &self.0.label
    }

    /// Tells it from every other listener that exists.
    pub(crate) fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    fn with_runner(label: &str, runner: Runner) -> Self {
        Self(Arc::new(Inner {
            label: label.to_owned(),
            runner,
            inbox: Mutex::default(),
        }))
    }

    /// Queues a callback. The caller kicks the pool that this returns.
    #[must_use]
    pub(crate) fn deliver(&self, key: WaitKey, due: Due) -> Option<Arc<Pool>> {
        let mut inbox = self.0.inbox.lock();
        inbox.turns.push_back(due.event.id());
        inbox.due.insert((due.event.id(), key), due);
        let had_job = std::mem::replace(&mut inbox.has_job, true);
        drop(inbox);
        (!had_job).then(|| self.post_job())
    }

    /// Takes back a callback that is due and has not started.
    pub(crate) fn withdraw(&self, event: EventId, key: WaitKey) -> Option<Due> {
        self.0.inbox.lock().due.remove(&(event, key))
    }

    fn post_job(&self) -> Arc<Pool> {
        let job = Job {
            listener: self.clone(),
            ran: false,
        };
        match &self.0.runner {
            Runner::Thread(pool) => {
                pool.post(move || job.run());
                Arc::clone(pool)
            }
            Runner::Executor(executor) => {
                let (pool, executor) = (pool::errands(), Arc::clone(executor));
                pool.post(move || role::call("a listener's executor", move || executor(job)));
                pool
            }
        }
    }

    fn next_due(&self) -> Option<Due> {
        let mut inbox = self.0.inbox.lock();
        while let Some(event) = inbox.turns.pop_front() {
            let lowest = inbox
                .due
                .range((event, WaitKey::FIRST)..=(event, WaitKey::last_for(u64::MAX)))
                .next();
            if let Some((&key, _)) = lowest {
                return inbox.due.remove(&key);
            }
        }
        None
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        match &self.runner {
            Runner::Thread(pool) => pool.close(),
            Runner::Executor(_) => role::discard(std::mem::replace(
                &mut self.runner,
                Runner::Executor(Arc::new(drop)),
            )),
        }
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&self.0.label).finish()
    }
}

/// One callback of a [`Listener`], for the user's executor to run.
///
/// Dropping the job drops that callback unrun, and the listener goes on with the next.
#[derive(Debug)]
#[must_use = "the callback runs only if `run` is called"]
pub struct Job {
    listener: Listener,
    ran: bool,
}

impl Job {
    /// Runs the callback on this thread. A panic in it is logged and goes no further.
    pub fn run(mut self) {
        self.ran = true;
        if let Some(Due {
            event,
            outcome,
            callback,
        }) = self.listener.next_due()
        {
            cpu::notified(&self.listener, event, outcome, |event, outcome| {
                role::call("a notification", move || callback(event, outcome));
            });
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        if !self.ran {
            role::discard(self.listener.next_due());
        }
        let mut inbox = self.listener.0.inbox.lock();
        if inbox.due.is_empty() {
            inbox.has_job = false;
            inbox.turns.clear();
        } else {
            drop(inbox);
            self.listener.post_job().kick();
        }
    }
}
