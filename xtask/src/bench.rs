//! `cargo xtask bench`.

use std::process::ExitCode;

use anyhow::{Context, Result, ensure};

use crate::cargo;
use crate::cli::{Driver, Options};
use crate::process::{Env, cannot_start};
use crate::tools::Tools;
use crate::vulkan;

/// Variables that would change what is measured.
const CLEARED: [&str; 6] = [
    "VK_INSTANCE_LAYERS",
    "VK_LOADER_LAYERS_ENABLE",
    "SYNCLINE_CHECK",
    "SYNCLINE_LABELS",
    "SYNCLINE_SPIN",
    "SYNCLINE_TRACE",
];

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    let driver = options.drivers()[0];
    ensure!(
        driver != Driver::TestLayer,
        "the test layer delays work on purpose, so its times mean nothing"
    );
    let tools = Tools::open()?;
    let mut env = Env::default();
    tools.add_to(&mut env)?;
    vulkan::select_driver(&tools, driver, &mut env)?;
    CLEARED.into_iter().for_each(|name| env.remove(name));

    let mut command = cargo::command(&env, "run");
    // So that a relative path after `--json` means what it says.
    command.current_dir(".").arg("--manifest-path");
    command.arg(cargo::workspace_dir().join("bench/Cargo.toml"));
    command.args(["--release", "--all-features", "--"]);
    let status = command
        .args(&options.rest)
        .status()
        .with_context(|| cannot_start(&command))?;
    ensure!(status.success(), "the benchmarks ended with {status}");
    Ok(ExitCode::SUCCESS)
}
