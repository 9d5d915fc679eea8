// SPDX-License-Identifier: GPL-2.0

//! C's types as a 64-bit kernel has them: `char` is unsigned, and `long` is as wide as a pointer.

#![allow(non_camel_case_types)]

pub use core::ffi::{
    c_int, c_longlong, c_schar, c_short, c_uchar, c_uint, c_ulonglong, c_ushort, c_void,
};

pub type c_char = u8;
pub type c_long = isize;
pub type c_ulong = usize;
