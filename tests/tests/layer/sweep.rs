//! Fails each driver call of a mixed workload in turn, on a new device each time.
//!
//! The workload is a chain of stages over all three families. Each stage waits for the one before,
//! takes its word, appends a digit or just copies it, and signals. The layer itself aborts on
//! anything that is freed early.

use std::collections::BTreeSet;
use std::sync::mpsc::{self, Receiver};

use anyhow::{Context, ensure};
use syncline::{
    Buffer, CommandBuffer, ComputePipeline, Device, Error, ErrorKind, Listener, Queue, QueueKind,
    Reached, SharedEvent, Storage, Submission,
};
use syncline_shaders::APPEND_DIGIT;
use syncline_test_layer::{Fault, Loss, Probe};
use syncline_tests::*;

use crate::{append_digit, next_probe, on_layer, on_layer_alone, root_kind};

/// Each stage's queue in [`QUEUE_KINDS`], and the word that it makes.
const STAGES: [(usize, u32); 5] = [(2, 1), (1, 12), (0, 12), (2, 12), (2, 12)];

/// The first three stages go to a paused driver and wait there. The last two are committed before
/// their signals are, so they are held, and then released as one batch.
const COMMIT_ORDER: [usize; 5] = [3, 4, 0, 1, 2];

/// What the fault may make a call return.
#[derive(Clone, Copy)]
struct Expected(ErrorKind);

impl Expected {
    fn is(self, error: &anyhow::Error) -> bool {
        error
            .downcast_ref::<Error>()
            .is_some_and(|error| error.kind() == self.0)
    }

    /// A call that ran out of memory must work the second time.
    fn retry<T>(self, mut call: impl FnMut() -> Result<T>) -> Result<T> {
        match call() {
            Err(error) if self.0 == ErrorKind::OutOfMemory && self.is(&error) => {
                call().map_err(|again| anyhow::anyhow!("after {error:?} came {again:?}"))
            }
            other => other,
        }
    }
}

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

struct Workload<'a> {
    expected: Expected,
    probe: &'a Probe,
    device: &'a Device,
    outputs: Vec<Output>,
    committed: Vec<Watched>,
}

impl<'a> Workload<'a> {
    /// Runs and checks the workload, and says how many of its stages completed.
    fn run(expected: Expected, probe: &'a Probe, device: &'a Device) -> Result<usize> {
        let (outputs, committed) = (Vec::new(), Vec::new());
        let mut workload = Self {
            expected,
            probe,
            device,
            outputs,
            committed,
        };
        match workload.commit_all() {
            Err(error) if expected.0 == ErrorKind::DeviceLost && expected.is(&error) => {}
            other => other?,
        }
        let mut completed = 0;
        for watched in std::mem::take(&mut workload.committed) {
            let stage = watched.stage;
            completed += usize::from(workload.check(watched).context(format!("stage {stage}"))?);
        }
        Ok(completed)
    }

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
        if !doomed && stage % 2 == 0 {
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

/// One life of a device, with `fault` at its `nth` call.
fn life(probe: &Probe, nth: u64, fault: Fault) -> Result {
    let is_loss = matches!(fault, Fault::DeviceLost(_));
    let expected = Expected(if is_loss {
        ErrorKind::DeviceLost
    } else {
        ErrorKind::OutOfMemory
    });
    probe.fail_at(nth, fault);
    let device = match open_device() {
        Err(error) if expected.is(&error) => return Ok(()),
        other => other?,
    };
    let completed = Workload::run(expected, probe, &device)?;
    if probe.fired().is_none() {
        ensure!(completed == STAGES.len(), "a stage failed with no fault");
    } else if !is_loss {
        let completed = Workload::run(expected, probe, &device).context("afterwards")?;
        ensure!(completed == STAGES.len(), "the device did not recover");
    }
    device.shutdown();
    Ok(())
}

fn sweep(fault: Fault, spared: &[&str]) -> Result {
    let mut struck = BTreeSet::new();
    for nth in 1.. {
        let probe = next_probe()?;
        spared.iter().for_each(|command| probe.spare(command));
        let outcome = life(&probe, nth, fault);
        let (fired, live) = (probe.fired(), probe.live_objects());
        outcome.with_context(|| format!("{fault:?} at call {nth}, {fired:?}"))?;
        ensure!(
            live.is_empty(),
            "{fault:?} at call {nth}, {fired:?}, left {live:?}"
        );
        let Some(command) = fired else {
            println!("{fault:?} struck {} calls, of {struck:?}", nth - 1);
            break;
        };
        struck.insert(command);
    }
    let required = [
        "vkAllocateDescriptorSets",
        "vkAllocateMemory",
        "vkCreateComputePipelines",
        "vkCreateDevice",
        "vkCreateQueryPool",
        "vkEndCommandBuffer",
        "vkQueueSubmit",
    ];
    ensure!(
        required
            .iter()
            .all(|&it| struck.contains(it) || spared.contains(&it)),
        "only {struck:?} were struck"
    );
    Ok(())
}

#[test]
fn any_call_may_run_out_of_host_memory() {
    on_layer_alone(|| sweep(Fault::OutOfHostMemory, &[]));
}

#[test]
fn any_call_may_run_out_of_device_memory() {
    on_layer_alone(|| sweep(Fault::OutOfDeviceMemory, &[]));
}

#[test]
fn the_device_may_be_lost_at_any_call() {
    on_layer_alone(|| sweep(Fault::DeviceLost(Loss::Reported), &[]));
}

#[test]
fn the_device_may_be_lost_at_any_call_while_its_waits_report_success() {
    on_layer_alone(|| sweep(Fault::DeviceLost(Loss::Silent), &[]));
}

#[test]
fn recovering_from_a_failed_creation_or_recording_passes_validation() {
    on_layer(|| sweep(Fault::OutOfHostMemory, &["vkQueueSubmit"]));
}
