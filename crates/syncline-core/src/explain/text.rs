//! A copy of a label that needs no allocation unless it is long.

use std::fmt;

use smallvec::SmallVec;

#[derive(Clone, Default)]
pub(crate) struct Text(SmallVec<[u8; 32]>);

impl Text {
    pub(crate) fn new(text: &str) -> Self {
        Self(SmallVec::from_slice(text.as_bytes()))
    }

    /// Replaces the text, in the room that it has if that is enough.
    #[inline]
    pub(crate) fn set(&mut self, text: &str) {
        if *self.0 != *text.as_bytes() {
            self.0.clear();
            self.0.extend_from_slice(text.as_bytes());
        }
    }

    pub(crate) fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}
