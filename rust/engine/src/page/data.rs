// SPDX-License-Identifier: GPL-2.0

//! Helpers for accessing a page's data, shared by the guards and the hazard pointers.

use super::{Flags, Page};
use crate::{platform::Platform, units::Mask};
use core::{ptr, ptr::NonNull};

/// A raw pointer to the data of the first run of adjacent sectors in `sectors`.
#[inline]
pub(super) fn bytes<P: Platform>(page: &Page, sectors: Mask) -> *mut [u8] {
    let range = sectors.bytes();
    // SAFETY: Every `Page` came from `P::alloc_page`.
    let data = unsafe { P::page_data(NonNull::from(page)) }.as_ptr();
    let len = range.end.wrapping_sub(range.start);
    ptr::slice_from_raw_parts_mut(data.wrapping_add(range.start), len)
}

/// The flags that a hit sets on the page.
#[derive(Clone, Copy)]
pub struct Touch(pub Flags);
