//! A rig whose queues are in two processes in turn, starting with the other one.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};

use anyhow::bail;
use syncline::{
    Buffer, HostReason, ImportOptions, Queue, SharedEvent, SharedEventHandle, Status, Storage,
    Submission, Transport,
};
use syncline_tests::rig::{AnyEvent, EventRef, Failure, QueueOptions, Rig, SharedEvents, Step};
use syncline_tests::{Driver, Result, driver, open_device, other_device_name};

use crate::peer::{Peer, lock};
use crate::wire;

/// One driver on both sides, and the host transport.
pub(crate) type Plain = TwoProcesses<false>;
/// Both sides ask for the native transport. The test layer gives it. Elsewhere they fall back on
/// the host transport, and the peer runs on another vendor's device if there is one.
pub(crate) type OptedIn = TwoProcesses<true>;

pub(crate) struct TwoProcesses<const OPT_IN: bool> {
    here: SharedEvents,
    peer: Arc<Mutex<Peer>>,
    queues_made: AtomicUsize,
}

pub(crate) enum Place<H, T> {
    Here(H),
    There(T),
}

/// The peer's queue. Dropping this drops it, which frees its share of a `VkQueue`.
pub(crate) struct FarQueue {
    name: String,
    peer: Weak<Mutex<Peer>>,
}

impl Drop for FarQueue {
    fn drop(&mut self) {
        if let Some(peer) = self.peer.upgrade() {
            // A dead peer fails the test when the rig is dropped.
            let _ = lock(&peer).ask(&format!("drop-queue {}", self.name));
        }
    }
}

pub(crate) struct Cell {
    buffer: Buffer,
    token: String,
}

fn shared(event: EventRef<'_>) -> Result<&SharedEvent> {
    match event {
        EventRef::Shared(event) => Ok(event),
        EventRef::Device(_) => bail!("an Event cannot leave its device"),
    }
}

impl<const OPT_IN: bool> TwoProcesses<OPT_IN> {
    fn ask(&self, line: &str) -> Result<String> {
        lock(&self.peer).ask(line)
    }

    fn send(&self, event: EventRef<'_>) -> Result<String> {
        lock(&self.peer).import("plain", shared(event)?)
    }

    /// Offers the native transport for a signal on `queue`, and accepts it on the other side.
    fn opt_in(&self, queue: &Place<Queue, FarQueue>, event: EventRef<'_>) -> Result {
        match queue {
            _ if !OPT_IN => {}
            Place::Here(queue) => {
                let token = shared(event)?.export_native(queue)?.to_token()?;
                self.ask(&format!("import native {token}"))?;
                let transport = shared(event)?.transport(queue);
                let fell_back = matches!(
                    transport,
                    Transport::Host(HostReason::Unsupported | HostReason::NotRequested)
                );
                assert!(!fell_back || driver() != Driver::TestLayer, "{transport}");
            }
            Place::There(queue) => {
                let token = self.ask(&format!(
                    "export-native {} {}",
                    self.send(event)?,
                    queue.name
                ))?;
                SharedEvent::import_with(
                    &SharedEventHandle::from_token(&token)?,
                    ImportOptions::new().native(true),
                )?;
            }
        }
        Ok(())
    }

    fn describe(&self, step: &Step<'_, Cell>) -> Result<String> {
        Ok(match *step {
            Step::Wait(event, value) => format!("wait:{}:{value}", self.send(event)?),
            Step::Signal(event, value) => format!("signal:{}:{value}", self.send(event)?),
            Step::Fill(cell, word) => format!("fill:{}:{word}", cell.token),
            Step::SlowFill(cell, word, rounds) => format!("slow:{}:{word}:{rounds}", cell.token),
            Step::Copy(from, to) => format!("copy:{}:{}", from.token, to.token),
        })
    }
}

fn local<'a>(step: &Step<'a, Cell>) -> Step<'a, Buffer> {
    match *step {
        Step::Wait(event, value) => Step::Wait(event, value),
        Step::Signal(event, value) => Step::Signal(event, value),
        Step::Fill(cell, word) => Step::Fill(&cell.buffer, word),
        Step::SlowFill(cell, word, rounds) => Step::SlowFill(&cell.buffer, word, rounds),
        Step::Copy(from, to) => Step::Copy(&from.buffer, &to.buffer),
    }
}

impl<const OPT_IN: bool> Rig for TwoProcesses<OPT_IN> {
    type Queue = Place<Queue, FarQueue>;
    type Cell = Cell;
    type Ticket = Place<Submission, String>;

    fn open() -> Result<Option<Self>> {
        let other = other_device_name().filter(|_| OPT_IN && driver() != Driver::TestLayer);
        let other = other.as_deref().map(|name| ("SYNCLINE_DEVICE", name));
        let peer = Arc::new(Mutex::new(Peer::start_with(other.as_slice())?));
        Ok(Some(Self {
            here: SharedEvents::on(open_device()?),
            peer,
            queues_made: AtomicUsize::new(0),
        }))
    }

    fn queue_with(&self, label: &str, options: QueueOptions) -> Result<Self::Queue> {
        let turn = self.queues_made.fetch_add(1, Ordering::Relaxed);
        if turn % 2 == 1 {
            return self.here.queue_with(label, options).map(Place::Here);
        }
        let name = format!("{}-{turn}", label.replace(' ', "-"));
        let nanos = options
            .wait_timeout
            .map(|limit| limit.as_nanos().min(u64::MAX.into()));
        self.ask(&format!(
            "queue {name} {}",
            nanos.map_or("off".into(), |nanos| nanos.to_string())
        ))?;
        lock(&lock(&self.peer).handlers)
            .extend(options.on_error.map(|handler| (name.clone(), handler)));
        Ok(Place::There(FarQueue {
            name,
            peer: Arc::downgrade(&self.peer),
        }))
    }

    fn event(&self, label: &str) -> AnyEvent {
        self.here.event(label)
    }

    fn cell(&self) -> Result<Cell> {
        let size = self.here.cell()?.size();
        let buffer = self
            .here
            .device()
            .create_shared_buffer("cell", size, Storage::HostVisible)?;
        let handle = buffer.export()?;
        let token = handle.to_token()?;
        self.ask(&format!("cell {token}"))?;
        Ok(Cell { buffer, token })
    }

    fn write(&self, cell: &Cell, word: u32) -> Result {
        self.here.write(&cell.buffer, word)
    }

    fn read(&self, cell: &Cell) -> Result<u32> {
        self.here.read(&cell.buffer)
    }

    fn submit(
        &self,
        queue: &Self::Queue,
        label: &str,
        steps: &[Step<'_, Cell>],
    ) -> Result<Self::Ticket> {
        for step in steps {
            if let Step::Signal(event, _) = *step {
                self.opt_in(queue, event)?;
            }
        }
        match queue {
            Place::Here(queue) => {
                let steps: Vec<_> = steps.iter().map(local).collect();
                self.here.submit(queue, label, &steps).map(Place::Here)
            }
            Place::There(queue) => {
                let steps = steps
                    .iter()
                    .map(|step| self.describe(step))
                    .collect::<Result<Vec<_>>>()?;
                self.ask(&format!("submit {} {}", queue.name, steps.join(" ")))
                    .map(Place::There)
            }
        }
    }

    fn queue_wait(&self, queue: &Self::Queue, event: EventRef<'_>, value: u64) -> Result {
        match queue {
            Place::Here(queue) => self.here.queue_wait(queue, event, value),
            Place::There(queue) => self
                .ask(&format!(
                    "queue-wait {} {} {value}",
                    queue.name,
                    self.send(event)?
                ))
                .map(drop),
        }
    }

    fn queue_signal(&self, queue: &Self::Queue, event: EventRef<'_>, value: u64) -> Result {
        self.opt_in(queue, event)?;
        match queue {
            Place::Here(queue) => self.here.queue_signal(queue, event, value),
            Place::There(queue) => self
                .ask(&format!(
                    "queue-signal {} {} {value}",
                    queue.name,
                    self.send(event)?
                ))
                .map(drop),
        }
    }

    fn status(&self, ticket: &Self::Ticket) -> Result<Status> {
        match ticket {
            Place::Here(ticket) => self.here.status(ticket),
            Place::There(ticket) => wire::status(&self.ask(&format!("status {ticket}"))?),
        }
    }

    fn outcome(&self, ticket: &Self::Ticket) -> Result<Option<Failure>> {
        match ticket {
            Place::Here(ticket) => self.here.outcome(ticket),
            Place::There(ticket) => wire::outcome(&self.ask(&format!("outcome {ticket}"))?),
        }
    }
}
