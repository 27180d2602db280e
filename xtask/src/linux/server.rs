//! A program that runs in the background for as long as the tests do.

use std::fs::{self, DirBuilder, File};
use std::io::Read;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, anyhow};
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};

use crate::process::cannot_start;

/// A private folder for a server's log and sockets, removed on drop.
///
/// It is not under `target/` because the path of a socket has at most 107 bytes.
#[derive(Debug)]
pub(crate) struct RuntimeDir(pub(crate) PathBuf);

impl RuntimeDir {
    pub(crate) fn new() -> Result<Self> {
        let unique = std::time::UNIX_EPOCH.elapsed()?.as_nanos();
        let dir = std::env::temp_dir().join(format!("syncline-{unique:x}"));
        let created = DirBuilder::new().mode(0o700).create(&dir);
        created.with_context(|| format!("cannot create {}", dir.display()))?;
        Ok(Self(dir))
    }
}

impl Drop for RuntimeDir {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// Stops when dropped, or when this process dies.
#[derive(Debug)]
pub(crate) struct Server {
    child: Child,
    dir: RuntimeDir,
}

impl Server {
    pub(crate) fn start(command: &mut Command, dir: RuntimeDir) -> Result<Self> {
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        command.stderr(File::create(dir.0.join("log"))?);
        let die_with_parent = || Ok(set_parent_process_death_signal(Some(Signal::TERM))?);
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        unsafe { command.pre_exec(die_with_parent) };
        Ok(Self {
            child: command.spawn().with_context(|| cannot_start(command))?,
            dir,
        })
    }

    /// Waits for the first line that the server prints.
    pub(crate) fn read_line(&mut self) -> Result<String> {
        let stdout = self
            .child
            .stdout
            .as_mut()
            .context("the output is not piped")?;
        let (mut line, mut byte) = (String::new(), [0]);
        while stdout.read_exact(&mut byte).is_ok() {
            match byte[0] {
                b'\n' => return Ok(line),
                other => line.push(other.into()),
            }
        }
        Err(self.failure())
    }

    pub(crate) fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    pub(crate) fn failure(&self) -> anyhow::Error {
        let log = fs::read_to_string(self.dir.0.join("log")).unwrap_or_default();
        anyhow!("the server did not start:\n{}", log.trim_end())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if self.is_running() {
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
            let _ = self.child.wait();
        }
    }
}
