//! Names for kernel objects, and the rule that only this user may open them.

use std::{ffi::c_void, fmt::Display, io, os::windows::io::AsRawHandle, ptr};

use windows_sys::Win32::{
    Security::{
        ACL, ACL_REVISION, AddAccessAllowedAce, GetTokenInformation, InitializeAcl,
        InitializeSecurityDescriptor, SECURITY_ATTRIBUTES, SECURITY_DESCRIPTOR,
        SetSecurityDescriptorDacl, TOKEN_QUERY, TOKEN_USER, TokenUser,
    },
    System::Threading::{GetCurrentProcess, OpenProcessToken},
};

use super::{owned, succeeded};

const SECURITY_DESCRIPTOR_REVISION: u32 = 1;
/// Aligned room for a `TOKEN_USER` or a one-entry ACL: a SID has at most 68 bytes.
type Buffer = [u64; 16];

/// A name in this session's namespace, ending in a zero.
pub(super) fn name(what: &str, id: impl Display) -> Vec<u16> {
    format!("Local\\syncline-{what}-{id}\0")
        .encode_utf16()
        .collect()
}

/// Calls `create` with attributes that grant `access` to this user alone and forbid inheriting.
pub(super) fn for_this_user<T>(
    access: u32,
    create: impl FnOnce(&SECURITY_ATTRIBUTES) -> io::Result<T>,
) -> io::Result<T> {
    const SIZE: u32 = size_of::<Buffer>() as u32;
    let mut token = ptr::null_mut();
    // SAFETY: on success the call stores a new handle.
    let token = unsafe {
        succeeded(OpenProcessToken(
            GetCurrentProcess(),
            TOKEN_QUERY,
            &mut token,
        ))?;
        owned(token)?
    };
    let (mut user, mut acl) = (Buffer::default(), Buffer::default());
    let (user, acl) = (
        user.as_mut_ptr().cast::<c_void>(),
        acl.as_mut_ptr().cast::<ACL>(),
    );
    // SAFETY: the buffer has the given size, and on success starts with a `TOKEN_USER`.
    let sid = unsafe {
        succeeded(GetTokenInformation(
            token.as_raw_handle(),
            TokenUser,
            user,
            SIZE,
            &mut 0,
        ))?;
        (*user.cast::<TOKEN_USER>()).User.Sid
    };
    let mut descriptor = SECURITY_DESCRIPTOR::default();
    let descriptor = (&raw mut descriptor).cast::<c_void>();
    // SAFETY: each structure is initialised before it is added to, and all outlive `create`.
    unsafe {
        succeeded(InitializeAcl(acl, SIZE, ACL_REVISION))?;
        succeeded(AddAccessAllowedAce(acl, ACL_REVISION, access, sid))?;
        succeeded(InitializeSecurityDescriptor(
            descriptor,
            SECURITY_DESCRIPTOR_REVISION,
        ))?;
        succeeded(SetSecurityDescriptorDacl(descriptor, 1, acl, 0))?;
    }
    create(&SECURITY_ATTRIBUTES {
        nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
        lpSecurityDescriptor: descriptor,
        bInheritHandle: 0,
    })
}
