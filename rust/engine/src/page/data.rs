// SPDX-License-Identifier: GPL-2.0

//! What guards and hazard pointers both need to read a page's data.

use super::{Flags, Page};
use crate::{platform::Platform, units::Mask};
use core::{ptr, ptr::NonNull};

/// The bytes of the first run of `sectors`.
#[inline]
pub(super) fn bytes<P: Platform>(page: &Page, sectors: Mask) -> *mut [u8] {
    let range = sectors.bytes();
    // SAFETY: Every `Page` came from `P::alloc_page`.
    let data = unsafe { P::page_data(NonNull::from(page)) }.as_ptr();
    let len = range.end.wrapping_sub(range.start);
    ptr::slice_from_raw_parts_mut(data.wrapping_add(range.start), len)
}

/// What a hit leaves on a page.
#[derive(Clone, Copy)]
pub struct Touch(pub Flags);
