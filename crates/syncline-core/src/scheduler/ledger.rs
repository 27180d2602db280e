//! The signals of one event that are committed and neither delivered nor lost.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Bound::{Excluded, Unbounded};

use super::{LaneKey, QueueKey};
use crate::driver::Ticket;

/// Where a signal is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Source {
    /// Not issued yet.
    Queue(QueueKey),
    /// Issued: a promise.
    Lane(LaneKey),
    /// In a command buffer that has failed, whose handlers may yet signal the value themselves.
    Failing,
}

/// A signal's place in the ledger.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Line {
    pub(super) source: Source,
    pub(super) value: u64,
    /// For a promise, the ticket that keeps it.
    pub(super) ticket: Ticket,
}

impl Line {
    pub(super) fn queued(queue: QueueKey, value: u64) -> Self {
        Self {
            source: Source::Queue(queue),
            value,
            ticket: Ticket(0),
        }
    }

    pub(super) fn promised(lane: LaneKey, value: u64, ticket: Ticket) -> Self {
        Self {
            source: Source::Lane(lane),
            value,
            ticket,
        }
    }

    pub(super) fn failing(value: u64) -> Self {
        Self {
            source: Source::Failing,
            value,
            ticket: Ticket(0),
        }
    }

    fn last_of(source: Source) -> Self {
        Self {
            source,
            value: u64::MAX,
            ticket: Ticket(u64::MAX),
        }
    }
}

/// A multiset of lines.
#[derive(Default)]
pub(super) struct Ledger(BTreeMap<Line, usize>);

/// A promise of a higher value may be kept earlier than that of a lower one. So many are compared.
const CANDIDATES: usize = 8;

impl Ledger {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn add(&mut self, line: Line) {
        *self.0.entry(line).or_default() += 1;
    }

    pub(super) fn remove(&mut self, line: Line) {
        match self.0.entry(line) {
            Entry::Occupied(count) if *count.get() == 1 => drop(count.remove()),
            Entry::Occupied(mut count) => *count.get_mut() -= 1,
            Entry::Vacant(_) => debug_assert!(false, "a signal left the ledger twice"),
        }
    }

    /// Each source that has a signal of at least `target`, once.
    pub(super) fn sources(&self, target: u64) -> impl Iterator<Item = Source> {
        self.sources_from(Source::Queue(QueueKey::FIRST), target)
    }

    /// A signal of the highest value.
    pub(super) fn highest(&self) -> Option<Line> {
        let last_of = |source| self.0.range(..=Line::last_of(source)).next_back();
        let lasts = self.sources(0).filter_map(last_of).map(|(line, _)| *line);
        lasts.max_by_key(|line| line.value)
    }

    /// Each lane that has promised at least `target`, with the earliest ticket found for it.
    pub(super) fn promises(&self, target: u64) -> impl Iterator<Item = (LaneKey, Ticket)> {
        self.sources_from(Source::Lane(LaneKey::FIRST), target)
            .filter_map(move |source| match source {
                Source::Lane(lane) => Some((
                    lane,
                    self.at_least(source, target)
                        .take(CANDIDATES)
                        .map(|line| line.ticket)
                        .min()?,
                )),
                _ => None,
            })
    }

    fn sources_from(&self, first: Source, target: u64) -> impl Iterator<Item = Source> {
        let first = self
            .0
            .range(
                Line {
                    source: first,
                    value: 0,
                    ticket: Ticket(0),
                }..,
            )
            .next();
        let after = |&(line, _): &(&Line, _)| {
            self.0
                .range((Excluded(Line::last_of(line.source)), Unbounded))
                .next()
        };
        let sources = std::iter::successors(first, after).map(|(line, _)| line.source);
        sources.filter(move |&source| self.at_least(source, target).next().is_some())
    }

    fn at_least(&self, source: Source, value: u64) -> impl Iterator<Item = &Line> {
        self.0
            .range(
                Line {
                    source,
                    value,
                    ticket: Ticket(0),
                }..=Line::last_of(source),
            )
            .map(|(line, _)| line)
    }
}
