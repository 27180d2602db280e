//! wgpu's queue as the scheduler's driver.

use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use smallvec::SmallVec;
use syncline_core::{Driver, Fence, Part, Result, Ticket, lock};

use crate::backend::Backend;
use crate::progress::{Flight, Progress};
use crate::recording::Recording;

/// A wait on a lost device returns in finite time. This is for a driver that forgets that.
const DRAIN_LIMIT: Duration = Duration::from_secs(10);

pub(crate) struct WgpuLane {
    progress: Arc<Progress>,
    poller: Mutex<Option<JoinHandle<()>>>,
}

impl WgpuLane {
    pub(crate) fn new(backend: &Arc<Backend>) -> Result<Self> {
        let progress = Arc::new(Progress::new(backend));
        let (served, backend) = (Arc::clone(&progress), Arc::clone(backend));
        let poller = syncline_core::spawn("syncline-wgpu", move || served.serve(backend))?;
        Ok(Self {
            progress,
            poller: Mutex::new(Some(poller)),
        })
    }

    fn submit_part(&self, backend: &Backend, part: &Part) -> Result<Flight> {
        let mut maps = false;
        for segment in &part.segments {
            // Taken out, because wgpu may run the app's callbacks.
            if let Some((step, origin)) = segment.with_work(Recording::take).flatten() {
                maps |= step.maps();
                step.run(backend, &origin)?;
            }
        }
        let unfinished = backend.unfinished(());
        backend.check()?;
        Ok(Flight {
            ticket: part.ticket,
            index: unfinished.unwrap_or_default(),
            needs_poll: maps || backend.timeline.is_none(),
        })
    }
}

impl Driver for WgpuLane {
    fn submit(&self, parts: &[Part]) -> Result<()> {
        // Only the last part can have an effect, so this is all or none.
        let backend = self.progress.backend()?;
        let flights = parts.iter().map(|part| self.submit_part(&backend, part));
        self.progress
            .add(flights.collect::<Result<SmallVec<[_; 2]>>>()?);
        Ok(())
    }

    fn completed(&self) -> Result<Ticket> {
        self.progress.completed()
    }

    fn wait(&self, ticket: Ticket, timeout: Duration) -> Result<()> {
        self.progress.wait(ticket, timeout)
    }

    fn drain(&self) {
        // wgpu guards its own objects. This is for those that it borrows, which takes a timeline.
        if let Ok(backend) = self.progress.backend() {
            let _ = backend.wait(self.progress.last_index(), DRAIN_LIMIT);
        }
    }

    fn fence_on(&self, _other: &dyn Driver, _ticket: Ticket) -> Option<Fence> {
        None
    }

    /// wgpu refuses a submit as a whole, and one command buffer's error must not fail another.
    fn max_segments(&self) -> usize {
        1
    }

    fn close(&self) {
        self.progress.close();
        let poller = lock(&self.poller).take();
        // It catches the panics of all that it calls.
        let _ = poller.map(JoinHandle::join);
    }
}
