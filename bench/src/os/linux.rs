use std::fs;
use std::time::Duration;

use anyhow::Result;
use rustix::process::{Resource, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use rustix::time::{ClockId, clock_gettime};

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}

pub(crate) fn process_cpu_time() -> Duration {
    read(ClockId::ProcessCPUTime)
}

pub(crate) fn thread_cpu_time() -> Duration {
    read(ClockId::ThreadCPUTime)
}

/// The CPU time of the threads that Syncline has started and that still run.
pub(crate) fn helper_cpu_time() -> Option<Duration> {
    let mut total = Duration::ZERO;
    for task in fs::read_dir("/proc/self/task").ok()? {
        let task = task.ok()?.path();
        let name = fs::read_to_string(task.join("comm")).unwrap_or_default();
        // A driver's threads may inherit this program's name.
        if name.starts_with("syncline-") && !name.starts_with(env!("CARGO_PKG_NAME")) {
            let times = fs::read_to_string(task.join("schedstat")).ok()?;
            total += Duration::from_nanos(times.split(' ').next()?.parse().ok()?);
        }
    }
    Some(total)
}

pub(crate) fn thread_count() -> Option<f64> {
    Some(fs::read_dir("/proc/self/task").ok()?.count() as f64)
}

pub(crate) fn open_files() -> Option<f64> {
    Some(fs::read_dir("/proc/self/fd").ok()?.count() as f64)
}

/// Lifts the soft limit on open files, for this process and its children.
pub(crate) fn allow_many_files() -> Result<()> {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    Ok(setrlimit(Resource::Nofile, limit)?)
}

/// Runs `body` with this thread, and all that it starts, on one core.
pub(crate) fn on_one_core<T>(body: impl FnOnce() -> Result<T>) -> Result<T> {
    let (all, mut one) = (sched_getaffinity(None)?, CpuSet::new());
    one.set(sched_getcpu());
    sched_setaffinity(None, &one)?;
    let output = body();
    sched_setaffinity(None, &all)?;
    output
}
