//! Says why a wait does not pass, by following it to whoever was to signal it, and so on.

use std::collections::BTreeMap;
use std::time::Duration;

use smallvec::SmallVec;

use super::lanes::Access;
use super::ledger::Source;
use super::queues::{Entry, Flow, QueueState};
use super::{QueueKey, State};
use crate::device::Device;
use crate::error::{Error, ErrorKind, error};
use crate::event::Event;
use crate::explain::{Stall, StallCause};
use crate::queue::QueueShared;
use crate::sync::atomic::Ordering::SeqCst;

/// A longer chain of waits is shown by its start and its root.
const MAX_LINKS: usize = 8;

/// How far down a queue a signal is looked for.
const MAX_ENTRIES: usize = 1024;

/// The root of a stall, and the sentences that lead to it.
type Verdict = (StallCause, String);

impl QueueState {
    /// The signals that have not retired, as far as they are near.
    pub(super) fn pending_signals(&self) -> impl Iterator<Item = (&Entry, &Event, u64)> {
        let starts = self.starts(self.retired).take(MAX_ENTRIES);
        starts.zip(&self.entries).flat_map(|(at, entry)| {
            let signals = entry.signals(at.op);
            let kept = signals.filter(|&(op, ..)| entry.failure_at(op).is_none());
            kept.map(move |(_, event, value)| (entry, event, value))
        })
    }

    fn signaller(&self, event: &Event, target: u64) -> Option<&Entry> {
        let mut signals = self.pending_signals();
        let found = signals.find(|&(_, other, value)| other == event && value >= target);
        found.map(|(entry, ..)| entry)
    }

    /// Names an entry, or the queue where that has no name.
    fn name(&self, entry: Option<&Entry>) -> String {
        let queue = &self.shared.label;
        match entry.and_then(|entry| entry.submission.as_ref()) {
            Some(submission) => {
                format!("command buffer {:?} on queue {queue:?}", submission.label())
            }
            None => format!("queue {queue:?}"),
        }
    }

    fn next_entry(&self) -> Option<&Entry> {
        self.entry(self.issued.entry)
    }

    /// The uncommitted command buffer whose place is the queue's next step.
    fn blocker(&self) -> Option<&str> {
        self.next_entry()?.reserved_for.as_deref()
    }
}

fn wanted(event: &Event, target: u64) -> String {
    let (label, value) = (event.label(), event.current());
    format!("for {label:?} to reach {target}, and it is at {value}")
}

/// Why no queue has a signal of `target`.
fn no_signal(event: &Event, target: u64) -> Verdict {
    let encoded = event.encoded();
    let place = format!(
        "The signal is in command buffer {:?} on queue {:?}",
        encoded.command_buffer, encoded.queue
    );
    let (cause, text) = match (encoded.value >= target, encoded.was_dropped) {
        (true, false) => {
            let text = format!("{place}, which has not been committed");
            return (StallCause::Uncommitted, text);
        }
        _ if event.remote().is_some() => (
            StallCause::OtherProcess,
            "No queue here has the signal, so it is up to another process or API that shares the event",
        ),
        (true, true) => {
            let text = format!("{place}, which was dropped uncommitted");
            return (StallCause::NoSignal, text);
        }
        _ if event.0.owner.is_none() => (
            StallCause::NoSignal,
            "Nobody has encoded that signal, and the CPU has not given it",
        ),
        _ => (StallCause::NoSignal, "Nobody has encoded that signal"),
    };
    (cause, text.to_owned())
}

impl State {
    pub(super) fn expiry_error(&self, key: QueueKey, timeout: Duration) -> Error {
        let queue = &self.queues[key];
        let mut message = queue.name(queue.next_entry());
        if let Some((event, target)) = queue.held_on() {
            let (_, why) = self.follow(Some(key), event, target);
            message += &format!(" waited {timeout:?} {}. {why}", wanted(event, target));
        }
        error(ErrorKind::WaitExpired, message)
    }

    /// Why the CPU's wait does not pass.
    pub(crate) fn why_unreached(&self, event: &Event, target: u64) -> String {
        self.follow(None, event, target).1
    }

    pub(crate) fn stalls_on(&self, device: &Device) -> Vec<Stall> {
        let queues = self.queues.values().map(|queue| &queue.shared);
        let queues = queues.filter(|queue| queue.lane.device() == device);
        queues.filter_map(|queue| self.stall_of(queue)).collect()
    }

    pub(crate) fn stall_of(&self, shared: &QueueShared) -> Option<Stall> {
        let queue = self.live_queue(shared)?;
        let (label, is_full) = (&shared.label, !shared.has_free_slot());
        // A place with nothing behind it holds nothing up.
        let is_needed = is_full || queue.starts(queue.issued).nth(1).is_some();
        let held = match (queue.held_on(), self.obstacle(queue)) {
            (Some((event, target)), _) => {
                let (cause, why) = self.follow(Some(shared.key), event, target);
                let waiter = queue.name(queue.next_entry());
                Some((
                    cause,
                    format!("{waiter} waits {}. {why}", wanted(event, target)),
                ))
            }
            (None, Some((StallCause::Uncommitted, _))) if !is_needed => None,
            (None, Some((cause, why))) => Some((cause, format!("queue {label:?} {why}"))),
            (None, None) => None,
        };
        let (cause, text) = match (held, is_full.then(|| fullness(queue))) {
            (Some((cause, why)), Some((_, full))) => (cause, format!("{why}. The queue {full}")),
            (None, Some((cause, full))) => (cause, format!("queue {label:?} {full}")),
            (held, None) => held?,
        };
        Some(Stall {
            queue: label.clone(),
            cause,
            is_full,
            text,
        })
    }

    /// What stops a queue, other than a wait. The text has the queue as its subject.
    fn obstacle(&self, queue: &QueueState) -> Option<Verdict> {
        if let Some(label) = queue.blocker() {
            let text = format!(
                "is stuck behind command buffer {label:?}, which is enqueued and has not been committed"
            );
            return Some((StallCause::Uncommitted, text));
        }
        (queue.flow == Flow::Ready && self.lanes[queue.lane].access == Access::Lent).then(|| {
            let text = "cannot submit while its hardware queue is locked";
            (StallCause::Locked, text.to_owned())
        })
    }

    /// Follows a wait, by `waiter` or the CPU, to the root of why it does not pass.
    fn follow<'a>(
        &'a self,
        waiter: Option<QueueKey>,
        mut event: &'a Event,
        mut target: u64,
    ) -> Verdict {
        // Each queue on the way, with its place on it.
        let mut path: BTreeMap<QueueKey, usize> = waiter.map(|key| (key, 0)).into_iter().collect();
        let (mut sentences, mut left_out) = (Vec::new(), 0);
        let (cause, root) = loop {
            let key = match self.signalling_queue(event, target, &path) {
                Ok(key) => key,
                Err(verdict) => break verdict,
            };
            let queue = &self.queues[key];
            let (signaller, label) = (queue.signaller(event, target), &queue.shared.label);
            let place = format!("The signal is to come from {}", queue.name(signaller));
            if let Some(&start) = path.get(&key) {
                break self.cycle(&path, start, &place, event);
            }
            path.insert(key, path.len());
            let Some(next) = queue.held_on() else {
                break match self.obstacle(queue) {
                    Some((cause, why)) => (cause, format!("{place}, but that queue {why}")),
                    None => (StallCause::Running, format!("{place}, which is on its way")),
                };
            };
            (event, target) = next;
            if sentences.len() < MAX_LINKS {
                let wanted = wanted(event, target);
                sentences.push(format!("{place}, but {label:?} first waits {wanted}"));
            } else {
                left_out += 1;
            }
        };
        if left_out > 0 {
            let wanted = wanted(event, target);
            sentences.push(format!(
                "{left_out} more queues wait in turn, the last {wanted}"
            ));
        }
        sentences.push(root);
        (cause, sentences.join(". "))
    }

    /// The queue that is likeliest to signal `target`, or the end of the trail.
    fn signalling_queue(
        &self,
        event: &Event,
        target: u64,
        path: &BTreeMap<QueueKey, usize>,
    ) -> Result<QueueKey, Verdict> {
        if event.current() >= target {
            return Err((StallCause::Running, "It has just got there".to_owned()));
        }
        let sources: SmallVec<[_; 4]> = event.pending().ledger.sources(target).collect();
        let mut queues = SmallVec::<[QueueKey; 4]>::new();
        for &source in &sources {
            match source {
                Source::Queue(key) => queues.push(key),
                Source::Lane(lane) => {
                    let mut on_lane = self.queues.values().filter(|queue| queue.lane == lane);
                    let name =
                        on_lane.find_map(|q| Some(q.name(Some(q.signaller(event, target)?))));
                    let name = name.unwrap_or_else(|| "a command buffer".to_owned());
                    let text = format!("The signal is to come from {name}, which is running");
                    return Err((StallCause::Running, text));
                }
                Source::Failing => {}
            }
        }
        let has_choice = queues.len() > 1;
        let rank = |key: &QueueKey| (has_choice && !self.will_move(*key), path.contains_key(key));
        queues.into_iter().min_by_key(rank).ok_or_else(|| {
            if sources.is_empty() {
                return no_signal(event, target);
            }
            let text = "The signal is in a command buffer that has failed";
            (StallCause::Failed, text.to_owned())
        })
    }

    /// The trail has come back to the queue at `start` of `path`.
    fn cycle(
        &self,
        path: &BTreeMap<QueueKey, usize>,
        start: usize,
        place: &str,
        event: &Event,
    ) -> Verdict {
        let mut ring: Vec<_> = path.iter().filter(|(_, at)| **at >= start).collect();
        ring.sort_by_key(|(_, at)| **at);
        let label = |(key, _): &(&QueueKey, _)| format!("{:?}", self.queues[**key].shared.label);
        let (cause, mut text) = if ring.len() == 1 {
            let text = format!("{place}, behind the wait on its own queue");
            (StallCause::OwnQueue, text)
        } else {
            let mut labels: Vec<_> = ring.iter().take(MAX_LINKS).map(label).collect();
            if ring.len() > MAX_LINKS {
                labels.push(format!("{} more", ring.len() - MAX_LINKS));
            }
            labels.push(label(&ring[0]));
            let text = format!("{place}, which closes a cycle: {}", labels.join(" -> "));
            (StallCause::Cycle, text)
        };
        if event.remote().is_some() {
            text += ". Another process or API shares the event, and has not signalled it either";
        }
        (cause, text)
    }
}

/// What takes up a full queue's slots. The text has the queue as its subject.
fn fullness(queue: &QueueState) -> Verdict {
    let committed = queue
        .entries
        .iter()
        .filter(|e| e.submission.is_some())
        .count();
    let uncommitted = queue
        .shared
        .slots_taken
        .load(SeqCst)
        .saturating_sub(committed);
    let text = format!(
        "is full at its capacity of {}, with {committed} committed and {uncommitted} uncommitted",
        queue.shared.capacity
    );
    match committed {
        0 => (StallCause::Uncommitted, text),
        _ => (StallCause::Running, text),
    }
}
