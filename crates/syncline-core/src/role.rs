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
        log::error!("{what} panicked: {}", text.unwrap_or("no message"));
        // The payload is a user value too. One that panics again when dropped is leaked.
        if let Err(again) = catch_unwind(AssertUnwindSafe(|| drop(panic))) {
            std::mem::forget(again);
        }
    }
    ROLE.with(|role| role.set(outer));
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
    call_soon("dropping a value", move || drop(value));
}

/// Runs `body` as a service thread would, whatever thread this is.
pub(crate) fn as_service(body: impl FnOnce()) {
    let outer = ROLE.with(|role| role.replace(Role::Service));
    body();
    ROLE.with(|role| role.set(outer));
}
