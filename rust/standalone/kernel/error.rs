// SPDX-License-Identifier: GPL-2.0

//! The kernel's error numbers.

use crate::bindings;

/// A negative errno.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Error(i32);

pub type Result<T = (), E = Error> = core::result::Result<T, E>;

pub const EINVAL: Error = Error(-(bindings::EINVAL as i32));
pub const ENOMEM: Error = Error(-(bindings::ENOMEM as i32));
pub const ENOTTY: Error = Error(-(bindings::ENOTTY as i32));
pub const ENXIO: Error = Error(-(bindings::ENXIO as i32));

impl Error {
    pub fn to_errno(self) -> i32 {
        self.0
    }
}

/// Converts the return value of a C function that fails with a negative errno.
pub fn to_result(status: i32) -> Result {
    match status {
        0.. => Ok(()),
        _ => Err(Error(status)),
    }
}

/// Converts the return value of a C function that fails with an `ERR_PTR`.
pub fn from_err_ptr<T>(pointer: *mut T) -> Result<*mut T> {
    let errnos = -(bindings::MAX_ERRNO as isize)..0;
    match errnos.contains(&(pointer as isize)) {
        true => Err(Error(pointer as i32)),
        false => Ok(pointer),
    }
}
