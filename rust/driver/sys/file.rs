// SPDX-License-Identifier: GPL-2.0

//! Reads small files.

use core::ffi::CStr;
use kernel::{bindings, error::from_err_ptr, prelude::*};

/// Reads the start of the file at `path` into `buffer`, and returns what was read.
pub(crate) fn read_file<'a>(path: &CStr, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    // SAFETY: The path is a C string.
    let file = unsafe { bindings::filp_open(path.as_char_ptr(), bindings::O_RDONLY as i32, 0) };
    let file = from_err_ptr(file).ok()?;
    // SAFETY: The file is open until the second call, and the buffer has this length.
    let length = unsafe {
        let length = bindings::kernel_read(file, buffer.as_mut_ptr().cast(), buffer.len(), &mut 0);
        bindings::fput(file);
        length
    };
    buffer.get(..usize::try_from(length).ok()?)
}
