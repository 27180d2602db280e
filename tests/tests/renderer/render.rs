//! Render-pass scopes, with a pipeline that is not Syncline's.

use std::sync::Arc;

use syncline::{Attachment, Device, Format, RenderPass, SharedEvent, TextureUsage};
use syncline_shaders::{GraphicsPipeline, STRIPE, Targets};
use syncline_tests::{Result, read_words};

use crate::{BLUE, GREEN, RED, download, on_queue, rgba, submit, target, texels, texture_with};

fn pipeline(device: &Device, depth: Option<Format>) -> Result<Arc<GraphicsPipeline>> {
    let targets = Targets {
        colors: &[Format::Rgba8Unorm.to_raw()],
        depth: depth.map(Format::to_raw),
        ..Targets::default()
    };
    // SAFETY: the shader fits, and `draw` keeps the pipeline as long as the work.
    Ok(Arc::new(unsafe {
        GraphicsPipeline::new(device.raw().device(), STRIPE, targets)
    }?))
}

fn channels(color: u32) -> [f32; 4] {
    color
        .to_ne_bytes()
        .map(|channel| f32::from(channel) / 255.0)
}

fn draw(
    pass: &mut RenderPass<'_>,
    pipeline: &Arc<GraphicsPipeline>,
    color: u32,
    [left, right]: [f32; 2],
    depth: f32,
) {
    pass.keep_alive(Arc::clone(pipeline));
    let constants = [&channels(color)[..], &[left, right, depth]].concat();
    // SAFETY: the pass renders to the pipeline's targets.
    unsafe { pipeline.draw(pass.raw(), &constants, 1) };
}

#[test]
fn a_pass_clears_or_loads_and_the_next_pass_sees_what_it_stored() {
    on_queue(|device, queue| {
        let (pipeline, color) = (
            pipeline(device, None)?,
            target(device, "color", Format::Rgba8Unorm, [4, 2])?,
        );
        let attachment = Attachment::new(&color);
        let seen = submit(queue, |commands| {
            draw(
                &mut commands.render_pass("clear", &[attachment.clear(channels(RED))])?,
                &pipeline,
                GREEN,
                [0.25, 0.75],
                0.0,
            );
            draw(
                &mut commands.render_pass("load", &[attachment])?,
                &pipeline,
                BLUE,
                [0.5, 0.75],
                0.0,
            );
            let loaded = download(device, commands, &color)?;
            draw(
                &mut commands.render_pass("cover", &[attachment.dont_load()])?,
                &pipeline,
                BLUE,
                [0.0, 1.0],
                0.0,
            );
            Ok(loaded)
        })?;
        assert_eq!(read_words(&seen)?, [RED, GREEN, BLUE, RED].repeat(2));
        assert_eq!(texels(queue, &color)?, [BLUE; 8]);
        Ok(())
    });
}

#[test]
fn depth_is_cleared_tested_stored_and_loaded_in_both_formats() {
    on_queue(|device, queue| {
        for format in [Format::Depth16Unorm, Format::Depth32Float] {
            let pipeline = pipeline(device, Some(format))?;
            let (color, depth) = (
                target(device, "color", Format::Rgba8Unorm, [4, 1])?,
                target(device, "depth", format, [4, 1])?,
            );
            let kept = target(device, "kept", format, [4, 1])?;
            submit(queue, |commands| {
                let cleared = [
                    Attachment::new(&depth).clear_depth(0.75),
                    Attachment::new(&color).clear(channels(RED)),
                ];
                let mut pass = commands.render_pass("near", &cleared)?;
                draw(&mut pass, &pipeline, GREEN, [0.0, 0.5], 0.25);
                draw(&mut pass, &pipeline, BLUE, [0.0, 1.0], 0.9);
                drop(pass);
                commands.blit_pass("keep").copy_texture(&depth, &kept)?;
                let loaded = [Attachment::new(&color), Attachment::new(&kept).dont_store()];
                draw(
                    &mut commands.render_pass("far", &loaded)?,
                    &pipeline,
                    BLUE,
                    [0.25, 0.75],
                    0.5,
                );
                Ok(())
            })?;
            assert_eq!(
                texels(queue, &color)?,
                [GREEN, GREEN, BLUE, RED],
                "{format:?}"
            );
            if format == Format::Depth32Float {
                assert_eq!(
                    texels(queue, &depth)?,
                    [0.25, 0.25, 0.75, 0.75].map(f32::to_bits)
                );
            }
        }
        Ok(())
    });
}

#[test]
fn each_attachment_has_its_own_level_and_clear_value() {
    on_queue(|device, queue| {
        let descriptor = rgba([4, 2])
            .mip_levels(2)
            .usage(TextureUsage::RENDER_TARGET);
        let levels = texture_with(queue, &descriptor, &[BLUE; 8])?;
        let ids = target(device, "ids", Format::R32Uint, [2, 1])?;
        let attachments = [
            Attachment::new(&levels).level(1).clear(channels(GREEN)),
            Attachment::new(&ids).clear([7.0; 4]),
        ];
        submit(queue, |commands| {
            Ok(commands.render_pass("clear", &attachments).map(drop)?)
        })?;
        assert_eq!(texels(queue, &levels)?, [BLUE; 8]);
        assert_eq!(texels(queue, levels.level(1))?, [GREEN; 2]);
        assert_eq!(texels(queue, &ids)?, [7; 2]);
        Ok(())
    });
}

#[test]
fn a_forgotten_render_pass_is_ended_by_whatever_comes_next() {
    on_queue(|device, queue| {
        let (pipeline, color) = (
            pipeline(device, None)?,
            target(device, "color", Format::Rgba8Unorm, [5, 1])?,
        );
        let event = SharedEvent::new("event");
        let forget = |commands: &mut syncline::CommandBuffer, column: f32, word| -> Result {
            let mut pass = commands.render_pass("forgotten", &[Attachment::new(&color)])?;
            draw(&mut pass, &pipeline, word, [column / 5.0, 1.0], 0.0);
            std::mem::forget(pass);
            Ok(())
        };
        forget(&mut queue.command_buffer("dropped")?, 0.0, BLUE)?;
        let seen = submit(queue, |commands| {
            commands.measure_gpu_time()?;
            forget(commands, 0.0, RED)?;
            forget(commands, 1.0, GREEN)?;
            commands.signal(&event, 1)?;
            forget(commands, 2.0, BLUE)?;
            commands.wait(&event, 1)?;
            forget(commands, 3.0, RED)?;
            let seen = download(device, commands, &color)?;
            forget(commands, 4.0, GREEN)?;
            Ok(seen)
        })?;
        assert_eq!(read_words(&seen)?, [RED, GREEN, BLUE, RED, RED]);
        assert_eq!(texels(queue, &color)?, [RED, GREEN, BLUE, RED, GREEN]);
        Ok(())
    });
}
