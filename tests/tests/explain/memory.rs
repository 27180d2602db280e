//! The checker and the trace take no more memory as a program goes on.
//!
//! `SYNCLINE_TEST_FRAMES` sets the length of the run.

use std::time::Duration;

use syncline::{QueueKind, SharedEvent, Trace};
use syncline_tests::*;

use crate::heap::bytes_in_use;
use crate::scene::Do::{Read, Signal, Wait, Write};
use crate::scene::*;
use crate::trace::Folder;

/// Longer than any history that the checker or the trace keeps.
const WARM_UP: u64 = 2500;

/// 16 bytes a frame at the default length.
const CHECKER_ALLOWANCE: usize = 32 << 10;

/// The growth of the heap over `frames` frames, each with new labels, events, buffers and a queue.
fn growth(frames: u64) -> Result<usize> {
    let scene = Scene::new()?;
    let (drawn, shown) = (SharedEvent::new("drawn"), SharedEvent::new("shown"));
    let heap = scene
        .device
        .create_heap("heap", scene.device.heap_buffer_size(64)?)?;
    let mut before = 0;
    for frame in 1..=WARM_UP + frames {
        let label = format!("frame {frame:07}");
        let (own, scratch) = (SharedEvent::new(&label), heap.create_buffer(&label, 64)?);
        let brief = patient_queue(&scene.device, &label, QueueKind::Transfer)?;
        scene.data.write(frame % 64, &[1])?;
        let draw = [
            Write(&scene.data),
            Write(&scratch),
            Signal(&own, 1),
            Signal(&drawn, frame),
        ];
        submit(&scene.a, &label, &draw)?;
        scratch.make_aliasable()?;
        let show = [
            Wait(&own, 1),
            Wait(&drawn, frame),
            Read(&scene.data),
            Signal(&shown, frame),
        ];
        finish([submit(&brief, &label, &show)?])?;
        if frame == WARM_UP {
            before = bytes_in_use();
        }
    }
    let after = bytes_in_use();
    println!("{before} bytes in use after {WARM_UP} frames, and {after} after {frames} more");
    scene.expect_none()?;
    Ok(after.saturating_sub(before))
}

fn in_quiet_child(body: fn(u64) -> Result) {
    let frames = number_from_env("SYNCLINE_TEST_FRAMES", 2048).expect("a number");
    run_for(
        PATIENCE * 2 + Duration::from_millis(frames * 5),
        move || {
            let layers = layers_without_validation();
            in_child("alone", &[("VK_INSTANCE_LAYERS", &layers)], || body(frames))
        },
    );
}

#[test]
fn the_checkers_memory_is_flat() {
    in_quiet_child(|frames| {
        let growth = growth(frames)?;
        assert!(growth < CHECKER_ALLOWANCE, "{growth} bytes");
        Ok(())
    });
}

#[test]
fn the_traces_memory_is_bounded() {
    in_quiet_child(|frames| {
        let folder = Folder::new()?;
        let trace = Trace::start(folder.file("long.json"))?;
        let (growth, written) = (growth(frames)?, std::fs::metadata(trace.path())?.len());
        assert!(
            growth < 512 << 10 && written > 2000 * frames,
            "{growth} of {written} bytes"
        );
        Ok(trace.finish()?)
    });
}
