//! Stall reports, and what the race checker is told of resources.

use syncline_core::{Commands, Effect, Memory, Stall, Tracked, Unit};

use crate::resource::{Resource, Use};
use crate::{Access, Device, Queue};

impl Queue {
    /// Why the queue is held at a wait, stuck behind an uncommitted command buffer or full, if it is.
    ///
    /// Any thread may ask at any time, with nothing switched on.
    pub fn stall(&self) -> Option<Stall> {
        self.core.stall()
    }
}

impl Device {
    /// The [`stall`](Queue::stall) of each of its queues that has one.
    pub fn stalls(&self) -> Vec<Stall> {
        self.gpu().core.stalls()
    }
}

impl Access {
    pub(crate) fn effect(self) -> Effect {
        match self {
            Self::Read => Effect::Read,
            Self::Write => Effect::Write,
        }
    }
}

impl Resource {
    /// The resource as the race checker knows it, if its device is checked.
    pub(crate) fn tracked(&self) -> Option<&Tracked> {
        let common = self.common();
        let checker = common.gpu.core.checker()?;
        Some(common.tracked.get_or_init(|| {
            let (kind, label) = (self.kind(), &common.label);
            let unit = match self {
                Self::Buffer(_) => Unit::Bytes,
                Self::Texture(_) => Unit::MipLevels,
            };
            if let Some(lease) = &common.lease {
                let bytes = lease.range.clone();
                return Tracked::in_heap(checker, kind, label, unit, lease.heap_memory(), bytes);
            }
            let shared = common.share.as_ref().map(|share| Memory::named(share.id()));
            Tracked::new(checker, kind, label, unit, shared.unwrap_or_default())
        }))
    }
}

impl Use {
    /// Tells the race checker of this use by the pass that `commands` has open.
    #[track_caller]
    pub(crate) fn declare(&self, commands: &mut Commands) {
        if let Some(tracked) = self.resource.tracked() {
            commands.declare(tracked, self.range.clone(), self.access.effect());
        }
    }
}
