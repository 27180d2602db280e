//! Who can signal an event.
//!
//! Each signalling process sits in a seat, and leaves it when it drops the event. Whoever finds a
//! seat whose process has ended buries it: records that the event was abandoned at its present
//! value, frees the seat and wakes everyone. A process that only waits takes no seat.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use super::{View, layout::SEATS, view::NO_SEAT};
use crate::{Error, Result, sys};

/// What is in a seat.
pub(crate) enum Occupant {
    Nobody,
    Alive(sys::Peer),
    Dead(sys::Stamp),
}

/// This process's seat, which it leaves on drop.
#[derive(Debug)]
pub(super) struct Seated {
    view: Arc<View>,
    tenancy: Option<sys::Tenancy>,
}

impl Seated {
    pub(super) fn take(view: &Arc<View>) -> Result<Self> {
        view.bury_all();
        let layout = view.layout();
        for index in (0..SEATS).filter(|&index| layout.seats[index].is_free()) {
            layout.seats_used.fetch_max(index as u32 + 1, SeqCst);
            if let Some(tenancy) = sys::Tenancy::begin(view, index)? {
                view.seat.store(index, SeqCst);
                view.wake();
                return Ok(Self {
                    view: Arc::clone(view),
                    tenancy: Some(tenancy),
                });
            }
        }
        Err(Error::Crowded(SEATS))
    }
}

impl Drop for Seated {
    fn drop(&mut self) {
        // Those who died earlier were not the last to go.
        self.view.bury_all();
        self.view.layout().abandoned.store(0, SeqCst);
        self.tenancy = None;
        self.view.seat.store(NO_SEAT, SeqCst);
        self.view.wake();
    }
}

impl View {
    #[inline]
    fn other_seats(&self) -> impl Iterator<Item = &sys::Seat> {
        let (layout, own) = (self.layout(), self.seat.load(SeqCst));
        let seats = layout
            .seats
            .iter()
            .take(layout.seats_used.load(SeqCst) as usize);
        seats
            .enumerate()
            .filter_map(move |(index, seat)| (index != own).then_some(seat))
    }

    /// Returns the seat's process if it lives, and buries it if not.
    fn visit(&self, seat: &sys::Seat) -> Option<sys::Peer> {
        match seat.occupant(self) {
            Occupant::Nobody => None,
            Occupant::Alive(peer) => Some(peer),
            Occupant::Dead(stamp) => {
                let value = self.value();
                // If another process got here first, `value` may include a rise after the death.
                if seat.holds(stamp) {
                    self.layout().abandoned_at.fetch_max(value, SeqCst);
                    self.layout().abandoned.store(1, SeqCst);
                    seat.free(stamp);
                    self.wake();
                }
                None
            }
        }
    }

    /// Any other live process that can signal.
    pub(super) fn find_signaller(&self) -> Option<sys::Peer> {
        self.other_seats().find_map(|seat| self.visit(seat))
    }

    fn bury_all(&self) {
        for seat in self.other_seats() {
            self.visit(seat);
        }
    }

    /// Buries those whose end shows without a system call.
    #[inline]
    pub(crate) fn bury_marked(&self) {
        for seat in self.other_seats().filter(|seat| seat.is_marked_dead()) {
            self.visit(seat);
        }
    }
}
