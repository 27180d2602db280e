//! Which `VkQueue` a queue gets, and what that buys.

use std::collections::BTreeSet;

use syncline::{Priority, Queue, QueueKind, SharedEvent, Status, Storage};
use syncline_test_layer::QueueId;
use syncline_tests::*;

use crate::{hardware, on_layer, probed_device};

#[test]
fn each_kind_runs_on_its_dedicated_family_and_says_so() {
    on_layer(|| {
        let (probe, device) = probed_device()?;
        let buffer = buffer_with(&device, "word", &[0])?;
        for (family, kind) in (0..).zip(QUEUE_KINDS) {
            let queue = patient_queue(&device, "queue", kind)?;
            let placement = queue.placement();
            assert_eq!(placement.family(), family);
            assert!(placement.has_dedicated_family() && !placement.is_shared());

            let mut commands = queue.command_buffer("fill")?;
            fill(&mut commands, &buffer, family + 1)?;
            commands.commit().wait()?;
            assert_eq!(read_words(&buffer)?, [family + 1]);
            assert_eq!(probe.queue(hardware(&queue)).command_buffers, 1);
        }
        Ok(())
    });
}

#[test]
fn a_high_priority_queue_gets_a_vkqueue_that_the_driver_ranks_higher() {
    on_layer(|| {
        let (probe, device) = probed_device()?;
        for kind in QUEUE_KINDS {
            let build = |priority| {
                device
                    .queue_builder("q")
                    .kind(kind)
                    .priority(priority)
                    .build()
            };
            let (high, normal) = (build(Priority::High)?, build(Priority::Normal)?);
            assert_eq!(high.placement().priority(), Priority::High);
            assert_eq!(normal.placement().priority(), Priority::Normal);
            assert_eq!(high.placement().family(), normal.placement().family());
            assert!(
                probe.queue(hardware(&high)).priority > probe.queue(hardware(&normal)).priority
            );
        }
        Ok(())
    });
}

#[test]
fn queues_share_only_once_their_vkqueues_run_out_and_a_dropped_one_frees_its_own() {
    on_layer(|| {
        let device = open_device()?;
        let graphics = || patient_queue(&device, "graphics", QueueKind::Graphics);
        let mut queues = (0..4).map(|_| graphics()).collect::<Result<Vec<_>>>()?;
        let places: BTreeSet<_> = queues.iter().map(hardware).collect();
        assert_eq!(places, QueueId::all().filter(|id| id.family == 0).collect());

        let fifth = graphics()?.placement();
        assert!(fifth.is_shared() && fifth.family() == 0);
        let freed = hardware(&queues.remove(2));
        let successor = graphics()?;
        assert_eq!(hardware(&successor), freed);
        assert!(!successor.placement().is_shared());
        Ok(())
    });
}

#[test]
fn a_queue_whose_family_is_full_takes_a_free_vkqueue_of_a_more_capable_one() {
    on_layer(|| {
        let device = open_device()?;
        let transfer = |_| patient_queue(&device, "transfer", QueueKind::Transfer);
        let queues = (0..3).map(transfer).collect::<Result<Vec<_>>>()?;
        let third = queues[2].placement();
        assert_eq!(third.family(), 1);
        assert!(!third.has_dedicated_family() && !third.is_shared());
        Ok(())
    });
}

#[test]
fn a_long_job_on_a_compute_queue_does_not_delay_the_graphics_queue() {
    on_layer(|| {
        let (probe, device) = probed_device()?;
        let compute = patient_queue(&device, "compute", QueueKind::Compute)?;
        let graphics = patient_queue(&device, "graphics", QueueKind::Graphics)?;
        let (result, frame) = (
            buffer_with(&device, "result", &[0])?,
            buffer_with(&device, "frame", &[0])?,
        );

        let long_job = probe.pause(hardware(&compute));
        let mut commands = compute.command_buffer("long job")?;
        fill(&mut commands, &result, 7)?;
        let job = commands.commit();
        let (sender, handled) = std::sync::mpsc::channel();
        for number in 1..=20 {
            let mut commands = graphics.command_buffer("frame")?;
            fill(&mut commands, &frame, number)?;
            let sender = sender.clone();
            commands.on_completed(move |submission| _ = sender.send(submission.status()));
            commands.commit();
            assert_eq!(receive(&handled)?, Status::Completed);
            assert_eq!(read_words(&frame)?, [number]);
        }
        assert_eq!(job.status(), Status::Scheduled);
        assert_eq!(probe.queue(hardware(&compute)).pending, 1);
        long_job.open();
        job.wait()?;
        assert_eq!(read_words(&result)?, [7]);
        Ok(())
    });
}

#[test]
fn a_wait_for_a_long_job_does_not_stall_a_queue_that_shares_the_vkqueue() {
    on_layer(|| {
        let (probe, device) = probed_device()?;
        let compute = patient_queue(&device, "compute", QueueKind::Compute)?;
        let graphics = |_| patient_queue(&device, "graphics", QueueKind::Graphics);
        let mut sharers = (0..5).map(graphics).collect::<Result<Vec<Queue>>>()?;
        let _others: Vec<_> = sharers
            .extract_if(.., |it| !it.placement().is_shared())
            .collect();
        let (waiter, bystander) = (&sharers[0], &sharers[1]);
        assert_eq!(hardware(waiter), hardware(bystander));
        let [made, copied, frame] = [0; 3].map(|_| buffer_with(&device, "word", &[0]));
        let (made, copied, frame, done) = (made?, copied?, frame?, SharedEvent::new("done"));

        let long_job = probe.pause(hardware(&compute));
        let mut commands = compute.command_buffer("long job")?;
        fill(&mut commands, &made, 7)?;
        commands.signal(&done, 1)?;
        commands.commit().wait_scheduled()?;
        let mut commands = waiter.command_buffer("use the result")?;
        commands.wait(&done, 1)?;
        copy(&mut commands, &made, &copied)?;
        let waiting = commands.commit();

        let mut commands = bystander.command_buffer("frame")?;
        fill(&mut commands, &frame, 1)?;
        commands.commit().wait_timeout(PATIENCE)?;
        assert_eq!(
            (read_words(&frame)?, waiting.status()),
            (vec![1], Status::Committed)
        );
        long_job.open();
        waiting.wait()?;
        assert_eq!(read_words(&copied)?, [7]);
        Ok(())
    });
}

#[test]
fn a_buffer_passes_through_every_family_with_no_transfer_by_the_user() {
    on_layer(|| {
        let (probe, device) = probed_device()?;
        let (turn, out) = (
            device.create_event("turn"),
            buffer_with(&device, "out", &[9; 4])?,
        );
        let local = device.create_buffer("local", 16, Storage::DeviceLocal)?;
        let mut queues = Vec::new();
        let gate = probe.pause_all();
        for (step, kind) in (0..).zip(QUEUE_KINDS) {
            let queue = patient_queue(&device, "queue", kind)?;
            let mut commands = queue.command_buffer("write one word")?;
            commands.wait(&turn, step)?;
            commands
                .blit_pass("word")
                .fill(&local, step * 4..step * 4 + 4, step as u32 + 1)?;
            commands.signal(&turn, step + 1)?;
            commands.commit();
            queues.push(queue);
        }
        let mut commands = queues[0].command_buffer("read back")?;
        commands.wait(&turn, 3)?;
        copy(&mut commands, &local, &out)?;
        let last = commands.commit();
        last.wait_scheduled()?;
        gate.open();
        last.wait()?;
        assert_eq!(read_words(&out)?, [1, 2, 3, 0]);
        Ok(())
    });
}

#[test]
fn a_new_buffer_is_zeroed_once_however_its_first_users_race() {
    on_layer(|| {
        let (probe, device) = probed_device()?;
        let slow = patient_queue(&device, "slow", QueueKind::Compute)?;
        let fast = patient_queue(&device, "fast", QueueKind::Transfer)?;
        let local = device.create_buffer("local", 12, Storage::DeviceLocal)?;
        let out = buffer_with(&device, "out", &[9; 3])?;

        let gate = probe.pause(hardware(&slow));
        let mut writers = Vec::new();
        for (queue, word) in [(&slow, 0), (&fast, 1)] {
            let mut commands = queue.command_buffer("write one word")?;
            commands
                .blit_pass("word")
                .fill(&local, word * 4..word * 4 + 4, 7)?;
            writers.push(commands.commit());
        }
        // The second writer may have to wait for the zeroing, but must not be wiped by it.
        _ = writers[1].wait_timeout(BRIEFLY);
        gate.open();
        writers.iter().try_for_each(|writer| writer.wait())?;
        let mut commands = fast.command_buffer("read back")?;
        copy(&mut commands, &local, &out)?;
        commands.commit().wait()?;
        assert_eq!(read_words(&out)?, [7, 7, 0]);
        Ok(())
    });
}
