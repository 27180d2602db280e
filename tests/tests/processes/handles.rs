//! Handles and tokens, good and bad.

use std::sync::atomic::Ordering;

use syncline::ErrorKind::{self, InvalidHandle};
use syncline::{OsHandle, SharedEvent, SharedEventHandle, Storage};
use syncline_ipc::SharedMemory;
use syncline_tests::rig::Failure;
use syncline_tests::*;

use crate::events::import;
use crate::faults::{PAGE_SIZE, words};
use crate::os;
use crate::peer::Peer;

const HANDLE_V1: &[u8] =
    include_bytes!("../../../crates/syncline-ipc/tests/fixtures/v1/handle.bin");
const PAGE_V1: &[u8] = include_bytes!("../../../crates/syncline-ipc/tests/fixtures/v1/page.bin");
const TOKEN_V1: &str = include_str!("../../../crates/syncline-ipc/tests/fixtures/v1/token.txt");

fn page_with(bytes: &[u8]) -> Result<Vec<OsHandle>> {
    let memory = SharedMemory::create(PAGE_SIZE)?;
    for (word, bytes) in words(&memory).iter().zip(bytes.as_chunks().0) {
        word.store(u32::from_le_bytes(*bytes), Ordering::Relaxed);
    }
    Ok(vec![memory.share()?])
}

#[test]
fn a_version_1_handle_page_and_token_open() {
    run(|| {
        let handle = SharedEventHandle::from_parts(HANDLE_V1, page_with(PAGE_V1)?)?;
        let event = SharedEvent::import(&handle)?;
        assert_eq!(
            (handle.label(), event.label(), event.value()),
            ("frame №1", "frame №1", 41)
        );
        expect_error(event.wait(43, PATIENCE), ErrorKind::PeerLost, &[])?;
        assert_eq!(event.export()?.to_parts()?.0, HANDLE_V1);
        expect_error(
            SharedEventHandle::from_token(TOKEN_V1),
            InvalidHandle,
            &["stale"],
        )?;

        let mut page = PAGE_V1.to_vec();
        // Another event, whose last signaller did not die.
        (page[16], page[44]) = (0x22, 0);
        let bytes = [&HANDLE_V1[..16], &page[16..32]].concat();
        let event =
            SharedEvent::import(&SharedEventHandle::from_parts(&bytes, page_with(&page)?)?)?;
        let lost = expect_error(event.wait(42, PATIENCE), ErrorKind::SignalFailed, &[])?;
        assert_eq!(Failure::from(lost).causes, [ErrorKind::Unsupported]);
        Ok(())
    });
}

#[test]
fn a_bad_token_is_an_invalid_handle_that_names_the_cause() {
    run(|| {
        let event = SharedEvent::new("frame");
        let token = event.export()?.to_token()?;
        assert_eq!(import(&format!("  {token}\r\n"))?, event);
        let buffer = open_device()?
            .create_shared_buffer("pixels", 4, Storage::HostVisible)?
            .export()?;
        let stale = SharedEvent::new("gone").export()?.to_token()?;
        for (bad, cause) in [
            (token[..token.len() - 1].to_owned(), "cut short"),
            (String::new(), "cut short"),
            (format!("{token}00"), "too long"),
            (token.replacen("-1-", "-7-", 1), "newer format version 7"),
            ("hunter2".into(), "not Syncline's"),
            (buffer.to_token()?, "wrong kind"),
            (stale, "stale"),
        ] {
            expect_error(SharedEventHandle::from_token(&bad), InvalidHandle, &[cause])?;
        }
        Ok(())
    });
}

#[test]
fn bad_parts_are_an_invalid_handle_that_names_the_cause() {
    run(|| {
        let handle = SharedEvent::new("frame").export()?;
        let (bytes, own) = (handle.to_parts()?.0, || {
            handle.to_parts().map(|parts| parts.1)
        });
        let file = std::fs::File::open(std::env::current_exe()?)?;
        let no_id = [&bytes[..12], &[0; 4]].concat();
        for (bytes, handles, cause) in [
            (&bytes[..20], own()?, "cut short"),
            (&[&bytes[..], &[0]].concat(), own()?, "too long"),
            (&bytes[1..], own()?, "not Syncline's"),
            (&no_id, own()?, "not an event's"),
            (&bytes, Vec::new(), "came with 0"),
            (&bytes, vec![file.into()], "shared memory"),
            (&bytes, page_with(&[])?, "not Syncline's"),
            (&bytes, page_with(PAGE_V1)?, "different events"),
        ] {
            expect_error(
                SharedEventHandle::from_parts(bytes, handles),
                InvalidHandle,
                &[cause],
            )?;
        }
        Ok(())
    });
}

#[test]
fn a_token_is_valid_while_its_process_has_the_event_or_the_handle() {
    run(|| {
        let mut peer = Peer::start()?;
        let is_valid = |token: &str| SharedEventHandle::from_token(token).is_ok();
        let theirs = peer.ask("create theirs")?;
        for event in [SharedEvent::new("own"), import(&theirs)?] {
            let (bytes, handles) = event.export()?.to_parts()?;
            let token = SharedEventHandle::from_parts(&bytes, handles)?.to_token()?;
            assert!(is_valid(&token), "with the event alone");
            let handle = event.export()?;
            event.signal(4);
            drop(event);
            assert_eq!(import(&token)?.value(), 4, "with the handle alone");
            drop(handle);
            assert!(!is_valid(&token));
        }
        peer.kill()?;
        expect_error(
            SharedEventHandle::from_token(&theirs),
            InvalidHandle,
            &["stale"],
        )
        .map(drop)
    });
}

#[cfg(target_os = "linux")]
#[test]
fn a_sockets_failure_has_a_kind() {
    run(|| {
        let handle = SharedEvent::new("frame").export()?;
        let (near, far) = std::os::unix::net::UnixStream::pair()?;
        near.set_read_timeout(Some(BRIEFLY))?;
        expect_error(SharedEventHandle::receive(&near), ErrorKind::TimedOut, &[])?;
        far.shutdown(std::net::Shutdown::Both)?;
        expect_error(handle.send(&near), ErrorKind::PeerLost, &[])?;
        expect_error(
            SharedEventHandle::receive(&near),
            InvalidHandle,
            &["cut short"],
        )?;
        expect_error(
            handle.send(std::io::pipe()?.1),
            ErrorKind::InvalidArgument,
            &["socket"],
        )
        .map(drop)
    });
}

/// In the peer, where nothing else opens or closes anything.
pub(crate) fn churn(foreign: &str) -> Result {
    let round = |index: u64| -> Result {
        let event = SharedEvent::new("own");
        let handle = event.export()?;
        let (bytes, handles) = handle.to_parts()?;
        assert!(SharedEventHandle::from_parts(&bytes[..20], handles).is_err());
        SharedEvent::import(&SharedEventHandle::from_parts(
            &bytes,
            handle.to_parts()?.1,
        )?)?
        .signal(1);
        assert_eq!(event.value(), 1);
        if index.is_multiple_of(10) {
            assert_eq!(import(&handle.to_token()?)?, event);
            import(foreign)?.signal(index);
            assert!(import(TOKEN_V1).is_err());
            assert!(SharedEventHandle::from_parts(&bytes, page_with(&[])?).is_err());
        }
        Ok(())
    };
    // Windows loads its random number generator on first use.
    round(0)?;
    let before = os::open_objects()?;
    (1..=10_000).try_for_each(round)?;
    assert_eq!(os::open_objects()?, before);
    Ok(())
}

#[test]
fn ten_thousand_exports_and_imports_leak_no_fd_or_handle() {
    run(|| {
        let (mut peer, event) = (Peer::start()?, SharedEvent::new("foreign"));
        peer.ask(&format!("churn {}", event.export()?.to_token()?))?;
        assert_eq!(event.value(), 10_000);
        Ok(())
    });
}
