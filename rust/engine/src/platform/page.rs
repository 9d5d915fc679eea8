// SPDX-License-Identifier: GPL-2.0

//! The header of a page. The platform provides its memory, and only the `page` module uses its fields.

use super::atomic::{AtomicPtr, AtomicU64};
use core::{cell::UnsafeCell, mem::MaybeUninit};

/// The header of a page. In the kernel it lies over the words of `struct page` that belong to the
/// page's owner, so it takes no memory, and no two headers share a cache line.
#[repr(C)]
pub struct Page {
    /// The links of whichever list the page is on. They belong to that list's owner, and the lock
    /// that hands the list over orders them.
    pub(crate) next: AtomicPtr<Page>,
    pub(crate) previous: AtomicPtr<Page>,
    /// `page->mapping`, which the engine never touches.
    _foreign: UnsafeCell<MaybeUninit<usize>>,
    /// Changes only while the page is not live; making it live releases it.
    pub(crate) key: AtomicU64,
    /// A `page::State`. Taking hold of the page acquires and letting go releases, which orders its
    /// data.
    pub(crate) state: AtomicU64,
}

// SAFETY: Every field that is ever touched is atomic.
unsafe impl Sync for Page {}
