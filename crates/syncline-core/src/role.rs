//! What the current thread is doing, which decides whether it may block or run user code.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::error::{ErrorKind, Result, error_from};
use crate::pool;
use crate::sync::{thread, thread_local};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// The user's own thread.
    User,
    /// Inside user code that Syncline called.
    Callback,
    /// A thread that retires and releases work. It runs no user code, which might be slow.
    Service,
}

thread_local! {
    static ROLE: Cell<Role> = const { Cell::new(Role::User) };
}

pub(crate) fn current() -> Role {
    ROLE.with(Cell::get)
}

/// Starts one of Syncline's own threads.
///
/// # Errors
/// `OutOfMemory` if there is no thread to be had.
pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<thread::JoinHandle<()>> {
    let started = thread::Builder::new().name(name.to_owned()).spawn(|| {
        ROLE.with(|role| role.set(Role::Service));
        body();
    });
    started.map_err(|cause| {
        error_from(
            ErrorKind::OutOfMemory,
            format!("cannot start the thread {name}: {cause}"),
            cause,
        )
    })
}

/// Runs user code on this thread. A panic in it is logged and goes no further.
pub fn call(what: &str, code: impl FnOnce()) {
    let outer = ROLE.with(|role| role.replace(Role::Callback));
    if let Err(panic) = catch_unwind(AssertUnwindSafe(code)) {
        let text = panic.downcast_ref::<&str>().copied();
        let text = text.or(panic.downcast_ref::<String>().map(String::as_str));
        let text = text.unwrap_or("no message");
        // The logger and the payload's `Drop` are user code too.
        silently(|| log::error!("{what} panicked: {text}"));
        silently(|| drop(panic));
    }
    ROLE.with(|role| role.set(outer));
}

/// Runs user code whose panic there is no way left to report. The payload is leaked.
pub(crate) fn silently(code: impl FnOnce()) {
    std::mem::forget(catch_unwind(AssertUnwindSafe(code)));
}

/// Logs from under a lock or on a service thread, where the user's logger must not run.
pub fn log_later(level: log::Level, message: String) {
    if level <= log::max_level() {
        pool::errand(move || silently(|| log::log!(target: "syncline", level, "{message}")));
    }
}

/// Runs user code that should be quick: here, unless this is a service thread.
pub(crate) fn call_soon(what: &'static str, code: impl FnOnce() + Send + 'static) {
    match current() {
        Role::Service => pool::errand(move || call(what, code)),
        Role::User | Role::Callback => call(what, code),
    }
}

/// Drops a user's value where a slow or panicking `Drop` cannot hold up any work.
pub fn discard(value: impl Send + 'static) {
    // The value may own an event whose callback owns the next, and so on down a chain of any
    // length. Each of those is passed on, so the stack does not grow with it.
    call_soon("dropping a value", move || as_service(|| drop(value)));
}

/// Runs `body` as a service thread would, whatever thread this is.
pub(crate) fn as_service(body: impl FnOnce()) {
    let outer = ROLE.with(|role| role.replace(Role::Service));
    body();
    ROLE.with(|role| role.set(outer));
}
