//! The frame that Syncline and ash both run.
//!
//! Two queues each work on a buffer of their own. A third waits for both, and works on both. Every
//! dispatch depends on the last one on its buffer.

use anyhow::Result;
use naga::back::spv;
use naga::valid::{Capabilities, ValidationFlags, Validator};
use syncline_shaders::{APPEND_DIGIT, WORKGROUP_SIZE};

const WORDS: u32 = 16 * 1024;
pub(super) const BYTES: u64 = WORDS as u64 * 4;
pub(super) const WORKGROUPS: u32 = WORDS / WORKGROUP_SIZE;

/// A number of dispatches in a row on one of the two buffers.
pub(super) struct Run {
    pub(super) buffer: usize,
    pub(super) dispatches: u32,
}

const fn run(buffer: usize, dispatches: u32) -> Run {
    Run { buffer, dispatches }
}

/// What each queue does.
pub(super) const QUEUES: [&[Run]; 3] = [&[run(0, 6)], &[run(1, 6)], &[run(0, 4), run(1, 4)]];

/// What each word of the two buffers should hold.
#[derive(Default)]
pub(super) struct Model {
    words: [u32; 2],
    dispatches: u32,
}

impl Model {
    /// The push constant of the next dispatch.
    pub(super) fn dispatch(&mut self, buffer: usize) -> [u8; 4] {
        self.dispatches += 1;
        let (word, digit) = (&mut self.words[buffer], self.dispatches % 7);
        *word = word.wrapping_mul(10).wrapping_add(digit);
        digit.to_ne_bytes()
    }

    pub(super) fn check(&self, buffer: usize, found: u32) -> Result<()> {
        super::expect(found, self.words[buffer].into())
    }
}

/// Both get the same SPIR-V.
pub(super) fn spirv() -> Result<Vec<u32>> {
    let module = naga::front::wgsl::parse_str(APPEND_DIGIT)?;
    let info =
        Validator::new(ValidationFlags::all(), Capabilities::IMMEDIATES).validate(&module)?;
    let options = spv::Options {
        lang_version: (1, 3),
        ..spv::Options::default()
    };
    Ok(spv::write_vec(&module, &info, &options, None)?)
}
