//! A seat holds a process's stamp. Peers open the process and wait for it to end.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use super::{Stamp, is_signalled};
use crate::{
    OsObject, Result,
    error::During,
    lock,
    page::{Occupant, View},
};

#[repr(C)]
pub(crate) struct Seat {
    /// 0 when nobody is in the seat.
    stamp: AtomicU64,
    _reserved: [AtomicU64; 7],
}

/// A live process.
#[derive(Clone, Debug)]
pub(crate) struct Peer {
    pub(super) stamp: Stamp,
    /// `None` if we may not open it. Then its end causes only timeouts.
    pub(super) process: Option<Arc<OsObject>>,
}

/// What a process keeps for each page.
#[derive(Debug, Default)]
pub(crate) struct Local {
    last_peer: Mutex<Option<Peer>>,
}

impl Seat {
    pub(crate) fn is_free(&self) -> bool {
        self.holds(Stamp(0))
    }

    /// Windows writes nothing into the page when a process ends.
    #[inline]
    pub(crate) fn is_marked_dead(&self) -> bool {
        false
    }

    pub(crate) fn holds(&self, stamp: Stamp) -> bool {
        self.stamp.load(SeqCst) == stamp.0
    }

    pub(crate) fn free(&self, stamp: Stamp) {
        // It fails if somebody else has freed the seat.
        let _ = self.stamp.compare_exchange(stamp.0, 0, SeqCst, SeqCst);
    }

    pub(crate) fn occupant(&self, view: &View) -> Occupant {
        let stamp = match self.stamp.load(SeqCst) {
            0 => return Occupant::Nobody,
            stamp => Stamp(stamp),
        };
        let mut last = lock(&view.local.last_peer);
        *last = match last.take() {
            Some(Peer {
                stamp: known,
                process: Some(process),
            }) if known == stamp => (!is_signalled(&process)).then_some(Peer {
                stamp,
                process: Some(process),
            }),
            _ => match stamp.open(0) {
                Ok(process) => process.map(|process| Peer {
                    stamp,
                    process: Some(Arc::new(process)),
                }),
                Err(_) => Some(Peer {
                    stamp,
                    process: None,
                }),
            },
        };
        last.clone().map_or(Occupant::Dead(stamp), Occupant::Alive)
    }
}

/// This process's hold on a seat.
#[derive(Debug)]
pub(crate) struct Tenancy {
    view: Arc<View>,
    index: usize,
    stamp: Stamp,
}

impl Tenancy {
    /// Returns `None` if another process took the seat first.
    pub(crate) fn begin(view: &Arc<View>, index: usize) -> Result<Option<Self>> {
        let stamp = Stamp::own().during("identify this process")?;
        let taken = view.layout().seats[index]
            .stamp
            .compare_exchange(0, stamp.0, SeqCst, SeqCst);
        Ok(taken.is_ok().then(|| Self {
            view: Arc::clone(view),
            index,
            stamp,
        }))
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        self.view.layout().seats[self.index].free(self.stamp);
    }
}
