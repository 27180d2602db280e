//! Textures and samplers in compute passes.

use syncline::{
    AddressMode, Attachment, ErrorKind, Filter, Format, QueueKind, Sampler, TextureDescriptor,
    TextureUsage,
};
use syncline_tests::{buffer_with, expect_error, patient_queue, read_words};

use crate::{count_from, on_queue, rgba, submit, texels, texture_with, upload};

const DOUBLE: &str = "
    @group(0) @binding(0) var source: texture_2d<u32>;
    @group(0) @binding(1) var doubled: texture_storage_2d<r32uint, write>;
    @compute @workgroup_size(1) fn main(@builtin(global_invocation_id) id: vec3<u32>) {
        textureStore(doubled, id.xy, 2 * textureLoad(source, id.xy, 0));
    }";

const SAMPLE: &str = "
    @group(0) @binding(0) var source: texture_2d<f32>;
    @group(0) @binding(1) var how: sampler;
    @group(0) @binding(2) var<storage, read_write> red: u32;
    var<immediate> place: vec2<f32>;
    @compute @workgroup_size(1) fn main() {
        red = u32(round(10.0 * textureSampleLevel(source, how, vec2(place.x, 0.5), place.y).r));
    }";

fn integers(size: [u32; 2]) -> TextureDescriptor {
    TextureDescriptor::new(Format::R32Uint, size)
        .usage(TextureUsage::SAMPLED | TextureUsage::STORAGE)
}

#[test]
fn each_dispatch_sees_the_texels_of_the_one_before() {
    on_queue(|device, _| {
        let queue = patient_queue(device, "compute", QueueKind::Compute)?;
        let pipeline = device.create_compute_pipeline("double", DOUBLE, "main")?;
        let a = texture_with(&queue, &integers([2, 2]), &[1, 2, 3, 4])?;
        let b = device.create_texture("b", &integers([2, 2]))?;
        submit(&queue, |commands| {
            let mut pass = commands.compute_pass("to and fro");
            pass.set_pipeline(&pipeline)?;
            for (from, to) in [(&a, &b), (&b, &a), (&a, &b)] {
                pass.set_texture(0, from)?;
                pass.set_texture(1, to)?;
                pass.dispatch([2, 2, 1])?;
            }
            Ok(())
        })?;
        assert_eq!(texels(&queue, &b)?, [8, 16, 24, 32]);
        Ok(())
    });
}

#[test]
fn a_level_is_bound_as_a_texture_of_its_own_and_nothing_outside_it_is_touched() {
    on_queue(|device, queue| {
        let pipeline = device.create_compute_pipeline("double", DOUBLE, "main")?;
        let texture = texture_with(
            queue,
            &integers([4, 4]).all_mip_levels(),
            &count_from(1, 16),
        )?;
        submit(queue, |commands| {
            let mut pass = commands.compute_pass("down the levels");
            pass.set_pipeline(&pipeline)?;
            for level in 0..2 {
                pass.set_texture_level(0, &texture, level)?;
                pass.set_texture_level(1, &texture, level + 1)?;
                pass.dispatch([9, 9, 1])?;
            }
            Ok(())
        })?;
        assert_eq!(texels(queue, &texture)?, count_from(1, 16));
        assert_eq!(texels(queue, texture.level(1))?, [2, 4, 10, 12]);
        assert_eq!(texels(queue, texture.level(2))?, [4]);
        Ok(())
    });
}

#[test]
fn a_sampler_filters_and_wraps_as_it_is_told() {
    on_queue(|device, queue| {
        let pipeline = device.create_compute_pipeline("sample", SAMPLE, "main")?;
        let red = |value| u32::from_ne_bytes([value, 0, 0, 0]);
        let texture = texture_with(queue, &rgba([2, 1]).all_mip_levels(), &[red(0), red(255)])?;
        submit(queue, |commands| {
            upload(device, commands, &[red(51)], texture.level(1))
        })?;
        let result = buffer_with(device, "result", &[99])?;
        let (nearest, linear) = (Sampler::new(Filter::Nearest), Sampler::new(Filter::Linear));
        let [repeat, mirror] =
            [AddressMode::Repeat, AddressMode::MirrorRepeat].map(|mode| nearest.address_mode(mode));
        for (sampler, place, tenths) in [
            (nearest, [0.6_f32, 0.0], 10),
            (linear, [0.6, 0.0], 7),
            (nearest, [0.75, 1.0], 2),
            (linear, [0.75, 0.5], 6),
            (nearest, [1.75, 0.0], 10),
            (repeat, [1.25, 0.0], 0),
            (mirror, [1.25, 0.0], 10),
            (mirror, [1.75, 0.0], 0),
        ] {
            submit(queue, |commands| {
                let mut pass = commands.compute_pass("sample");
                pass.set_pipeline(&pipeline)?;
                pass.set_texture(0, &texture)?;
                pass.set_sampler(1, sampler);
                pass.set_buffer(2, &result)?;
                pass.set_push_constants(bytemuck::bytes_of(&place))?;
                Ok(pass.dispatch([1, 1, 1])?)
            })?;
            assert_eq!(read_words(&result)?, [tenths], "{sampler:?} at {place:?}");
        }
        Ok(())
    });
}

#[test]
fn a_compute_queue_samples_the_depth_that_a_graphics_queue_rendered() {
    on_queue(|device, queue| {
        let compute = patient_queue(device, "compute", QueueKind::Compute)?;
        let pipeline = device.create_compute_pipeline("sample", SAMPLE, "main")?;
        let usage = TextureUsage::RENDER_TARGET | TextureUsage::SAMPLED;
        let depth = device.create_texture(
            "depth",
            &TextureDescriptor::new(Format::Depth16Unorm, [2, 2]).usage(usage),
        )?;
        let (rendered, result) = (
            device.create_event("rendered"),
            buffer_with(device, "result", &[0])?,
        );

        let mut reader = compute.command_buffer("reader")?;
        reader.wait(&rendered, 1)?;
        let mut pass = reader.compute_pass("sample");
        pass.set_pipeline(&pipeline)?;
        pass.set_texture(0, &depth)?;
        pass.set_sampler(1, Sampler::new(Filter::Nearest));
        pass.set_buffer(2, &result)?;
        pass.set_push_constants(&[0; 8])?;
        pass.dispatch([1, 1, 1])?;
        drop(pass);
        let reader = reader.commit();

        submit(queue, |commands| {
            commands.render_pass("clear", &[Attachment::new(&depth).clear_depth(0.3)])?;
            Ok(commands.signal(&rendered, 1)?)
        })?;
        reader.wait()?;
        assert_eq!(read_words(&result)?, [3]);
        Ok(())
    });
}

#[test]
fn a_binding_that_does_not_fit_is_named_and_the_pass_goes_on() {
    on_queue(|device, queue| {
        let pipeline = device.create_compute_pipeline("double", DOUBLE, "main")?;
        let source = texture_with(queue, &integers([1, 1]), &[21])?;
        let doubled = device.create_texture("doubled", &integers([1, 1]))?;
        let make = |label, descriptor| device.create_texture(label, &descriptor);
        let floats = make("floats", rgba([1, 1]).usage(source.usage()))?;
        let plain = make("plain", integers([1, 1]).usage(TextureUsage::COPY))?;
        let buffer = buffer_with(device, "bytes", &[0])?;
        submit(queue, |commands| {
            let invalid = ErrorKind::InvalidArgument;
            let mut pass = commands.compute_pass("double");
            pass.set_pipeline(&pipeline)?;
            for (from, to, names) in [
                (&floats, &doubled, ["source", "floats", "Rgba8Unorm"]),
                (&source, &floats, ["doubled", "floats", "R32Uint"]),
                (&plain, &doubled, ["plain", "COPY", "SAMPLED"]),
                (&source, &plain, ["plain", "COPY", "STORAGE"]),
            ] {
                pass.set_texture(0, from)?;
                pass.set_texture(1, to)?;
                expect_error(pass.dispatch([1, 1, 1]), invalid, &names)?;
            }
            pass.set_buffer(1, &buffer)?;
            expect_error(pass.dispatch([1, 1, 1]), invalid, &["doubled", "bytes"])?;
            pass.set_sampler(1, Sampler::new(Filter::Nearest));
            expect_error(pass.dispatch([1, 1, 1]), invalid, &["doubled", "sampler"])?;
            for level in [1, u32::MAX] {
                expect_error(
                    pass.set_texture_level(1, &doubled, level),
                    invalid,
                    &["doubled", "mip level"],
                )?;
            }
            pass.set_texture(1, &doubled)?;
            Ok(pass.dispatch([1, 1, 1])?)
        })?;
        assert_eq!(texels(queue, &doubled)?, [42]);
        Ok(())
    });
}
