// SPDX-License-Identifier: GPL-2.0

//! Text in buffers of a fixed size.

use core::{ffi::CStr, fmt};
use kernel::{ffi::c_char, str::CStrExt};

/// Writes text into a buffer. A string that does not fit is left out whole, and its write fails.
pub(crate) struct Writer<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, len: 0 }
    }

    /// The number of bytes written so far.
    pub(crate) fn len(&self) -> usize {
        self.len
    }
}

impl fmt::Write for Writer<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let end = self.len.saturating_add(text.len());
        self.buffer
            .get_mut(self.len..end)
            .ok_or(fmt::Error)?
            .copy_from_slice(text.as_bytes());
        self.len = end;
        Ok(())
    }
}

/// A C string of fewer than `N` bytes, padded with zeroes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Text<const N: usize>([u8; N]);

/// The name of a disk, a thread or a file in sysfs.
pub(crate) type Name = Text<32>;

impl<const N: usize> Text<N> {
    pub(crate) const fn new() -> Self {
        Self([0; N])
    }

    /// Formats `text`, and stops before the first literal or argument that does not fit.
    pub(crate) fn of(text: fmt::Arguments<'_>) -> Self {
        let mut this = Self::new();
        if let Some((_terminator, room)) = this.0.split_last_mut() {
            let _ = fmt::write(&mut Writer::new(room), text);
        }
        this
    }

    pub(crate) fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }

    pub(crate) fn as_char_ptr(&self) -> *const c_char {
        self.as_c_str().as_char_ptr()
    }

    pub(crate) fn as_str(&self) -> &str {
        self.as_c_str().to_str().unwrap_or_default()
    }

    pub(crate) fn padded(&self) -> [u8; N] {
        self.0
    }
}
