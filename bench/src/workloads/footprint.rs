//! What Syncline costs in memory, in threads and while it has nothing to do.

use std::hint::black_box;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use syncline::{Device, Listener, Queue, SharedEvent, Submission};

use super::ROUNDS;
use crate::api::PATIENCE;
use crate::api::syncline::{Filler, Frames};
use crate::peer::{self, Peer};
use crate::race::{Contender, Effort, race, time};
use crate::report::Row;
use crate::{heap, os};

/// The CPU time `spent`, as a percentage of one core since `start`.
fn percent(spent: Duration, start: Instant) -> f64 {
    spent.as_secs_f64() / start.elapsed().as_secs_f64() * 100.0
}

fn growth(before: Option<f64>, after: Option<f64>) -> Option<f64> {
    Some(after? - before?)
}

pub(super) fn event_calls(effort: Effort) -> Result<Vec<Row>> {
    const CALLS: u32 = 10_000;
    fn repeat(name: &'static str, mut call: impl FnMut() + 'static) -> Contender {
        let calls = move || {
            time(|| {
                (0..CALLS).for_each(|_| call());
                Ok(())
            })
        };
        Contender::new(name, calls).per(CALLS)
    }
    let pair = |[value, signal]: [&'static str; 2], event: SharedEvent| {
        let (read, mut count) = (event.clone(), 0);
        [
            repeat(value, move || _ = black_box(black_box(&read).value())),
            repeat(signal, move || {
                count += 1;
                black_box(&event).signal(count);
            }),
        ]
    };
    let (local, exported) = (["value", "signal"], ["value, exported", "signal, exported"]);
    let event = SharedEvent::new("exported");
    let _handle = event.export()?;
    let mut contenders = Vec::from(pair(local, SharedEvent::new("local")));
    contenders.extend(pair(exported, event));
    #[cfg(target_os = "linux")]
    contenders.push(repeat("a system call (getppid)", || {
        black_box(std::os::unix::process::parent_id());
    }));
    let title = "calls on a SharedEvent with no waiter and no GPU signal pending";
    let row = Row::new(title, race(effort.scale(ROUNDS / 4), contenders)?)
        .median(local[0], 10.0)
        .median(local[1], 50.0)
        .median(exported[0], 10.0)
        .median(exported[1], 50.0);
    Ok(vec![row])
}

pub(super) fn event_size(_: Effort) -> Result<Vec<Row>> {
    fn bytes_each<T>(make: impl Fn() -> T) -> (f64, [T; 500]) {
        let (events, allocated) = heap::count(|| std::array::from_fn(|_| make()));
        let bytes = allocated.bytes / events.len() + size_of::<T>();
        (bytes as f64, events)
    }
    let device = Device::new()?;
    let files = os::open_files();
    let (shared, _events) = bytes_each(|| SharedEvent::new("an event"));
    let (local, events) = bytes_each(|| device.create_event("an event"));
    let files = growth(files, os::open_files());

    // An event keeps the room that its first signal from a queue took, for the next ones.
    let mut filler = Filler::new(&device, 1)?;
    let mut signal = |event| anyhow::Ok(filler.link((event, 0), (event, 1))?.wait()?);
    let mut signal_all = || heap::count(|| events.iter().try_for_each(&mut signal));
    let ((first, fresh), (again, warm)) = (signal_all(), signal_all());
    first.and(again)?;
    let kept = fresh.bytes.saturating_sub(warm.bytes) / events.len();
    let row = Row::new("an event that was never exported", Vec::new())
        .figure("SharedEvent, bytes", shared, 256.0)
        .figure("Event, bytes", local, 256.0)
        .figure(
            "bytes more once a queue has signalled it",
            kept as f64,
            None,
        )
        .figure("files opened", files, 0.0);
    Ok(vec![row])
}

pub(super) fn allocations(_: Effort) -> Result<Vec<Row>> {
    const COUNT: u64 = 2_000;
    let mut row = Row::new(
        "heap allocations for a command buffer with a wait, a pass and a signal",
        Vec::new(),
    );
    for (name, is_held) in [("its wait is reached", false), ("its wait is held", true)] {
        let mut filler = Filler::open()?;
        let (gate, done) = (SharedEvent::new("gate"), SharedEvent::new("done"));
        let mut link = |turn| {
            let submission = filler.link((&gate, turn - u64::from(!is_held)), (&done, turn))?;
            gate.signal(turn);
            anyhow::Ok(submission.wait()?)
        };
        (1..=COUNT).try_for_each(&mut link)?;
        let (outcome, allocated) = heap::count(|| (COUNT + 1..=2 * COUNT).try_for_each(link));
        outcome?;
        row = row.figure(name, allocated.calls as f64 / COUNT as f64, 2.0);
    }
    Ok(vec![row])
}

/// The share of a core that the whole process uses while this thread sleeps.
fn idle_load(effort: Effort) -> f64 {
    thread::sleep(Duration::from_millis(100));
    let (start, cpu) = (Instant::now(), os::process_cpu_time());
    thread::sleep(Duration::from_millis(effort.scale(3_000).into()));
    percent(os::process_cpu_time() - cpu, start)
}

/// Has a notification of each event's next value count up `heard`.
fn listen(events: &[SharedEvent], heard: &SharedEvent) {
    for event in events {
        let heard = heard.clone();
        event.notify(&Listener::shared(), 1, move |_, _| {
            heard.signal(heard.value() + 1);
        });
    }
}

pub(super) fn idle(effort: Effort) -> Result<Vec<Row>> {
    let (device, heard) = (Device::new()?, SharedEvent::new("heard"));
    let add = |events: usize, queues: usize| {
        let events: Vec<_> = (0..events).map(|_| SharedEvent::new("idle")).collect();
        listen(&events, &heard);
        let hold = |event| {
            let builder = device.queue_builder("held").wait_timeout(Some(PATIENCE));
            let queue = builder.build()?;
            let mut commands = queue.command_buffer("held")?;
            commands.wait(event, 1)?;
            Ok((commands.commit(), queue))
        };
        let held: Result<Vec<(Submission, Queue)>> = events[..queues].iter().map(hold).collect();
        held.map(|held| (events, held))
    };
    let few = add(10, 10)?;
    let threads = os::thread_count();
    let many = add(9_990, 990)?;
    let load = idle_load(effort);
    let threads = growth(threads, os::thread_count());

    // They really were waiting.
    ensure!(heard.value() == 0, "a notification came early");
    for (events, held) in [few, many] {
        events.iter().for_each(|event| event.signal(1));
        held.iter().try_for_each(|(last, _)| last.wait())?;
    }
    heard.wait(10_000, PATIENCE)?;
    let title = "10,000 events with a notification each, and 1,000 held queues";
    let row = Row::new(title, Vec::new())
        .figure("% of a core", load, 0.5)
        .figure("threads more than with 10 of each", threads, 0.0);
    Ok(vec![row])
}

const IMPORTS: usize = 1_000;

pub(super) fn idle_imports(effort: Effort) -> Result<Vec<Row>> {
    os::allow_many_files()?;
    let threads = os::thread_count();
    let (go, heard) = (SharedEvent::new("go"), SharedEvent::new("heard"));
    let mut peer = Peer::start("export", &[go.export()?.to_token()?])?;
    let events = (0..IMPORTS).map(|_| peer::import(&peer.read_line()?));
    let events = events.collect::<Result<Vec<_>>>()?;
    listen(&events, &heard);
    let load = idle_load(effort);
    let threads = growth(threads, os::thread_count());

    ensure!(heard.value() == 0, "a notification came early");
    go.signal(1);
    heard.wait(IMPORTS as u64, PATIENCE)?;
    let row = Row::new("1,000 imported events that are waited on", Vec::new())
        .figure("% of a core", load, 0.5)
        .figure("threads started", threads, 20.0);
    Ok(vec![row])
}

/// Prints the tokens of many events, and signals them all when told to.
pub(super) fn export(args: &[String]) -> Result<()> {
    let go = args.first().context("a peer needs a token")?;
    let go = peer::import(go)?;
    let events: Vec<_> = (0..IMPORTS).map(|_| SharedEvent::new("idle")).collect();
    for event in &events {
        println!("{}", event.export()?.to_token()?);
    }
    go.wait(1, PATIENCE)?;
    events.iter().for_each(|event| event.signal(1));
    Ok(go.wait(2, PATIENCE)?)
}

/// The share of a core that a 60 Hz loop spends in its waits and in Syncline's own threads.
fn waiting_load<W>(effort: Effort, mut commit: impl FnMut() -> Result<W>) -> Result<f64>
where
    W: FnOnce() -> syncline::Result<()>,
{
    commit()?()?;
    let (start, helpers) = (Instant::now(), os::helper_cpu_time());
    let mut spent = Duration::ZERO;
    for frame in 1..=effort.scale(180) {
        let wait = commit()?;
        let cpu = os::thread_cpu_time();
        wait()?;
        spent += os::thread_cpu_time() - cpu;
        thread::sleep((Duration::from_secs(1) * frame / 60).saturating_sub(start.elapsed()));
    }
    spent +=
        (os::helper_cpu_time().unwrap_or_default()).saturating_sub(helpers.unwrap_or_default());
    Ok(percent(spent, start))
}

pub(super) fn sixty_hertz(effort: Effort) -> Result<Vec<Row>> {
    let mut frames = Frames::open()?;
    let long = waiting_load(effort, || {
        let last = frames.commit()?;
        Ok(move || last.wait())
    })?;
    frames.check()?;

    // A wait that is short enough to keep the thread spinning.
    let (mut filler, done) = (Filler::open()?, &SharedEvent::new("done"));
    let short = waiting_load(effort, || {
        let fill = filler.fill_and_signal(done)?;
        Ok(move || done.wait(fill, PATIENCE))
    })?;
    filler.check()?;
    let row = Row::new("% of a core that a 60 Hz loop spends waiting", Vec::new())
        .figure("for a frame of 20 dispatches", long, 1.0)
        .figure("for a 4-byte fill", short, 1.0);
    Ok(vec![row])
}
