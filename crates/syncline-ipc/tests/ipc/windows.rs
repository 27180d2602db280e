use std::os::windows::io::{AsHandle, AsRawHandle, FromRawHandle, OwnedHandle};

use syncline_ipc::{Handle, Invalid, SharedMemory};
use windows_sys::Win32::Foundation::{GetHandleInformation, HANDLE, HANDLE_FLAG_INHERIT};
use windows_sys::Win32::System::Memory::{CreateFileMappingW, PAGE_READWRITE};

use crate::{invalid, peer::Peer, run, shared_page, until};

fn flags(handle: HANDLE) -> Option<u32> {
    let mut flags = 0;
    // SAFETY: the flags are writable. A bad handle only makes the call fail.
    (unsafe { GetHandleInformation(handle, &mut flags) } != 0).then_some(flags)
}

pub(crate) fn is_inheritable(object: &impl AsRawHandle) -> bool {
    flags(object.as_raw_handle()).unwrap() & HANDLE_FLAG_INHERIT != 0
}

/// Tries each value, because Wine's `GetProcessHandleCount` always says 0.
pub(crate) fn open_objects() -> usize {
    (1..4096)
        .filter_map(|index| flags(std::ptr::without_provenance_mut(4 * index)))
        .count()
}

/// A peer's commands for this system. Returns a handle to open.
pub(crate) fn obey(command: &[&str]) -> Option<Handle> {
    let ["take", bytes @ ..] = command else {
        panic!("unknown command {command:?}")
    };
    let bytes: Vec<u8> = bytes.iter().map(|byte| byte.parse().unwrap()).collect();
    // SAFETY: the parent made the bytes for this process, and sends them once.
    Some(unsafe { Handle::from_duplicated(&bytes) }.unwrap())
}

#[test]
fn a_handle_can_be_duplicated_into_a_process() {
    run(|| {
        let (page, handle) = shared_page();
        let mut peer = Peer::start();
        let bytes = handle.duplicate_into(peer.child.as_handle()).unwrap();
        drop(handle);
        peer.ask(
            &bytes
                .iter()
                .fold("take".to_owned(), |line, byte| format!("{line} {byte}")),
        );
        peer.tell("raise 3");
        assert_eq!(until(&page, |state| state.value > 0).value, 3);
    });
}

#[test]
fn duplicated_bytes_that_name_no_handle_are_refused() {
    run(|| {
        let (encoded, _) = shared_page().1.to_parts().unwrap();
        // SAFETY: none of the values below is an open handle.
        let take =
            |value: &[u8]| invalid(unsafe { Handle::from_duplicated(&[&encoded, value].concat()) });
        assert_eq!(take(&[4, 0]), Invalid::CutShort);
        for value in [0, 3, 1 << 24, u64::MAX] {
            assert!(matches!(take(&value.to_le_bytes()), Invalid::Damaged(_)));
        }
    });
}

#[test]
fn memory_that_is_a_file_is_refused() {
    run(|| {
        let path = std::env::temp_dir().join(format!("syncline-test-{}", std::process::id()));
        let file = std::fs::File::create_new(&path).unwrap();
        let (handle, no_attributes, no_name) =
            (file.as_raw_handle(), std::ptr::null(), std::ptr::null());
        // SAFETY: the file is open for reading and writing, and the section's handle is new.
        let section = unsafe {
            let section =
                CreateFileMappingW(handle, no_attributes, PAGE_READWRITE, 0, 4096, no_name);
            assert!(!section.is_null());
            OwnedHandle::from_raw_handle(section)
        };
        let opened = SharedMemory::open(&section, 4096).map(drop);
        drop((section, file));
        std::fs::remove_file(path).unwrap();
        assert_eq!(invalid(opened), Invalid::NotSharedMemory);
    });
}
