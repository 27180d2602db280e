//! The trace.
//!
//! Steps are queued in causal order, under the scheduler's lock where it is held. The thread that
//! queued them writes them out once it holds no lock, unless another thread is doing so already.
//! So there is no thread to start or to stop, and a program that is killed has lost next to nothing.

mod file;
mod layout;
mod step;

use std::cell::RefCell;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Condvar, LazyLock, Mutex, MutexGuard, Once, PoisonError};
use std::time::Instant;

use self::file::TraceFile;
use self::layout::Layout;
use self::step::Record;
pub(crate) use self::step::{Segment, Step, Target, Track};
use super::Tool;
use crate::error::{Error, ErrorKind, Result, error};
use crate::support::lock;
use crate::{settings, spin};

/// A thread that finds more steps than this queued waits for the one that is writing.
const MAX_QUEUED: usize = 4096;

struct Writer {
    file: TraceFile,
    layout: Layout,
    failure: Option<Error>,
}

impl Writer {
    fn write(&mut self, records: &[Record]) {
        if self.failure.is_some() {
            return;
        }
        records.iter().for_each(|record| self.layout.add(record));
        if let Err(failure) = self.file.append(&self.layout.take()) {
            Tool::Trace.switch_off();
            // A trace that the environment started has nobody to return this to.
            print(&failure);
            self.failure = Some(failure);
        }
    }
}

struct Tracer {
    /// The file of the trace that is running.
    path: Option<PathBuf>,
    queued: Vec<Record>,
    /// A thread takes this out while it writes.
    writer: Option<Writer>,
}

static TRACER: Mutex<Tracer> = Mutex::new(Tracer {
    path: None,
    queued: Vec::new(),
    writer: None,
});
static WRITER_IS_BACK: Condvar = Condvar::new();

fn tracer() -> MutexGuard<'static, Tracer> {
    lock(&TRACER)
}

/// Writes what all queues, listeners and threads of this process do to a file, until it is dropped.
///
/// The file is in the Chrome JSON trace format, which Perfetto opens. It is complete after each
/// write, so it also opens if the program is killed.
#[derive(Debug)]
#[must_use = "the trace ends when this is dropped"]
pub struct Trace {
    path: PathBuf,
    is_running: bool,
}

impl Trace {
    /// Starts a trace, replacing the file at `path`.
    ///
    /// If another process is tracing to that file, this one's number is put before the extension,
    /// as in `trace.4711.json`.
    ///
    /// # Errors
    /// `InvalidArgument` if the file cannot be written, or this process has a trace running.
    pub fn start(path: impl AsRef<Path>) -> Result<Self> {
        let mut tracer = tracer();
        if let Some(running) = &tracer.path {
            let message =
                format!("a trace to {running:?} is running, and a process has one at a time");
            return Err(error(ErrorKind::InvalidArgument, message));
        }
        let mut layout = Layout::new();
        let file = TraceFile::create(path.as_ref(), &layout.take())?;
        let path = file.path().to_owned();
        tracer.path = Some(path.clone());
        tracer.writer = Some(Writer {
            file,
            layout,
            failure: None,
        });
        Tool::Trace.switch_on();
        Ok(Self {
            path,
            is_running: true,
        })
    }

    /// The file that it writes.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Ends the trace. Work that has not completed is not in it.
    ///
    /// # Errors
    /// `OutOfMemory` if the disk became full, or `InvalidArgument` if a write failed otherwise. The
    /// file then holds what came before.
    pub fn finish(mut self) -> Result<()> {
        self.stop()
    }

    fn stop(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.is_running) {
            return Ok(());
        }
        spin::poll_lanes();
        Tool::Trace.switch_off();
        let back = WRITER_IS_BACK.wait_while(tracer(), |tracer| tracer.writer.is_none());
        let mut tracer = back.unwrap_or_else(PoisonError::into_inner);
        let (writer, rest) = (tracer.writer.take(), std::mem::take(&mut tracer.queued));
        tracer.path = None;
        drop(tracer);
        let failure = writer.and_then(|mut writer| {
            writer.write(&rest);
            writer.failure
        });
        failure.map_or(Ok(()), Err)
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        // A failure was printed when it happened.
        let _ = self.stop();
    }
}

/// Starts the trace that `SYNCLINE_TRACE` asks for, the first time. It runs until the process ends.
pub(crate) fn start_from_env() -> Result<()> {
    static STARTED: LazyLock<Result<Option<Trace>>> = LazyLock::new(|| {
        let Some(path) = settings::text("SYNCLINE_TRACE")? else {
            return Ok(None);
        };
        let named = |cause: Error| error(cause.kind(), format!("SYNCLINE_TRACE: {cause}"));
        // The program's own trace comes first.
        if tracer().path.is_some() {
            return Ok(None);
        }
        Trace::start(path).map(Some).map_err(named)
    });
    STARTED.as_ref().map(drop).map_err(Error::clone)
}

/// Like [`start_from_env`], for a call that cannot return an error.
#[inline]
pub(crate) fn start_from_env_or_say_why() {
    static SAID: Once = Once::new();
    SAID.call_once(|| start_from_env().unwrap_or_else(|failure| print(&failure)));
}

fn print(failure: &Error) {
    // There is nowhere else to say that this failed.
    let _ = writeln!(std::io::stderr(), "syncline: {failure}");
}

/// Queues a step. [`write`] must follow.
pub(crate) fn add(track: Track, at: Instant, step: Step) {
    let mut tracer = tracer();
    if tracer.path.is_some() {
        tracer.queued.push(Record { track, at, step });
    }
}

/// Writes out what is queued. No lock may be held.
pub(crate) fn write() {
    let mut guard = tracer();
    while !guard.queued.is_empty() {
        if let Some(mut writer) = guard.writer.take() {
            let records = std::mem::take(&mut guard.queued);
            drop(guard);
            writer.write(&records);
            tracer().writer = Some(writer);
            WRITER_IS_BACK.notify_all();
            drop(records);
            guard = tracer();
        } else if guard.queued.len() > MAX_QUEUED {
            guard = WRITER_IS_BACK
                .wait(guard)
                .unwrap_or_else(PoisonError::into_inner);
        } else {
            return;
        }
    }
}

/// Adds a step of this thread, now. No lock may be held.
#[inline]
pub(crate) fn on_thread(step: impl FnOnce() -> Step) {
    if Tool::Trace.is_on() {
        add(Track::of_thread(), Instant::now(), step());
        write();
    }
}

thread_local! {
    /// The listener whose callback this thread is running.
    static LISTENER: RefCell<Option<Track>> = const { RefCell::new(None) };
}

/// Runs `body`, which does not panic, with this thread's steps going to a listener's track.
pub(crate) fn as_listener(listener: Track, body: impl FnOnce()) {
    let outer = LISTENER.try_with(|current| current.replace(Some(listener)));
    body();
    if let Ok(outer) = outer {
        LISTENER.set(outer);
    }
}
