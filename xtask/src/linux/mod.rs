//! What only a Linux host does: window systems without a screen, and building for Windows.

pub(crate) mod cross;
pub(crate) mod display;
pub(crate) mod server;
pub(crate) mod wine;
