//! Tokens: a thread hands out this process's handles at an abstract Unix socket.
//!
//! An abstract socket leaves nothing in the file system, and unlike `/proc/<pid>/fd` it can pass a
//! driver's descriptors. Each side checks the other's user id. The socket and the thread exist only
//! while some token is valid.

use std::{
    collections::BTreeMap,
    os::fd::{AsFd, OwnedFd},
    sync::{Arc, Mutex, Weak},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use rustix::{
    event::{PollFd, PollFlags, poll},
    io::{Errno, retry_on_intr},
    net::{
        self, AddressFamily, RecvFlags, SendFlags, Shutdown, SocketAddrUnix, SocketFlags,
        SocketType, sockopt,
    },
    process::geteuid,
};

use super::socket::{self, PATIENCE};
use crate::{
    Error, Handle, Id, Invalid, Result,
    error::{During, no_thread},
    handle::Contents,
    lock,
    token::Token,
};

const FLAGS: SocketFlags = SocketFlags::CLOEXEC.union(SocketFlags::NONBLOCK);
/// How many clients may be connected without having asked. Then the oldest is dropped.
const MAX_SILENT_CLIENTS: usize = 256;

static SERVER: Mutex<Weak<Server>> = Mutex::new(Weak::new());
static OFFERED: Mutex<BTreeMap<Id, (Id, Arc<Contents>)>> = Mutex::new(BTreeMap::new());

/// Keeps a token valid.
#[derive(Debug)]
pub(crate) struct Offer {
    server: Arc<Server>,
    key: Id,
}

impl Offer {
    pub(crate) fn new(contents: &Arc<Contents>) -> Result<Self> {
        let (server, key) = (Server::shared()?, Id::random()?);
        lock(&OFFERED).insert(key, (server.place, Arc::clone(contents)));
        Ok(Self { server, key })
    }

    pub(crate) fn token(&self) -> Token {
        Token {
            place: self.server.place,
            key: self.key,
        }
    }
}

impl Drop for Offer {
    fn drop(&mut self) {
        lock(&OFFERED).remove(&self.key);
    }
}

fn offered(token: Token) -> Option<Arc<Contents>> {
    let offered = lock(&OFFERED);
    let (_, contents) = offered
        .get(&token.key)
        .filter(|(place, _)| *place == token.place)?;
    Some(Arc::clone(contents))
}

fn new_socket(place: Id) -> rustix::io::Result<(OwnedFd, SocketAddrUnix)> {
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, FLAGS, None)?;
    Ok((
        socket,
        SocketAddrUnix::new_abstract_name(format!("syncline-{place}").as_bytes())?,
    ))
}

fn is_same_user(socket: &OwnedFd) -> bool {
    sockopt::socket_peercred(socket).is_ok_and(|peer| peer.uid == geteuid())
}

pub(crate) fn fetch(token: Token) -> Result<Handle> {
    const ACTION: &str = "ask for a token's handle";
    if let Some(contents) = offered(token) {
        let (bytes, objects) = contents.to_parts()?;
        return Handle::from_parts(&bytes, objects);
    }
    if lock(&SERVER)
        .upgrade()
        .is_some_and(|server| server.place == token.place)
    {
        return Err(Invalid::Stale.into());
    }
    let (socket, address) = new_socket(token.place).during(ACTION)?;
    match net::connect(&socket, &address) {
        Err(Errno::CONNREFUSED | Errno::NOENT) => return Err(Invalid::Stale.into()),
        Err(Errno::AGAIN) => return Err(Invalid::NoAnswer.into()),
        result => result.during(ACTION)?,
    }
    if !is_same_user(&socket) {
        return Err(Invalid::OtherUser.into());
    }
    match net::send(&socket, &token.key.to_bytes(), SendFlags::NOSIGNAL) {
        Err(Errno::PIPE | Errno::CONNRESET) => return Err(Invalid::Stale.into()),
        result => result.during(ACTION)?,
    };
    if !socket::is_ready(socket.as_fd(), PollFlags::IN, Instant::now() + PATIENCE)? {
        return Err(Invalid::NoAnswer.into());
    }
    // The server hangs up on a key that it does not know.
    Handle::receive(socket.as_fd()).map_err(|error| match error {
        Error::Invalid(Invalid::CutShort) => Invalid::Stale.into(),
        Error::Os { source, .. } if source.kind() == std::io::ErrorKind::ConnectionReset => {
            Invalid::Stale.into()
        }
        other => other,
    })
}

#[derive(Debug)]
struct Server {
    place: Id,
    listener: Arc<OwnedFd>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    fn shared() -> Result<Arc<Self>> {
        const ACTION: &str = "listen for holders of a token";
        let mut shared = lock(&SERVER);
        if let Some(server) = shared.upgrade() {
            return Ok(server);
        }
        let place = Id::random()?;
        let (listener, address) = new_socket(place).during(ACTION)?;
        net::bind(&listener, &address).during(ACTION)?;
        net::listen(&listener, libc::SOMAXCONN).during(ACTION)?;
        let listener = Arc::new(listener);
        let thread = thread::Builder::new()
            .name("syncline-tokens".into())
            .spawn({
                let listener = Arc::clone(&listener);
                move || serve(&listener, place)
            });
        let server = Arc::new(Self {
            place,
            listener,
            thread: Some(thread.map_err(no_thread).during(ACTION)?),
        });
        *shared = Arc::downgrade(&server);
        Ok(server)
    }
}

impl Drop for Server {
    /// The thread blocks only in `poll`, so this is quick. Afterwards every descriptor is closed.
    fn drop(&mut self) {
        if net::shutdown(&self.listener, Shutdown::Both).is_ok()
            && self
                .thread
                .take()
                .is_some_and(|thread| thread.join().is_err())
        {
            log::error!("the thread that serves tokens panicked");
        }
    }
}

fn serve(listener: &OwnedFd, place: Id) {
    let mut clients: Vec<OwnedFd> = Vec::new();
    loop {
        let sockets = [listener].into_iter().chain(&clients);
        let mut fds: Vec<_> = sockets
            .map(|socket| PollFd::new(socket, PollFlags::IN))
            .collect();
        let polled = retry_on_intr(|| poll(&mut fds, None));
        if fds[0].revents().contains(PollFlags::HUP) {
            return;
        }
        match polled.and_then(|_| net::accept_with(listener, FLAGS)) {
            Ok(client) if is_same_user(&client) => clients.push(client),
            Ok(_) | Err(Errno::AGAIN) => {}
            // Out of descriptors or memory. The client stays queued, so `poll` would not block.
            Err(_) => thread::sleep(Duration::from_millis(20)),
        }
        clients.retain(|client| !answer(client, place));
        clients.drain(..clients.len().saturating_sub(MAX_SILENT_CLIENTS));
    }
}

/// Returns `false` if the client has not asked yet.
fn answer(client: &OwnedFd, place: Id) -> bool {
    let mut key = [0; 16];
    match net::recv(client, &mut key, RecvFlags::empty()) {
        Err(Errno::AGAIN) => return false,
        Ok((16, _)) => {
            if let Some(contents) = offered(Token {
                place,
                key: Id::from_bytes(key),
            }) && let Err(error) = socket::send(&contents, client.as_fd())
            {
                log::debug!("a token's holder did not get its handle: {error}");
            }
        }
        _ => {}
    }
    true
}
