// SPDX-License-Identifier: GPL-2.0

//! Translates between the engine's errors and the kernel's.

use super::shim;
use kernel::bindings::{self, blk_status_t};
use rcache_engine::{IoError, IoResult, Kind};

/// The errors that the engine has names for, with their errnos.
const IO_ERRORS: [(IoError, u32); 6] = [
    (IoError::Failed, bindings::EIO),
    (IoError::Medium, bindings::ENODATA),
    (IoError::NoSpace, bindings::ENOSPC),
    (IoError::Unsupported, bindings::EOPNOTSUPP),
    (IoError::Conflict, bindings::EBADE),
    (IoError::Timeout, bindings::ETIMEDOUT),
];

pub(crate) const STATUS_OK: blk_status_t = bindings::BLK_STS_OK as blk_status_t;

/// The negative errno for `kind`.
pub(crate) fn from_kind(kind: Kind) -> i32 {
    let errno = match kind {
        Kind::Invalid => bindings::EINVAL,
        Kind::Range => bindings::ERANGE,
        Kind::NotFound => bindings::ENOENT,
        Kind::NotBlock => bindings::ENOTBLK,
        Kind::NoDevice => bindings::ENODEV,
        Kind::Busy => bindings::EBUSY,
        Kind::Exists => bindings::EEXIST,
        Kind::Unsupported => bindings::EOPNOTSUPP,
        Kind::ReadOnly => bindings::EROFS,
        Kind::NoMemory => bindings::ENOMEM,
        Kind::NoSpace => bindings::ENOSPC,
        Kind::Io => bindings::EIO,
        Kind::Unclean => bindings::EUCLEAN,
        Kind::WrongMedium => bindings::EMEDIUMTYPE,
        Kind::Stale => bindings::ESTALE,
        // An interrupted operation has changed nothing, so the kernel may restart the system call. If it does
        // not, the program sees `EINTR`.
        Kind::Interrupted => bindings::ERESTARTSYS,
    };
    -(errno as i32)
}

#[inline]
pub(crate) fn from_status(status: blk_status_t) -> IoResult {
    if status == STATUS_OK {
        return Ok(());
    }
    // SAFETY: The function only looks up a table, and checks the index.
    let errno = unsafe { bindings::blk_status_to_errno(status) }.unsigned_abs();
    let known = IO_ERRORS.iter().find(|known| known.1 == errno);
    let other = u8::try_from(errno).map_or(IoError::Failed, IoError::Errno);
    Err(known.map_or(other, |known| known.0))
}

pub(crate) fn to_status(error: IoError) -> blk_status_t {
    let known = IO_ERRORS.iter().find(|known| known.0 == error);
    let errno = match error {
        IoError::Errno(errno) => errno.into(),
        _ => known.map_or(bindings::EIO, |known| known.1),
    };
    // SAFETY: The function only searches a table.
    unsafe { bindings::errno_to_blk_status(-(errno as i32)) }
}

/// Whether `status` may mean only that the disk refused the bio's `REQ_NOWAIT`. That is `BLK_STS_AGAIN`, and
/// also `BLK_STS_NOTSUPP`, because a device of the device mapper can stop supporting the flag at any moment.
#[inline]
pub(crate) fn is_refusal(status: bindings::blk_status_t) -> bool {
    status == shim::RCACHE_STS_AGAIN || status == shim::RCACHE_STS_NOTSUPP
}
