//! Helpers for Vulkan's C conventions, and the loader's structures from `vk_layer.h`.

use std::ffi::c_void;

use ash::prelude::VkResult;
use ash::vk::{self, Handle, TaggedStructure};

/// Defines `find`, which maps the name of each listed function to its address.
macro_rules! export {
    ($($name:ident),* $(,)?) => {
        pub(super) fn find(name: &str) -> ash::vk::PFN_vkVoidFunction {
            let address = match name {
                $(stringify!($name) => $name as *const (),)*
                _ => return None,
            };
            // SAFETY: callers cast the address back to the type of the command that they named.
            unsafe { std::mem::transmute::<*const (), ash::vk::PFN_vkVoidFunction>(address) }
        }
    };
}
pub(crate) use export;

/// Runs a command's body and flattens its result.
pub(crate) fn status(body: impl FnOnce() -> VkResult<()>) -> vk::Result {
    body().err().unwrap_or(vk::Result::SUCCESS)
}

/// # Safety
/// `first` is null or points to `count` items.
pub(crate) unsafe fn array<'a, T>(first: *const T, count: u32) -> &'a [T] {
    if first.is_null() || count == 0 {
        return &[];
    }
    // SAFETY: by the contract above.
    unsafe { std::slice::from_raw_parts(first, count as usize) }
}

/// Answers a two-call enumeration, using `store` to fill each slot.
///
/// # Safety
/// `count` is valid, and `out` is null or has room for that many items.
pub(crate) unsafe fn enumerate<T: Copy, Slot>(
    items: &[T],
    count: *mut u32,
    out: *mut Slot,
    store: impl Fn(&mut Slot, T),
) -> vk::Result {
    // SAFETY: by the contract above.
    let count = unsafe { &mut *count };
    let all = items.len() as u32;
    *count = if out.is_null() { all } else { all.min(*count) };
    if !out.is_null() {
        for (index, &item) in items[..*count as usize].iter().enumerate() {
            // SAFETY: the index is below the caller's count.
            store(unsafe { &mut *out.add(index) }, item);
        }
    }
    if *count < all {
        vk::Result::INCOMPLETE
    } else {
        vk::Result::SUCCESS
    }
}

/// The structures of one type in a `pNext` chain.
///
/// # Safety
/// `next` is null or starts a chain that outlives the iterator.
unsafe fn chain<T>(next: *const c_void, kind: vk::StructureType) -> impl Iterator<Item = *mut T> {
    let first = std::ptr::NonNull::new(next.cast::<vk::BaseOutStructure>().cast_mut());
    // SAFETY: every structure in a chain starts with this header.
    let header = |link: &std::ptr::NonNull<vk::BaseOutStructure<'static>>| unsafe { link.read() };
    std::iter::successors(first, move |link| {
        std::ptr::NonNull::new(header(link).p_next)
    })
    .filter(move |link| header(link).s_type == kind)
    .map(|link| link.as_ptr().cast())
}

/// # Safety
/// `next` is null or starts a chain that lives for `'a`.
pub(crate) unsafe fn chained<'a, T: TaggedStructure>(next: *const c_void) -> Option<&'a T> {
    // SAFETY: by the contract above, and the tag gives the type.
    unsafe { chain::<T>(next, T::STRUCTURE_TYPE).next().map(|it| &*it) }
}

/// # Safety
/// `next` is null or starts a writable chain that lives for `'a`.
pub(crate) unsafe fn chained_mut<'a, T: TaggedStructure>(next: *mut c_void) -> Option<&'a mut T> {
    // SAFETY: by the contract above, and the tag gives the type.
    unsafe {
        chain::<T>(next, T::STRUCTURE_TYPE)
            .next()
            .map(|it| &mut *it)
    }
}

/// The address of the loader's dispatch table, which an object shares with its children.
///
/// # Safety
/// `handle` is a live dispatchable object.
pub(crate) unsafe fn dispatch_key(handle: impl Handle) -> u64 {
    // SAFETY: such an object starts with that address.
    unsafe { *(handle.as_raw() as *const usize) as u64 }
}

/// The common start of `VkLayerInstanceLink` and `VkLayerDeviceLink`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Link {
    next: *mut Link,
    pub(crate) instance_proc: vk::PFN_vkGetInstanceProcAddr,
    /// Meaningful only in a device's link.
    pub(crate) device_proc: Option<vk::PFN_vkGetDeviceProcAddr>,
}

/// Takes this layer's link from a creation chain, and leaves the next layer's in its place.
///
/// # Safety
/// `next` is the chain that the loader passed to `vkCreateInstance` or `vkCreateDevice`.
pub(crate) unsafe fn take_link(next: *const c_void, kind: vk::StructureType) -> Link {
    #[repr(C)]
    struct LayerCreateInfo {
        header: vk::BaseInStructure<'static>,
        function: u32,
        link: *mut Link,
    }
    const LINK_INFO: u32 = 0;
    // SAFETY: the loader puts one link per layer in the chain, for the layers to advance.
    unsafe {
        let info = chain::<LayerCreateInfo>(next, kind)
            .find(|&info| (*info).function == LINK_INFO)
            .expect("the loader passes a link");
        let link = *(*info).link;
        (*info).link = link.next;
        link
    }
}

/// `VkNegotiateLayerInterface`.
#[repr(C)]
pub(crate) struct Negotiation {
    header: vk::BaseInStructure<'static>,
    pub(crate) version: u32,
    pub(crate) instance_proc: Option<vk::PFN_vkGetInstanceProcAddr>,
    pub(crate) device_proc: Option<vk::PFN_vkGetDeviceProcAddr>,
}
