//! A texture gets its layout once, from whichever command buffer reaches the driver first.
//!
//! Validation reports a layout that was never given. Software drivers keep the texels if it is given
//! twice, so each test also has a buffer, which the same step zeroes.

use syncline::{Buffer, CommandBuffer, Device, ErrorKind, Queue, SharedEvent, Storage, Texture};
use syncline_tests::{
    BRIEFLY, QUEUE_KINDS, Result, buffer_with, expect_error, patient_queue, read_words,
};

use crate::{on_queue, rgba, submit, upload};

/// A word in a new texture, and one in a new buffer.
struct Fresh(Device, Texture, Buffer);

impl Fresh {
    fn new(device: &Device) -> Result<Self> {
        let texture =
            device.create_texture("fresh", &rgba([1, 1]).usage(syncline::TextureUsage::COPY))?;
        let buffer = device.create_buffer("fresh", 4, Storage::DeviceLocal)?;
        Ok(Self(device.clone(), texture, buffer))
    }

    fn write(&self, commands: &mut CommandBuffer, word: u32) -> Result {
        upload(&self.0, commands, &[word], &self.1)?;
        syncline_tests::fill(commands, &self.2, word)
    }

    fn read(&self, commands: &mut CommandBuffer) -> Result<Buffer> {
        let both = buffer_with(&self.0, "both", &[9, 9])?;
        let mut pass = commands.blit_pass("read");
        pass.copy_from_texture(&self.1, &both, 0)?;
        pass.copy(&self.2, 0..4, &both, 4)?;
        Ok(both)
    }

    fn holds(&self, queue: &Queue, word: u32) -> Result {
        assert_eq!(
            read_words(&submit(queue, |commands| self.read(commands))?)?,
            [word; 2]
        );
        Ok(())
    }
}

#[test]
fn a_dropped_command_buffer_is_no_first_use() {
    on_queue(|device, queue| {
        let fresh = Fresh::new(device)?;
        fresh.write(&mut queue.command_buffer("dropped")?, 1)?;
        submit(queue, |commands| fresh.write(commands, 2))?;
        fresh.holds(queue, 2)
    });
}

#[test]
fn a_command_buffer_that_fails_is_a_first_use_only_as_far_as_it_ran() {
    on_queue(|device, queue| {
        let hasty = device
            .queue_builder("hasty")
            .wait_timeout(Some(BRIEFLY))
            .build()?;
        let (before, after) = (Fresh::new(device)?, Fresh::new(device)?);
        let mut commands = hasty.command_buffer("expires")?;
        before.write(&mut commands, 1)?;
        commands.wait(&SharedEvent::new("never"), 1)?;
        after.write(&mut commands, 1)?;
        expect_error(commands.commit().wait(), ErrorKind::WaitExpired, &["never"])?;

        before.holds(queue, 1)?;
        submit(queue, |commands| after.write(commands, 2))?;
        after.holds(queue, 2)
    });
}

#[test]
fn the_first_use_is_the_first_to_run_and_not_the_first_encoded() {
    on_queue(|device, queue| {
        let fresh = Fresh::new(device)?;
        let (mut writer, mut reader) = (
            queue.command_buffer("writer")?,
            queue.command_buffer("reader")?,
        );
        writer.enqueue();
        let found = fresh.read(&mut reader)?;
        let reader = reader.commit();
        fresh.write(&mut writer, 7)?;
        writer.commit();
        reader.wait()?;
        assert_eq!(read_words(&found)?, [7, 7]);
        Ok(())
    });
}

#[test]
fn a_first_use_on_one_kind_of_queue_serves_every_other() {
    on_queue(|device, _| {
        for (writes, reads) in QUEUE_KINDS
            .into_iter()
            .flat_map(|a| QUEUE_KINDS.map(|b| (a, b)))
        {
            let (fresh, written) = (Fresh::new(device)?, device.create_event("written"));
            let mut reader = patient_queue(device, "reader", reads)?.command_buffer("reader")?;
            reader.wait(&written, 1)?;
            let found = fresh.read(&mut reader)?;
            let reader = reader.commit();
            submit(&patient_queue(device, "writer", writes)?, |commands| {
                fresh.write(commands, 7)?;
                Ok(commands.signal(&written, 1)?)
            })?;
            reader.wait()?;
            assert_eq!(read_words(&found)?, [7, 7], "{writes:?} to {reads:?}");
        }
        Ok(())
    });
}

#[test]
fn unordered_queues_may_each_be_first_to_write_their_own_level() {
    on_queue(|device, graphics| {
        let queues = QUEUE_KINDS.map(|kind| patient_queue(device, "racer", kind));
        let queues = queues.into_iter().collect::<Result<Vec<_>>>()?;
        for round in 0..20 {
            let texture = device.create_texture("levels", &rgba([4, 1]).all_mip_levels())?;
            let words = |level: u32| vec![round * 3 + level; 4 >> level];
            std::thread::scope(|scope| {
                for (level, queue) in (0..).zip(&queues) {
                    let (region, words) = (texture.level(level), words(level));
                    scope.spawn(move || {
                        submit(queue, |commands| upload(device, commands, &words, region))
                            .expect("it uploads")
                    });
                }
            });
            for level in 0..3 {
                assert_eq!(crate::texels(graphics, texture.level(level))?, words(level));
            }
        }
        Ok(())
    });
}
