//! Tells the race checker, in `explain/check`, what each step and each call of the CPU means.

use std::ops::Range;
use std::sync::Arc;

use super::lanes::Step;
use super::outbox::Chore;
use super::queues::{Entry, EntryId, Op, Position, QueueState};
use super::watch::Checked;
use super::{QueueKey, State};
use crate::event::Event;
use crate::explain::check::{
    Contest, Effect, Handover, History, Origin, QueueName, Site, Tick, TrackId, Tracked,
};
use crate::explain::{Line, Tool};
use crate::queue::QueueShared;
use crate::sync::atomic::Ordering::SeqCst;

const CPU: TrackId = TrackId::CPU;

impl Event {
    fn with_history<R>(&self, visit: impl FnOnce(&mut History) -> R) -> R {
        let new = || Box::new(History::new(self.label()));
        visit(self.pending().history.get_or_insert_with(new))
    }
}

impl QueueState {
    /// If the hardware itself shows the outside that an op is done, the tick of its commit.
    fn exposure(&self, at: Position) -> Option<Tick> {
        let entry = self.entry(at.entry)?;
        let is_exposed = match entry.ops.get(at.op)? {
            Op::Signal(event, _) => event.remote()?.signals_in(self.shared.lane.driver()),
            Op::Run(_) => entry.notes.as_ref()?.outside.of(at.op).next().is_some(),
            Op::Wait(..) => false,
        };
        let committed = entry.origin().map(|origin| origin.committed);
        is_exposed.then(|| committed.unwrap_or_default())
    }

    /// The steps that are in flights.
    fn issued_steps(&self) -> impl Iterator<Item = Position> {
        let next = |&at: &Position| Some(self.op(at).map_or(at.next_entry(), |_| at.next_op()));
        std::iter::successors(Some(self.retired), next).take_while(|&at| at < self.issued)
    }
}

impl Entry {
    fn origin(&self) -> Option<&Arc<Origin>> {
        self.notes.as_ref()?.origin.as_ref()
    }

    /// `None` if it was committed before the checker was on.
    fn site(&self, op: usize) -> Option<Site> {
        Some(Site {
            origin: Some(Arc::clone(self.origin()?)),
            pass: None,
            line: self.notes.as_ref()?.lines.of(op).next().copied(),
        })
    }
}

/// The queues' side.
impl State {
    fn checked(&mut self, key: QueueKey) -> &Checked {
        let queue = &mut self.queues[key];
        queue.checked.get_or_insert_with(|| Checked {
            track: self.order.add_track(queue.shared.slots_taken.load(SeqCst)),
            name: QueueName::new(&queue.shared),
        })
    }

    /// The queue is new, so that its count of slots starts exact.
    pub(super) fn check_new_queue(&mut self, key: QueueKey) {
        if Tool::Checker.is_on() {
            self.checked(key);
        }
    }

    pub(super) fn check_removed_queue(&mut self, queue: &QueueState) {
        if let Some(Checked { track, .. }) = queue.checked {
            // A shutdown waits for the work.
            if queue.shared.lane.device().check().is_err() {
                self.order.follow(CPU, track);
            }
            self.order.vacate(track);
        }
    }

    #[inline(never)]
    pub(super) fn check_commit(&mut self, key: QueueKey, entry: &mut Entry) {
        self.checked(key);
        let (queue, clock) = (&self.queues[key], self.order.advance(CPU));
        let label = entry.submission.as_ref().map(|s| s.label());
        let checker = queue.shared.lane.device().checker();
        let origin = queue.checked.as_ref();
        let origin = origin.map(|queue| Origin::new(&queue.name, label, clock.get(CPU), checker));
        let notes = entry.notes();
        (notes.origin, notes.committed) = (origin, Some(clock.clone()));
    }

    pub(super) fn check_abandon(&mut self, key: QueueKey, place: Option<EntryId>) {
        let track = self.checked(key).track;
        self.order.withdraw(track);
        if let Some(place) = place {
            // What is behind the place could not run until now.
            let clock = self.order.advance(CPU).clone();
            self.queues[key].entry_mut(place).notes().committed = Some(clock);
        }
    }

    #[inline(never)]
    pub(super) fn check_step(&mut self, Step { queue: key, at }: Step) {
        let track = self.checked(key).track;
        let entry = &mut self.queues[key].entries[0];
        if let Some(committed) = entry.notes.as_mut().and_then(|n| n.committed.take()) {
            self.order.learn(track, &committed);
        }
        match entry.ops.get(at.op).cloned() {
            None => self.check_end(key, track),
            Some(_) if entry.failure_at(at.op).is_some() => {}
            // It passed on a promise that was broken, and is about to fail.
            Some(Op::Wait(event, target)) if event.current() < target => {}
            Some(Op::Wait(event, target)) => {
                let site = entry.site(at.op);
                self.check_reached(track, &event, target, site);
            }
            Some(Op::Run(_)) => {
                self.order.advance(track);
                self.check_segment(key, track, at.op);
            }
            Some(Op::Signal(event, value)) => {
                let Some(site) = entry.site(at.op) else {
                    return;
                };
                self.check_signal(track, &event, value, site);
                if event.remote().is_some() {
                    self.order.follow(CPU, track);
                }
            }
        }
        if let Some(since) = self.queues[key].exposure(at) {
            self.order.expose(track, since);
        }
    }

    fn check_segment(&mut self, key: QueueKey, track: TrackId, op: usize) {
        let Some(notes) = &self.queues[key].entries[0].notes else {
            return;
        };
        let mut printouts = Vec::new();
        for access in notes.accesses.of(op) {
            let site = Site {
                origin: notes.origin.clone(),
                pass: access.pass.clone(),
                line: Some(access.line),
            };
            let (resource, range) = (&access.resource, access.range.clone());
            printouts.append(&mut self.check_access(track, resource, range, access.effect, site));
        }
        self.outbox.chores.append(&mut printouts);
    }

    fn check_end(&mut self, key: QueueKey, track: TrackId) {
        let entry = &mut self.queues[key].entries[0];
        if let Some(notes) = &mut entry.notes {
            // A heap may reuse a resource's memory as soon as the command buffer lets go of it.
            notes.accesses = Default::default();
        }
        if let Some(from) = entry.failure.as_ref().map(|failure| failure.from) {
            if let Some(Op::Wait(event, _)) = entry.ops.get(from).cloned() {
                self.check_loss(track, &event);
            }
            let entry = &self.queues[key].entries[0];
            for (_, event, _) in entry.signals(from) {
                event.with_history(|history| history.lose(self.order.clock(track)));
            }
            // The queue's error handler, or another process, hears of it.
            let mut signals = entry.signals(from);
            if entry.submission.is_none() || signals.any(|(_, e, _)| e.remote().is_some()) {
                self.order.follow(CPU, track);
            }
        }
        if let Some(submission) = &self.queues[key].entries[0].submission {
            submission.0.end.get_or_init(|| self.order.finish(track));
        }
    }

    /// The earliest commit of a signal that the outside may have seen and that has yet to retire.
    fn exposed_since(&self) -> Option<Tick> {
        let queues = self.queues.values();
        let exposed =
            queues.flat_map(|queue| queue.issued_steps().filter_map(|at| queue.exposure(at)));
        exposed.min()
    }
}

/// The CPU's side.
impl State {
    pub(crate) fn check_cpu_signal(&mut self, event: &Event, value: u64, line: Line) {
        self.check_signal(CPU, event, value, Site::cpu(Some(line)));
    }

    pub(crate) fn check_cpu_wait(&mut self, event: &Event, target: u64, line: Option<Line>) {
        self.check_reached(CPU, event, target, Some(Site::cpu(line)));
    }

    pub(crate) fn check_cpu_saw(&mut self, event: &Event, value: u64) {
        self.check_reached(CPU, event, value, None);
    }

    pub(crate) fn check_cpu_saw_loss(&mut self, event: &Event) {
        self.check_loss(CPU, event);
    }

    /// The event is now shared with the outside, which sees all that it has reached.
    pub(super) fn check_new_remote(&mut self, event: &Event) {
        if Tool::Checker.is_on() {
            self.check_cpu_saw(event, event.current());
            self.check_cpu_saw_loss(event);
        }
    }

    pub(crate) fn check_cpu_access(
        &mut self,
        resource: &Tracked,
        range: Range<u64>,
        effect: Effect,
        line: Line,
    ) {
        self.order.advance(CPU);
        let printouts = self.check_access(CPU, resource, range, effect, Site::cpu(Some(line)));
        self.outbox.chores.extend(printouts);
    }

    pub(crate) fn check_slot(&mut self, queue: &QueueShared) {
        if !queue.lane.device().is_removed() {
            let track = self.checked(queue.key).track;
            self.order.admit(track, queue.capacity.get());
        }
    }
}

/// What both sides do.
impl State {
    fn check_signal(&mut self, track: TrackId, event: &Event, value: u64, site: Site) {
        let current = event.current();
        event.with_history(|history| history.catch_up(current, &mut self.order));
        self.order.advance(track);
        let exposed_since = || self.exposed_since();
        let view = self.order.view(track, &exposed_since);
        let (contest, label) = event.with_history(|history| {
            (
                history.signal(value, &view, site),
                Arc::clone(&history.label),
            )
        });
        if track != CPU && value > current {
            self.order
                .add_handover(track, handover(event, label, value));
        }
        self.file_contest(contest);
    }

    fn check_reached(&mut self, track: TrackId, event: &Event, target: u64, site: Option<Site>) {
        let current = event.current();
        let contest = event.with_history(|history| {
            history.catch_up(current, &mut self.order);
            history.reached(target, &mut self.order, track, site)
        });
        self.file_contest(contest);
    }

    fn check_loss(&mut self, track: TrackId, event: &Event) {
        event.with_history(|history| self.order.learn(track, history.lost()));
        if event.remote().is_some() {
            self.order.advance(CPU);
            self.order.follow(track, CPU);
        }
    }

    /// Returns the reports that are to be printed.
    fn check_access(
        &self,
        track: TrackId,
        resource: &Tracked,
        range: Range<u64>,
        effect: Effect,
        site: Site,
    ) -> Vec<Chore> {
        let exposed_since = || self.exposed_since();
        let races = resource.access(range, effect, site, &self.order.view(track, &exposed_since));
        let printouts = races.iter().filter_map(|race| {
            resource.checker().file(race.fingerprint(), || {
                race.report(|mark, shared| {
                    self.next_signal(mark.stamp.track, mark.stamp.tick, shared)
                })
            })
        });
        printouts.map(Chore::Print).collect()
    }

    fn file_contest(&mut self, contest: Option<Contest>) {
        let printout = contest.and_then(|contest| {
            let checker = contest.checker()?;
            checker.file(contest.fingerprint(), || contest.report())
        });
        self.outbox.chores.extend(printout.map(Chore::Print));
    }

    /// The first signal on a track after its `tick`, whether given or yet to come.
    fn next_signal(&self, track: TrackId, tick: Tick, must_be_shared: bool) -> Option<Handover> {
        let given = self.order.handovers_since(track, tick)?.cloned();
        let has_track =
            |queue: &&QueueState| queue.checked.as_ref().is_some_and(|c| c.track == track);
        let to_come = self.queues.values().find(has_track).into_iter();
        let to_come = to_come
            .flat_map(QueueState::pending_signals)
            .filter(|(_, event, value)| *value > event.current())
            .map(|(_, event, value)| handover(event, event.label().into(), value));
        given
            .chain(to_come)
            .find(|signal| signal.is_shared || !must_be_shared)
    }
}

fn handover(event: &Event, label: Arc<str>, value: u64) -> Handover {
    Handover {
        event: label,
        value,
        is_shared: event.0.owner.is_none(),
    }
}
