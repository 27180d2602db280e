//! The ordering rules between wgpu's queues and native ones, over shared buffers.

use std::sync::atomic::{AtomicBool, Ordering};

use syncline::{SharedEvent, Status, Storage, Submission};
use syncline_tests::Result;
use syncline_tests::rig::{AnyEvent, EventRef, Failure, QueueOptions, Rig, SharedEvents, Step};

use crate::gpu::{self, Opened};
use crate::rig::{self, WgpuRig};

/// Makes a wgpu queue and a native one in turn.
struct Mixed {
    wgpu: WgpuRig<Opened>,
    native: SharedEvents,
    next_is_native: AtomicBool,
}

enum Queue {
    Wgpu(syncline_wgpu::Queue),
    Native(syncline::Queue),
}

type Cell = (rig::Cell, syncline::Buffer);

/// The same steps, on one side's view of each cell.
fn seen_as<'a, C>(steps: &[Step<'a, Cell>], view: fn(&Cell) -> &C) -> Vec<Step<'a, C>> {
    let convert = |step: &Step<'a, Cell>| match *step {
        Step::Wait(event, value) => Step::Wait(event, value),
        Step::Signal(event, value) => Step::Signal(event, value),
        Step::Fill(cell, word) => Step::Fill(view(cell), word),
        Step::SlowFill(cell, word, rounds) => Step::SlowFill(view(cell), word, rounds),
        Step::Copy(from, to) => Step::Copy(view(from), view(to)),
    };
    steps.iter().map(convert).collect()
}

impl Rig for Mixed {
    type Queue = Queue;
    type Cell = Cell;
    type Ticket = Submission;

    fn open() -> Result<Option<Self>> {
        let mix = |wgpu: WgpuRig<Opened>| {
            Ok(Self {
                native: SharedEvents::on(gpu::native_with_queues(&wgpu.device)?),
                wgpu,
                next_is_native: AtomicBool::new(false),
            })
        };
        WgpuRig::open()?.map(mix).transpose()
    }

    fn queue_with(&self, label: &str, options: QueueOptions) -> Result<Queue> {
        if self.next_is_native.fetch_not(Ordering::Relaxed) {
            self.native.queue_with(label, options).map(Queue::Native)
        } else {
            self.wgpu.queue_with(label, options).map(Queue::Wgpu)
        }
    }

    fn event(&self, label: &str) -> AnyEvent {
        if self.wgpu.device.native().ok() == Some(self.native.device()) {
            self.wgpu.event(label)
        } else {
            AnyEvent::Shared(SharedEvent::new(label))
        }
    }

    fn cell(&self) -> Result<Cell> {
        let (own, other) = (self.wgpu.device.native()?, self.native.device());
        let shared = own.create_shared_buffer("cell", gpu::BYTES, Storage::HostVisible)?;
        let theirs = if own == other {
            shared.clone()
        } else {
            other.import_buffer(&shared.export()?)?
        };
        let ours = rig::Cell {
            buffer: self.wgpu.device.wrap_buffer(&shared)?,
            native: Some(shared),
        };
        Ok((ours, theirs))
    }

    fn write(&self, cell: &Cell, word: u32) -> Result {
        self.wgpu.write(&cell.0, word)
    }

    fn read(&self, cell: &Cell) -> Result<u32> {
        self.wgpu.read(&cell.0)
    }

    fn submit(&self, queue: &Queue, label: &str, steps: &[Step<'_, Cell>]) -> Result<Submission> {
        match queue {
            Queue::Wgpu(queue) => self.wgpu.submit(queue, label, &seen_as(steps, |it| &it.0)),
            Queue::Native(queue) => self
                .native
                .submit(queue, label, &seen_as(steps, |it| &it.1)),
        }
    }

    fn queue_wait(&self, queue: &Queue, event: EventRef<'_>, value: u64) -> Result {
        match queue {
            Queue::Wgpu(queue) => self.wgpu.queue_wait(queue, event, value),
            Queue::Native(queue) => self.native.queue_wait(queue, event, value),
        }
    }

    fn queue_signal(&self, queue: &Queue, event: EventRef<'_>, value: u64) -> Result {
        match queue {
            Queue::Wgpu(queue) => self.wgpu.queue_signal(queue, event, value),
            Queue::Native(queue) => self.native.queue_signal(queue, event, value),
        }
    }

    fn status(&self, ticket: &Submission) -> Result<Status> {
        self.wgpu.status(ticket)
    }

    fn outcome(&self, ticket: &Submission) -> Result<Option<Failure>> {
        self.wgpu.outcome(ticket)
    }
}

syncline_tests::ordering_rules!(Mixed);
