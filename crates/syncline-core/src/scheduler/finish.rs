//! The last stages of an entry: its handlers, its resources and the spread of its failure.

use std::sync::Arc;

use super::outbox::{Chore, Wake};
use super::queues::{Entry, EntryId, Op};
use super::{QueueKey, State};
use crate::error::ErrorKind;
use crate::explain::cpu;
use crate::queue::QueueShared;
use crate::role;
use crate::submission::{Handler, Milestone, Submission};
use crate::sync::atomic::Ordering::SeqCst;

/// An entry that has left its queue, and still owns its events and its recording.
pub(super) struct Finished(Entry);

impl Finished {
    /// Lets go of what the entry kept alive, and only then tells those who wait for it.
    pub(super) fn close(self) {
        let Entry {
            ops, submission, ..
        } = self.0;
        drop(ops);
        if let Some(submission) = submission {
            submission.0.release_work();
            submission.0.reach(&[
                Milestone::ScheduledHandlersRan,
                Milestone::CompletedHandlersRan,
            ]);
            submission.0.wake();
        }
    }
}

fn run_handlers(handlers: Vec<Handler>, submission: &Submission) {
    for handler in handlers {
        role::call("a command buffer's handler", || handler(submission));
    }
}

impl State {
    /// The driver has all of an entry. One that has failed gets its handlers when it finishes.
    pub(super) fn schedule(&mut self, key: QueueKey, id: EntryId) {
        let entry = self.queues[key].entry_mut(id);
        let Some(submission) = entry
            .submission
            .as_ref()
            .filter(|_| entry.failure.is_none())
        else {
            return;
        };
        let task = &submission.0;
        let handlers = entry
            .handlers
            .as_mut()
            .map(|handlers| std::mem::take(&mut handlers.scheduled))
            .unwrap_or_default();
        if handlers.is_empty() {
            task.reach(&[Milestone::Scheduled, Milestone::ScheduledHandlersRan]);
        } else {
            task.reach(&[Milestone::Scheduled]);
            let submission = submission.clone();
            task.queue.strand.post(move || {
                run_handlers(handlers, &submission);
                submission.0.reach(&[Milestone::ScheduledHandlersRan]);
                submission.0.wake();
            });
            self.outbox
                .wakes
                .push(Wake::Pool(Arc::clone(&task.queue.strand.pool)));
        }
        if task.is_watched() {
            self.outbox.chores.push(Chore::Announce(submission.clone()));
        }
    }

    pub(super) fn finish(&mut self, queue: &Arc<QueueShared>, mut entry: Entry) {
        let Some(submission) = &entry.submission else {
            self.report_queue_op(queue, &entry);
            self.spread_failure(&entry);
            return self.outbox.chores.push(Chore::Close(Finished(entry)));
        };
        if let Some(failure) = &entry.failure {
            submission.0.failure.get_or_init(|| failure.error.clone());
        }
        queue.slots_taken.fetch_sub(1, SeqCst);
        submission
            .0
            .reach(&[Milestone::Scheduled, Milestone::Finished]);
        if !queue.lane.device().is_removed() {
            self.wake_slot_waiters(queue.key);
        }

        let Some(handlers) = entry.handlers.take() else {
            self.spread_failure(&entry);
            return self.outbox.chores.push(Chore::Close(Finished(entry)));
        };
        let submission = submission.clone();
        // A callback that waits for it must not depend on the handlers' thread: it may be on it.
        self.outbox.chores.push(Chore::Announce(submission.clone()));
        queue.strand.post(move || {
            submission.0.release_work();
            cpu::saw_finish(&submission);
            run_handlers(handlers.scheduled, &submission);
            submission.0.reach(&[Milestone::ScheduledHandlersRan]);
            submission.0.wake();
            run_handlers(handlers.completed, &submission);
            if entry.failure.is_some() {
                super::with(|state| state.spread_failure(&entry));
            }
            Finished(entry).close();
        });
        self.outbox
            .wakes
            .push(Wake::Pool(Arc::clone(&queue.strand.pool)));
    }

    fn spread_failure(&mut self, entry: &Entry) {
        if let Some(failure) = &entry.failure {
            for (_, event, value) in entry.signals(failure.from) {
                self.lose_signal(event, value, &failure.error);
            }
        }
    }

    /// A queue-level op has no submission to carry its error.
    fn report_queue_op(&mut self, queue: &QueueShared, entry: &Entry) {
        let Some(failure) = entry
            .failure
            .as_ref()
            .filter(|failure| failure.error.kind() != ErrorKind::Cancelled)
        else {
            return;
        };
        let what = match entry.ops.first() {
            Some(Op::Wait(..)) => "wait",
            Some(Op::Signal(..)) => "signal",
            _ => return,
        };
        let (label, error, handler) = (
            queue.label.clone(),
            failure.error.clone(),
            self.queues[queue.key].on_error.clone(),
        );
        queue.strand.post(move || {
            role::call("the logger", || {
                log::warn!("queue {label:?} goes on past a failed {what}: {error}");
            });
            if let Some(handler) = handler {
                role::call("a queue's error handler", move || handler(error));
            }
        });
        self.outbox
            .wakes
            .push(Wake::Pool(Arc::clone(&queue.strand.pool)));
    }
}
