//! Times contenders in short turns, so that a change in the machine's mood hits them all alike.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::os;

const TURN: Duration = Duration::from_millis(20);

/// The start of each turn is not recorded: caches are cold, and the last contender is settling.
const WARM_UP: Duration = Duration::from_millis(2);

/// Syncline's default.
const SPIN_LIMIT: Duration = Duration::from_micros(100);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Effort {
    Quick,
    #[default]
    Full,
}

impl Effort {
    /// `full`, or a fraction of it.
    pub(crate) fn scale(self, full: u32) -> u32 {
        match self {
            Self::Quick => full.div_ceil(6),
            Self::Full => full,
        }
    }
}

/// How a thread waits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Waiting {
    Block,
    /// Syncline's default: briefly, and then it blocks. For ash, without end.
    Spin,
}

impl Waiting {
    pub(crate) fn apply_to_syncline(self) {
        syncline::set_spin_limit(match self {
            Self::Block => Duration::ZERO,
            Self::Spin => SPIN_LIMIT,
        });
    }
}

/// Does the work once, checks the result, and returns how long the part that counts took.
pub(crate) trait Sample: FnMut() -> Result<Duration> + 'static {}

impl<F: FnMut() -> Result<Duration> + 'static> Sample for F {}

pub(crate) fn time(work: impl FnOnce() -> Result<()>) -> Result<Duration> {
    let start = Instant::now();
    work().map(|()| start.elapsed())
}

pub(crate) struct Contender {
    name: &'static str,
    sample: Box<dyn Sample>,
    /// How many operations one sample stands for.
    operations: u32,
    waiting: Waiting,
    /// Nanoseconds for each operation.
    times: Vec<f64>,
    cpu: Duration,
}

impl Contender {
    pub(crate) fn new(name: &'static str, sample: impl Sample) -> Self {
        Self {
            name,
            sample: Box::new(sample),
            operations: 1,
            waiting: Waiting::Spin,
            times: Vec::new(),
            cpu: Duration::ZERO,
        }
    }

    pub(crate) fn per(self, operations: u32) -> Self {
        Self { operations, ..self }
    }

    /// Turns Syncline's spinning off for this contender's turns.
    pub(crate) fn without_spin(self) -> Self {
        Self {
            waiting: Waiting::Block,
            ..self
        }
    }

    fn take_turn(&mut self) -> Result<()> {
        self.waiting.apply_to_syncline();
        let start = Instant::now();
        // A sample that outlasts a turn is its own warm-up.
        let is_long =
            |time: &f64| time * f64::from(self.operations) > TURN.as_nanos() as f64 * 10.0;
        while start.elapsed() < WARM_UP && !self.times.last().is_some_and(is_long) {
            (self.sample)()?;
        }
        let (start, cpu) = (Instant::now(), os::process_cpu_time());
        loop {
            let time = (self.sample)()?.as_nanos() as f64;
            self.times.push(time / f64::from(self.operations));
            if start.elapsed() >= TURN {
                self.cpu += os::process_cpu_time() - cpu;
                return Ok(());
            }
        }
    }

    fn into_timing(mut self) -> Timing {
        self.times.sort_by(f64::total_cmp);
        let samples = self.times.len();
        Timing {
            name: self.name,
            median: self.times[samples / 2],
            p99: self.times[samples * 99 / 100],
            cpu: self.cpu.as_nanos() as f64 / samples as f64 / f64::from(self.operations),
            samples,
        }
    }
}

/// In nanoseconds for each operation.
pub(crate) struct Timing {
    pub(crate) name: &'static str,
    pub(crate) median: f64,
    pub(crate) p99: f64,
    /// Of all threads of this process, the driver's too, and with what a sample does untimed.
    pub(crate) cpu: f64,
    pub(crate) samples: usize,
}

/// Gives each contender `rounds` turns.
pub(crate) fn race(rounds: u32, mut contenders: Vec<Contender>) -> Result<Vec<Timing>> {
    let count = contenders.len();
    for round in 0..rounds as usize {
        // Forwards, then backwards, so that none always follows the same other.
        for place in 0..count {
            let contender = &mut contenders[[place, count - 1 - place][round % 2]];
            contender.take_turn().context(contender.name)?;
        }
    }
    Waiting::Spin.apply_to_syncline();
    Ok(contenders.into_iter().map(Contender::into_timing).collect())
}
