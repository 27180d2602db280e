//! Has the kernel announce the end of this process, through robust futex lists.
//!
//! When a thread ends, the kernel walks a list that the thread registered. In each listed word that
//! holds the thread's id it sets `FUTEX_OWNER_DIED`, and wakes one sleeper. Peers need no process id
//! for this, so it works between PID namespaces, and a stopped process is not taken for dead.
//!
//! The lists belong to the watcher threads, which end only with the process. A list's links lie at
//! a fixed distance from its words, in the private shadow of the page, where no peer can write.

use std::{
    io, ptr,
    sync::{
        Mutex,
        atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst},
    },
};

use super::{memory::SHADOW_OFFSET, seat::BELLS};
use crate::{Result, lock, watch};

/// The kernel's `ROBUST_LIST_LIMIT`: it follows no more links than this.
const MAX_LINKS: usize = 2048;

/// The kernel's `struct robust_list_head`.
#[repr(C)]
struct Head {
    first: AtomicUsize,
    word_offset: isize,
    pending: usize,
}

struct List {
    head: &'static Head,
    thread: u32,
    /// The address of the last link of each enlisted group, in the reverse of the list's order.
    groups: Vec<usize>,
}

static LISTS: Mutex<Vec<List>> = Mutex::new(Vec::new());

/// Gives a list to the calling thread, which must last as long as the process.
pub(crate) fn adopt_lasting_thread() {
    let word_offset = -(SHADOW_OFFSET as isize);
    let head: &Head = Box::leak(Box::new(Head {
        first: AtomicUsize::new(0),
        word_offset,
        pending: 0,
    }));
    head.first
        .store(ptr::from_ref(head).expose_provenance(), SeqCst);
    // SAFETY: `head` is an empty list that is never freed. It replaces the C library's list for
    // this thread alone, which matters only if the thread ends while it holds a robust mutex.
    if unsafe {
        libc::syscall(
            libc::SYS_set_robust_list,
            ptr::from_ref(head),
            size_of::<Head>(),
        )
    } != 0
    {
        let error = io::Error::last_os_error();
        log::warn!("other processes will not be told if this one dies: set_robust_list: {error}");
    }
    let thread = rustix::thread::gettid().as_raw_nonzero().get() as u32;
    lock(&LISTS).push(List {
        head,
        thread,
        groups: Vec::new(),
    });
}

/// # Safety
/// `address` must be that of a list head or of a link in a mapped shadow.
unsafe fn link<'a>(address: usize) -> &'a AtomicUsize {
    // SAFETY: both are aligned private memory that is only used through this function.
    unsafe { AtomicUsize::from_ptr(ptr::with_exposed_provenance_mut(address)) }
}

/// Words that the kernel marks when this process ends, if they hold [`thread`](Self::thread).
#[derive(Debug)]
pub(super) struct Enlisted {
    list: usize,
    last_link: usize,
    pub(super) thread: u32,
}

impl Enlisted {
    /// Lists the words, which the kernel will mark in this order.
    ///
    /// # Safety
    /// The words must be 8-byte aligned and not yet listed, in a mapping with a shadow that outlives
    /// the result.
    pub(super) unsafe fn new(words: [&AtomicU32; BELLS]) -> Result<Self> {
        let links = words.map(|word| word.as_ptr().addr() + SHADOW_OFFSET);
        loop {
            let mut lists = lock(&LISTS);
            let has_room = |list: &List| (list.groups.len() + 1) * BELLS <= MAX_LINKS;
            let Some(index) = lists.iter().position(has_room) else {
                drop(lists);
                watch::add_worker()?;
                continue;
            };
            let list = &mut lists[index];
            // The process may die at any point, so the list is whole after every store.
            let mut next = list.head.first.load(SeqCst);
            for &address in links.iter().rev() {
                // SAFETY: the caller vouches for the shadow.
                unsafe { link(address) }.store(next, SeqCst);
                next = address;
            }
            list.head.first.store(next, SeqCst);
            let last_link = links[BELLS - 1];
            list.groups.push(last_link);
            return Ok(Self {
                list: index,
                last_link,
                thread: list.thread,
            });
        }
    }
}

impl Drop for Enlisted {
    fn drop(&mut self) {
        let list = &mut lock(&LISTS)[self.list];
        let Some(index) = list.groups.iter().rposition(|&last| last == self.last_link) else {
            return;
        };
        list.groups.remove(index);
        let before = list.groups.get(index).copied();
        let before = before.unwrap_or(ptr::from_ref(list.head).addr());
        // SAFETY: each is the head or a link of a group that is still enlisted, and so mapped.
        let (before, last) = unsafe { (link(before), link(self.last_link)) };
        before.store(last.load(SeqCst), SeqCst);
    }
}
