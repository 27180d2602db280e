//! Tells the trace, in `explain/trace`, what each queue does.

use std::time::Instant;

use super::lanes::Step;
use super::outbox::Chore;
use super::queues::{Entry, Op};
use super::{QueueKey, State};
use crate::explain::trace::{self, Segment, Step as Shown, Target, Track};

impl State {
    #[inline(never)]
    pub(super) fn trace_commit(&mut self, entry: &Entry) {
        if let Some(submission) = &entry.submission {
            let mark = Shown::Mark(format!("commit {}", submission.label()));
            self.trace(Track::of_thread(), Instant::now(), mark);
        }
    }

    #[inline(never)]
    pub(super) fn trace_issue(&mut self, Step { queue: key, at }: Step) {
        let queue = &mut self.queues[key];
        let lane = queue.lane;
        queue
            .entry_mut(at.entry)
            .notes()
            .issued
            .push(at.op, Instant::now());
        // The sooner a segment is seen to complete, the better its GPU times are placed.
        self.hurry_all(lane);
    }

    #[inline(never)]
    pub(super) fn trace_hold(&mut self, key: QueueKey) {
        let queue = &mut self.queues[key];
        if queue.held_on().is_some() {
            let at = queue.issued;
            let held = &mut queue.entry_mut(at.entry).notes().held;
            if held.of(at.op).next().is_none() {
                held.push(at.op, Instant::now());
            }
            // It is drawn after the passes before it, and at once, in case it never ends.
            if queue.in_flight == 0 {
                self.trace_if_held(key, at.op);
            }
        }
    }

    /// Shows that an op of the queue's first entry was held, if it was.
    fn trace_if_held(&mut self, key: QueueKey, op: usize) {
        let entry = &mut self.queues[key].entries[0];
        let since = entry.notes().held.of(op).next().copied();
        if let (Some(since), Some(Op::Wait(event, target))) = (since, entry.ops.get(op)) {
            let held = Shown::Held(Target::new(event, *target));
            self.trace_on_queue(key, since, held);
        }
    }

    #[inline(never)]
    pub(super) fn trace_step(&mut self, Step { queue: key, at }: Step) {
        self.trace_if_held(key, at.op);
        let queue = &mut self.queues[key];
        let (device, entry) = (queue.shared.lane.device().id(), &mut queue.entries[0]);
        let now = Instant::now();
        let issued = entry.notes().issued.of(at.op).next_back().copied();
        let failure = entry.failure_at(at.op).map(ToString::to_string);
        let shown = match entry.ops.get(at.op) {
            None if entry.submission.is_some() => Shown::End(failure),
            None => Shown::GaveUp,
            Some(_) if failure.is_some() => return,
            Some(Op::Wait(event, target)) if event.current() < *target => return,
            Some(Op::Wait(event, target)) => Shown::Passed(Target::new(event, *target)),
            Some(Op::Signal(event, value)) => Shown::Signal(Target::new(event, *value)),
            Some(Op::Run(_)) => Shown::Ran(Segment {
                device,
                passes: entry.notes().passes.of(at.op).cloned().collect(),
                seen: now,
            }),
        };
        self.trace_on_queue(key, issued.unwrap_or(now), shown);
    }

    /// Adds a step of the queue's first entry, inside that command buffer's slice.
    fn trace_on_queue(&mut self, key: QueueKey, at: Instant, step: Shown) {
        let queue = &mut self.queues[key];
        let (track, entry) = (Track::of_queue(&queue.shared), &mut queue.entries[0]);
        if !std::mem::replace(&mut entry.notes().has_begun, true)
            && let Some(submission) = &entry.submission
        {
            let begin = Shown::Begin(submission.label().to_owned());
            self.trace(track.clone(), at, begin);
        }
        self.trace(track, at, step);
    }

    fn trace(&mut self, track: Track, at: Instant, step: Shown) {
        trace::add(track, at, step);
        if !matches!(self.outbox.chores.last(), Some(Chore::WriteTrace)) {
            self.outbox.chores.push(Chore::WriteTrace);
        }
    }
}
