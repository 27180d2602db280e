//! `cargo xtask`: runs the demo, tests and benchmarks, and fetches what they need into `target/`.

mod apt;
mod bench;
mod cargo;
mod cli;
mod demo;
#[cfg(target_os = "linux")]
mod linux;
mod output;
mod process;
mod setup;
mod test;
mod timeline;
mod tools;
mod vulkan;

use std::process::ExitCode;

use anyhow::Result;

use crate::cli::Task;

fn main() -> ExitCode {
    run().unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn run() -> Result<ExitCode> {
    let (task, options) = cli::parse(std::env::args_os().skip(1))?;
    match task {
        Task::Demo => demo::run(&options),
        Task::Test => test::run(&options),
        Task::Bench => bench::run(&options),
        Task::Run => setup::run(&options),
        Task::Timeline => timeline::run(&options),
        Task::Help => {
            print!("{}", cli::USAGE);
            Ok(ExitCode::SUCCESS)
        }
    }
}
