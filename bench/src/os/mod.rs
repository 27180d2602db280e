//! What only the operating system can tell. A count that it does not offer is `None`.

#[cfg(target_os = "linux")]
pub(crate) mod futex;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(windows)]
mod windows;

#[cfg(target_os = "linux")]
pub(crate) use linux::*;
#[cfg(windows)]
pub(crate) use windows::*;
