//! Tests that need the test layer: of the layer itself, and of what Syncline does on a driver that
//! has many queues and fails.
#![cfg(target_os = "linux")]

mod emulation;

use syncline_tests::{Driver, Result, driver, run, skip};

/// Runs a test body if this run has the test layer.
#[track_caller]
fn on_layer(body: impl FnOnce() -> Result + Send + 'static) {
    run(|| match driver() {
        Driver::TestLayer => body(),
        _ => skip("needs the test layer"),
    });
}
