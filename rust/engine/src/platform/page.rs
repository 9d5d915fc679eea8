// SPDX-License-Identifier: GPL-2.0

//! The header of a page. The platform provides the header's memory, and only the engine's `page` module uses its
//! fields.

use super::atomic::{AtomicPtr, AtomicU64};
use core::{cell::UnsafeCell, mem::MaybeUninit};

/// The header of a page. In the kernel it overlays the words of `struct page` that the page's owner may use, so it
/// takes no extra memory, and no two headers share a cache line.
#[repr(C)]
pub struct Page {
    /// `next` and `previous` link the page into the list or queue that it is on. Only the owner of that list uses them,
    /// and the lock under which the list changes owner orders the accesses.
    pub(crate) next: AtomicPtr<Page>,
    pub(crate) previous: AtomicPtr<Page>,
    /// `page->mapping`, which the engine never touches.
    _foreign: UnsafeCell<MaybeUninit<usize>>,
    /// The page's `PageKey`. It changes only while the page is not live, and is published by the release store to
    /// `state` that makes the page live.
    pub(crate) key: AtomicU64,
    /// A `page::State`. Taking a guard on the page is an acquire operation on this word and dropping the guard is a
    /// release, which orders the accesses to the page's data.
    pub(crate) state: AtomicU64,
}

// SAFETY: Every field that the engine accesses is atomic.
unsafe impl Sync for Page {}
