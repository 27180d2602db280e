use std::fmt;

use crate::{Result, error::During, sys};

/// 128 random bits that name something in every process. Displays as 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Id(pub(crate) u128);

impl Id {
    /// Draws an id from the system's secure generator.
    ///
    /// # Errors
    /// If the system has none.
    pub fn random() -> Result<Self> {
        let mut bytes = [0; 16];
        sys::fill_random(&mut bytes).during("get random bytes")?;
        Ok(Self::from_bytes(bytes))
    }

    /// The inverse of [`to_bytes`](Self::to_bytes).
    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(u128::from_le_bytes(bytes))
    }

    /// The id as it travels in a handle.
    pub fn to_bytes(self) -> [u8; 16] {
        self.0.to_le_bytes()
    }

    /// The id for where only one atomic word fits. Never 0, which marks a free place.
    pub(crate) fn short(self) -> u64 {
        self.0 as u64 | 1
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}
