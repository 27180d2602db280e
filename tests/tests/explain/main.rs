//! The race checker, stall reports and the trace. A test's name is the rule that it checks.

mod cpu_order;
mod environment;
#[path = "../conformance/heap.rs"]
mod heap;
mod memory;
mod property;
mod races;
mod resources;
mod scene;
mod signals;
mod stalls;
mod trace;
