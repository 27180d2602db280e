//! Mip levels, heaps, and memory that devices share.

use std::ops::Range;

use syncline::{
    Access, Buffer, Device, Format, Heap, Queue, QueueKind, ReportKind, SharedEvent, Storage,
    Submission, Texture, TextureDescriptor,
};
use syncline_tests::*;

use crate::scene::Do::{Read, Signal, Wait, Write};
use crate::scene::*;

fn descriptor() -> TextureDescriptor {
    TextureDescriptor::new(Format::Rgba8Unorm, [4, 4]).all_mip_levels()
}

fn touch(
    queue: &Queue,
    texture: &Texture,
    levels: Range<u32>,
    access: Access,
) -> Result<Submission> {
    let mut commands = queue.command_buffer("touch")?;
    commands
        .raw_pass("touch")?
        .use_texture(texture, levels, access)?;
    Ok(commands.commit())
}

#[test]
fn a_texture_is_checked_by_mip_level_in_a_heap_too() {
    run(|| {
        let scene = Scene::new()?;
        let heap = scene.device.create_heap("heap", 1 << 20)?;
        let alone = scene.device.create_texture("image", &descriptor())?;
        for texture in [alone, heap.create_texture("image", &descriptor())?] {
            let low = touch(&scene.a, &texture, 0..1, Access::Write)?;
            finish([touch(&scene.b, &texture, 1..3, Access::Write)?, low])?;
            scene.expect_none()?;

            let writer = touch(&scene.a, &texture, 1..2, Access::Write)?;
            finish([touch(&scene.b, &texture, 0..3, Access::Read)?, writer])?;
            scene.expect(
                ReportKind::Race,
                &[r#"race on texture "image", mip level 1"#],
            )?;
        }
        Ok(())
    });
}

/// A heap with room for one buffer, and that buffer.
fn full_heap(device: &Device) -> Result<(Heap, Buffer)> {
    let heap = device.create_heap("heap", device.heap_buffer_size(64)?)?;
    let first = heap.create_buffer("first", 64)?;
    Ok((heap, first))
}

#[test]
fn resources_that_alias_race_unless_an_event_is_between_them_though_the_first_is_gone() {
    run(|| {
        for target in [0, 1] {
            let scene = Scene::new()?;
            let ((heap, first), done) = (full_heap(&scene.device)?, SharedEvent::new("done"));
            let early = submit(&scene.a, "early", &[Read(&first), Signal(&done, 1)])?;
            first.make_aliasable()?;
            drop(first);
            peek_until(&done, 1);
            // A new buffer is zeroed, so even its reads are in conflict.
            let second = heap.create_buffer("second", 64)?;
            finish([
                submit(&scene.b, "late", &[Wait(&done, target), Read(&second)])?,
                early,
            ])?;
            if target == 0 {
                let heading = r#"between buffer "first" and buffer "second", which alias"#;
                scene.expect(ReportKind::Race, &[heading, r#"wait for "done""#])?;
            }
            scene.expect_none()?;
        }
        Ok(())
    });
}

#[test]
fn memory_that_a_heap_took_back_by_itself_races_with_nothing() {
    run(|| {
        let scene = Scene::new()?;
        let (heap, first) = full_heap(&scene.device)?;
        submit(&scene.a, "early", &[Write(&first)])?;
        drop(first);
        while heap.used_size() > 0 {
            std::thread::yield_now();
        }
        let second = heap.create_buffer("second", 64)?;
        finish([submit(&scene.b, "late", &[Write(&second)])?])?;
        scene.expect_none()
    });
}

#[test]
fn two_imports_of_a_shared_buffer_are_the_same_memory() {
    run(|| {
        let scene = Scene::new()?;
        let other = Device::builder()
            .label("two")
            .checker(&scene.checker)
            .build()?;
        let queue = patient_queue(&other, "C", QueueKind::Graphics)?;
        let ours = scene
            .device
            .create_shared_buffer("frame", 64, Storage::HostVisible)?;
        let theirs = other.import_buffer(&ours.export()?)?;
        let ready = SharedEvent::new("ready");
        for (value, target) in [(1, 1), (2, 1)] {
            let writer = submit(&scene.a, "writer", &[Write(&ours), Signal(&ready, value)])?;
            let reader = submit(&queue, "reader", &[Wait(&ready, target), Read(&theirs)])?;
            finish([reader, writer])?;
            if target < value {
                let texts = [
                    r#"queue "A" of "one""#,
                    r#"queue "C" of "two""#,
                    "to reach 2",
                ];
                scene.expect(ReportKind::Race, &texts)?;
            }
            scene.expect_none()?;
        }
        Ok(())
    });
}
