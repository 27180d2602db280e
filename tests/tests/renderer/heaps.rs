//! Heaps and aliasing.

use syncline::{
    Access, Attachment, ErrorKind, Format, QueueKind, SharedEvent, Storage, TextureDescriptor,
    TextureUsage,
};
use syncline_tests::{buffer_with, copy, expect_error, fill, patient_queue, read_words};

use crate::{RED, count_from, download, on_queue, rgba, submit, texels, upload};

#[test]
fn a_heap_as_large_as_the_sum_holds_them_all_apart() {
    on_queue(|device, queue| {
        let (sides, lengths) = ([3, 64, 17], [4, 1000, 260]);
        let mut size = 0;
        for (side, length) in sides.into_iter().zip(lengths) {
            size +=
                device.heap_texture_size(&rgba([side; 2]))? + device.heap_buffer_size(length)?;
        }
        let heap = device.create_heap("mixed", size)?;
        assert_eq!(
            (heap.label(), heap.size(), heap.used_size()),
            ("mixed", size, 0)
        );
        let mut made = Vec::new();
        for (side, length) in sides.into_iter().zip(lengths) {
            let (texture, buffer) = (
                heap.create_texture("texture", &rgba([side; 2]))?,
                heap.create_buffer("buffer", length)?,
            );
            submit(queue, |commands| {
                upload(device, commands, &count_from(side, side * side), &texture)?;
                fill(commands, &buffer, side)
            })?;
            made.push((side, texture, buffer));
        }
        assert!((4 * 64 * 64..=size).contains(&heap.used_size()));
        for (side, texture, buffer) in made {
            assert_eq!(texels(queue, &texture)?, count_from(side, side * side));
            let seen = device.create_buffer("seen", buffer.size(), Storage::HostVisible)?;
            submit(queue, |commands| copy(commands, &buffer, &seen))?;
            assert!(read_words(&seen)?.iter().all(|&word| word == side));
        }
        assert_eq!(heap.used_size(), 0);
        Ok(())
    });
}

#[test]
fn a_full_heap_says_so_until_something_is_made_aliasable() {
    on_queue(|device, _| {
        let descriptor = rgba([64, 64]);
        let heap = device.create_heap("small", device.heap_texture_size(&descriptor)?)?;
        let first = heap.create_texture("first", &descriptor)?;
        let (used, full) = (heap.used_size(), ErrorKind::OutOfMemory);
        expect_error(
            heap.create_texture("second", &descriptor),
            full,
            &["small", "full", "second", &used.to_string()],
        )?;
        expect_error(
            heap.create_buffer("bytes", used),
            full,
            &["small", "full", "bytes"],
        )?;
        assert_eq!(heap.used_size(), used);

        first.make_aliasable()?;
        assert_eq!(heap.used_size(), 0);
        let _second = heap.create_texture("second", &descriptor)?;
        first.make_aliasable()?;
        drop(first);
        assert_eq!(heap.used_size(), used, "a share is given back once");
        Ok(())
    });
}

#[test]
fn aliases_take_turns_within_one_pass_and_each_buffer_starts_as_zeros() {
    on_queue(|device, queue| {
        let heap = device.create_heap("one at a time", device.heap_buffer_size(1024)?)?;
        let seen = buffer_with(device, "seen", &[9; 8])?;
        submit(queue, |commands| {
            let mut pass = commands.blit_pass("turns");
            for turn in 0..4 {
                let buffer = heap.create_buffer("alias", 1024)?;
                pass.copy(&buffer, 0..4, &seen, turn * 8)?;
                pass.fill(&buffer, 0..1024, turn as u32 + 1)?;
                pass.copy(&buffer, 0..4, &seen, turn * 8 + 4)?;
                buffer.make_aliasable()?;
            }
            Ok(())
        })?;
        assert_eq!(read_words(&seen)?, [0, 1, 0, 2, 0, 3, 0, 4]);
        Ok(())
    });
}

#[test]
fn colour_depth_and_a_buffer_take_turns_in_the_same_memory() {
    on_queue(|device, queue| {
        let [color, depth] = [Format::Rgba8Unorm, Format::Depth32Float].map(|format| {
            TextureDescriptor::new(format, [32, 32]).usage(TextureUsage::RENDER_TARGET)
        });
        let size = device
            .heap_texture_size(&color)?
            .max(device.heap_texture_size(&depth)?);
        let heap = device.create_heap("targets", size)?;
        let bytes = buffer_with(device, "bytes", &[9; 1024])?;
        let (colors, depths) = submit(queue, |commands| {
            let texture = heap.create_texture("color", &color)?;
            commands.render_pass(
                "color",
                &[Attachment::new(&texture).clear([1., 0., 0., 1.])],
            )?;
            let colors = download(device, commands, &texture)?;
            texture.make_aliasable()?;

            let buffer = heap.create_buffer("between", 4096)?;
            copy(commands, &buffer, &bytes)?;
            buffer.make_aliasable()?;

            let texture = heap.create_texture("depth", &depth)?;
            commands.render_pass("depth", &[Attachment::new(&texture).clear_depth(0.5)])?;
            Ok((colors, download(device, commands, &texture)?))
        })?;
        assert_eq!(read_words(&colors)?, [RED; 1024]);
        assert_eq!(read_words(&bytes)?, [0; 1024]);
        assert_eq!(read_words(&depths)?, [0.5_f32.to_bits(); 1024]);
        Ok(())
    });
}

#[test]
fn an_alias_on_another_queue_leaves_the_memory_alone_until_its_wait_is_over() {
    on_queue(|device, queue| {
        let other = patient_queue(device, "other", QueueKind::Transfer)?;
        let heap = device.create_heap("shared", device.heap_buffer_size(1024)?)?;
        let (go, done) = (SharedEvent::new("go"), device.create_event("done"));
        let seen = [
            buffer_with(device, "old", &[9; 256])?,
            buffer_with(device, "new", &[9; 256])?,
        ];
        let old = heap.create_buffer("old", 1024)?;
        submit(queue, |commands| fill(commands, &old, 5))?;

        let mut first = queue.command_buffer("first")?;
        first.wait(&go, 1)?;
        copy(&mut first, &old, &seen[0])?;
        first.signal(&done, 1)?;
        first.commit();
        old.make_aliasable()?;

        let mut second = other.command_buffer("second")?;
        second.wait(&done, 1)?;
        copy(&mut second, &heap.create_buffer("new", 1024)?, &seen[1])?;
        let second = second.commit();
        go.signal(1);
        second.wait()?;
        assert_eq!(
            [read_words(&seen[0])?, read_words(&seen[1])?],
            [[5; 256], [0; 256]]
        );
        Ok(())
    });
}

#[test]
fn a_dropped_resource_keeps_its_share_and_its_heap_until_the_gpu_is_done() {
    on_queue(|device, queue| {
        let (heap, go) = (device.create_heap("heap", 1 << 20)?, SharedEvent::new("go"));
        let texture = heap.create_texture("texture", &rgba([2, 1]))?;
        let mut commands = queue.command_buffer("held")?;
        commands.wait(&go, 1)?;
        upload(device, &mut commands, &[1, 2], &texture)?;
        let seen = download(device, &mut commands, &texture)?;
        let submission = commands.commit();
        drop(texture);
        assert!(heap.used_size() > 0);
        drop(heap);
        go.signal(1);
        submission.wait()?;
        assert_eq!(read_words(&seen)?, [1, 2]);
        Ok(())
    });
}

#[test]
fn every_use_after_make_aliasable_is_refused_by_name() {
    on_queue(|device, queue| {
        let heap = device.create_heap("heap", 1 << 20)?;
        let texture =
            heap.create_texture("gone", &rgba([1, 1]).usage(TextureUsage::RENDER_TARGET))?;
        let (buffer, live) = (
            heap.create_buffer("gone", 256)?,
            buffer_with(device, "live", &[0])?,
        );
        let pipeline =
            device.create_compute_pipeline("append", syncline_shaders::APPEND_DIGIT, "main")?;
        let refused = |result| {
            expect_error(
                result,
                ErrorKind::InvalidArgument,
                &["gone", "make_aliasable"],
            )
        };
        submit(queue, |commands| {
            let mut pass = commands.compute_pass("bound before");
            pass.set_pipeline(&pipeline)?;
            pass.set_buffer(0, &buffer)?;
            pass.set_push_constants(&[0; 4])?;
            buffer.make_aliasable()?;
            texture.make_aliasable()?;
            refused(pass.dispatch([1, 1, 1]))?;
            refused(pass.set_buffer(0, &buffer))?;
            refused(pass.set_texture(0, &texture))?;
            drop(pass);
            refused(commands.blit_pass("blit").fill(&buffer, 0..4, 0))?;
            refused(
                commands
                    .blit_pass("blit")
                    .copy_from_texture(&texture, &live, 0),
            )?;
            refused(commands.blit_pass("blit").generate_mipmaps(&texture))?;
            refused(
                commands
                    .raw_pass("raw")?
                    .use_buffer(&buffer, 0..4, Access::Read),
            )?;
            refused(
                commands
                    .raw_pass("raw")?
                    .use_texture(&texture, 0..1, Access::Read),
            )?;
            refused(
                commands
                    .render_pass("render", &[Attachment::new(&texture)])
                    .map(drop),
            )?;
            fill(commands, &live, 1)
        })?;
        assert_eq!(read_words(&live)?, [1]);
        Ok(())
    });
}

#[test]
fn bad_heaps_and_resources_of_no_heap_are_refused() {
    on_queue(|device, _| {
        let invalid = ErrorKind::InvalidArgument;
        expect_error(device.create_heap("empty", 0), invalid, &["empty", "zero"])?;
        expect_error(
            device.create_heap("vast", u64::MAX),
            invalid,
            &["vast", "limit"],
        )?;
        let heap = device.create_heap("heap", 1)?;
        expect_error(
            heap.create_buffer("word", 4),
            ErrorKind::OutOfMemory,
            &["word"],
        )?;
        expect_error(
            heap.create_buffer("vast", u64::MAX),
            invalid,
            &["vast", "limit"],
        )?;
        expect_error(
            device
                .create_texture("own", &rgba([1, 1]))?
                .make_aliasable(),
            invalid,
            &["own", "heap"],
        )?;
        expect_error(
            buffer_with(device, "own", &[0])?.make_aliasable(),
            invalid,
            &["own", "heap"],
        )?;
        Ok(())
    });
}
