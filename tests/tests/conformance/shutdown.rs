//! Shutting a device down, by the call or by dropping its handles.

use std::sync::mpsc;
use std::{fs, thread};

use syncline::{
    Buffer, Device, ErrorKind, Listener, Queue, QueueKind, SharedEvent, Status, Storage, Submission,
};
use syncline_tests::*;

/// A device with one command buffer in the driver and one held.
struct Busy {
    queue: Queue,
    cell: Buffer,
    running: Submission,
    held: Submission,
    /// Reaches 1 from the running command buffer, and 2 from the held one.
    progress: SharedEvent,
}

impl Busy {
    fn start(device: &Device) -> Result<Self> {
        let queue = patient_queue(device, "q", QueueKind::Graphics)?;
        let (cell, progress) = (
            buffer_with(device, "cell", &[0])?,
            SharedEvent::new("progress"),
        );
        let mut commands = queue.command_buffer("running")?;
        slow_fill(device, &mut commands, &cell, 1, 16)?;
        commands.signal(&progress, 1)?;
        let running = commands.commit();
        running.wait_scheduled()?;
        let mut commands = queue.command_buffer("held")?;
        commands.wait(&device.create_event("never"), 1)?;
        fill(&mut commands, &cell, 2)?;
        commands.signal(&progress, 2)?;
        let held = commands.commit();
        Ok(Self {
            queue,
            cell,
            running,
            held,
            progress,
        })
    }
}

fn assert_shut_down(running: &Submission, held: &Submission, progress: &SharedEvent) -> Result {
    assert_eq!(
        (running.status(), held.status(), progress.value()),
        (Status::Completed, Status::Failed, 1)
    );
    expect_error(held.wait(), ErrorKind::Cancelled, &[])?;
    expect_error(progress.wait(2, PATIENCE), ErrorKind::SignalFailed, &[]).map(drop)
}

#[test]
fn shutdown_cancels_held_work_and_waits_for_the_driver() {
    run(|| {
        let device = open_device()?;
        let busy = Busy::start(&device)?;
        device.shutdown();
        assert_shut_down(&busy.running, &busy.held, &busy.progress)
    });
}

#[test]
fn shutdown_may_be_called_twice_and_from_two_threads() {
    run(|| {
        let device = open_device()?;
        let busy = Busy::start(&device)?;
        let shut_down = || {
            device.shutdown();
            assert_eq!(busy.running.status(), Status::Completed);
        };
        thread::scope(|scope| {
            scope.spawn(shut_down);
            shut_down();
        });
        device.shutdown();
        assert_shut_down(&busy.running, &busy.held, &busy.progress)
    });
}

#[test]
fn dropping_the_last_device_or_queue_handle_shuts_down() {
    run(|| {
        let device = open_device()?;
        let (busy, event) = (Busy::start(&device)?, device.create_event("e"));
        drop(device);
        assert_eq!(busy.held.status(), Status::Committed);
        assert!(event.device().is_some());
        drop(busy.queue);
        assert!(event.device().is_none());
        expect_error(busy.cell.read(0, &mut [0; 4]), ErrorKind::Cancelled, &[])?;
        assert_shut_down(&busy.running, &busy.held, &busy.progress)
    });
}

#[test]
fn handles_that_survive_shutdown_return_cancelled() {
    run(|| {
        let device = open_device()?;
        let (queue, event) = (device.create_queue("q")?, device.create_event("e"));
        let cell = buffer_with(&device, "cell", &[0])?;
        let pipeline =
            device.create_compute_pipeline("p", syncline_shaders::APPEND_DIGIT, "main")?;
        let mut open = queue.command_buffer("open")?;
        fill(&mut open, &cell, 1)?;
        let mut enqueued = queue.command_buffer("enqueued")?;
        enqueued.enqueue();
        device.shutdown();

        let dispatch = |commands: &mut syncline::CommandBuffer| {
            let mut pass = commands.compute_pass("late");
            pass.set_pipeline(&pipeline)?;
            pass.set_buffer(0, &cell)?;
            pass.set_push_constants(&[0; 4])?;
            pass.dispatch([1, 1, 1])
        };
        let late_fill = open.blit_pass("late").fill(&cell, 0..4, 2);
        let results = [
            device.create_queue("late").map(drop),
            device
                .create_buffer("late", 4, Storage::HostVisible)
                .map(drop),
            device
                .create_compute_pipeline("late", syncline_shaders::APPEND_DIGIT, "main")
                .map(drop),
            queue.command_buffer("late").map(drop),
            queue.try_command_buffer("late").map(drop),
            queue.wait(&event, 1),
            queue.signal(&event, 1),
            cell.read(0, &mut [0; 4]),
            cell.write(0, &[0; 4]),
            late_fill,
            dispatch(&mut open),
            open.commit().wait(),
            enqueued.commit().wait(),
        ];
        for (index, result) in results.into_iter().enumerate() {
            assert_eq!(
                result.map_err(|error| error.kind()),
                Err(ErrorKind::Cancelled),
                "call {index}"
            );
        }
        assert_eq!((event.label(), event.device().is_none()), ("e", true));
        Ok(())
    });
}

#[test]
fn handlers_run_when_shutdown_cancels_their_command_buffer() {
    run(|| {
        let device = open_device()?;
        let queue = patient_queue(&device, "q", QueueKind::Graphics)?;
        let (report, reports) = mpsc::channel();
        let make = || -> Result<_> {
            let (mut commands, report) = (queue.command_buffer("held")?, report.clone());
            commands.wait(&device.create_event("never"), 1)?;
            commands.on_completed(move |own| {
                report
                    .send(own.error().map(|error| error.kind()))
                    .unwrap_or(())
            });
            Ok(commands)
        };
        let (held, committed_late, dropped_late) = (make()?, make()?, make()?);
        held.commit();
        device.shutdown();
        committed_late.commit();
        drop((dropped_late, report));
        assert_eq!(
            reports.iter().collect::<Vec<_>>(),
            [Some(ErrorKind::Cancelled); 3]
        );
        Ok(())
    });
}

#[test]
fn shutdown_wakes_a_thread_that_is_blocked_on_a_full_queue() {
    run(|| {
        let device = open_device()?;
        let queue = device.queue_builder("q").capacity(1).build()?;
        let _occupant = queue.command_buffer("occupant")?;
        let (report, reports) = mpsc::channel();
        thread::scope(|scope| {
            scope.spawn(|| report.send(queue.command_buffer("blocked").map(drop)));
            let early = reports.recv_timeout(BRIEFLY);
            device.shutdown();
            assert!(early.is_err());
            expect_error(receive(&reports)?, ErrorKind::Cancelled, &[]).map(drop)
        })
    });
}

#[test]
fn shutdown_may_race_with_encoding_and_committing() {
    run(|| {
        for round in 1..=8 {
            let (device, frames) = (open_device()?, SharedEvent::new("frames"));
            let work = || -> syncline::Result<()> {
                let queue = device.create_queue("q")?;
                for frame in 1.. {
                    let cell = device.create_buffer("cell", 4, Storage::HostVisible)?;
                    cell.write(0, &[1; 4])?;
                    let mut commands = queue.command_buffer("frame")?;
                    commands.blit_pass("fill").fill(&cell, 0..4, 2)?;
                    commands.signal(&frames, frame)?;
                    commands.commit();
                }
                Ok(())
            };
            thread::scope(|scope| {
                let workers = [scope.spawn(work), scope.spawn(work)];
                let started = frames.wait(round * 3, PATIENCE);
                device.shutdown();
                for worker in workers {
                    assert!(
                        matches!(worker.join(), Ok(Err(error)) if error.kind() == ErrorKind::Cancelled)
                    );
                }
                started
            })?;
        }
        Ok(())
    });
}

#[test]
fn a_callback_may_drop_the_last_handle_or_call_shutdown() {
    run(|| {
        for (in_handler, by_call) in [(true, true), (true, false), (false, true), (false, false)] {
            let (device, gate) = (open_device()?, SharedEvent::new("gate"));
            let Busy {
                queue,
                running,
                held,
                progress,
                ..
            } = Busy::start(&device)?;
            let other = patient_queue(&device, "other", QueueKind::Graphics)?;
            let mut commands = other.command_buffer("trigger")?;
            commands.wait(&gate, 1)?;
            let end = move || {
                if by_call {
                    device.shutdown();
                }
                drop((device, queue, other));
            };
            if in_handler {
                commands.on_completed(|_| end());
            } else {
                gate.notify(&Listener::new("l"), 1, |_, _| end());
            }
            commands.commit();
            gate.signal(1);
            expect_error(held.wait(), ErrorKind::Cancelled, &[])?;
            running.wait()?;
            assert_shut_down(&running, &held, &progress)?;
        }
        Ok(())
    });
}

#[test]
fn no_other_drop_cancels_committed_work() {
    run(|| {
        let (device, gate, done) = (
            open_device()?,
            SharedEvent::new("gate"),
            SharedEvent::new("done"),
        );
        let (queue, cell) = (
            patient_queue(&device, "q", QueueKind::Graphics)?,
            buffer_with(&device, "cell", &[0])?,
        );
        let mut commands = queue.command_buffer("held")?;
        commands.wait(&gate, 1)?;
        fill(&mut commands, &cell, 7)?;
        commands.signal(&done, 1)?;
        drop((commands.commit(), queue, device.clone()));
        gate.signal(1);
        done.wait(1, PATIENCE)?;
        assert_eq!(read_words(&cell)?, [7]);
        Ok(())
    });
}

#[test]
fn shutdown_stops_the_devices_threads_and_frees_its_memory() {
    run(|| {
        if !cfg!(target_os = "linux") {
            return skip("reads /proc");
        }
        in_child("alone", &[], || {
            let cycle = || -> Result<_> {
                let device = open_device()?;
                let busy = Busy::start(&device)?;
                device.shutdown();
                expect_error(busy.held.wait(), ErrorKind::Cancelled, &[])?;
                Ok((device, busy))
            };
            let threads = || fs::read_dir("/proc/self/task").map(Iterator::count);
            drop(cycle()?);
            let (threads_before, heap_before) = (threads()?, crate::heap::bytes_in_use());
            let survivors = (0..8).map(|_| cycle()).collect::<Result<Vec<_>>>()?;
            // A thread that has been joined can stay listed for a moment.
            assert!(threads()? < threads_before + 4, "each device left a thread");
            drop(survivors);
            let growth = crate::heap::bytes_in_use().saturating_sub(heap_before);
            assert!(growth < 4096, "8 devices left {growth} bytes");
            Ok(())
        })
    });
}
