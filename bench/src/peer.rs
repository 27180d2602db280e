//! The other process of a workload: this program again, in one of its roles.

use std::io::{self, BufRead, BufReader};
use std::process::{self, Child, Command, Stdio};
use std::{env, thread};

use anyhow::{Context, Result};

use crate::workloads::ROLES;

pub(crate) const FLAG: &str = "--peer";

/// Ends the process when dropped.
pub(crate) struct Peer(Child);

impl Peer {
    pub(crate) fn start(role: &str, args: &[String]) -> Result<Self> {
        let mut command = Command::new(env::current_exe()?);
        command.args([FLAG, role]).args(args);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        Ok(Self(child.context("cannot start the other process")?))
    }

    /// The first `count` lines that it prints.
    pub(crate) fn read_lines(&mut self, count: usize) -> Result<Vec<String>> {
        let output = self.0.stdout.as_mut().context("it has no output")?;
        let lines = BufReader::new(output).lines().take(count);
        Ok(lines.collect::<io::Result<_>>()?)
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(crate) fn serve(args: &[String]) -> Result<()> {
    // The pipe closes however the parent ends.
    thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(0);
    });
    let (role, args) = args.split_first().context("a peer needs a role")?;
    let found = ROLES.iter().find(|(name, _)| name == role);
    found.with_context(|| format!("unknown role `{role}`"))?.1(args)
}
