//! The environment that tests run in, and `cargo xtask run`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};

use crate::cargo::{self, Artifact, Kind};
use crate::cli::{Driver, Options};
use crate::process::{Env, cannot_start};
use crate::tools::Tools;
use crate::vulkan;

/// What all the configurations of one run share.
#[derive(Debug)]
pub(crate) struct Setup {
    tools: Tools,
    pub(crate) env: Env,
    /// What could not be had, and why.
    pub(crate) missing: Vec<String>,
}

impl Setup {
    pub(crate) fn new() -> Result<Self> {
        let tools = Tools::open()?;
        Ok(Self {
            env: tools.env()?,
            tools,
            missing: Vec::new(),
        })
    }

    /// Records that the run goes on without something.
    pub(crate) fn do_without(&mut self, what: &str, error: &anyhow::Error) {
        let line = format!("{what}: {error:#}");
        if !self.missing.contains(&line) {
            eprintln!("warning: skipping {line}");
            self.missing.push(line);
        }
    }

    /// The environment for `driver`. The test layer is taken from `built` if it is there.
    pub(crate) fn driver_env(&mut self, driver: Driver, built: &[Artifact]) -> Result<Env> {
        let mut env = self.env.clone();
        vulkan::select_driver(&self.tools, driver, &mut env)?;
        if driver == Driver::TestLayer {
            let library = find_test_layer(built).or_else(|_| build_test_layer())?;
            vulkan::enable_test_layer(&library, &mut env)?;
        }
        if let Err(error) = vulkan::enable_validation(&self.tools, &mut env) {
            self.do_without("validation", &error);
        }
        Ok(env)
    }
}

fn find_test_layer(built: &[Artifact]) -> Result<PathBuf> {
    let is_layer = |a: &&Artifact| a.kind == Kind::SharedLibrary && a.name == "syncline_test_layer";
    Ok(built
        .iter()
        .find(is_layer)
        .context("Cargo did not build the test layer")?
        .file
        .clone())
}

pub(crate) fn build_test_layer() -> Result<PathBuf> {
    let mut command = cargo::command(&Env::default(), "build");
    find_test_layer(&cargo::build(
        command.args(["--package", "syncline-test-layer"]),
    )?)
}

/// `cargo xtask run`.
pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    let mut setup = Setup::new()?;
    let env = setup.driver_env(options.drivers()[0], &[])?;
    let (program, args) = options.rest.split_first().context("there is no command")?;
    let mut command = env.command(program);
    let status = command
        .args(args)
        .status()
        .with_context(|| cannot_start(&command))?;
    let code = status.code().and_then(|code| u8::try_from(code).ok());
    Ok(code.map_or(ExitCode::FAILURE, ExitCode::from))
}
