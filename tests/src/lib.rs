//! The harness of Syncline's conformance suite.
//!
//! Every test wraps its body in [`run`], which adds a watchdog and fails the test on any
//! validation message. `cargo xtask test` chooses the driver through the environment.

#![expect(
    clippy::missing_errors_doc,
    reason = "every error here has one meaning: the test fails"
)]

mod child;
mod driver;
mod logs;
mod runner;

pub use child::{child_case, child_command, in_child};
pub use driver::{Driver, driver, number_from_env, other_device_name, validation_is_on};
pub use logs::{expect_validation, install_logger, logged, validation_messages, wait_for_log};
pub use runner::{PATIENCE, run, run_for, skip};

/// What a test body returns.
pub type Result<T = ()> = anyhow::Result<T>;
