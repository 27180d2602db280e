//! Small helpers that the back ends share.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// An error of `kind`, with a formatted message.
#[macro_export]
macro_rules! error {
    ($kind:ident, $($message:tt)+) => {
        $crate::error($crate::ErrorKind::$kind, format!($($message)+))
    };
}

/// Returns an error of `kind` unless the condition holds.
#[macro_export]
macro_rules! ensure {
    ($condition:expr, $kind:ident, $($message:tt)+) => {
        if !$condition {
            return Err($crate::error!($kind, $($message)+));
        }
    };
}

/// Locks a mutex. No user code runs under ours, so poison would only hide a panic of our own.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
