//! Handles over Unix sockets.

use std::{
    io::{IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use rustix::{
    cmsg_space,
    event::{PollFd, PollFlags, poll},
    io::{Errno, retry_on_intr},
    net::{
        self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags,
        SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketType, sockopt,
    },
};

use super::timespec;
use crate::{
    Handle, Invalid, OsObject, Result,
    error::During,
    handle::{Contents, HEADER_LEN, Header},
};

/// How long a peer may take over something that it has begun.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
/// Room for one descriptor too many, and for credentials if the user's socket asks for them.
const CONTROL_BYTES: usize = cmsg_space!(ScmRights(Handle::MAX_OBJECTS + 1), ScmCredentials(1));

impl Handle {
    /// Writes the handle to a connected Unix socket of any type.
    ///
    /// # Errors
    /// The socket's error. `WouldBlock` means that nothing was written.
    pub fn send(&self, socket: BorrowedFd<'_>) -> Result<()> {
        send(&self.contents, socket)
    }

    /// Reads exactly one handle from a Unix socket, under the socket's own blocking mode and timeout.
    ///
    /// # Errors
    /// [`Invalid`] if anything else arrives, or the socket's error. `WouldBlock` means that nothing
    /// was read.
    pub fn receive(socket: BorrowedFd<'_>) -> Result<Self> {
        let is_stream =
            sockopt::socket_type(socket).during("receive a handle")? == SocketType::STREAM;
        let mut bytes = vec![
            0;
            if is_stream {
                HEADER_LEN
            } else {
                HEADER_LEN + Self::MAX_PAYLOAD + 1
            }
        ];
        let mut objects = Vec::new();
        let mut filled = receive_some(socket, &mut bytes, &mut objects)?;
        let deadline = Instant::now() + PATIENCE;
        while is_stream && filled > 0 {
            match Header::parse(&bytes[..filled]) {
                Ok(header) => bytes.resize(header.encoded_len(), 0),
                Err(Invalid::CutShort) => {}
                Err(invalid) => return Err(invalid.into()),
            }
            if filled == bytes.len() || !is_ready(socket, PollFlags::IN, deadline)? {
                break;
            }
            match receive_some(socket, &mut bytes[filled..], &mut objects)? {
                0 => break,
                more => filled += more,
            }
        }
        Self::from_parts(&bytes[..filled], objects)
    }
}

pub(super) fn send(contents: &Contents, socket: BorrowedFd<'_>) -> Result<()> {
    const ACTION: &str = "send a handle";
    // Any other socket would take the bytes and drop the descriptors.
    if sockopt::socket_domain(socket).during(ACTION)? != net::AddressFamily::UNIX {
        return Err(Errno::AFNOSUPPORT).during(ACTION);
    }
    let fds: Vec<_> = contents.objects.iter().map(AsFd::as_fd).collect();
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&fds));
    let bytes = [IoSlice::new(&contents.encoded)];
    let mut sent =
        retry_on_intr(|| net::sendmsg(socket, &bytes, &mut control, SendFlags::NOSIGNAL))
            .during(ACTION)?;
    let deadline = Instant::now() + PATIENCE;
    while sent < contents.encoded.len() {
        if !is_ready(socket, PollFlags::OUT, deadline)? {
            return Err(Errno::TIMEDOUT).during(ACTION);
        }
        let rest = &contents.encoded[sent..];
        sent += retry_on_intr(|| net::send(socket, rest, SendFlags::NOSIGNAL)).during(ACTION)?;
    }
    Ok(())
}

fn receive_some(
    socket: BorrowedFd<'_>,
    bytes: &mut [u8],
    objects: &mut Vec<OsObject>,
) -> Result<usize> {
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let mut bytes = [IoSliceMut::new(bytes)];
    let received =
        retry_on_intr(|| net::recvmsg(socket, &mut bytes, &mut control, RecvFlags::CMSG_CLOEXEC));
    let received = received.during("receive a handle")?;
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(fds) = message {
            objects.extend(fds);
        }
    }
    if objects.len() > Handle::MAX_OBJECTS {
        return Err(Invalid::TooLong.into());
    }
    if received.flags.contains(ReturnFlags::CTRUNC) {
        // There was room in the buffer, so there was none in the process.
        return Err(Errno::MFILE).during("receive a handle");
    }
    Ok(received.bytes)
}

/// Waits until the socket is ready or closed. Returns `false` at the deadline.
pub(super) fn is_ready(
    socket: BorrowedFd<'_>,
    flags: PollFlags,
    deadline: Instant,
) -> Result<bool> {
    let left = || timespec(deadline.saturating_duration_since(Instant::now()));
    let ready = retry_on_intr(|| poll(&mut [PollFd::new(&socket, flags)], Some(&left())));
    Ok(ready.during("wait for a socket")? > 0)
}
