//! The command line.

use std::ffi::OsString;

use anyhow::{Context, Result, anyhow, bail, ensure};

pub(crate) const USAGE: &str = "\
Usage: cargo xtask TASK [OPTIONS]

Tasks:
  demo                   Run the examples
  test [-- ARGS]         Run the tests under the validation layer; ARGS go to each test binary
  bench [WORKLOAD...]    Measure Syncline beside ash, vulkano and wgpu
  run -- COMMAND [ARGS]  Run a command in the tests' environment
  timeline TRACE...      Print an SVG picture of traces
  cross -- COMMAND       Run a command in which Cargo builds for Windows
  doctor                 Describe and test this machine's devices, for a bug report
  api                    Compare the public API with the snapshot in api/
  package                Package the crates, and use them from outside the checkout

Options:
  --driver DRIVER        lavapipe, swiftshader, test-layer or system (your own GPU)
  --target windows       Build for Windows and run under Wine (test, run)
  -p, --package NAME     Test this package alone; may be repeated (test)
  --no-run               Build the tests and stop (test)
  --json FILE            Save the figures (bench)
  --quick                Take a sixth of the samples (bench)
  --write                Rewrite the snapshot (api)
  --toolchain NAME       Build the packages with this toolchain of rustup's (package)
";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Task {
    Demo,
    Test,
    Bench,
    Run,
    Timeline,
    Cross,
    Doctor,
    Api,
    Package,
    Help,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Driver {
    Lavapipe,
    SwiftShader,
    /// The emulated hardware driver of `crates/test-layer`, above lavapipe.
    TestLayer,
    /// Whatever the system's loader finds.
    System,
}

impl Driver {
    const ALL: [Self; 4] = [
        Self::Lavapipe,
        Self::SwiftShader,
        Self::TestLayer,
        Self::System,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Lavapipe => "lavapipe",
            Self::SwiftShader => "swiftshader",
            Self::TestLayer => "test-layer",
            Self::System => "system",
        }
    }

    fn parse(name: &str) -> Result<Self> {
        let found = Self::ALL
            .into_iter()
            .find(|driver| driver.name().eq_ignore_ascii_case(name));
        found.with_context(|| {
            let names = Self::ALL.map(Self::name).join(", ");
            format!("unknown driver `{name}`: choose from {names}")
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Target {
    #[default]
    Host,
    /// Windows programs, built on Linux and run under Wine.
    Wine,
}

impl Target {
    fn parse(name: &str) -> Result<Self> {
        ensure!(
            name == "windows",
            "unknown target `{name}`: the only one is `windows`"
        );
        Ok(if cfg!(windows) {
            Self::Host
        } else {
            Self::Wine
        })
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Options {
    pub(crate) driver: Option<Driver>,
    pub(crate) target: Target,
    pub(crate) packages: Vec<String>,
    pub(crate) no_run: bool,
    pub(crate) write: bool,
    pub(crate) toolchain: Option<String>,
    /// What the task passes on: everything after `--`, or the benchmarks' own arguments.
    pub(crate) rest: Vec<OsString>,
}

impl Options {
    /// The drivers to use. A task that needs only one takes the first.
    pub(crate) fn drivers(&self) -> Vec<Driver> {
        match (self.driver, self.target) {
            (Some(driver), _) => vec![driver],
            (None, _) if !cfg!(target_os = "linux") => vec![Driver::System],
            (None, Target::Wine) => vec![Driver::Lavapipe],
            (None, Target::Host) => vec![Driver::Lavapipe, Driver::SwiftShader, Driver::TestLayer],
        }
    }
}

pub(crate) fn parse(args: impl IntoIterator<Item = OsString>) -> Result<(Task, Options)> {
    let mut args = args.into_iter();
    let mut options = Options::default();
    let name = args.next().map(text).transpose()?.unwrap_or_default();
    let task = match name.as_str() {
        "demo" => Task::Demo,
        "test" => Task::Test,
        "bench" => Task::Bench,
        "run" => Task::Run,
        "timeline" => Task::Timeline,
        "cross" => Task::Cross,
        "doctor" => Task::Doctor,
        "api" => Task::Api,
        "package" => Task::Package,
        "" | "help" | "-h" | "--help" => return Ok((Task::Help, options)),
        _ => bail!("unknown task `{name}`\n\n{USAGE}"),
    };
    while let Some(arg) = args.next() {
        let arg = text(arg)?;
        let (flag, attached) = arg
            .split_once('=')
            .map_or((&*arg, None), |(f, v)| (f, Some(v)));
        let mut value = || match attached {
            Some(value) => Ok(value.to_owned()),
            None => text(
                args.next()
                    .with_context(|| format!("`{flag}` needs a value"))?,
            ),
        };
        match (flag, task) {
            ("-h" | "--help", _) => return Ok((Task::Help, options)),
            ("--driver", _) if !matches!(task, Task::Api | Task::Cross) => {
                options.driver = Some(Driver::parse(&value()?)?)
            }
            ("--target", Task::Test | Task::Run) => options.target = Target::parse(&value()?)?,
            ("-p" | "--package", Task::Test) => options.packages.push(value()?),
            ("--no-run", Task::Test) => options.no_run = true,
            ("--write", Task::Api) => options.write = true,
            ("--toolchain", Task::Package) => options.toolchain = Some(value()?),
            ("--", Task::Test | Task::Run | Task::Cross) => options.rest.extend(&mut args),
            ("--json", Task::Bench) => options.rest.extend([flag.into(), value()?.into()]),
            (_, Task::Timeline) if !arg.starts_with('-') => options.rest.push(arg.into()),
            _ if task == Task::Bench && (arg == "--quick" || !arg.starts_with('-')) => {
                options.rest.push(arg.into());
            }
            _ => bail!("`{name}` does not take `{arg}`\n\n{USAGE}"),
        }
    }
    ensure!(
        !matches!(task, Task::Run | Task::Cross) || !options.rest.is_empty(),
        "`{name}` needs a command after `--`"
    );
    Ok((task, options))
}

fn text(arg: OsString) -> Result<String> {
    arg.into_string()
        .map_err(|arg| anyhow!("`{}` is not valid UTF-8", arg.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_line(line: &str) -> Result<(Task, Options)> {
        parse(line.split_whitespace().map(OsString::from))
    }

    #[test]
    fn a_value_follows_a_space_or_an_equals_sign() {
        for line in ["test --driver test-layer", "test --driver=Test-Layer"] {
            assert_eq!(parse_line(line).unwrap().1.drivers(), [Driver::TestLayer]);
        }
    }

    #[test]
    fn arguments_after_two_dashes_are_passed_on_unread() {
        let (task, options) = parse_line("run -- cargo test --driver x -- --help").unwrap();
        assert_eq!((task, options.driver), (Task::Run, None));
        assert_eq!(
            options.rest,
            ["cargo", "test", "--driver", "x", "--", "--help"]
        );
    }

    #[test]
    fn a_bad_command_line_is_an_error_that_names_the_cause() {
        for (line, cause) in [
            ("tset", "unknown task `tset`"),
            ("test --driver", "`--driver` needs a value"),
            (
                "test --driver metal",
                "lavapipe, swiftshader, test-layer, system",
            ),
            ("test --target mac", "unknown target `mac`"),
            ("demo --no-run", "`demo` does not take `--no-run`"),
            ("bench --json", "`--json` needs a value"),
            ("bench --fast", "`bench` does not take `--fast`"),
            ("run", "needs a command"),
        ] {
            let error = parse_line(line).unwrap_err().to_string();
            assert!(error.contains(cause), "{line}: {error}");
        }
    }
}
