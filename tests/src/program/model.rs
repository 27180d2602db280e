//! The contract as an interpreter. It knows nothing of the library.
//!
//! Values only rise and waits consume nothing, so whatever the timing, a program that runs until
//! nothing can move ends in one state. That also gives an exact test of order: `a` must come before
//! `b` if the program cannot get past `b` while `a` is held back.

use std::collections::VecDeque;

use super::{Action, Op, Program};

/// A place in a program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    /// An action of the script.
    Cpu(usize),
    /// An operation of a batch.
    Op(usize, usize),
}

/// How far a program can get.
#[derive(Clone, Debug)]
pub struct State {
    /// Each event's value.
    pub values: Vec<u64>,
    /// Whether each batch has completed.
    pub completed: Vec<bool>,
    actions_done: usize,
    ops_done: Vec<usize>,
    committed: Vec<bool>,
    lines: Vec<VecDeque<usize>>,
}

impl State {
    /// Runs `program` until nothing can move. Nothing gets past `held`.
    pub fn reach(program: &Program, held: Option<Point>) -> Self {
        let batches = program.batches.len();
        let mut state = Self {
            values: vec![0; program.events.len()],
            completed: vec![false; batches],
            actions_done: 0,
            ops_done: vec![0; batches],
            committed: vec![false; batches],
            lines: vec![VecDeque::new(); program.queues.len()],
        };
        while state.step_cpu(program, held)
            || (0..program.queues.len()).any(|queue| state.step_queue(program, queue, held))
        {
        }
        state
    }

    /// Whether the program got past `point`.
    pub fn passed(&self, point: Point) -> bool {
        match point {
            Point::Cpu(action) => action < self.actions_done,
            Point::Op(batch, index) => index < self.ops_done[batch],
        }
    }

    fn step_cpu(&mut self, program: &Program, held: Option<Point>) -> bool {
        if held == Some(Point::Cpu(self.actions_done)) {
            return false;
        }
        match program.script.get(self.actions_done).copied() {
            None => return false,
            Some(Action::WaitEvent(event, value)) if self.values[event] < value => return false,
            Some(Action::WaitBatch(batch)) if !self.completed[batch] => return false,
            Some(Action::Enqueue(batch)) => self.enqueue(program, batch),
            Some(Action::Commit(batch) | Action::Direct(batch)) => {
                self.enqueue(program, batch);
                self.committed[batch] = true;
            }
            Some(Action::Discard(batch)) => {
                self.lines[program.batches[batch].queue].retain(|&other| other != batch);
            }
            Some(Action::Signal(event, value)) => self.signal(event, value),
            Some(
                Action::Notify(..)
                | Action::Write(_)
                | Action::WaitEvent(..)
                | Action::WaitBatch(_),
            ) => {}
        }
        self.actions_done += 1;
        true
    }

    fn step_queue(&mut self, program: &Program, queue: usize, held: Option<Point>) -> bool {
        let Some(&batch) = self.lines[queue].front() else {
            return false;
        };
        let index = self.ops_done[batch];
        if !self.committed[batch] || held == Some(Point::Op(batch, index)) {
            return false;
        }
        match program.batches[batch].ops.get(index).copied() {
            None => {
                self.completed[batch] = true;
                self.lines[queue].pop_front();
            }
            Some(Op::Wait(event, value)) if self.values[event] < value => return false,
            Some(Op::Signal(event, value)) => self.signal(event, value),
            Some(Op::Wait(..) | Op::Write(_)) => {}
        }
        self.ops_done[batch] += 1;
        true
    }

    fn enqueue(&mut self, program: &Program, batch: usize) {
        let line = &mut self.lines[program.batches[batch].queue];
        if !line.contains(&batch) {
            line.push_back(batch);
        }
    }

    fn signal(&mut self, event: usize, value: u64) {
        self.values[event] = self.values[event].max(value);
    }
}
