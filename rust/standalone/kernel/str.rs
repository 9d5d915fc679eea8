// SPDX-License-Identifier: GPL-2.0

//! C strings.

use crate::alloc::{flags::GFP_KERNEL, KVec};
use crate::error::{Result, EINVAL, ENOMEM};
use crate::ffi::c_char;
use core::{ffi::CStr, fmt, ops::Deref};

/// Converts between a [`CStr`] and a pointer to the kernel's unsigned `char`.
pub trait CStrExt {
    /// # Safety
    ///
    /// `text` ends with a null byte, and does not change for `'a`.
    unsafe fn from_char_ptr<'a>(text: *const c_char) -> &'a Self;

    fn as_char_ptr(&self) -> *const c_char;
}

impl CStrExt for CStr {
    unsafe fn from_char_ptr<'a>(text: *const c_char) -> &'a Self {
        // SAFETY: `from_ptr` has the same safety conditions as this function.
        unsafe { Self::from_ptr(text.cast()) }
    }

    fn as_char_ptr(&self) -> *const c_char {
        self.as_ptr().cast()
    }
}

/// A C string on the heap.
pub struct CString(KVec<u8>);

impl CString {
    /// Fails with `EINVAL` if `text` has a null byte in it.
    pub fn try_from_fmt(text: fmt::Arguments<'_>) -> Result<Self> {
        let mut bytes = Bytes(KVec::new());
        fmt::write(&mut bytes, format_args!("{text}\0")).map_err(|_| ENOMEM)?;
        CStr::from_bytes_with_nul(&bytes.0).map_err(|_| EINVAL)?;
        Ok(Self(bytes.0))
    }
}

impl Deref for CString {
    type Target = CStr;

    fn deref(&self) -> &CStr {
        CStr::from_bytes_with_nul(&self.0).unwrap_or_default()
    }
}

/// Collects text, and fails if memory runs out.
struct Bytes(KVec<u8>);

impl fmt::Write for Bytes {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes()
            .try_for_each(|byte| self.0.push(byte, GFP_KERNEL))
            .map_err(|_| fmt::Error)
    }
}
