//! `cargo xtask demo`.

use std::process::ExitCode;

use anyhow::{Context, Result, ensure};

use crate::cargo::{self, Kind};
use crate::cli::{Driver, Options};
use crate::process::{Env, cannot_start};
use crate::setup;
use crate::tools::Tools;
use crate::vulkan;

const EXAMPLES: &[&str] = &[
    "gpu_and_cpu",
    "two_queues",
    "two_devices",
    "two_processes",
    "shared_frames",
    "planted_bugs",
];

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    let tools = Tools::open()?;
    let mut env = Env::default();
    tools.add_to(&mut env)?;
    let driver = options.drivers()[0];
    if let Err(error) = vulkan::select_driver(&tools, driver, &mut env) {
        if options.driver.is_some() {
            return Err(error);
        }
        eprintln!("warning: {error:#}\nTrying the system's own driver.");
    }
    if driver == Driver::TestLayer {
        vulkan::enable_test_layer(&setup::build_test_layer()?, &mut env)?;
    }

    let mut build = cargo::command(&Env::default(), "build");
    build.args(["--package", "syncline-examples"]);
    build.args(EXAMPLES.iter().flat_map(|name| ["--example", name]));
    let built = cargo::build(&mut build)?;

    for &name in EXAMPLES {
        println!("\n== {name} ==");
        let example = built
            .iter()
            .find(|file| file.kind == Kind::Example && file.name == name);
        let mut command = env.command(&example.context("Cargo did not build it")?.file);
        // An example that has a race fails.
        command.env("SYNCLINE_CHECK", "abort");
        let status = command.status().with_context(|| cannot_start(&command))?;
        ensure!(status.success(), "{name} ended with {status}");
    }
    Ok(ExitCode::SUCCESS)
}
