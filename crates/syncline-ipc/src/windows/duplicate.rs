//! Handles duplicated from one process into another.

use std::{
    io,
    os::windows::io::{AsRawHandle, BorrowedHandle, FromRawHandle},
    ptr,
};

use windows_sys::Win32::{
    Foundation::{
        DUPLICATE_CLOSE_SOURCE, DUPLICATE_SAME_ACCESS, DuplicateHandle, GetHandleInformation,
        HANDLE,
    },
    System::Threading::GetCurrentProcess,
};

use super::succeeded;
use crate::{
    Handle, Invalid, OsObject, Result,
    error::{During, check_length},
    handle::Header,
};

/// A handle's value in some process, as it is written after an encoded handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Value(u64);

impl Value {
    pub(super) fn of(handle: HANDLE) -> Self {
        Self(handle.addr() as u64)
    }

    fn raw(self) -> HANDLE {
        ptr::without_provenance_mut(self.0 as usize)
    }

    /// Copies the handle from the process that has it into this one.
    pub(super) fn pull(self, from: &OsObject) -> io::Result<OsObject> {
        let copy = duplicate(from.as_raw_handle(), self, this_process())?;
        // SAFETY: the handle was just made, in this process.
        Ok(unsafe { OsObject::from_raw_handle(copy.raw()) })
    }
}

fn this_process() -> HANDLE {
    // SAFETY: the call has no conditions.
    unsafe { GetCurrentProcess() }
}

fn duplicate(from: HANDLE, value: Value, to: HANDLE) -> io::Result<Value> {
    let mut copy = ptr::null_mut();
    // SAFETY: `copy` is writable and nothing is closed. A bad handle only makes the call fail.
    succeeded(unsafe {
        DuplicateHandle(
            from,
            value.raw(),
            to,
            &mut copy,
            0,
            0,
            DUPLICATE_SAME_ACCESS,
        )
    })?;
    Ok(Value::of(copy))
}

pub(super) fn join(encoded: &[u8], values: impl IntoIterator<Item = Value>) -> Vec<u8> {
    let values = values.into_iter().flat_map(|value| value.0.to_le_bytes());
    encoded.iter().copied().chain(values).collect()
}

/// The inverse of `join`.
pub(super) fn split(bytes: &[u8]) -> Result<(&[u8], Vec<Value>)> {
    let header = Header::parse(bytes)?;
    check_length(bytes.len(), header.encoded_len() + 8 * header.objects)?;
    let (encoded, values) = bytes.split_at(header.encoded_len());
    let values: Vec<_> = values
        .as_chunks()
        .0
        .iter()
        .map(|&value| Value(u64::from_le_bytes(value)))
        .collect();
    // Real handles are small positive multiples of 4. Negative ones stand for the caller itself.
    let is_real = |value: &Value| (1..1 << 31).contains(&value.0) && value.0.is_multiple_of(4);
    if !values
        .iter()
        .enumerate()
        .all(|(index, value)| is_real(value) && !values[..index].contains(value))
    {
        return Err(Invalid::Damaged("it lists an impossible OS handle").into());
    }
    Ok((encoded, values))
}

impl Handle {
    /// Duplicates the objects into `process`, and returns bytes with which it can take them over.
    ///
    /// # Errors
    /// If `process` has ended or lacks `PROCESS_DUP_HANDLE`. Nothing is then left in it.
    pub fn duplicate_into(&self, process: BorrowedHandle<'_>) -> Result<Vec<u8>> {
        let process = process.as_raw_handle();
        let mut values = Vec::new();
        for object in self.objects() {
            match duplicate(this_process(), Value::of(object.as_raw_handle()), process) {
                Ok(value) => values.push(value),
                Err(error) => {
                    for value in values {
                        let (no_process, no_copy) = (ptr::null_mut(), ptr::null_mut());
                        // SAFETY: this closes a handle made above, of which nobody has been told.
                        unsafe {
                            DuplicateHandle(
                                process,
                                value.raw(),
                                no_process,
                                no_copy,
                                0,
                                0,
                                DUPLICATE_CLOSE_SOURCE,
                            )
                        };
                    }
                    return Err(error).during("duplicate a handle into another process");
                }
            }
        }
        Ok(join(&self.contents.encoded, values))
    }

    /// Takes over what [`duplicate_into`](Self::duplicate_into) put in this process.
    ///
    /// # Safety
    /// Any open handle that the bytes name must be owned by nothing else. That holds for bytes that
    /// `duplicate_into` made for this process, the first time they are used.
    ///
    /// # Errors
    /// [`Invalid`] if the bytes are malformed or name a handle that is not open.
    pub unsafe fn from_duplicated(bytes: &[u8]) -> Result<Self> {
        let (encoded, values) = split(bytes)?;
        // SAFETY: the flags are writable. A bad handle only makes the call fail.
        let is_open = |value: &Value| unsafe { GetHandleInformation(value.raw(), &mut 0) != 0 };
        if !values.iter().all(is_open) {
            return Err(Invalid::Damaged("it lists an OS handle that this process lacks").into());
        }
        // SAFETY: the handles are open and distinct, and the caller says that they have no owner.
        let objects = values
            .iter()
            .map(|value| unsafe { OsObject::from_raw_handle(value.raw()) });
        Self::from_parts(encoded, objects.collect())
    }
}
