//! Where the scheduler tells the checker and the trace what happens.

use std::sync::Arc;

use super::lanes::Step;
use super::queues::{Entry, EntryId};
use super::{QueueKey, State};
use crate::explain::check::{QueueName, TrackId};
use crate::explain::{self, Tool};
use crate::queue::QueueShared;

/// What the checker keeps with a queue.
#[derive(Clone)]
pub(super) struct Checked {
    pub(super) track: TrackId,
    pub(super) name: Arc<QueueName>,
}

impl State {
    /// `entry` is about to join the queue.
    #[inline]
    pub(super) fn watch_commit(&mut self, key: QueueKey, entry: &mut Entry) {
        if explain::is_on() {
            if Tool::Checker.is_on() {
                self.check_commit(key, entry);
            }
            if Tool::Trace.is_on() {
                self.trace_commit(entry);
            }
        }
    }

    /// A command buffer, which may have had a place, was dropped uncommitted.
    pub(super) fn watch_abandon(
        &mut self,
        queue: &QueueShared,
        place: Option<EntryId>,
        entry: &Entry,
    ) {
        let label = entry.submission.as_ref().map_or("", |s| s.label());
        for (_, event, value) in entry.signals(0) {
            event.note_dropped(value, label);
        }
        if Tool::Checker.is_on() && queue.lane.device().check().is_ok() {
            self.check_abandon(queue.key, place);
        }
    }

    #[inline]
    pub(super) fn watch_issue(&mut self, step: Step) {
        if Tool::Trace.is_on() {
            self.trace_issue(step);
        }
    }

    /// The queue may now have nothing to do but wait.
    #[inline]
    pub(super) fn watch_hold(&mut self, key: QueueKey) {
        if Tool::Trace.is_on() {
            self.trace_hold(key);
        }
    }

    /// A step is about to retire, and nobody has seen its effect yet.
    #[inline]
    pub(super) fn watch_retire(&mut self, step: Step) {
        if explain::is_on() {
            if Tool::Checker.is_on() {
                self.check_step(step);
            }
            if Tool::Trace.is_on() {
                self.trace_step(step);
            }
        }
    }
}
