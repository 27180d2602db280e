//! The rig for Syncline's own queues on one device.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::ensure;
use syncline::{Buffer, CommandBuffer, Device, Queue, SharedEvent, Status, Submission};

use super::{AnyEvent, EventRef, Failure, LocalRig, QueueOptions, Rig, Step};
use crate::{QUEUE_KINDS, Result, buffer_with, copy, fill, open_device, read_words, slow_fill};

const CELL_WORDS: usize = 64;

/// Queues of one device, of each kind in turn, so that they use different VkQueues where the driver
/// has several. `SHARED` picks the type of event between them.
#[derive(Debug)]
pub struct NativeRig<const SHARED: bool> {
    device: Device,
    queues_made: AtomicUsize,
}

/// Queues that are linked by `Event`s.
pub type OneDevice = NativeRig<false>;
/// Queues that are linked by `SharedEvent`s.
pub type SharedEvents = NativeRig<true>;

impl<const SHARED: bool> NativeRig<SHARED> {
    /// A rig on this device.
    pub fn on(device: Device) -> Self {
        Self {
            device,
            queues_made: AtomicUsize::new(0),
        }
    }

    /// The rig's device.
    pub fn device(&self) -> &Device {
        &self.device
    }
}

impl<const SHARED: bool> Rig for NativeRig<SHARED> {
    type Queue = Queue;
    type Cell = Buffer;
    type Ticket = Submission;

    fn open() -> Result<Option<Self>> {
        Ok(Some(Self::on(open_device()?)))
    }

    fn queue_with(&self, label: &str, options: QueueOptions) -> Result<Queue> {
        let turn = self.queues_made.fetch_add(1, Ordering::Relaxed);
        let mut builder = self
            .device
            .queue_builder(label)
            .kind(QUEUE_KINDS[turn % QUEUE_KINDS.len()])
            .wait_timeout(options.wait_timeout);
        if let Some(capacity) = options.capacity {
            builder = builder.capacity(capacity);
        }
        if let Some(handler) = options.on_error {
            builder = builder.on_error(move |error| handler(error.into()));
        }
        Ok(builder.build()?)
    }

    fn event(&self, label: &str) -> AnyEvent {
        if SHARED {
            AnyEvent::Shared(SharedEvent::new(label))
        } else {
            AnyEvent::Device(self.device.create_event(label))
        }
    }

    fn cell(&self) -> Result<Buffer> {
        buffer_with(&self.device, "cell", &[0; CELL_WORDS])
    }

    fn write(&self, cell: &Buffer, word: u32) -> Result {
        Ok(cell.write(0, bytemuck::cast_slice(&[word; CELL_WORDS]))?)
    }

    fn read(&self, cell: &Buffer) -> Result<u32> {
        let words = read_words(cell)?;
        ensure!(words == [words[0]; CELL_WORDS], "a torn cell: {words:?}");
        Ok(words[0])
    }

    fn submit(&self, queue: &Queue, label: &str, steps: &[Step<'_, Buffer>]) -> Result<Submission> {
        Ok(self.prepare(queue, label, steps)?.commit())
    }

    fn queue_wait(&self, queue: &Queue, event: EventRef<'_>, value: u64) -> Result {
        Ok(match event {
            EventRef::Device(event) => queue.wait(event, value),
            EventRef::Shared(event) => queue.wait(event, value),
        }?)
    }

    fn queue_signal(&self, queue: &Queue, event: EventRef<'_>, value: u64) -> Result {
        Ok(match event {
            EventRef::Device(event) => queue.signal(event, value),
            EventRef::Shared(event) => queue.signal(event, value),
        }?)
    }

    fn status(&self, ticket: &Submission) -> Result<Status> {
        Ok(ticket.status())
    }

    fn outcome(&self, ticket: &Submission) -> Result<Option<Failure>> {
        Ok(ticket.wait().err().map(Failure::from))
    }
}

impl<const SHARED: bool> LocalRig for NativeRig<SHARED> {
    type Commands = CommandBuffer;

    fn begin(&self, queue: &Queue, label: &str) -> Result<CommandBuffer> {
        Ok(queue.command_buffer(label)?)
    }

    fn try_begin(&self, queue: &Queue, label: &str) -> Result<Option<CommandBuffer>> {
        Ok(queue.try_command_buffer(label)?)
    }

    fn encode(&self, commands: &mut CommandBuffer, steps: &[Step<'_, Buffer>]) -> Result {
        for step in steps {
            match *step {
                Step::Wait(EventRef::Device(event), value) => commands.wait(event, value)?,
                Step::Wait(EventRef::Shared(event), value) => commands.wait(event, value)?,
                Step::Signal(EventRef::Device(event), value) => commands.signal(event, value)?,
                Step::Signal(EventRef::Shared(event), value) => commands.signal(event, value)?,
                Step::Fill(cell, word) => fill(commands, cell, word)?,
                Step::SlowFill(cell, word, rounds) => {
                    slow_fill(&self.device, commands, cell, word, rounds)?;
                }
                Step::Copy(from, to) => copy(commands, from, to)?,
            }
        }
        Ok(())
    }

    fn enqueue(&self, commands: &mut CommandBuffer) {
        commands.enqueue();
    }

    fn uncommitted_status(&self, commands: &CommandBuffer) -> Status {
        commands.status()
    }

    fn on_scheduled(
        &self,
        commands: &mut CommandBuffer,
        handler: impl FnOnce(&Submission) + Send + 'static,
    ) {
        commands.on_scheduled(handler);
    }

    fn on_completed(
        &self,
        commands: &mut CommandBuffer,
        handler: impl FnOnce(&Submission) + Send + 'static,
    ) {
        commands.on_completed(handler);
    }

    fn commit(&self, commands: CommandBuffer) -> Submission {
        commands.commit()
    }
}
