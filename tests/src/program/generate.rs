//! Makes a program from a seed. Every program ends, and none has a data race.

use fastrand::Rng;

use super::{Action, Batch, Cell, Op, Point, Program, Scope, State};

/// Few values, so that stale and equal signals are common, and the edges that drivers mishandle.
const VALUES: [u64; 10] = [
    0,
    1,
    2,
    3,
    5,
    1 << 31,
    1 << 32,
    1 << 63,
    u64::MAX - 1,
    u64::MAX,
];

/// The program for `seed`, on at most `devices` devices.
pub fn generate(seed: u64, devices: usize) -> Program {
    let mut rng = Rng::with_seed(seed);
    let devices = rng.usize(1..=devices);
    let mut program = Program {
        queues: (0..rng.usize(2..=5))
            .map(|_| rng.usize(..devices))
            .collect(),
        events: vec![Scope::Shared],
        ..Program::default()
    };
    for _ in 0..rng.usize(..4) {
        let device = Scope::Device(rng.usize(..devices));
        program
            .events
            .push(if rng.bool() { device } else { Scope::Shared });
    }
    let actions = rng.usize(4..40);
    let mut generator = Generator {
        rng,
        devices,
        levels: vec![0; program.events.len()],
        program,
        enqueued: Vec::new(),
        committed: Vec::new(),
    };
    for _ in 0..actions {
        generator.add_action();
    }
    generator.release_everything();
    generator.choose_sources();
    generator.program
}

struct Generator {
    rng: Rng,
    devices: usize,
    program: Program,
    /// For each event, the place in `VALUES` of its highest signal so far.
    levels: Vec<usize>,
    enqueued: Vec<usize>,
    committed: Vec<usize>,
}

impl Generator {
    fn add_action(&mut self) {
        let action = match self.rng.u32(..20) {
            0..8 => {
                let batch = self.command_buffer();
                Some(self.commit(batch))
            }
            8..10 => {
                let batch = self.command_buffer();
                self.enqueued.push(batch);
                Some(Action::Enqueue(batch))
            }
            10..12 => self.close_an_enqueued_batch(),
            12..14 => {
                let queue = self.rng.usize(..self.program.queues.len());
                let op = self.wait_or_signal(self.program.queues[queue]);
                Some(Action::Direct(self.add_batch(queue, vec![op])))
            }
            14 => {
                let event = self.event(None);
                Some(Action::Signal(event, self.signal_value(event)))
            }
            15 => {
                let event = self.event(None);
                Some(Action::Notify(event, self.wait_value(event)))
            }
            16 => {
                let device = self.rng.usize(..self.devices);
                let writer = Point::Cpu(self.program.script.len());
                Some(Action::Write(self.add_cell(device, writer)))
            }
            _ => self.wait_that_ends(),
        };
        self.program.script.extend(action);
    }

    fn command_buffer(&mut self) -> usize {
        let queue = self.rng.usize(..self.program.queues.len());
        let (device, batch) = (self.program.queues[queue], self.program.batches.len());
        let ops = (0..self.rng.usize(..7)).map(|index| match self.rng.u32(..5) {
            0..2 => Op::Write(self.add_cell(device, Point::Op(batch, index))),
            _ => self.wait_or_signal(device),
        });
        let ops = ops.collect();
        self.add_batch(queue, ops)
    }

    fn commit(&mut self, batch: usize) -> Action {
        self.committed.push(batch);
        Action::Commit(batch)
    }

    fn close_an_enqueued_batch(&mut self) -> Option<Action> {
        let place = self.rng.choice(0..self.enqueued.len())?;
        let batch = self.enqueued.swap_remove(place);
        Some(match self.rng.u32(..4) {
            0 => Action::Discard(batch),
            _ => self.commit(batch),
        })
    }

    fn wait_or_signal(&mut self, device: usize) -> Op {
        let event = self.event(Some(device));
        if self.rng.bool() {
            Op::Wait(event, self.wait_value(event))
        } else {
            Op::Signal(event, self.signal_value(event))
        }
    }

    /// A CPU wait for something that the script so far brings about.
    fn wait_that_ends(&mut self) -> Option<Action> {
        let state = State::reach(&self.program, None);
        if self.rng.bool() {
            let event = self.event(None);
            return Some(Action::WaitEvent(event, state.values[event]));
        }
        let ending = self
            .committed
            .iter()
            .filter(|&&batch| state.completed[batch]);
        let latest: Vec<_> = ending.rev().take(3).copied().collect();
        self.rng.choice(latest).map(Action::WaitBatch)
    }

    /// An event that this device can use, or the CPU if there is none.
    fn event(&mut self, device: Option<usize>) -> usize {
        loop {
            let event = self.rng.usize(..self.program.events.len());
            let scope = self.program.events[event];
            if scope == device.map_or(Scope::Shared, Scope::Device) || scope == Scope::Shared {
                return event;
            }
        }
    }

    /// Mostly the next value, sometimes a jump, and often a stale one.
    fn signal_value(&mut self, event: usize) -> u64 {
        let highest = self.levels[event];
        let level = match self.rng.u32(..10) {
            0..3 => self.rng.usize(..=highest),
            3 => highest + 3,
            _ => highest + 1,
        };
        let level = level.min(VALUES.len() - 1);
        self.levels[event] = highest.max(level);
        VALUES[level]
    }

    /// Mostly the latest signal, sometimes an old one, and often one that is not encoded yet.
    fn wait_value(&mut self, event: usize) -> u64 {
        let highest = self.levels[event];
        let level = match self.rng.u32(..10) {
            0..2 => self.rng.usize(..=highest),
            2..5 => highest + 1,
            _ => highest,
        };
        VALUES[level.min(VALUES.len() - 1)]
    }

    /// Raises events, a step at a time, until every wait has passed. The CPU signals shared events,
    /// and a new queue signals each of the others.
    fn release_everything(&mut self) {
        while let Some(action) = self.close_an_enqueued_batch() {
            self.program.script.push(action);
        }
        let first_rescuer = self.program.queues.len();
        self.program.queues.extend(0..self.devices);
        while let Some((event, value)) = self.lowest_unmet_wait() {
            let wait = self.wait_that_ends();
            self.program.script.extend(wait);
            let action = match self.program.events[event] {
                Scope::Shared => Action::Signal(event, value),
                Scope::Device(device) => {
                    let ops = vec![Op::Signal(event, value)];
                    Action::Direct(self.add_batch(first_rescuer + device, ops))
                }
            };
            self.program.script.push(action);
        }
        // An empty command buffer at the end of each queue shows that the queue has drained.
        for queue in 0..self.program.queues.len() {
            let batch = self.add_batch(queue, Vec::new());
            self.program
                .script
                .extend([Action::Commit(batch), Action::WaitBatch(batch)]);
        }
    }

    fn lowest_unmet_wait(&self) -> Option<(usize, u64)> {
        let state = State::reach(&self.program, None);
        let on_queues = self.program.ops().filter_map(|(_, op)| match op {
            Op::Wait(event, value) => Some((event, value)),
            _ => None,
        });
        let notifications = self
            .program
            .script
            .iter()
            .filter_map(|action| match *action {
                Action::Notify(event, value) => Some((event, value)),
                _ => None,
            });
        on_queues
            .chain(notifications)
            .filter(|&(event, value)| state.values[event] < value)
            .min_by_key(|&(_, value)| value)
    }

    /// Turns fills into copies of cells that must be written first, from another queue if possible.
    fn choose_sources(&mut self) {
        let program = &mut self.program;
        let end = State::reach(program, None);
        let without: Vec<_> = program
            .cells
            .iter()
            .map(|cell| State::reach(program, Some(cell.writer)))
            .collect();
        let queue_of = |point| match point {
            Point::Op(batch, _) => Some(program.batches[batch].queue),
            Point::Cpu(_) => None,
        };
        for target in 0..program.cells.len() {
            let Cell { device, writer, .. } = program.cells[target];
            if queue_of(writer).is_none() || !end.passed(writer) {
                continue;
            }
            let earlier = (0..program.cells.len()).filter(|&cell| {
                cell != target
                    && program.cells[cell].device == device
                    && !without[cell].passed(writer)
            });
            let (near, far): (Vec<_>, Vec<_>) =
                earlier.partition(|&cell| queue_of(program.cells[cell].writer) == queue_of(writer));
            let latest = if far.is_empty() { near } else { far }
                .into_iter()
                .rev()
                .take(2);
            program.cells[target].source = self.rng.choice(latest);
        }
    }

    fn add_batch(&mut self, queue: usize, ops: Vec<Op>) -> usize {
        self.program.batches.push(Batch { queue, ops });
        self.program.batches.len() - 1
    }

    fn add_cell(&mut self, device: usize, writer: Point) -> usize {
        let source = None;
        self.program.cells.push(Cell {
            device,
            writer,
            source,
        });
        self.program.cells.len() - 1
    }
}
