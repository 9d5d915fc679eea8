// SPDX-License-Identifier: GPL-2.0

//! What can go wrong.

use core::fmt;

/// The result of a control operation.
pub type Result<T = ()> = core::result::Result<T, Error>;

/// The result of block I/O.
pub type IoResult<T = ()> = core::result::Result<T, IoError>;

/// Why a control operation was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error {
    /// Decides the errno.
    pub kind: Kind,
    /// One line for the operator.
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

/// Why block I/O failed. The backing device's answer is passed up, because file systems act on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoError {
    /// Any failure without a name of its own.
    Failed,
    /// A bad sector.
    Medium,
    /// A thin device is full.
    NoSpace,
    /// The device lacks this operation.
    Unsupported,
    /// Another node holds the reservation.
    Conflict,
    /// No answer came in time.
    Timeout,
    /// The command could not be sent without waiting. The engine sends it again.
    Again,
    /// A failure that the engine only passes on, by its errno.
    Errno(u8),
}
