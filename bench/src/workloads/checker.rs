//! The race checker's cost. Once on, it is on for a whole process, so each contender has its own.

use std::time::Duration;

use anyhow::{Result, bail};
use syncline::{Checker, Device, SharedEvent};

use super::ROUNDS;
use crate::api::{self, LINKS, PATIENCE};
use crate::os;
use crate::peer::{self, Peer};
use crate::race::{Contender, Effort, Waiting, race};
use crate::report::Row;

const OFF: &str = "checker off";
const ON: &str = "checker on";

fn contender(name: &'static str) -> Result<Contender> {
    let go = SharedEvent::new("go");
    let mut peer = Peer::start("chain", &[go.export()?.to_token()?, name.to_owned()])?;
    let sample = move || {
        go.signal(go.value() + 1);
        Ok(Duration::from_nanos(peer.read_line()?.parse()?))
    };
    Ok(Contender::new(name, sample).per(LINKS))
}

pub(super) fn checker(effort: Effort) -> Result<Vec<Row>> {
    let timings = race(effort.scale(ROUNDS), vec![contender(OFF)?, contender(ON)?])?;
    let title = "the CPU time of the thread that commits and retires a link of the chain";
    Ok(vec![Row::new(title, timings).ratio(ON, OFF, 2.0)])
}

/// Runs a chain each time that it is told to, and prints this thread's CPU time for it.
pub(super) fn run_chains(args: &[String]) -> Result<()> {
    let [go, name] = args else {
        bail!("a peer needs a token and a name");
    };
    Waiting::Block.apply_to_syncline();
    let device = match name.as_str() {
        ON => Device::builder().checker(&Checker::new()).build()?,
        _ => Device::new()?,
    };
    let (go, mut chain) = (peer::import(go)?, api::syncline::chain(&device)?);
    (1..).try_for_each(|turn| {
        go.wait(turn, PATIENCE)?;
        let cpu = os::thread_cpu_time();
        chain()?;
        println!("{}", (os::thread_cpu_time() - cpu).as_nanos());
        Ok(())
    })
}
