//! A device: the lanes and queues that are lost or shut down together, and its supervisor thread.

use std::fmt;
use std::sync::{Arc, OnceLock};

use crate::error::{Error, ErrorKind, Result, error};
use crate::explain::check::Checker;
use crate::explain::trace;
use crate::pool::Pool;
use crate::role::{self, Role};
use crate::scheduler::{self, DeviceKey, State};
use crate::settings;
use crate::sync::atomic::{AtomicBool, Ordering::SeqCst};
use crate::sync::{self, Condvar, Deadline, Mutex, MutexGuard, thread};

/// Handlers of different queues run side by side, up to this many.
const HANDLER_THREADS: usize = 4;

/// Tells devices apart. No two in a process ever have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct DeviceId(u64);

/// A handle to a device. Dropping it does nothing: the back end calls [`shutdown`](Self::shutdown).
#[derive(Clone)]
pub struct Device(pub(crate) Arc<DeviceShared>);

pub(crate) struct DeviceShared {
    id: DeviceId,
    pub(crate) key: DeviceKey,
    label: String,
    /// Why it takes no more work. Set under the scheduler's lock.
    pub(crate) refusal: OnceLock<Error>,
    /// Whether its keys, and those of its lanes and queues, are void. Set under the same lock.
    pub(crate) removed: AtomicBool,
    shutdown_asked: AtomicBool,
    /// Wakes the supervisor, and threads that want to borrow a lane.
    pub(crate) changed: Condvar,
    pub(crate) handlers: Arc<Pool>,
    /// The race checker that the user has chosen, and that of the environment.
    pub(crate) checker: OnceLock<Checker>,
    pub(crate) default_checker: Option<Checker>,
    supervisor: Mutex<Option<thread::JoinHandle<()>>>,
}

impl Device {
    /// Makes a device and starts its supervisor. `free` is the last step of shutting down: by then
    /// the hardware is idle and every handler has run.
    ///
    /// # Errors
    /// `InvalidArgument` for a malformed `SYNCLINE_*` variable, or `OutOfMemory` if there is no
    /// thread to be had. `free` is then dropped unrun.
    pub fn new(label: &str, free: impl FnOnce() + Send + 'static) -> Result<Self> {
        settings::wait_timeout()?;
        settings::spin_limit()?;
        let default_checker = Checker::from_env()?;
        trace::start_from_env()?;
        let device = scheduler::with(|state| {
            state.add_device(|key| {
                Self(Arc::new(DeviceShared {
                    id: DeviceId(sync::serial()),
                    key,
                    label: label.to_owned(),
                    refusal: OnceLock::new(),
                    removed: AtomicBool::new(false),
                    shutdown_asked: AtomicBool::new(false),
                    changed: Condvar::default(),
                    handlers: Pool::new("syncline-handle", HANDLER_THREADS),
                    checker: OnceLock::new(),
                    default_checker,
                    supervisor: Mutex::new(None),
                }))
            })
        });
        let supervised = device.clone();
        let thread = role::spawn("syncline-device", move || {
            supervised.supervise();
            free();
        });
        let thread =
            thread.inspect_err(|_| drop(scheduler::with(|state| state.remove_device(&device))))?;
        *device.0.supervisor.lock() = Some(thread);
        Ok(device)
    }

    /// The label that it was given.
    pub fn label(&self) -> &str {
        &self.0.label
    }

    /// Whether it still takes work.
    ///
    /// # Errors
    /// `DeviceLost` or `Cancelled`, whichever came first.
    #[inline]
    pub fn check(&self) -> Result<()> {
        self.0
            .refusal
            .get()
            .map_or(Ok(()), |refusal| Err(refusal.clone()))
    }

    /// Whether [`shutdown`](Self::shutdown) has been called.
    pub fn is_shut_down(&self) -> bool {
        self.0.shutdown_asked.load(SeqCst)
    }

    /// Loses the device if `failure` is a `DeviceLost`.
    pub fn report(&self, failure: &Error) {
        if failure.kind() == ErrorKind::DeviceLost {
            scheduler::with(|state| state.lose_device(self, failure.clone()));
        }
    }

    /// Cancels held work, waits for the rest, stops the threads and frees the back end. In a
    /// callback this only sets that in motion, since it would wait for the callback itself.
    pub fn shutdown(&self) {
        scheduler::with(|_| {
            self.0.refusal.get_or_init(|| {
                error(
                    ErrorKind::Cancelled,
                    format!("device {:?} was shut down", self.label()),
                )
            });
            self.0.shutdown_asked.store(true, SeqCst);
        });
        self.0.changed.notify_all();
        if role::current() == Role::User {
            // The lock is held while joining, so that a second caller waits as well.
            let mut supervisor = self.0.supervisor.lock();
            if supervisor
                .take()
                .is_some_and(|thread| thread.join().is_err())
            {
                log::error!("the supervisor of device {:?} panicked", self.label());
            }
        }
    }

    pub(crate) fn id(&self) -> DeviceId {
        self.0.id
    }

    pub(crate) fn is_removed(&self) -> bool {
        self.0.removed.load(SeqCst)
    }

    /// The supervisor: it expires waits while the device is open, and then closes it.
    fn supervise(&self) {
        let key = self.0.key;
        let mut state = scheduler::lock();
        while self.check().is_ok() {
            let alarm = state.alarm(key);
            if alarm.has_passed() {
                state.expire_waits(key);
                scheduler::settle(state);
                state = scheduler::lock();
            } else {
                state = self.rest(state, alarm);
            }
        }
        state.cancel_stuck_queues(key);
        scheduler::settle(state);

        let mut state = self.lock_when(|state| state.is_quiet(key));
        let lanes = state.lanes_of(key);
        if let Some(loss) = state.loss(key) {
            drop(state);
            // With the handlers, so that a shutdown waits for the logger and failing work does not.
            let handlers = &self.0.handlers;
            handlers.post(move || role::call("the logger", || log::error!("{loss}")));
            handlers.kick();
            lanes.iter().for_each(|lane| lane.driver().drain());
            state = scheduler::lock();
        }
        let threads = state.remove_device(self);
        scheduler::settle(state);
        for thread in threads {
            // A panic there has been printed, and there is nobody to hand it to.
            let _ = thread.join();
        }
        lanes.into_iter().for_each(|lane| lane.driver().close());

        drop(self.lock_when(|_| self.is_shut_down()));
        self.0.handlers.join();
    }

    fn lock_when(&self, ready: impl Fn(&State) -> bool) -> MutexGuard<'static, State> {
        let mut state = scheduler::lock();
        while !ready(&state) {
            state = self.rest(state, Deadline::Never);
        }
        state
    }

    /// Submits what a caller has left over, or else sleeps.
    fn rest(
        &self,
        state: MutexGuard<'static, State>,
        deadline: Deadline,
    ) -> MutexGuard<'static, State> {
        if !state.has_stirred_lanes() {
            return self.0.changed.wait(state, deadline);
        }
        scheduler::settle(state);
        scheduler::lock()
    }
}

impl PartialEq for Device {
    fn eq(&self, other: &Self) -> bool {
        self.id() == other.id()
    }
}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "device {:?}", self.label())
    }
}
