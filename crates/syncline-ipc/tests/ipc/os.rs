//! What the portable tests need from each system.

#[cfg(target_os = "linux")]
pub(crate) use crate::linux::{is_inheritable, obey, open_objects};
#[cfg(windows)]
pub(crate) use crate::windows::{is_inheritable, obey, open_objects};
