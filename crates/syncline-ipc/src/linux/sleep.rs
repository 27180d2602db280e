//! Sleeping on pages with futexes.

use std::{
    ptr,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use rustix::{
    io::Errno,
    thread::futex::{self, Flags, Wait, WaitFlags, WaitPtr, WaitvFlags, WakeOp, WakeOpCmp},
    time::{ClockId, clock_gettime},
};

use super::{Peer, seat::BELLS, timespec};
use crate::{Result, page::View};

/// The bit of the wake-up word that says someone may be asleep. The other bits count its settings.
const ASLEEP: u32 = 1;
/// The kernel's `FUTEX_WAITV_MAX`.
const MAX_WORDS: usize = 128;
/// How often a peer's life is checked where a thread can sleep on one word only.
const PEER_CHECK: Duration = Duration::from_millis(50);

/// Whether `futex_waitv` (Linux 5.16) is there. If it is, it refuses an empty list as invalid.
static HAS_WAITV: LazyLock<bool> = LazyLock::new(|| {
    futex::waitv(&[], WaitvFlags::empty(), None, ClockId::Monotonic) == Err(Errno::INVAL)
});

/// The part of a page through which sleepers are woken.
#[repr(C)]
pub(crate) struct Wakeups {
    word: AtomicU32,
    _reserved_4: [AtomicU32; 15],
    /// How many processes listen to each bell.
    pub(super) listeners: [AtomicU32; BELLS],
    _reserved_96: [AtomicU32; 488],
}

impl Wakeups {
    #[inline]
    pub(crate) fn wake_all(&self) {
        if self.word.load(SeqCst) & ASLEEP != 0 {
            self.clear_and_wake();
        }
    }

    /// One system call does both. If they were two steps, a process that was killed between them
    /// would leave sleepers whom no later signal wakes.
    #[cold]
    fn clear_and_wake(&self) {
        let (word, all) = (&self.word, i32::MAX as u32);
        let (op, bit) = (WakeOp::AndN, ASLEEP as u16);
        if futex::wake_op(
            word,
            Flags::empty(),
            all,
            0,
            word,
            op,
            WakeOpCmp::Eq,
            bit,
            0,
        )
        .is_err()
        {
            // Some emulators lack the operation. This cannot fail on a mapped word.
            word.fetch_and(!ASLEEP, SeqCst);
            let _ = futex::wake(word, Flags::empty(), all);
        }
    }

    /// Sets the bit, and returns a value that the word will not have again after a wake-up.
    fn arm(&self) -> u32 {
        let word = self.word.load(SeqCst);
        if word & ASLEEP != 0 {
            return word;
        }
        let armed = word.wrapping_add(2) | ASLEEP;
        match self.word.compare_exchange(word, armed, SeqCst, SeqCst) {
            Ok(_) => armed,
            // Either another sleeper set the bit, or it has been cleared again. Then the word never
            // has this value, so the sleep ends at once and we come back.
            Err(other) => other | ASLEEP,
        }
    }
}

/// Ends a sleeper's present or next sleep, from any thread.
#[derive(Clone, Debug, Default)]
pub(crate) struct Alarm(Arc<AtomicU32>);

impl Alarm {
    pub(crate) fn ring(&self) {
        self.0.fetch_add(1, SeqCst);
        // This cannot fail on a valid word.
        let _ = futex::wake(&self.0, Flags::PRIVATE, 1);
    }

    /// Rings for a sleeper that may have `view` armed, and so may be deaf to the alarm alone.
    pub(crate) fn interrupt(&self, view: &View) {
        self.ring();
        if !*HAS_WAITV {
            view.wake();
        }
    }
}

/// What one thread sleeps on.
#[derive(Debug, Default)]
pub(crate) struct Sleeper {
    alarm: Alarm,
    alarm_seen: u32,
    /// The armed pages, each with the expected value of its wake-up word.
    pages: Vec<(Arc<View>, u32)>,
    /// Words in the armed pages.
    peers: Vec<Peer>,
}

impl Sleeper {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self::default())
    }

    /// How many pages one sleep can cover: two words for each, and one for the alarm.
    pub(crate) fn capacity() -> usize {
        if *HAS_WAITV { (MAX_WORDS - 1) / 2 } else { 1 }
    }

    pub(crate) fn alarm(&self) -> Alarm {
        self.alarm.clone()
    }

    /// Forgets every page and peer, and any alarm so far.
    pub(crate) fn reset(&mut self) {
        self.peers.clear();
        for (view, _) in self.pages.drain(..) {
            // We may have had the only wake-up for a death.
            view.bury_marked();
        }
        self.alarm_seen = self.alarm.0.load(SeqCst);
    }

    pub(crate) fn arm(&mut self, view: &Arc<View>) {
        self.pages
            .push((Arc::clone(view), view.layout().wakeups.arm()));
    }

    /// Also wakes when this process, found in an armed page, ends.
    pub(crate) fn mind(&mut self, peer: Peer) {
        self.peers.push(peer);
    }

    /// Sleeps until anything armed happens, or the deadline. It may return early.
    pub(crate) fn sleep(&mut self, deadline: Option<Instant>) {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        // Callers look at the pages again whatever the outcome.
        let _ = if *HAS_WAITV {
            self.sleep_on_all(left)
        } else {
            self.sleep_on_one(left)
        };
    }

    fn sleep_on_all(&self, left: Option<Duration>) -> rustix::io::Result<()> {
        let mut waits = [Wait::new(); MAX_WORDS];
        let alarm = (self.alarm.0.as_ptr(), self.alarm_seen, WaitFlags::PRIVATE);
        let pages = self
            .pages
            .iter()
            .map(|(view, seen)| (view.layout().wakeups.word.as_ptr(), *seen));
        let peers = self.peers.iter();
        let peers = peers.map(|peer| {
            (
                ptr::with_exposed_provenance_mut(peer.address),
                peer.expected,
            )
        });
        let shared = pages
            .chain(peers)
            .map(|(word, seen)| (word, seen, WaitFlags::empty()));
        let mut count = 0;
        for (wait, (word, expected, flags)) in
            waits.iter_mut().zip([alarm].into_iter().chain(shared))
        {
            wait.uaddr = WaitPtr::new(word.cast());
            wait.val = expected.into();
            wait.flags = flags | WaitFlags::SIZE_U32;
            count += 1;
        }
        let until = left.map(|left| clock_gettime(ClockId::Monotonic) + timespec(left));
        futex::waitv(
            &waits[..count],
            WaitvFlags::empty(),
            until.as_ref(),
            ClockId::Monotonic,
        )
        .map(drop)
    }

    /// The alarm is not heard while asleep on a page: see `Alarm::interrupt`.
    fn sleep_on_one(&self, left: Option<Duration>) -> rustix::io::Result<()> {
        let check = (!self.peers.is_empty()).then_some(PEER_CHECK);
        let left = left.into_iter().chain(check).min().map(timespec);
        match self.pages.first() {
            Some((view, seen)) if self.alarm.0.load(SeqCst) == self.alarm_seen => futex::wait(
                &view.layout().wakeups.word,
                Flags::empty(),
                *seen,
                left.as_ref(),
            ),
            _ => futex::wait(
                &self.alarm.0,
                Flags::PRIVATE,
                self.alarm_seen,
                left.as_ref(),
            ),
        }
    }
}
