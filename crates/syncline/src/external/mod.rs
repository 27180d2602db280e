//! Semaphores and memory that other APIs, devices and processes use too.

#![allow(dead_code)]

mod os;
pub(crate) mod semaphore;

pub use self::semaphore::SemaphoreHandleType;
