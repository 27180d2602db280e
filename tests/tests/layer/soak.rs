//! Eight threads keep one device busy for a long time, and nothing may grow.
//!
//! The threads form a ring. In each round a thread publishes the round's number in a buffer, and
//! copies the number that its neighbour published a few rounds before.

use std::fs;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use syncline::{Buffer, Device, Listener, Queue, SharedEvent, Storage};
use syncline_test_layer::Probe;
use syncline_tests::*;

use crate::{LAYER_ALONE, heap, probed_device};

const THREADS: usize = 8;
const LAG: u64 = 4;
/// More than a thread can be ahead of the one that reads it, which is `LAG` for each thread.
const SLOTS: u64 = 64;
/// The rounds between two checks of the data.
const LAP: u64 = 32;
/// A round is a wait, a fill, a copy, a signal and a commit. A lap ends with twelve more calls.
const OPERATIONS_PER_LAP: u64 = LAP * 5 + 12;
const SAMPLES: u64 = 10;

struct Member {
    queue: Queue,
    event: SharedEvent,
    published: Buffer,
}

fn slot(round: u64, slots: u64) -> std::ops::Range<u64> {
    round % slots * 4..round % slots * 4 + 4
}

impl Member {
    fn lap(&self, neighbour: &Self, lap: u64) -> Result {
        let device = self.queue.device();
        let rounds = lap * LAP + 1..=(lap + 1) * LAP;
        let last = *rounds.end();
        let seen = device.create_buffer("seen", LAP * 4, Storage::HostVisible)?;
        let (notified, told) = mpsc::channel();
        let handled = notified.clone();
        self.event.notify(&Listener::shared(), last, move |_, at| {
            _ = notified.send(at.is_ok())
        });
        for round in rounds.clone() {
            let earlier = round.saturating_sub(LAG);
            let mut commands = self.queue.command_buffer("round")?;
            commands.wait(&neighbour.event, earlier)?;
            let mut pass = commands.blit_pass("pass on");
            pass.fill(&self.published, slot(round, SLOTS), round as u32)?;
            pass.copy(
                &neighbour.published,
                slot(earlier, SLOTS),
                &seen,
                slot(round - 1, LAP).start,
            )?;
            drop(pass);
            commands.signal(&self.event, round)?;
            commands.commit();
        }

        // What is abandoned or short-lived must leave nothing behind.
        self.event
            .notify(&Listener::shared(), u64::MAX, |_, _| {})
            .cancel();
        drop(self.event.reached(u64::MAX));
        ensure!(self.event.wait(u64::MAX, Duration::from_micros(1)).is_err());
        let (visitor, done) = (
            patient_queue(device, "visitor", self.queue.kind())?,
            SharedEvent::new("lap"),
        );
        visitor.wait(&self.event, last)?;
        let mut commands = visitor.command_buffer("lap")?;
        commands.signal(&done, 1)?;
        commands.on_completed(move |it| _ = handled.send(it.error().is_none()));
        commands.commit();
        pollster::block_on(done.reached(1))?;

        ensure!(
            receive(&told)? && receive(&told)?,
            "a callback heard of a failure"
        );
        let due: Vec<_> = rounds
            .map(|round| round.saturating_sub(LAG) as u32)
            .collect();
        ensure!(
            read_words(&seen)? == due,
            "lap {lap} saw {:?}",
            read_words(&seen)?
        );
        Ok(())
    }
}

#[derive(Debug)]
struct Sample {
    resident_kib: u64,
    /// What Syncline and this test hold, without the driver and the layer.
    heap_kib: usize,
    fds: usize,
    threads: u64,
    vulkan_objects: u64,
}

impl Sample {
    fn take(probe: &Probe) -> Result<Self> {
        let status = fs::read_to_string("/proc/self/status")?;
        let field = |name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name));
            line.and_then(|line| line.split_whitespace().next()?.parse().ok())
                .context(name)
        };
        Ok(Self {
            resident_kib: field("VmRSS:")?,
            heap_kib: heap::bytes_in_use() / 1024,
            fds: fs::read_dir("/proc/self/fd")?.count(),
            threads: field("Threads:")?,
            vulkan_objects: probe.live_objects().values().sum(),
        })
    }
}

fn members(device: &Device) -> Result<Vec<Member>> {
    let member = |kind| {
        Ok(Member {
            queue: patient_queue(device, "member", kind)?,
            event: SharedEvent::new("round"),
            published: device.create_buffer("published", SLOTS * 4, Storage::DeviceLocal)?,
        })
    };
    QUEUE_KINDS
        .into_iter()
        .cycle()
        .take(THREADS)
        .map(member)
        .collect()
}

fn soak(operations: u64) -> Result {
    let laps_per_sample = operations.div_ceil(OPERATIONS_PER_LAP * THREADS as u64 * SAMPLES);
    let (probe, device) = probed_device()?;
    let members = members(&device)?;
    let (start, barrier) = (Instant::now(), std::sync::Barrier::new(THREADS));
    let work = |index: usize, samples: Sender<Sample>| -> Result {
        let (me, neighbour) = (&members[index], &members[(index + 1) % THREADS]);
        for part in 1..=SAMPLES {
            let laps = part * laps_per_sample;
            (laps - laps_per_sample..laps).try_for_each(|lap| me.lap(neighbour, lap))?;
            if barrier.wait().is_leader() {
                let (sample, done) = (
                    Sample::take(&probe)?,
                    laps * OPERATIONS_PER_LAP * THREADS as u64,
                );
                println!(
                    "{done:>9} operations, {:>4} s: {sample:?}",
                    start.elapsed().as_secs()
                );
                samples.send(sample)?;
            }
            barrier.wait();
        }
        Ok(())
    };
    let (sender, samples) = mpsc::channel();
    std::thread::scope(|scope| {
        for index in 0..THREADS {
            let (work, sender) = (&work, sender.clone());
            // The others would wait for a thread that merely ended.
            scope.spawn(move || {
                work(index, sender).unwrap_or_else(|error| {
                    eprintln!("{error:?}");
                    std::process::exit(1)
                })
            });
        }
    });

    // The first two parts warm the pools. The slack is for pools that reach their peak later.
    let samples: Vec<_> = samples.try_iter().skip(1).collect();
    let warm = &samples[0];
    for sample in &samples {
        let is_flat = sample.resident_kib <= warm.resident_kib + 4096
            && sample.heap_kib <= warm.heap_kib * 5 / 4
            && sample.fds == warm.fds
            && sample.threads <= warm.threads + 4
            && sample.vulkan_objects <= warm.vulkan_objects * 5 / 4;
        ensure!(is_flat, "{warm:?} grew to {sample:?}");
    }
    device.shutdown();
    ensure!(probe.live_objects().is_empty());
    Ok(())
}

#[test]
#[ignore = "takes minutes"]
fn ten_million_operations_leave_memory_fds_and_threads_flat() {
    run_for(Duration::from_secs(3600), || {
        if child_case().is_some() {
            return soak(number_from_env("SYNCLINE_SOAK_OPERATIONS", 10_000_000)?);
        }
        // In a process of its own, without the validation layer's memory and threads.
        let status = child_command("soak")?.envs([LAYER_ALONE]).status()?;
        ensure!(status.success(), "the soak ended with {status}");
        Ok(())
    });
}
