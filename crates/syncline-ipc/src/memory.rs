use std::ptr::NonNull;

use crate::{OsObject, Result, error::During, sys};

/// Zeroed memory that several processes map, and that none of them can shrink.
#[derive(Debug)]
pub struct SharedMemory {
    mapping: sys::Mapping,
    object: OsObject,
    size: usize,
}

impl SharedMemory {
    /// Creates `size` bytes.
    ///
    /// # Errors
    /// If `size` is 0 or the system has no room.
    pub fn create(size: usize) -> Result<Self> {
        let object = sys::create_memory(size).during("create shared memory")?;
        Ok(Self {
            mapping: sys::Mapping::new(&object, size)?,
            object,
            size,
        })
    }

    /// Maps the first `size` bytes of memory that [`create`](Self::create) made in any process.
    ///
    /// # Errors
    /// [`Invalid`](crate::Invalid) if the object is anything else, or is smaller.
    pub fn open(object: &OsObject, size: usize) -> Result<Self> {
        let mapping = sys::Mapping::new(object, size)?;
        Ok(Self {
            mapping,
            object: object.try_clone().during("duplicate a handle")?,
            size,
        })
    }

    /// The first byte, aligned to the system's page size. Other processes may write at any time.
    pub fn as_ptr(&self) -> NonNull<u8> {
        self.mapping.start()
    }

    /// The number of bytes mapped.
    pub fn size(&self) -> usize {
        self.size
    }

    /// A new reference to the memory, to put in a [`Handle`](crate::Handle).
    ///
    /// # Errors
    /// If the process has no room for one more file descriptor or handle.
    pub fn share(&self) -> Result<OsObject> {
        self.object.try_clone().during("duplicate a handle")
    }
}
