use std::{
    io,
    os::windows::io::AsRawHandle,
    ptr::{self, NonNull},
};

use windows_sys::Win32::{
    Foundation::INVALID_HANDLE_VALUE,
    System::Memory::{
        CreateFileMappingW, FILE_MAP_ALL_ACCESS, FILE_MAP_WRITE, MEM_COMMIT, MEM_MAPPED,
        MEMORY_BASIC_INFORMATION, MEMORY_MAPPED_VIEW_ADDRESS, MapViewOfFile, PAGE_READWRITE,
        UnmapViewOfFile, VirtualQuery,
    },
    System::{ProcessStatus::K32GetMappedFileNameW, Threading::GetCurrentProcess},
};

use super::{is_exhaustion, names, owned, succeeded};
use crate::{Invalid, OsObject, Result, error::During};

pub(crate) fn create_memory(size: usize) -> io::Result<OsObject> {
    create_section(size, None)
}

/// Creates zeroed memory backed by the paging file. `name` ends in a zero.
pub(super) fn create_section(size: usize, name: Option<&[u16]>) -> io::Result<OsObject> {
    let (high, low) = ((size as u64 >> 32) as u32, size as u32);
    let name = name.map_or(ptr::null(), <[u16]>::as_ptr);
    names::for_this_user(FILE_MAP_ALL_ACCESS, |attributes| {
        // SAFETY: the attributes and the name are valid, and the call returns a new handle.
        unsafe {
            owned(CreateFileMappingW(
                INVALID_HANDLE_VALUE,
                attributes,
                PAGE_READWRITE,
                high,
                low,
                name,
            ))
        }
    })
}

/// A mapped section, unmapped on drop. A section cannot shrink.
#[derive(Debug)]
pub(crate) struct Mapping(NonNull<u8>);

// SAFETY: a mapping belongs to the process, and this type never touches what is in it.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub(crate) fn new(object: &OsObject, size: usize) -> Result<Self> {
        // SAFETY: the handle is open, and the system picks an unused range.
        let view = unsafe { MapViewOfFile(object.as_raw_handle(), FILE_MAP_WRITE, 0, 0, 0) };
        let Some(start) = NonNull::new(view.Value) else {
            let error = io::Error::last_os_error();
            if is_exhaustion(&error) {
                return Err(error).during("map shared memory");
            }
            return Err(Invalid::NotSharedMemory.into());
        };
        let mapping = Self(start.cast());

        // Pages that are only reserved would fault.
        let mut region = MEMORY_BASIC_INFORMATION::default();
        // SAFETY: `region` has the given size. On failure it stays zero and is refused.
        unsafe { VirtualQuery(start.as_ptr(), &mut region, size_of_val(&region)) };
        if (region.State, region.Type, region.Protect) != (MEM_COMMIT, MEM_MAPPED, PAGE_READWRITE)
            || mapping.is_of_a_file()
        {
            return Err(Invalid::NotSharedMemory.into());
        }
        if region.RegionSize < size {
            return Err(Invalid::MemoryTooSmall.into());
        }
        Ok(mapping)
    }

    /// An access would fault once the file's disk or server had gone.
    fn is_of_a_file(&self) -> bool {
        let (start, mut name) = (self.0.as_ptr().cast(), [0; 260]);
        // SAFETY: `name` has the given length. The call fails for the paging file.
        unsafe { K32GetMappedFileNameW(GetCurrentProcess(), start, name.as_mut_ptr(), 260) != 0 }
    }

    pub(crate) fn for_page(object: &OsObject, size: usize) -> Result<Self> {
        Self::new(object, size)
    }

    #[inline]
    pub(crate) fn start(&self) -> NonNull<u8> {
        self.0
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let view = MEMORY_MAPPED_VIEW_ADDRESS {
            Value: self.0.as_ptr().cast(),
        };
        // SAFETY: the view is ours, and every reference into it borrows from `self`.
        if let Err(error) = succeeded(unsafe { UnmapViewOfFile(view) }) {
            log::error!("cannot unmap shared memory: {error}");
        }
    }
}
