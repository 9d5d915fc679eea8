// SPDX-License-Identifier: GPL-2.0

//! The error types of control operations and of block I/O.

use core::fmt;

/// The result of a control operation.
pub type Result<T = ()> = core::result::Result<T, Error>;

/// The result of block I/O.
pub type IoResult<T = ()> = core::result::Result<T, IoError>;

/// Why a control operation was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error {
    /// The class of the error, which determines the errno.
    pub kind: Kind,
    /// A one-line explanation for the operator.
    pub cause: &'static str,
}

/// The classes of [`Error`], one for each errno.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// `EINVAL`
    Invalid,
    /// `ERANGE`
    Range,
    /// `ENOENT`
    NotFound,
    /// `ENOTBLK`
    NotBlock,
    /// `ENODEV`
    NoDevice,
    /// `EBUSY`
    Busy,
    /// `EEXIST`
    Exists,
    /// `EOPNOTSUPP`
    Unsupported,
    /// `EROFS`
    ReadOnly,
    /// `ENOMEM`
    NoMemory,
    /// `ENOSPC`
    NoSpace,
    /// `EIO`
    Io,
    /// `EUCLEAN`
    Unclean,
    /// `EMEDIUMTYPE`
    WrongMedium,
    /// `ESTALE`
    Stale,
    /// `EINTR`
    Interrupted,
}

impl Kind {
    /// An error of this kind.
    pub const fn because(self, cause: &'static str) -> Error {
        Error { kind: self, cause }
    }
}

impl Error {
    /// An allocation failed.
    pub const NO_MEMORY: Self = Kind::NoMemory.because("out of memory");
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.cause)
    }
}

impl core::error::Error for Error {}

impl From<fmt::Error> for Error {
    fn from(_: fmt::Error) -> Self {
        Kind::Range.because("the text does not fit")
    }
}

/// Why block I/O failed. The backing device's error is passed up unchanged, because file systems handle different
/// errors differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoError {
    /// Any failure that no other variant describes.
    Failed,
    /// A bad sector.
    Medium,
    /// A thinly provisioned device is full.
    NoSpace,
    /// The device does not support this operation.
    Unsupported,
    /// A reservation conflict: another node holds the persistent reservation.
    Conflict,
    /// The command timed out.
    Timeout,
    /// The command could not be submitted without blocking (`EAGAIN`). The engine submits it again.
    Again,
    /// Another failure, given by its errno. The engine passes it up without interpreting it.
    Errno(u8),
}
