//! A chain of stages over all three families, each watched in every way there is.
//!
//! A stage waits for the one before, takes its word, appends a digit or just copies it, and signals.

use std::sync::mpsc::{self, Receiver};

use anyhow::{Context, ensure};
use syncline::{
    Buffer, CommandBuffer, ComputePipeline, Device, Error, ErrorKind, Listener, Queue, QueueKind,
    Reached, SharedEvent, Storage, Submission,
};
use syncline_shaders::APPEND_DIGIT;
use syncline_test_layer::Probe;
use syncline_tests::*;

use super::Expected;
use crate::{append_digit, root_kind};

/// Each stage's queue in [`QUEUE_KINDS`], and the word that it makes.
const STAGES: [(usize, u32); 5] = [(2, 1), (1, 12), (0, 12), (2, 12), (2, 12)];

/// The first three stages go to a paused driver and wait there. The last two are committed before
/// their signals are, so they are held, and then released as one batch.
const COMMIT_ORDER: [usize; 5] = [3, 4, 0, 1, 2];

/// Calls that a sweep of this workload must strike.
pub(super) const CALLS: &[&str] = &[
    "vkAllocateDescriptorSets",
    "vkAllocateMemory",
    "vkCreateComputePipelines",
    "vkCreateDevice",
    "vkCreateQueryPool",
    "vkEndCommandBuffer",
    "vkQueueSubmit",
];

/// What a stage makes, and the signal that says so.
struct Output {
    word: Buffer,
    event: SharedEvent,
}

/// A committed stage, and everything that watches it.
struct Watched {
    stage: usize,
    submission: Submission,
    handlers: Receiver<(&'static str, Option<ErrorKind>)>,
    future: Reached,
    notified: Receiver<syncline::Result<u64>>,
}

struct Chain<'a> {
    expected: Expected,
    probe: &'a Probe,
    device: &'a Device,
    outputs: Vec<Output>,
    committed: Vec<Watched>,
}

pub(super) fn run(expected: Expected, probe: &Probe, device: &Device) -> Result<bool> {
    let (outputs, committed) = (Vec::new(), Vec::new());
    let mut chain = Chain {
        expected,
        probe,
        device,
        outputs,
        committed,
    };
    expected.unless_lost(chain.commit_all())?;
    let mut completed = 0;
    for watched in std::mem::take(&mut chain.committed) {
        let stage = watched.stage;
        completed += usize::from(chain.check(watched).context(format!("stage {stage}"))?);
    }
    Ok(completed == STAGES.len())
}

impl Chain<'_> {
    fn commit_all(&mut self) -> Result {
        let (expected, device) = (self.expected, self.device);
        let queue = |kind| expected.retry(|| patient_queue(device, "queue", kind));
        let queues = QUEUE_KINDS
            .into_iter()
            .map(queue)
            .collect::<Result<Vec<_>>>()?;
        let pipeline = expected
            .retry(|| Ok(device.create_compute_pipeline("append", APPEND_DIGIT, "main")?))?;
        for _ in STAGES {
            let word = expected.retry(|| buffer_with(device, "word", &[0]))?;
            self.outputs.push(Output {
                word,
                event: SharedEvent::new("made"),
            });
        }
        // The transfer queue runs the first stage and the last two, so the first keeps its place.
        let mut first = Some(queues[2].command_buffer("place")?);
        first.iter_mut().for_each(CommandBuffer::enqueue);
        let _gate = self.probe.pause_all();
        for stage in COMMIT_ORDER {
            let queue = &queues[STAGES[stage].0];
            let commands = match first.take_if(|_| stage == 0) {
                Some(commands) => commands,
                None => queue.command_buffer("stage")?,
            };
            self.commit(stage, commands, queue, &pipeline)?;
        }
        Ok(())
    }

    fn commit(
        &mut self,
        stage: usize,
        mut commands: CommandBuffer,
        queue: &Queue,
        pipeline: &ComputePipeline,
    ) -> Result {
        let (expected, output) = (self.expected, &self.outputs[stage]);
        // Only the command buffer keeps this alive.
        let scratch = expected.retry(|| {
            Ok(self
                .device
                .create_buffer("scratch", 4, Storage::DeviceLocal)?)
        })?;
        commands.measure_gpu_time()?;
        if let Some(input) = stage.checked_sub(1).map(|before| &self.outputs[before]) {
            commands.wait(&input.event, 1)?;
            expected.retry(|| copy(&mut commands, &input.word, &scratch))?;
        } else {
            expected.retry(|| fill(&mut commands, &scratch, 1))?;
        }
        if queue.kind() == QueueKind::Compute {
            expected.retry(|| append_digit(&mut commands, pipeline, &scratch, 2))?;
        }
        expected.retry(|| copy(&mut commands, &scratch, &output.word))?;
        let doomed = match commands.signal(&output.event, 1) {
            Err(error) if error.kind() == ErrorKind::OutOfMemory => true,
            other => other.map(|()| false)?,
        };
        if !doomed && stage.is_multiple_of(2) {
            expected.retry(|| fill(&mut commands, &scratch, 0))?;
        }

        let (scheduled, handlers) = mpsc::channel();
        let completed = scheduled.clone();
        commands.on_scheduled(move |_| _ = scheduled.send(("scheduled", None)));
        commands.on_completed(move |it| {
            _ = completed.send(("completed", it.error().map(|it| it.kind())))
        });
        let (sender, notified) = mpsc::channel();
        output
            .event
            .notify(&Listener::shared(), 1, move |_, at| _ = sender.send(at));
        let future = output.event.reached(1);
        let submission = commands.commit();
        self.committed.push(Watched {
            stage,
            submission,
            handlers,
            future,
            notified,
        });
        Ok(())
    }

    /// Checks that all who watch a stage hear the truth, and says whether it completed.
    fn check(&self, watched: Watched) -> Result<bool> {
        let Watched {
            stage,
            submission,
            handlers,
            future,
            notified,
        } = watched;
        let (Expected(cause), output) = (self.expected, &self.outputs[stage]);
        let failure = submission.wait_timeout(PATIENCE).err();
        let kind = failure.as_ref().map(Error::kind);
        let waits = [
            output.event.wait(1, PATIENCE).err(),
            pollster::block_on(future).err(),
            receive(&notified)?.err(),
        ];
        let heard: Vec<_> = handlers.try_iter().collect();
        ensure!(
            heard == [("scheduled", None), ("completed", kind)],
            "{heard:?} for {failure:?}"
        );
        ensure!(pollster::block_on(submission).err().map(|it| it.kind()) == kind);

        let (signalled, word) = (output.event.value() == 1, read_words(&output.word)?[0]);
        if let Some(failure) = &failure {
            let starved = stage > 0 && self.outputs[stage - 1].event.value() == 0;
            let inherits = starved && cause == ErrorKind::OutOfMemory;
            let is_due = kind == Some(cause) || inherits && kind == Some(ErrorKind::SignalFailed);
            ensure!(is_due, "{failure:?}");
            ensure!(root_kind(failure) == cause, "{failure:?}");
        }
        if signalled {
            ensure!(word == STAGES[stage].1, "signalled, with the word {word}");
            ensure!(
                waits.iter().all(Option::is_none),
                "signalled, but {waits:?}"
            );
        } else {
            ensure!(failure.is_some(), "completed without its signal");
            // A loss may come between the work and the news of it.
            ensure!(
                word == 0 || cause == ErrorKind::DeviceLost,
                "ran despite {failure:?}"
            );
            let lost = |it: &Error| it.kind() == ErrorKind::SignalFailed && root_kind(it) == cause;
            ensure!(
                waits.iter().all(|it| it.as_ref().is_some_and(lost)),
                "{waits:?}"
            );
        }
        Ok(failure.is_none())
    }
}
