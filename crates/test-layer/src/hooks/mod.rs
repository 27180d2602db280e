//! The Vulkan commands that the layer intercepts.
//!
//! Every hook relies on its caller to follow that command's valid usage: pointers are valid,
//! counts are true and handles are alive. "The caller's" in a safety comment refers to this.
#![allow(non_snake_case, clippy::too_many_arguments)]

mod commands;
mod debug;
mod external;
mod loader;
mod physical;
mod present;
mod resources;
mod submit;
mod sync;
