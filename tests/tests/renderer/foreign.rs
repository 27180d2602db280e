//! Raw passes, and command buffers, buffers and images that are not Syncline's.

use std::sync::mpsc::{self, TryRecvError};

use syncline::ash::{self, vk};
use syncline::{
    Access, Attachment, Buffer, Device, ErrorKind, Queue, SharedEvent, Storage, Texture,
    TextureUsage,
};
use syncline_tests::{
    BRIEFLY, PATIENCE, QUEUE_KINDS, Result, buffer_with, copy, expect_error, fill, patient_queue,
    read_words,
};
use vk::ImageLayout as Layout;

use crate::{GREEN, RED, download, on_queue, rgba, submit, texels};

const COLOR: vk::ImageSubresourceRange = vk::ImageSubresourceRange {
    aspect_mask: vk::ImageAspectFlags::COLOR,
    base_mip_level: 0,
    level_count: 1,
    base_array_layer: 0,
    layer_count: 1,
};

/// Runs a closure when dropped.
pub(crate) struct OnDrop(Option<Box<dyn FnOnce() + Send>>);

pub(crate) fn on_drop(action: impl FnOnce() + Send + 'static) -> OnDrop {
    OnDrop(Some(Box::new(action)))
}

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|action| action());
    }
}

/// A command buffer from a pool of the test's own, and what destroys it.
///
/// # Safety
/// What `record` records is valid, and the result is dropped after the work and before the device.
pub(crate) unsafe fn record(
    queue: &Queue,
    record: impl FnOnce(&ash::Device, vk::CommandBuffer),
) -> Result<(vk::CommandBuffer, OnDrop)> {
    let raw = queue.device().raw().device().clone();
    let info = vk::CommandPoolCreateInfo::default().queue_family_index(queue.placement().family());
    // SAFETY: the caller's promise.
    unsafe {
        let pool = raw.create_command_pool(&info, None)?;
        let info = vk::CommandBufferAllocateInfo::default()
            .command_pool(pool)
            .command_buffer_count(1);
        let commands = raw.allocate_command_buffers(&info)?[0];
        raw.begin_command_buffer(commands, &Default::default())?;
        record(&raw, commands);
        raw.end_command_buffer(commands)?;
        Ok((
            commands,
            on_drop(move || raw.destroy_command_pool(pool, None)),
        ))
    }
}

fn allocate(raw: &ash::Device, needs: vk::MemoryRequirements) -> Result<vk::DeviceMemory> {
    let info = vk::MemoryAllocateInfo::default()
        .allocation_size(needs.size)
        .memory_type_index(needs.memory_type_bits.trailing_zeros());
    // SAFETY: the type and size are what the driver asked for.
    Ok(unsafe { raw.allocate_memory(&info, None) }?)
}

/// Wraps a new buffer of four words, whose owner destroys it and then drops `also`.
fn wrapped_buffer(
    device: &Device,
    usage: vk::BufferUsageFlags,
    also: impl Send + 'static,
) -> Result<Buffer> {
    let raw = device.raw().device().clone();
    // SAFETY: the buffer is as it is described, and each test uses it on one family.
    unsafe {
        let buffer =
            raw.create_buffer(&vk::BufferCreateInfo::default().size(16).usage(usage), None)?;
        let memory = allocate(&raw, raw.get_buffer_memory_requirements(buffer))?;
        raw.bind_buffer_memory(buffer, memory, 0)?;
        let owner = on_drop(move || {
            raw.destroy_buffer(buffer, None);
            raw.free_memory(memory, None);
        });
        Ok(device.wrap_buffer("wrapped", buffer, 16, usage, (owner, also))?)
    }
}

/// Wraps a new render target of two texels that can be read back. It says that it is in `layout`.
fn wrapped_texture(device: &Device, layout: Layout) -> Result<Texture> {
    let raw = device.raw().device().clone();
    let usage = vk::ImageUsageFlags::COLOR_ATTACHMENT | vk::ImageUsageFlags::TRANSFER_SRC;
    let info = vk::ImageCreateInfo::default()
        .image_type(vk::ImageType::TYPE_2D)
        .format(vk::Format::R8G8B8A8_UNORM)
        .extent(vk::Extent3D {
            width: 2,
            height: 1,
            depth: 1,
        })
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1)
        .usage(usage);
    let descriptor = rgba([2, 1]).usage(TextureUsage::RENDER_TARGET);
    // SAFETY: the image is as it is described, and each test puts it in `layout` before using it.
    unsafe {
        let image = raw.create_image(&info, None)?;
        let memory = allocate(&raw, raw.get_image_memory_requirements(image))?;
        raw.bind_image_memory(image, memory, 0)?;
        let owner = on_drop(move || {
            raw.destroy_image(image, None);
            raw.free_memory(memory, None);
        });
        Ok(device.wrap_texture("wrapped", image, &descriptor, usage, layout, owner)?)
    }
}

/// Submits a command buffer of the test's own under the queue's lock, and waits for it.
///
/// # Safety
/// As for [`record`].
pub(crate) unsafe fn submit_own(
    queue: &Queue,
    commands: impl FnOnce(&ash::Device, vk::CommandBuffer),
) -> Result {
    let raw = queue.device().raw().device();
    // SAFETY: the caller's promise, and the lock is held.
    unsafe {
        let (commands, _pool) = record(queue, commands)?;
        let lock = queue.lock()?;
        raw.queue_submit(
            lock.raw(),
            &[vk::SubmitInfo::default().command_buffers(&[commands])],
            vk::Fence::null(),
        )?;
        Ok(raw.queue_wait_idle(lock.raw())?)
    }
}

#[test]
fn a_raw_pass_is_ordered_with_the_passes_round_it_and_prepares_what_it_declares() {
    on_queue(|device, queue| {
        let raw = device.raw().device();
        let (filled, fresh) = (
            device.create_buffer("filled", 8, Storage::DeviceLocal)?,
            device.create_buffer("fresh", 12, Storage::DeviceLocal)?,
        );
        let (texture, seen) = (
            device.create_texture("texture", &rgba([2, 1]))?,
            buffer_with(device, "seen", &[9; 3])?,
        );
        submit(queue, |commands| {
            fill(commands, &filled, 4)?;
            let mut pass = commands.raw_pass("mine")?;
            pass.use_buffer(&filled, 0..8, Access::Read)?;
            pass.use_buffer(&fresh, 0..8, Access::Write)?;
            pass.use_texture(&texture, 0..1, Access::Write)?;
            let green = vk::ClearColorValue {
                float32: [0.0, 1.0, 0.0, 1.0],
            };
            // SAFETY: all three are declared, and the commands are independent.
            unsafe {
                raw.cmd_copy_buffer(
                    pass.raw(),
                    filled.raw(),
                    fresh.raw(),
                    &[vk::BufferCopy::default().size(8)],
                );
                raw.cmd_clear_color_image(
                    pass.raw(),
                    texture.raw(),
                    Layout::GENERAL,
                    &green,
                    &[COLOR],
                );
            }
            drop(pass);
            copy(commands, &fresh, &seen)
        })?;
        assert_eq!(read_words(&seen)?, [4, 4, 0]);
        assert_eq!(texels(queue, &texture)?, [GREEN; 2]);
        Ok(())
    });
}

#[test]
fn an_attached_value_is_dropped_once_its_command_buffer_completes_fails_or_is_dropped() {
    on_queue(|device, queue| {
        let hasty = device
            .queue_builder("hasty")
            .wait_timeout(Some(BRIEFLY))
            .build()?;
        let go = SharedEvent::new("go");
        let start = |queue: &Queue, value| -> Result<_> {
            let (alive, watch) = mpsc::channel::<()>();
            let mut commands = queue.command_buffer("holder")?;
            commands.raw_pass("attach")?.keep_alive(alive);
            commands.wait(&go, value)?;
            Ok((commands, watch))
        };
        let (commands, watch) = start(queue, 1)?;
        let submission = commands.commit();
        assert_eq!(watch.try_recv(), Err(TryRecvError::Empty));
        go.signal(1);
        submission.wait()?;
        assert_eq!(watch.try_recv(), Err(TryRecvError::Disconnected));

        let (commands, watch) = start(&hasty, 2)?;
        expect_error(commands.commit().wait(), ErrorKind::WaitExpired, &["go"])?;
        assert_eq!(watch.try_recv(), Err(TryRecvError::Disconnected));

        let (_, watch) = start(queue, 2)?;
        assert_eq!(
            watch.recv_timeout(PATIENCE),
            Err(mpsc::RecvTimeoutError::Disconnected)
        );
        Ok(())
    });
}

#[test]
fn a_foreign_command_buffer_runs_in_its_place_between_a_wait_and_a_signal() {
    on_queue(|device, _| {
        for kind in QUEUE_KINDS {
            let (queue, event) = (
                patient_queue(device, "queue", kind)?,
                SharedEvent::new("event"),
            );
            let (input, output) = (
                buffer_with(device, "input", &[0])?,
                buffer_with(device, "output", &[0])?,
            );
            let [a, b] =
                ["a", "b"].map(|label| device.create_buffer(label, 4, Storage::DeviceLocal));
            let (a, b, word) = (a?, b?, [vk::BufferCopy::default().size(4)]);
            // SAFETY: the pass declares both, and keeps the pool.
            let (foreign, pool) = unsafe {
                record(&queue, |raw, commands| {
                    raw.cmd_copy_buffer(commands, a.raw(), b.raw(), &word)
                })
            }?;

            let mut commands = queue.command_buffer("host")?;
            commands.wait(&event, 1)?;
            copy(&mut commands, &input, &a)?;
            let mut pass = commands.raw_pass("foreign")?;
            pass.use_buffer(&a, 0..4, Access::Read)?;
            pass.use_buffer(&b, 0..4, Access::Write)?;
            pass.keep_alive(pool);
            // SAFETY: it is of the queue's family, and is submitted once.
            unsafe { pass.execute(foreign) }?;
            copy(&mut commands, &b, &output)?;
            commands.signal(&event, 2)?;
            commands.commit();

            input.write(0, &7_u32.to_ne_bytes())?;
            event.signal(1);
            event.wait(2, PATIENCE)?;
            assert_eq!(read_words(&output)?, [7], "{kind:?}");
        }
        Ok(())
    });
}

#[test]
fn a_wrapped_buffer_keeps_its_bytes_and_its_owner_until_the_gpu_is_done() {
    on_queue(|device, queue| {
        let (alive, watch) = mpsc::channel::<()>();
        let usage = vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST;
        let (buffer, go) = (
            wrapped_buffer(device, usage, alive)?,
            SharedEvent::new("go"),
        );
        // SAFETY: it allows transfers, and nothing else uses it yet.
        unsafe {
            submit_own(queue, |raw, commands| {
                raw.cmd_fill_buffer(commands, buffer.raw(), 0, 16, 6)
            })
        }?;

        let seen = buffer_with(device, "seen", &[0; 4])?;
        let mut commands = queue.command_buffer("held")?;
        commands.wait(&go, 1)?;
        copy(&mut commands, &buffer, &seen)?;
        let submission = commands.commit();
        drop(buffer);
        assert_eq!(watch.try_recv(), Err(TryRecvError::Empty));
        go.signal(1);
        submission.wait()?;
        assert_eq!(read_words(&seen)?, [6; 4]);
        assert_eq!(
            watch.recv_timeout(PATIENCE),
            Err(mpsc::RecvTimeoutError::Disconnected)
        );
        Ok(())
    });
}

#[test]
fn a_shutdown_drops_every_owner_while_the_device_is_still_there() {
    on_queue(|device, queue| {
        let (alive, watch) = mpsc::channel::<()>();
        let usage = vk::BufferUsageFlags::TRANSFER_DST;
        let kept = (
            wrapped_buffer(device, usage, alive.clone())?,
            wrapped_texture(device, Layout::UNDEFINED)?,
        );
        let panics = wrapped_buffer(
            device,
            usage,
            on_drop(|| std::panic::resume_unwind(Box::new("an owner panics"))),
        )?;
        let mut commands = queue.command_buffer("in flight")?;
        fill(&mut commands, &wrapped_buffer(device, usage, alive)?, 1)?;
        commands.commit();
        device.shutdown();
        assert_eq!(watch.try_recv(), Err(TryRecvError::Disconnected));
        drop((kept, panics));
        Ok(())
    });
}

#[test]
fn a_wrapped_image_with_no_layout_gets_one() {
    on_queue(|device, queue| {
        let texture = wrapped_texture(device, Layout::UNDEFINED)?;
        let red = [Attachment::new(&texture).clear([1.0, 0.0, 0.0, 1.0])];
        submit(queue, |commands| {
            Ok(commands.render_pass("clear", &red).map(drop)?)
        })?;
        assert_eq!(texels(queue, &texture)?, [RED; 2]);
        Ok(())
    });
}

#[test]
fn a_wrapped_image_is_back_in_its_owners_layout_after_each_command_buffer() {
    on_queue(|device, queue| {
        let (rest, all) = (
            Layout::TRANSFER_SRC_OPTIMAL,
            vk::PipelineStageFlags::ALL_COMMANDS,
        );
        let (texture, event) = (wrapped_texture(device, rest)?, device.create_event("event"));
        let barrier = [vk::ImageMemoryBarrier::default()
            .new_layout(rest)
            .image(texture.raw())
            .subresource_range(COLOR)];
        // SAFETY: nothing else uses it yet.
        unsafe {
            submit_own(queue, |raw, commands| {
                raw.cmd_pipeline_barrier(commands, all, all, Default::default(), &[], &[], &barrier)
            })
        }?;

        let first = submit(queue, |commands| {
            commands.render_pass(
                "red",
                &[Attachment::new(&texture).clear([1.0, 0.0, 0.0, 1.0])],
            )?;
            commands.signal(&event, 1)?;
            let first = download(device, commands, &texture)?;
            commands.render_pass(
                "green",
                &[Attachment::new(&texture).clear([0.0, 1.0, 0.0, 1.0])],
            )?;
            Ok(first)
        })?;
        assert_eq!(read_words(&first)?, [RED; 2]);

        let second = buffer_with(device, "second", &[0; 2])?;
        let layers = vk::ImageSubresourceLayers::default()
            .aspect_mask(COLOR.aspect_mask)
            .layer_count(1);
        let region = [vk::BufferImageCopy::default()
            .image_subresource(layers)
            .image_extent(vk::Extent3D {
                width: 2,
                height: 1,
                depth: 1,
            })];
        submit(queue, |commands| {
            let mut pass = commands.raw_pass("as its owner")?;
            pass.use_buffer(&second, 0..8, Access::Write)?;
            // SAFETY: the image is the test's own, so undeclared it is in its owner's layout.
            unsafe {
                device.raw().device().cmd_copy_image_to_buffer(
                    pass.raw(),
                    texture.raw(),
                    rest,
                    second.raw(),
                    &region,
                )
            };
            Ok(())
        })?;
        assert_eq!(read_words(&second)?, [GREEN; 2]);
        Ok(())
    });
}

#[test]
fn a_wrapped_resource_is_used_only_as_it_was_made_to_be() {
    on_queue(|device, queue| {
        let invalid = ErrorKind::InvalidArgument;
        let buffer = wrapped_buffer(device, vk::BufferUsageFlags::TRANSFER_SRC, ())?;
        let texture = wrapped_texture(device, Layout::UNDEFINED)?;
        expect_error(
            buffer.read(0, &mut [0; 4]),
            invalid,
            &["wrapped", "DeviceLocal"],
        )?;
        submit(queue, |commands| {
            let mut pass = commands.blit_pass("refused");
            expect_error(
                pass.fill(&buffer, 0..4, 0),
                invalid,
                &["wrapped", "TRANSFER_DST"],
            )?;
            expect_error(
                pass.copy_to_texture(&buffer, 0, &texture),
                invalid,
                &["wrapped", "TRANSFER_DST"],
            )
        })?;

        let (sampled, none) = (vk::ImageUsageFlags::SAMPLED, Layout::UNDEFINED);
        // SAFETY: each is refused before the handle is used.
        unsafe {
            expect_error(
                device.wrap_buffer("null", vk::Buffer::null(), 4, Default::default(), ()),
                invalid,
                &["null handle"],
            )?;
            expect_error(
                device.wrap_buffer("empty", buffer.raw(), 0, Default::default(), ()),
                invalid,
                &["empty", "zero"],
            )?;
            expect_error(
                device.wrap_texture("null", vk::Image::null(), &rgba([1, 1]), sampled, none, ()),
                invalid,
                &["null handle"],
            )?;
            expect_error(
                device.wrap_texture("flat", texture.raw(), &rgba([0, 1]), sampled, none, ()),
                invalid,
                &["flat", "zero"],
            )?;
            expect_error(
                device.wrap_texture(
                    "less",
                    texture.raw(),
                    &rgba([2, 1]),
                    Default::default(),
                    none,
                    (),
                ),
                invalid,
                &["less", "SAMPLED"],
            )?;
        }
        Ok(())
    });
}
