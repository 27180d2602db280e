//! Valid Metal programs that go wrong with one timeline semaphore for each event.

use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{fs, thread};

use anyhow::Context;
use syncline::{Device, Listener, QueueKind, SharedEvent};
use syncline_tests::rig::{OneDevice, Rig};
use syncline_tests::rules::{check, expiry, values};
use syncline_tests::*;

#[test]
fn a_wait_before_its_signal_does_not_deadlock_one_vkqueue() {
    run(|| {
        let device = open_device()?;
        let place =
            |queue: &syncline::Queue| (queue.placement().family(), queue.placement().index());
        let a = patient_queue(&device, "a", QueueKind::Graphics)?;
        let mut others = Vec::new();
        while others.last().is_none_or(|b| place(b) != place(&a)) {
            assert!(
                others.len() < 256,
                "no queue shares the first one's VkQueue"
            );
            others.push(patient_queue(&device, "b", QueueKind::Graphics)?);
        }
        let b = others.last().context("the loop made a queue")?;
        let (event, from, to) = (
            device.create_event("e"),
            buffer_with(&device, "from", &[0])?,
            buffer_with(&device, "to", &[0])?,
        );

        let mut consume = a.command_buffer("consume")?;
        consume.wait(&event, 1)?;
        copy(&mut consume, &from, &to)?;
        let consuming = consume.commit();
        let mut produce = b.command_buffer("produce")?;
        fill(&mut produce, &from, 7)?;
        produce.signal(&event, 1)?;
        produce.commit();
        consuming.wait()?;
        assert_eq!(read_words(&to)?, [7]);
        Ok(())
    });
}

#[test]
fn a_queues_stale_signal_does_not_lower_the_value() {
    check::<OneDevice>(values::a_queues_lower_or_equal_signal_does_nothing);
}

#[test]
fn a_pending_signal_does_not_undo_a_higher_cpu_signal() {
    check::<OneDevice>(values::a_cpu_signal_outlasts_a_lower_one_that_is_pending);
}

#[test]
fn a_stale_cpu_signal_or_a_signal_of_zero_does_not_lose_the_device() {
    check::<OneDevice>(|rig| {
        values::a_lower_cpu_signal_leaves_the_queues_working(Arc::clone(&rig))?;
        values::a_queue_may_signal_zero_on_a_new_event(rig)
    });
}

#[test]
fn a_wait_that_is_never_signalled_does_not_hang_its_queue() {
    check::<OneDevice>(expiry::a_queue_goes_on_after_an_expired_wait);
}

#[test]
fn a_hundred_thousand_dependent_submissions_may_be_outstanding() {
    run(|| {
        // The validation layer visits every live command buffer each time a pool is destroyed,
        // which takes minutes with this many. It checks a shorter chain.
        run_chain(1000)?;
        if driver() == Driver::Wine && validation_is_on() {
            return skip("ran only 1,000 links: under Wine a child cannot turn validation off");
        }
        in_child(
            "long",
            &[("VK_INSTANCE_LAYERS", &layers_without_validation())],
            || run_chain(100_000),
        )
    });
}

/// Commits a whole chain of submissions behind one wait, then releases it.
fn run_chain(links: usize) -> Result {
    let device = open_device()?;
    let queue = |kind| {
        device
            .queue_builder("link")
            .kind(kind)
            .capacity(links)
            .wait_timeout(None)
            .build()
    };
    let queues = [queue(QueueKind::Graphics)?, queue(QueueKind::Compute)?];
    let chain = SharedEvent::new("chain");
    // Each link moves one word round a ring, so a link that is lost or late changes the end.
    let mut expected: Vec<u32> = (0..13).collect();
    let ring = buffer_with(&device, "ring", &expected)?;
    for (link, value) in (0..links).zip(1..) {
        let (from, to) = ((link + 1) % expected.len(), link % expected.len());
        expected[to] = expected[from];
        let (from, to) = (from as u64 * 4, to as u64 * 4);
        let mut commands = queues[link % 2].command_buffer("link")?;
        commands.wait(&chain, value)?;
        commands
            .blit_pass("move")
            .copy(&ring, from..from + 4, &ring, to)?;
        commands.signal(&chain, value + 1)?;
        commands.commit();
    }
    chain.signal(1);
    chain.wait(links as u64 + 1, Duration::MAX)?;
    assert_eq!(read_words(&ring)?, expected);
    Ok(())
}

#[test]
fn watching_many_events_takes_no_cpu_time_and_no_threads() {
    run(|| {
        if !cfg!(target_os = "linux") {
            return skip("reads /proc");
        }
        in_child("alone", &[], || {
            let (rig, listener) = (OneDevice::on(open_device()?), Listener::new("watcher"));
            rig.run_bystander()?;
            let (report, reports) = mpsc::channel();
            let watch = || Watched::new(rig.device(), &listener, report.clone());
            let mut watched = vec![watch()?, watch()?];
            let threads = fs::read_dir("/proc/self/task")?.count();
            for _ in 0..200 {
                watched.push(watch()?);
            }
            // The library and the driver may each start a fixed few on first use.
            assert!(fs::read_dir("/proc/self/task")?.count() <= threads + 8);

            let before = cpu_ticks()?;
            // This sleep is the span that is measured, 50 ticks. It orders nothing.
            thread::sleep(Duration::from_millis(500));
            let used = cpu_ticks()? - before;
            assert!(used <= 2, "an idle process used {used} ticks of CPU time");

            for Watched { gate, .. } in &watched {
                gate.signal(1);
                assert_eq!(receive(&reports)??, 1);
            }
            Ok(())
        })
    });
}

/// A queue held at a gate, and a notification for the signal behind it.
struct Watched {
    gate: SharedEvent,
    _queue: syncline::Queue,
}

impl Watched {
    fn new(
        device: &Device,
        listener: &Listener,
        report: mpsc::Sender<syncline::Result<u64>>,
    ) -> Result<Self> {
        let queue = device
            .queue_builder("idle")
            .wait_timeout(Some(PATIENCE))
            .build()?;
        let (gate, done) = (SharedEvent::new("gate"), SharedEvent::new("done"));
        queue.wait(&gate, 1)?;
        queue.signal(&done, 1)?;
        done.notify(listener, 1, move |_, at| drop(report.send(at)));
        Ok(Self {
            gate,
            _queue: queue,
        })
    }
}

/// User and system time of the whole process, in hundredths of a second.
fn cpu_ticks() -> Result<u64> {
    let stat = fs::read_to_string("/proc/self/stat")?;
    let (_, after_name) = stat
        .rsplit_once(')')
        .context("no name in /proc/self/stat")?;
    after_name
        .split_whitespace()
        .skip(11)
        .take(2)
        .map(|ticks| Ok(ticks.parse::<u64>()?))
        .sum()
}
