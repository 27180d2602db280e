//! WGSL for Syncline's examples, tests and benchmarks. Each entry point is named `main`.

/// How many words one workgroup of these shaders handles.
pub const WORKGROUP_SIZE: u32 = 64;

/// Appends the decimal digit in the push constant to each word of binding 0, so that a word spells
/// out the order of the passes that touched it.
pub const APPEND_DIGIT: &str = include_str!("append_digit.wgsl");

/// Writes `input * scale + offset`: input at binding 0, output at 1, and the two factors in a
/// uniform buffer at 2.
pub const SCALE: &str = include_str!("scale.wgsl");
