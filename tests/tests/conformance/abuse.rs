//! What safe code can do that nobody should: forget, panic, and drop in any order from anywhere.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::{mem, thread};

use syncline::{
    Buffer, CommandBuffer, ComputePass, ComputePipeline, Device, ErrorKind, Listener, QueueKind,
    SharedEvent, Storage,
};
use syncline_shaders::APPEND_DIGIT;
use syncline_tests::*;

fn append_digit(device: &Device) -> Result<ComputePipeline> {
    Ok(device.create_compute_pipeline("append", APPEND_DIGIT, "main")?)
}

/// A pass that has appended `digit` to `cell`, and is still open.
fn appending<'a>(
    commands: &'a mut CommandBuffer,
    pipeline: &ComputePipeline,
    cell: &Buffer,
    digit: u32,
) -> syncline::Result<ComputePass<'a>> {
    let mut pass = commands.compute_pass("append");
    pass.set_pipeline(pipeline)?;
    pass.set_buffer(0, cell)?;
    pass.set_push_constants(&digit.to_ne_bytes())?;
    pass.dispatch([1, 1, 1])?;
    Ok(pass)
}

#[test]
fn a_forgotten_pass_of_any_kind_ends_at_whatever_comes_next() {
    run(|| {
        let device = open_device()?;
        let (pipeline, cell) = (append_digit(&device)?, buffer_with(&device, "cell", &[0])?);
        let (queue, event) = (device.create_queue("q")?, device.create_event("e"));
        let mut commands = queue.command_buffer("forgetful")?;
        mem::forget(appending(&mut commands, &pipeline, &cell, 1)?);
        // Not every driver has timestamps.
        let _ = commands.measure_gpu_time();
        mem::forget(commands.raw_pass("raw")?);
        mem::forget(appending(&mut commands, &pipeline, &cell, 2)?);
        commands.signal(&event, 1)?;
        mem::forget(commands.raw_pass("raw")?);
        commands.wait(&event, 1)?;
        mem::forget(appending(&mut commands, &pipeline, &cell, 3)?);
        commands.commit().wait()?;

        let mut dropped = queue.command_buffer("dropped")?;
        mem::forget(appending(&mut dropped, &pipeline, &cell, 9)?);
        drop(dropped);
        queue.command_buffer("last")?.commit().wait()?;
        assert_eq!(read_words(&cell)?, [123]);
        Ok(())
    });
}

#[test]
fn a_forgotten_command_buffer_holds_its_place_until_the_shutdown() {
    run(|| {
        let device = open_device()?;
        let (pipeline, cell) = (append_digit(&device)?, buffer_with(&device, "cell", &[0])?);
        let (queue, other) = (device.create_queue("q")?, device.create_queue("other")?);
        let mut forgotten = queue.command_buffer("forgotten")?;
        forgotten.enqueue();
        mem::forget(appending(&mut forgotten, &pipeline, &cell, 9)?);
        mem::forget(forgotten);
        let behind = queue.command_buffer("behind")?.commit();

        let mut commands = other.command_buffer("elsewhere")?;
        appending(&mut commands, &pipeline, &cell, 1)?;
        commands.commit().wait()?;
        assert_eq!(read_words(&cell)?, [1]);
        device.shutdown();
        expect_error(behind.wait(), ErrorKind::Cancelled, &[]).map(drop)
    });
}

#[test]
fn a_forgotten_queue_lock_does_not_hang_the_shutdown() {
    run(|| {
        let device = open_device()?;
        let (queue, cell) = (
            device.create_queue("q")?,
            buffer_with(&device, "cell", &[0])?,
        );
        thread::scope(|scope| {
            scope
                .spawn(|| queue.lock().map(mem::forget))
                .join()
                .unwrap()
        })?;
        let mut commands = queue.command_buffer("locked out")?;
        fill(&mut commands, &cell, 1)?;
        let submission = commands.commit();
        device.shutdown();
        expect_error(submission.wait(), ErrorKind::Cancelled, &[])?;
        expect_error(queue.lock(), ErrorKind::Cancelled, &[]).map(drop)
    });
}

#[test]
fn a_panic_in_the_middle_of_encoding_costs_only_what_it_unwinds() {
    run(|| {
        let device = open_device()?;
        let (pipeline, cell) = (append_digit(&device)?, buffer_with(&device, "cell", &[0])?);
        let queue = device.queue_builder("q").capacity(2).build()?;
        let panic_in = |commands: &mut CommandBuffer, digit| {
            let _lock = queue.lock().unwrap();
            let _pass = appending(commands, &pipeline, &cell, digit).unwrap();
            panic!("planted");
        };
        let (mut lost, mut kept) = (queue.command_buffer("lost")?, queue.command_buffer("kept")?);
        let (tell, told) = mpsc::channel();
        lost.enqueue();
        lost.on_completed(move |submission| drop(tell.send(submission.error())));
        let owning = || panic_in(&mut { lost }, 9);
        assert!(catch_unwind(AssertUnwindSafe(owning)).is_err());
        assert!(catch_unwind(AssertUnwindSafe(|| panic_in(&mut kept, 1))).is_err());

        appending(&mut kept, &pipeline, &cell, 2)?;
        kept.commit().wait()?;
        assert_eq!(read_words(&cell)?, [12]);
        let kind = receive(&told)?.map(|error| error.kind());
        assert_eq!(kind, Some(ErrorKind::Cancelled));
        Ok(())
    });
}

/// One of each kind of handle, with work in flight, held and half encoded. `done` reaches 1 from
/// the first of those, and the second's signal of 2 is lost when the device goes.
fn every_handle(done: &SharedEvent) -> Result<Vec<Box<dyn Send>>> {
    let device = open_device()?;
    let queue = patient_queue(&device, "q", QueueKind::Graphics)?;
    let (pipeline, never) = (append_digit(&device)?, device.create_event("never"));
    let cell = device.create_buffer("cell", 4, Storage::DeviceLocal)?;
    let encode = |label, value| -> Result<CommandBuffer> {
        let mut commands = queue.command_buffer(label)?;
        commands.wait(&never, value - 1)?;
        slow_fill(&device, &mut commands, &cell, 0, 2)?;
        commands.signal(done, value)?;
        appending(&mut commands, &pipeline, &cell, 1)?;
        Ok(commands)
    };
    let (running, held) = (encode("running", 1)?.commit(), encode("held", 2)?.commit());
    let mut open = encode("open", 3)?;
    open.enqueue();
    Ok(vec![
        Box::new(device),
        Box::new(queue),
        Box::new(pipeline),
        Box::new(never),
        Box::new(cell),
        Box::new(running),
        Box::new(held),
        Box::new(open),
    ])
}

#[test]
fn handles_may_be_dropped_in_any_order_on_any_thread_or_in_callbacks() {
    run(|| {
        for seed in 0..12 {
            // A shutdown from a callback would overlap the next device, which can crash the
            // validation layer.
            in_child(&seed.to_string(), &[], || {
                let (mut rng, done) = (fastrand::Rng::with_seed(seed), SharedEvent::new("done"));
                let mut handles = every_handle(&done)?;
                rng.shuffle(&mut handles);
                thread::scope(|scope| {
                    for handle in handles {
                        match rng.u8(0..3) {
                            0 => drop(handle),
                            1 => drop(scope.spawn(move || drop(handle))),
                            _ => {
                                drop(done.notify(&Listener::shared(), rng.u64(0..2), |_, _| {
                                    drop(handle)
                                }))
                            }
                        }
                    }
                });
                expect_error(done.wait(2, PATIENCE), ErrorKind::SignalFailed, &[])?;
                assert_eq!(done.value(), 1, "seed {seed}");
                Ok(())
            })?;
        }
        Ok(())
    });
}

#[test]
fn a_shutdown_may_race_with_reads_writes_and_dispatches() {
    run(|| {
        for round in 1..=6 {
            let (device, laps) = (open_device()?, SharedEvent::new("laps"));
            let (pipeline, queue) = (append_digit(&device)?, device.create_queue("q")?);
            let large = device.create_buffer("large", 1 << 18, Storage::HostVisible)?;
            let cell = buffer_with(&device, "cell", &[0])?;
            let copy = || -> syncline::Result<()> {
                let mut bytes = vec![0; 1 << 18];
                loop {
                    large.read(0, &mut bytes)?;
                    large.write(0, &bytes)?;
                }
            };
            let dispatch = || -> syncline::Result<()> {
                for lap in 1.. {
                    let mut commands = queue.command_buffer("lap")?;
                    let _ = commands.measure_gpu_time();
                    appending(&mut commands, &pipeline, &cell, 0)?;
                    commands.signal(&laps, lap)?;
                    commands.commit().gpu_time();
                }
                Ok(())
            };
            thread::scope(|scope| {
                let workers = [scope.spawn(copy), scope.spawn(dispatch)];
                let started = laps.wait(round, PATIENCE);
                device.shutdown();
                for worker in workers {
                    expect_error(worker.join().unwrap(), ErrorKind::Cancelled, &[])?;
                }
                anyhow::Ok(started?)
            })?;
        }
        Ok(())
    });
}

#[test]
fn a_chain_of_notifications_of_any_length_may_be_dropped() {
    run(|| {
        in_child("chain", &[], || {
            let (last_link, dropped) = mpsc::channel::<()>();
            let mut first = SharedEvent::new("last");
            first.notify(&Listener::shared(), 1, move |_, _| drop(last_link));
            for _ in 0..20_000 {
                let next = mem::replace(&mut first, SharedEvent::new("link"));
                first.notify(&Listener::shared(), 1, move |_, _| next.signal(1));
            }
            drop(first);
            let end = dropped.recv_timeout(PATIENCE);
            assert_eq!(end, Err(mpsc::RecvTimeoutError::Disconnected));
            Ok(())
        })
    });
}

/// Looking at every waiter for each lost signal would outlast the watchdog many times over.
#[test]
fn many_lost_signals_fail_many_waiters() {
    const COUNT: u64 = 40_000;
    run(|| {
        let (device, event) = (open_device()?, SharedEvent::new("event"));
        let queue = patient_queue(&device, "q", QueueKind::Graphics)?;
        let (tell, told) = mpsc::channel();
        let mut commands = queue.command_buffer("doomed")?;
        commands.wait(&device.create_event("never"), 1)?;
        for value in 1..=COUNT {
            commands.signal(&event, value)?;
            let tell = tell.clone();
            event.notify(&Listener::shared(), value, move |_, at| drop(tell.send(at)));
        }
        commands.commit();
        device.shutdown();
        for _ in 0..COUNT {
            expect_error(receive(&told)?, ErrorKind::SignalFailed, &[])?;
        }
        Ok(())
    });
}

#[test]
fn no_spin_limit_hides_a_failure_or_holds_up_a_shutdown() {
    run(|| {
        in_child("endless", &[], || {
            syncline::set_spin_limit(std::time::Duration::MAX);
            let (device, event) = (open_device()?, SharedEvent::new("event"));
            let queue = device
                .queue_builder("q")
                .wait_timeout(Some(BRIEFLY))
                .build()?;
            let mut commands = queue.command_buffer("expires")?;
            commands.wait(&device.create_event("never"), 1)?;
            commands.signal(&event, 1)?;
            commands.on_completed(|_| ());
            commands.commit();
            let waited = event.wait(1, std::time::Duration::MAX);
            device.shutdown();
            expect_error(waited, ErrorKind::SignalFailed, &[]).map(drop)
        })
    });
}
