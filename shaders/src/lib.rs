//! WGSL for Syncline's examples, tests and benchmarks. Each compute entry point is named `main`.

mod graphics;

pub use graphics::{GraphicsPipeline, Targets};

/// How many words one workgroup of these shaders handles.
pub const WORKGROUP_SIZE: u32 = 64;

/// Appends the decimal digit in the push constant to each word of binding 0, so that a word spells
/// out the order of the passes that touched it.
pub const APPEND_DIGIT: &str = include_str!("append_digit.wgsl");

/// Writes `input * scale + offset`: input at binding 0, output at 1, and the two factors in a
/// uniform buffer at 2.
pub const SCALE: &str = include_str!("scale.wgsl");

/// One direction of a five-tap blur, in workgroups of 8 by 8: from the texture at binding 0 to the
/// `rgba8unorm` one at 1. The push constant is the step between taps, as two `i32`s.
pub const BLUR: &str = include_str!("blur.wgsl");

/// Moves the particles at binding 0 on by one frame, and copies them to 1 for drawing. The push
/// constant is the frame's number. Frame 0 places them.
pub const MOVE_PARTICLES: &str = include_str!("move_particles.wgsl");

/// For an instanced [`GraphicsPipeline`]: a glowing dot for each particle. The constants are the
/// target's width and height.
pub const DRAW_PARTICLES: &str = include_str!("draw_particles.wgsl");

/// For a [`GraphicsPipeline`]: a strip as tall as the target. The constants are its red, green,
/// blue and alpha, its left and right edge from 0 to 1, and its depth.
pub const STRIPE: &str = include_str!("stripe.wgsl");
