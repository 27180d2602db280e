//! Textures that several devices and processes share.

use anyhow::{Context, ensure};
use syncline::{
    Attachment, Device, ErrorKind, Format, QueueKind, SharedEvent, SharedEventHandle,
    SharedTextureHandle, Storage, Texture, TextureDescriptor, TextureUsage,
};
use syncline_tests::{
    PATIENCE, Result, buffer_with, child_case, child_command, expect_error, open_device,
    other_device, patient_queue, read_words, run, skip,
};

use crate::{WITH_OPAQUE_MEMORY, if_supported};

const SIZE: [u32; 2] = [37, 21];
const TEXELS: usize = 37 * 21;

pub(crate) fn descriptor() -> TextureDescriptor {
    let usage = TextureUsage::SAMPLED | TextureUsage::RENDER_TARGET;
    TextureDescriptor::new(Format::Rgba8Unorm, SIZE)
        .mip_levels(3)
        .usage(usage)
}

pub(crate) fn described_by(handle: &syncline::SharedTextureHandle) -> TextureDescriptor {
    let descriptor = TextureDescriptor::new(handle.format(), handle.size());
    descriptor
        .mip_levels(handle.mip_levels())
        .usage(handle.usage())
}

pub(crate) fn with_shared(
    descriptor: TextureDescriptor,
    body: impl FnOnce(&Device, Texture) -> Result,
) -> Result {
    let device = open_device()?;
    if_supported(
        device.create_shared_texture("picture", &descriptor),
        WITH_OPAQUE_MEMORY,
        |texture| body(&device, texture),
    )
}

/// The texels of one level, once `ready` has reached `value`.
fn texels(
    device: &Device,
    texture: &Texture,
    level: u32,
    ready: &SharedEvent,
    value: u64,
) -> Result<Vec<u32>> {
    let [width, height] = texture.level(level).size();
    let result = device.create_buffer(
        "result",
        u64::from(width * height * 4),
        Storage::HostVisible,
    )?;
    let mut commands =
        patient_queue(device, "read", QueueKind::Graphics)?.command_buffer("read")?;
    commands.wait(ready, value)?;
    commands
        .blit_pass("read")
        .copy_from_texture(texture.level(level), &result, 0)?;
    commands.commit().wait_timeout(PATIENCE)?;
    read_words(&result)
}

fn starts_as_zeros(descriptor: TextureDescriptor) -> Result {
    with_shared(descriptor, |_, texture| {
        let (second, handle) = (open_device()?, texture.export()?);
        assert_eq!(
            (handle.label(), described_by(&handle)),
            ("picture", descriptor)
        );
        let there = second.import_texture(&handle)?;
        assert_eq!(
            texels(&second, &there, 0, &SharedEvent::new("now"), 0)?,
            [0; TEXELS]
        );
        Ok(())
    })
}

#[test]
fn a_shared_colour_texture_starts_as_zeros_for_its_importer() {
    run(|| starts_as_zeros(descriptor()));
}

#[test]
fn a_shared_depth_texture_starts_as_zeros_for_its_importer() {
    let depth = TextureDescriptor::new(Format::Depth32Float, SIZE);
    run(move || starts_as_zeros(depth.usage(TextureUsage::RENDER_TARGET)));
}

#[test]
fn an_import_keeps_the_texels_of_every_level() {
    run(|| {
        with_shared(descriptor(), |device, texture| {
            let (words, ready): (Vec<u32>, _) =
                ((1..=TEXELS as u32).collect(), SharedEvent::new("ready"));
            let source = buffer_with(device, "source", &words)?;
            let mut commands =
                patient_queue(device, "write", QueueKind::Transfer)?.command_buffer("write")?;
            for level in 0..3 {
                commands
                    .blit_pass("write")
                    .copy_to_texture(&source, 0, texture.level(level))?;
            }
            commands.signal(&ready, 1)?;
            commands.commit();

            let second = open_device()?;
            let there = second.import_texture(&texture.export()?)?;
            for (level, count) in [(0, TEXELS), (1, 18 * 10), (2, 9 * 5)] {
                assert_eq!(texels(&second, &there, level, &ready, 1)?, words[..count]);
            }
            Ok(())
        })
    });
}

#[test]
fn one_process_renders_what_another_reads() {
    run(|| {
        if let Some(tokens) = child_case() {
            let (texture, drawn) = tokens.split_once(' ').context("two tokens")?;
            let device = open_device()?;
            let texture = device.import_texture(&SharedTextureHandle::from_token(texture)?)?;
            let mut commands = device.create_queue("draw")?.command_buffer("draw")?;
            drop(commands.render_pass(
                "draw",
                &[Attachment::new(&texture).clear([1.0, 0.0, 1.0, 1.0])],
            )?);
            commands.signal(
                &SharedEvent::import(&SharedEventHandle::from_token(drawn)?)?,
                1,
            )?;
            return Ok(commands.commit().wait()?);
        }
        with_shared(descriptor(), |device, texture| {
            let drawn = SharedEvent::new("drawn");
            let tokens = format!(
                "{} {}",
                texture.export()?.to_token()?,
                drawn.export()?.to_token()?
            );
            let mut child = child_command(&tokens)?
                .stdout(std::process::Stdio::null())
                .spawn()?;
            let seen = texels(device, &texture, 0, &drawn, 1);
            ensure!(child.wait()?.success(), "the other process failed");
            assert_eq!(seen?, [u32::from_ne_bytes([255, 0, 255, 255]); TEXELS]);
            Ok(())
        })
    });
}

#[test]
fn another_vendors_device_cannot_import_a_texture() {
    run(|| {
        let Some(other) = other_device()? else {
            return skip("needs a second vendor's device");
        };
        with_shared(descriptor(), |_, texture| {
            expect_error(
                other.import_texture(&texture.export()?),
                ErrorKind::WrongDevice,
                &["picture"],
            )
            .map(drop)
        })
    });
}

#[test]
fn bad_arguments_are_named() {
    run(|| {
        let device = open_device()?;
        let empty = TextureDescriptor::new(Format::R8Unorm, [0, 4]);
        expect_error(
            device.create_shared_texture("odd", &empty),
            ErrorKind::InvalidArgument,
            &["odd", "zero"],
        )?;
        let private = device.create_texture("private", &descriptor())?;
        expect_error(
            private.export(),
            ErrorKind::InvalidArgument,
            &["private", "create_shared_texture"],
        )
        .map(drop)
    });
}
