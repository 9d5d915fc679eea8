// SPDX-License-Identifier: GPL-2.0

//! Reads small files and directories.

use core::ffi::CStr;
use kernel::ffi::{c_char, c_int, c_uint};
use kernel::{bindings, error::from_err_ptr, prelude::*};

/// Reads the start of the file at `path` into `buffer`, and returns what was read.
pub(crate) fn read_file<'a>(path: &CStr, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    // SAFETY: The path is a C string.
    let file = unsafe { bindings::filp_open(path.as_char_ptr(), bindings::O_RDONLY as i32, 0) };
    let file = from_err_ptr(file).ok()?;
    // SAFETY: The file is open until `fput`, and the buffer has the length that is passed.
    let length = unsafe {
        let length = bindings::kernel_read(file, buffer.as_mut_ptr().cast(), buffer.len(), &mut 0);
        bindings::fput(file);
        length
    };
    buffer.get(..usize::try_from(length).ok()?)
}

#[repr(C)]
struct Listing<'a> {
    /// The first field, so that [`take_name`] can cast the context's address to the `Listing`.
    context: bindings::dir_context,
    each: &'a mut dyn FnMut(&str),
}

/// Passes the names in the directory at `path` to `each`, except those that begin with a dot.
pub(crate) fn read_directory(path: &CStr, each: &mut dyn FnMut(&str)) {
    let context = bindings::dir_context {
        actor: Some(take_name),
        ..Default::default()
    };
    let mut listing = Listing { context, each };
    // SAFETY: The path is a C string. The file is open until `fput`, and `listing` outlives `iterate_dir`.
    unsafe {
        let file = bindings::filp_open(path.as_char_ptr(), bindings::O_RDONLY as i32, 0);
        if let Ok(file) = from_err_ptr(file) {
            bindings::iterate_dir(file, (&raw mut listing).cast());
            bindings::fput(file);
        }
    }
}

/// # Safety
///
/// `context` is the first field of a [`Listing`], and `name` points to `length` bytes.
unsafe extern "C" fn take_name(
    context: *mut bindings::dir_context,
    name: *const c_char,
    length: c_int,
    _position: bindings::loff_t,
    _inode: u64,
    _kind: c_uint,
) -> bool {
    // SAFETY: The caller passes a `Listing` and a name of `length` bytes.
    let (listing, name) = unsafe {
        let length = usize::try_from(length).unwrap_or(0);
        (
            &mut *context.cast::<Listing<'_>>(),
            core::slice::from_raw_parts(name.cast(), length),
        )
    };
    if let Some(name) = core::str::from_utf8(name)
        .ok()
        .filter(|name| !name.starts_with('.'))
    {
        (listing.each)(name);
    }
    true
}
