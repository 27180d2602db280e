//! Round trips between two processes. Each waits for the other's count, and then raises its own.

use anyhow::{Result, bail};
use syncline::SharedEvent;

use super::{ASH, NO_SPIN, ROUNDS, SYNCLINE};
use crate::api::PATIENCE;
use crate::api::syncline::Filler;
use crate::peer::{Peer, import};
use crate::race::{Contender, Effort, Waiting, race, time};
use crate::report::Row;

const FUTEX: &str = "futex";

/// The round trips in one sample on the CPU, where one takes about as long as reading the clock.
const TRIPS: u32 = 16;

/// One side's events.
struct Side {
    ours: SharedEvent,
    theirs: SharedEvent,
    _peer: Option<Peer>,
}

impl Side {
    fn start(role: &str, waiting: Waiting) -> Result<Self> {
        let (ours, theirs) = (SharedEvent::new("ping"), SharedEvent::new("pong"));
        let args = [
            theirs.export()?.to_token()?,
            ours.export()?.to_token()?,
            (waiting == Waiting::Spin).to_string(),
        ];
        let _peer = Some(Peer::start(role, &args)?);
        Ok(Self {
            ours,
            theirs,
            _peer,
        })
    }

    fn join(args: &[String]) -> Result<Self> {
        let [ours, theirs, spins] = args else {
            bail!("a peer needs two tokens and a way to wait");
        };
        if !spins.parse::<bool>()? {
            Waiting::Block.apply_to_syncline();
        }
        Ok(Self {
            ours: import(ours)?,
            theirs: import(theirs)?,
            _peer: None,
        })
    }

    fn ask(&self, turn: u64) -> Result<()> {
        self.ours.signal(turn);
        Ok(self.theirs.wait(turn, PATIENCE)?)
    }

    /// Commits a fill that waits for the other side to reach `after`, and waits for that fill.
    fn fill(&self, filler: &mut Filler, after: u64, turn: u64) -> Result<()> {
        (filler.link((&self.theirs, after), (&self.ours, turn))?).wait()?;
        filler.check()
    }
}

fn both(make: impl Fn(&'static str, Waiting) -> Result<Contender>) -> Result<Vec<Contender>> {
    Ok(vec![
        make(SYNCLINE, Waiting::Spin)?,
        make(NO_SPIN, Waiting::Block)?.without_spin(),
    ])
}

fn on_cpu(title: &str, limit: f64, effort: Effort) -> Result<Row> {
    let mut contenders = both(|name, waiting| {
        let (side, mut turns) = (Side::start("cpu", waiting)?, 1..);
        let trips = move || {
            time(|| (turns.by_ref().take(TRIPS as usize)).try_for_each(|turn| side.ask(turn)))
        };
        Ok(Contender::new(name, trips).per(TRIPS))
    })?;
    contenders.extend(baseline::on_cpu()?);
    Ok(Row::new(title, race(effort.scale(ROUNDS), contenders)?)
        .ratio(SYNCLINE, FUTEX, limit)
        .ratio(NO_SPIN, FUTEX, None))
}

pub(super) fn cpu_ping_pong(effort: Effort) -> Result<Vec<Row>> {
    Ok(vec![
        on_cpu("a round trip between two processes", 0.1, effort)?,
        #[cfg(target_os = "linux")]
        crate::os::on_one_core(|| on_cpu("the same, with both on one core", 1.5, effort))?,
    ])
}

pub(super) fn answer_on_cpu(args: &[String]) -> Result<()> {
    let side = Side::join(args)?;
    (1..).try_for_each(|turn| {
        side.theirs.wait(turn, PATIENCE)?;
        side.ours.signal(turn);
        Ok(())
    })
}

pub(super) fn gpu_ping_pong(effort: Effort) -> Result<Vec<Row>> {
    let mut contenders = both(|name, waiting| {
        let (side, mut filler, mut turn) = (Side::start("gpu", waiting)?, Filler::open()?, 0);
        Ok(Contender::new(name, move || {
            turn += 1;
            time(|| side.fill(&mut filler, turn - 1, turn))
        }))
    })?;
    contenders.extend(baseline::on_gpu()?);
    let title = "a round trip between the queues of two processes, on the host transport";
    let row = Row::new(title, race(effort.scale(ROUNDS), contenders)?)
        .ratio(SYNCLINE, ASH, 1.0)
        .ratio(NO_SPIN, ASH, None);
    Ok(vec![row])
}

pub(super) fn answer_on_gpu(args: &[String]) -> Result<()> {
    let (side, mut filler) = (Side::join(args)?, Filler::open()?);
    (1..).try_for_each(|turn| side.fill(&mut filler, turn, turn))
}

/// The same by hand, on futexes.
#[cfg(target_os = "linux")]
pub(super) mod baseline {
    use anyhow::Context;

    use super::*;
    use crate::api::ash::Filler;
    use crate::os::futex::{self, Counter, Counters};

    fn start(role: &str) -> Result<(Counters, Peer)> {
        futex::share(|path| Peer::start(role, &[path]))
    }

    fn join(args: &[String]) -> Result<Counters> {
        futex::open(args.first().context("a peer needs a path")?)
    }

    pub(super) fn on_cpu() -> Result<Option<Contender>> {
        let (([ping, pong], peer), mut turns) = (start("futex")?, 1..);
        let trips = move || {
            let _running = &peer;
            let mut turns = turns.by_ref().take(TRIPS as usize);
            time(|| turns.try_for_each(|turn| ping.signal(turn).and_then(|()| pong.wait(turn))))
        };
        Ok(Some(Contender::new(FUTEX, trips).per(TRIPS)))
    }

    pub(crate) fn answer_on_cpu(args: &[String]) -> Result<()> {
        let [ping, pong] = join(args)?;
        (1..).try_for_each(|turn| ping.wait(turn).and_then(|()| pong.signal(turn)))
    }

    /// The fill is submitted ahead, while the other side works. This thread is the relay both ways.
    fn fill(filler: &mut Filler, after: (&Counter, u32), then: (&Counter, u32)) -> Result<()> {
        filler.submit_held()?;
        after.0.wait(after.1)?;
        filler.release()?;
        then.0.signal(then.1)?;
        filler.check()
    }

    pub(super) fn on_gpu() -> Result<Option<Contender>> {
        let ([ping, pong], peer) = start("ash")?;
        let (mut filler, mut turn) = (Filler::open(1, Waiting::Block)?, 0);
        Ok(Some(Contender::new(ASH, move || {
            let _running = &peer;
            turn += 1;
            time(|| fill(&mut filler, (pong, turn - 1), (ping, turn)))
        })))
    }

    pub(crate) fn answer_on_gpu(args: &[String]) -> Result<()> {
        let ([ping, pong], mut filler) = (join(args)?, Filler::open(1, Waiting::Block)?);
        (1..).try_for_each(|turn| fill(&mut filler, (ping, turn), (pong, turn)))
    }
}

/// Only Linux has futexes that work between processes.
#[cfg(not(target_os = "linux"))]
mod baseline {
    use super::*;

    pub(super) fn on_cpu() -> Result<Option<Contender>> {
        Ok(None)
    }

    pub(super) use on_cpu as on_gpu;
}
