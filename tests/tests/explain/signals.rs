//! Two producers that signal one event.

use syncline::{QueueKind, ReportKind, SharedEvent};
use syncline_tests::*;

use crate::scene::Do::{Signal, Wait};
use crate::scene::*;

#[test]
fn two_unordered_signals_that_could_release_a_wait_are_reported_in_every_order_of_arrival() {
    run(|| {
        for order in [
            [0, 1, 2],
            [0, 2, 1],
            [1, 0, 2],
            [1, 2, 0],
            [2, 0, 1],
            [2, 1, 0],
        ] {
            let scene = Scene::new()?;
            let c = patient_queue(&scene.device, "C", QueueKind::Transfer)?;
            let done = SharedEvent::new("done");
            let parts = [
                (&scene.a, Signal(&done, 1)),
                (&scene.b, Signal(&done, 2)),
                (&c, Wait(&done, 1)),
            ];
            let mut submissions = Vec::new();
            for part in order {
                let (ran, (queue, step)) = (SharedEvent::new("ran"), parts[part]);
                submissions.push(submit(queue, "part", &[step, Signal(&ran, 1)])?);
                if part < 2 || order[0] < 2 {
                    peek_until(&ran, 1);
                }
            }
            submissions
                .iter()
                .try_for_each(|submission| submission.wait())?;
            let texts = [
                r#"1 is signalled by command buffer "part" on queue "A", at "#,
                r#"2 is signalled by command buffer "part" on queue "B", at "#,
                r#"1 is awaited by command buffer "part" on queue "C", at "#,
            ];
            let report = scene.expect(ReportKind::UnorderedSignals, &texts)?;
            assert_eq!(report.label(), "done");
        }
        Ok(())
    });
}

#[test]
fn unordered_signals_are_no_fault_while_only_one_can_release_each_wait() {
    run(|| {
        let scene = Scene::new()?;
        let done = SharedEvent::new("done");
        let low = submit(&scene.a, "low", &[Signal(&done, 1)])?;
        let high = submit(&scene.b, "high", &[Signal(&done, 2)])?;
        done.wait(2, PATIENCE)?;
        // The CPU knows already that this one passes.
        done.wait(1, PATIENCE)?;
        finish([low, high])?;
        scene.expect_none()
    });
}

#[test]
fn producers_that_take_turns_are_no_fault() {
    run(|| {
        let scene = Scene::new()?;
        let turn = SharedEvent::new("turn");
        for (value, queue) in (0..600).zip([&scene.a, &scene.b].into_iter().cycle()) {
            queue.wait(&turn, value)?;
            queue.signal(&turn, value + 1)?;
        }
        turn.wait(600, PATIENCE)?;
        scene.expect_none()
    });
}

#[test]
fn the_cpu_can_be_a_producer_or_the_waiter() {
    run(|| {
        let scene = Scene::new()?;
        let done = SharedEvent::new("done");
        scene.a.signal(&done, 1)?;
        done.signal(1);
        finish([
            submit(&scene.b, "waiter", &[])?,
            submit(&scene.a, "drain", &[])?,
        ])?;
        scene.expect_none()?;

        let waiter = submit(&scene.b, "waiter", &[Wait(&done, 2)])?;
        let producer = submit(&scene.a, "producer", &[Signal(&done, 2)])?;
        done.signal(2);
        finish([waiter, producer])?;
        scene.expect(
            ReportKind::UnorderedSignals,
            &["2 is signalled by the CPU", file!()],
        )?;

        let producers =
            [&scene.a, &scene.b].map(|queue| submit(queue, "both", &[Signal(&done, 3)]));
        done.wait(3, PATIENCE)?;
        producers
            .into_iter()
            .try_for_each(|producer| finish([producer?]))?;
        scene.expect(
            ReportKind::UnorderedSignals,
            &["3 is awaited by the CPU", file!()],
        )?;
        Ok(())
    });
}
