use std::{
    io::{Read, Write},
    mem::offset_of,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd},
        unix::net::{UnixDatagram, UnixStream},
    },
    process::Command,
    sync::atomic::Ordering::Relaxed,
};

use rustix::{
    fs::{MemfdFlags, SealFlags, fcntl_add_seals, ftruncate, memfd_create},
    io::{FdFlags, fcntl_getfd, fcntl_setfd},
    process::{Pid, Signal, kill_process},
};
use syncline_ipc::{Error, Handle, Invalid, Kind, Page, SharedMemory};

use crate::{
    invalid,
    peer::Peer,
    run,
    serve::{PAGE_SIZE, words},
    shared_page, until,
};

pub(crate) fn is_inheritable(object: &impl AsFd) -> bool {
    !fcntl_getfd(object).unwrap().contains(FdFlags::CLOEXEC)
}

pub(crate) fn open_objects() -> usize {
    std::fs::read_dir("/proc/self/fd").unwrap().count()
}

/// A peer's commands for this system. Returns a handle to open.
pub(crate) fn obey(command: &[&str]) -> Option<Handle> {
    match *command {
        ["receive", fd] => {
            // SAFETY: the parent left this descriptor open for us, and nothing closes it.
            let socket = unsafe { BorrowedFd::borrow_raw(fd.parse().unwrap()) };
            return Some(Handle::receive(socket).unwrap());
        }
        ["without-waitv"] => fail_system_call(libc::SYS_futex_waitv),
        // SAFETY: the call has no conditions.
        ["become-nobody"] => assert_eq!(unsafe { libc::setuid(65534) }, 0),
        _ => panic!("unknown command {command:?}"),
    }
    None
}

/// Makes this thread, and those it starts, see a kernel without the call.
fn fail_system_call(number: libc::c_long) {
    let op = |code: u32, jf, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut filter = [
        op(
            libc::BPF_LD | libc::BPF_W | libc::BPF_ABS,
            0,
            offset_of!(libc::seccomp_data, nr) as u32,
        ),
        op(libc::BPF_JMP | libc::BPF_JEQ, 1, number as u32),
        op(
            libc::BPF_RET,
            0,
            libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32,
        ),
        op(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog {
        len: 4,
        filter: filter.as_mut_ptr(),
    };
    rustix::thread::set_no_new_privs(true).unwrap();
    // SAFETY: the program is valid for the length of the call.
    let status = unsafe {
        libc::prctl(
            libc::PR_SET_SECCOMP,
            libc::SECCOMP_MODE_FILTER,
            &raw const program,
        )
    };
    assert_eq!(status, 0);
}

fn send_signal(peer: &Peer, signal: Signal) {
    kill_process(Pid::from_child(&peer.child), signal).unwrap();
}

/// Says that a test cannot run here, and has it counted.
fn skip(why: &str) {
    let line = format!(
        "{}\t{why}\n",
        std::thread::current().name().unwrap_or("a test")
    );
    eprint!("skipped: {line}");
    if let Some(path) = std::env::var_os("SYNCLINE_TEST_SKIPS") {
        let mut file = std::fs::File::options()
            .create(true)
            .append(true)
            .open(path)
            .unwrap();
        file.write_all(line.as_bytes()).unwrap();
    }
}

#[test]
fn a_handle_crosses_any_unix_socket_and_takes_only_its_own_bytes() {
    run(|| {
        let object = || Page::create("", 0).unwrap().1;
        let payload = vec![5; Handle::MAX_PAYLOAD];
        let handle = Handle::new(Kind::Buffer, &payload, vec![object(), object()]).unwrap();
        let check = |received: Handle| {
            assert_eq!(
                (received.payload(), received.objects().len()),
                (&payload[..], 2)
            );
            assert!(!received.objects().iter().any(is_inheritable));
        };
        let (mut near, mut far) = UnixStream::pair().unwrap();
        handle.send(near.as_fd()).unwrap();
        handle.send(near.as_fd()).unwrap();
        near.write_all(b"!").unwrap();
        check(Handle::receive(far.as_fd()).unwrap());
        check(Handle::receive(far.as_fd()).unwrap());
        assert_eq!(far.read(&mut [0; 8]).unwrap(), 1);

        let (near, far) = UnixDatagram::pair().unwrap();
        handle.send(near.as_fd()).unwrap();
        check(Handle::receive(far.as_fd()).unwrap());
        far.set_nonblocking(true).unwrap();
        let empty = Handle::receive(far.as_fd());
        assert!(
            matches!(empty, Err(Error::Os { source, .. }) if source.kind() == std::io::ErrorKind::WouldBlock)
        );
    });
}

#[test]
fn a_socket_that_brings_no_handle_gives_the_cause() {
    run(|| {
        let receive = |bytes: &[u8]| {
            let (mut near, far) = UnixStream::pair().unwrap();
            near.write_all(bytes).unwrap();
            near.shutdown(std::net::Shutdown::Write).unwrap();
            invalid(Handle::receive(far.as_fd()))
        };
        let bytes = shared_page().1.to_parts().unwrap().0;
        assert_eq!(receive(b""), Invalid::CutShort);
        assert_eq!(receive(&bytes[..12]), Invalid::CutShort);
        assert_eq!(receive(b"GET /"), Invalid::NotOurs);
        assert_eq!(
            receive(&bytes),
            Invalid::ObjectCount {
                expected: 1,
                found: 0
            }
        );
    });
}

#[test]
fn a_page_cannot_shrink_and_one_that_could_is_refused() {
    run(|| {
        assert!(ftruncate(&shared_page().1.objects()[0], 0).is_err());
        let unsealed = memfd_create("unsealed", MemfdFlags::CLOEXEC).unwrap();
        ftruncate(&unsealed, PAGE_SIZE as u64).unwrap();
        assert_eq!(invalid(Page::open(&unsealed)), Invalid::NotSharedMemory);
    });
}

#[test]
fn a_page_that_cannot_be_written_is_refused_and_unmaps_no_other() {
    run(|| {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let sealed = memfd_create("sealed", flags).unwrap();
        ftruncate(&sealed, PAGE_SIZE as u64).unwrap();
        fcntl_add_seals(&sealed, SealFlags::SHRINK | SealFlags::WRITE).unwrap();
        std::thread::scope(|scope| {
            let bystander = scope.spawn(|| {
                for value in 1..2000 {
                    let memory = SharedMemory::create(PAGE_SIZE).unwrap();
                    words(&memory)[0].store(value, Relaxed);
                    assert_eq!(words(&memory)[0].load(Relaxed), value);
                }
            });
            while !bystander.is_finished() {
                assert_eq!(invalid(Page::open(&sealed)), Invalid::NotSharedMemory);
            }
        });
    });
}

#[test]
fn a_stopped_signaller_is_not_lost() {
    run(|| {
        let (page, handle) = shared_page();
        let mut peer = Peer::signaller(&handle);
        peer.tell("turns 1 2 2");
        send_signal(&peer, Signal::STOP);
        page.raise(1);
        let soon = std::time::Instant::now() + std::time::Duration::from_millis(120);
        assert_eq!(
            page.wait(Some(soon), |state| state.peer_lost.then_some(()))
                .unwrap(),
            None
        );
        send_signal(&peer, Signal::CONT);
        assert!(!until(&page, |state| state.value == 2).peer_lost);
    });
}

#[test]
fn a_consumer_that_stops_or_dies_with_the_producer_hides_nothing() {
    run(|| {
        for signal in [Signal::STOP, Signal::KILL].repeat(5) {
            let mut producer = Peer::start();
            let handle = Handle::from_token(&producer.ask("create")).unwrap();
            let [first, mut second] = [(); 2].map(|()| {
                let mut consumer = Peer::waiter(&handle);
                consumer.tell("wait-for-death");
                consumer
            });
            send_signal(&producer, Signal::KILL);
            send_signal(&first, signal);
            second.reply();
        }
    });
}

#[test]
fn signals_and_deaths_cross_pid_namespaces() {
    run(|| {
        let unshare = || {
            let mut command = Command::new("unshare");
            command.args([
                "--user",
                "--map-root-user",
                "--pid",
                "--net",
                "--kill-child",
            ]);
            command
        };
        if !unshare()
            .arg("true")
            .status()
            .is_ok_and(|status| status.success())
        {
            return skip("unshare cannot create namespaces here");
        }
        let (page, handle) = shared_page();
        let (near, far) = UnixStream::pair().unwrap();
        fcntl_setfd(&far, FdFlags::empty()).unwrap();
        let mut command = unshare();
        command.arg(std::env::current_exe().unwrap());
        let mut peer = Peer::start_with(command);
        handle.send(near.as_fd()).unwrap();
        peer.ask(&format!("receive {}", far.as_raw_fd()));
        peer.ask("join");
        peer.tell("raise 1");
        assert!(!until(&page, |state| state.value == 1).peer_lost);
        peer.kill();
        until(&page, |state| state.peer_lost);
    });
}

#[test]
fn a_kernel_without_futex_waitv_still_reports_signals_and_deaths() {
    run(|| {
        let (page, handle) = shared_page();
        let mut producer = Peer::signaller(&handle);
        drop(page);
        let mut old = Peer::start();
        old.ask("without-waitv");
        assert_eq!(old.ask("watch-many 5"), "5");
        old.open(&handle);
        old.tell("wait 1");
        producer.ask("raise 1");
        old.reply();
        old.tell("watch-for-death");
        producer.kill();
        old.reply();
    });
}

#[test]
fn another_user_cannot_open_a_token() {
    run(|| {
        if !rustix::process::geteuid().is_root() {
            return skip("only root can start a process as another user");
        }
        let (_page, handle) = shared_page();
        let mut stranger = Peer::start();
        stranger.ask("become-nobody");
        let fetch = format!("fetch {}", handle.to_token().unwrap());
        assert_eq!(stranger.ask(&fetch), "Err(Invalid(OtherUser))");
        assert_eq!(
            invalid(Handle::from_token(&stranger.ask("create"))),
            Invalid::OtherUser
        );
    });
}
