//! Textures, heaps and every way of sharing, as short jobs that each check their data.
//!
//! Faults strike `device`. Its partner `other` lasts for the whole sweep, so it must come to no harm.

use anyhow::{Context, ensure};
use syncline::SemaphoreHandleType::{Opaque, SyncFd};
use syncline::{
    Attachment, Buffer, CommandBuffer, Device, Format, QueueKind, SharedEvent, Signaller, Storage,
    TextureDescriptor, TextureUsage,
};
use syncline_tests::*;

use super::Expected;

/// Calls that a sweep of this workload must strike.
pub(super) const CALLS: &[&str] = &[
    "vkCreateImage",
    "vkCreateImageView",
    "vkGetSemaphoreFdKHR",
    "vkImportSemaphoreFdKHR",
];

pub(super) fn run(expected: Expected, device: &Device, other: &Device) -> Result<bool> {
    let jobs: [(&str, &dyn Fn() -> Result); 6] = [
        ("heap", &|| render_in_a_heap(device)),
        ("outward", &|| {
            hand_over(device, other, Storage::DeviceLocal)
        }),
        ("inward", &|| hand_over(other, device, Storage::HostVisible)),
        ("texture", &|| share_a_texture(device, other)),
        ("timeline", &|| through_an_external_timeline(device)),
        ("sync fd", &|| through_a_sync_fd(device)),
    ];
    expected.unless_lost(
        jobs.iter()
            .try_for_each(|(name, job)| expected.retry(job).context(*name)),
    )
}

fn start(device: &Device) -> Result<CommandBuffer> {
    Ok(patient_queue(device, "queue", QueueKind::Graphics)?.command_buffer("job")?)
}

fn finish(commands: CommandBuffer, out: &Buffer, word: u32) -> Result {
    commands.commit().wait_timeout(PATIENCE)?;
    ensure!(read_words(out)? == [word], "read {:x?}", read_words(out)?);
    Ok(())
}

fn render_target() -> TextureDescriptor {
    TextureDescriptor::new(Format::Rgba8Unorm, [2, 2])
        .all_mip_levels()
        .usage(TextureUsage::RENDER_TARGET)
}

fn render_in_a_heap(device: &Device) -> Result {
    let texture = device
        .create_heap("heap", 1 << 16)?
        .create_texture("target", &render_target())?;
    let (out, mut commands) = (buffer_with(device, "out", &[0])?, start(device)?);
    drop(commands.render_pass("clear", &[Attachment::new(&texture).clear([1.0; 4])])?);
    commands.blit_pass("mipmaps").generate_mipmaps(&texture)?;
    commands
        .blit_pass("read")
        .copy_from_texture(texture.level(1), &out, 0)?;
    texture.make_aliasable()?;
    finish(commands, &out, u32::MAX)
}

fn hand_over(from: &Device, to: &Device, storage: Storage) -> Result {
    let made = from.create_shared_buffer("shared", 4, storage)?;
    let (seen, out) = (
        to.import_buffer(&made.export()?)?,
        buffer_with(to, "out", &[0])?,
    );
    let (ready, queue) = (
        SharedEvent::new("ready"),
        patient_queue(from, "queue", QueueKind::Compute)?,
    );
    ready.export_native(&queue)?;
    let (mut producer, mut consumer) = (queue.command_buffer("producer")?, start(to)?);
    fill(&mut producer, &made, 7)?;
    producer.signal(&ready, 1)?;
    consumer.wait(&ready, 1)?;
    copy(&mut consumer, &seen, &out)?;
    producer.commit();
    finish(consumer, &out, 7)
}

fn share_a_texture(from: &Device, to: &Device) -> Result {
    let made = from.create_shared_texture("shared", &render_target())?;
    let (seen, out) = (
        to.import_texture(&made.export()?)?,
        buffer_with(to, "out", &[9])?,
    );
    let mut commands = start(to)?;
    commands
        .blit_pass("read")
        .copy_from_texture(seen.level(1), &out, 0)?;
    finish(commands, &out, 0)
}

fn through_an_external_timeline(device: &Device) -> Result {
    let sent = device.create_external_timeline("sent", Signaller::Local, Opaque)?;
    // SAFETY: it is a timeline of this device, which only `sent` signals.
    let received = unsafe {
        device.import_external_timeline("received", Signaller::Foreign, Opaque, &sent.export()?)
    }?;
    let (out, mut commands) = (buffer_with(device, "out", &[0])?, start(device)?);
    fill(&mut commands, &out, 7)?;
    commands.signal(&sent, 1)?;
    finish(commands, &out, 7)?;
    Ok(received.wait(1, PATIENCE)?)
}

fn through_a_sync_fd(device: &Device) -> Result {
    let (made, out) = (
        buffer_with(device, "made", &[0])?,
        buffer_with(device, "out", &[0])?,
    );
    let (sent, mut producer) = (
        device.create_binary_semaphore("sent", SyncFd)?,
        start(device)?,
    );
    fill(&mut producer, &made, 7)?;
    producer.signal_binary(&sent)?;
    producer.commit();
    let mut consumer = start(device)?;
    if let Some(fd) = sent.export_sync_fd(PATIENCE)? {
        // SAFETY: it is a sync fd, and this is the only wait for it.
        unsafe { consumer.wait_binary(&device.import_binary_semaphore("received", SyncFd, &fd)?)? };
    }
    copy(&mut consumer, &made, &out)?;
    finish(consumer, &out, 7)
}
