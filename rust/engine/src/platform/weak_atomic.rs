// SPDX-License-Identifier: GPL-2.0

//! The atomics of loom, which checks the orderings in `rust/host/tests/weak_memory`.
//!
//! loom takes a `SeqCst` access for an acquire or a release, and models only `SeqCst` fences. The
//! hazard pointers need more: a `SeqCst` load may not overtake an earlier `SeqCst` swap. So that
//! pair, and no weaker one, gets a fence here.

use core::{cell::Cell, ops::Deref};
use loom::sync::atomic as inner;
pub use loom::sync::atomic::*;

// The macro names the standard library.
extern crate std;

loom::thread_local!(static HAS_SWAPPED: Cell<bool> = Cell::new(false));

/// loom's, with a swap that is remembered.
#[derive(Debug, Default)]
pub struct AtomicPtr<T>(inner::AtomicPtr<T>);

#[allow(missing_docs)]
impl<T> AtomicPtr<T> {
    #[track_caller]
    pub fn new(value: *mut T) -> Self {
        Self(inner::AtomicPtr::new(value))
    }

    #[track_caller]
    pub fn swap(&self, value: *mut T, order: Ordering) -> *mut T {
        HAS_SWAPPED.with(|swapped| swapped.set(order == Ordering::SeqCst));
        self.0.swap(value, order)
    }
}

impl<T> Deref for AtomicPtr<T> {
    type Target = inner::AtomicPtr<T>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

/// loom's, with a load that waits for that swap.
#[derive(Debug, Default)]
pub struct AtomicU64(inner::AtomicU64);

#[allow(missing_docs)]
impl AtomicU64 {
    #[track_caller]
    pub fn new(value: u64) -> Self {
        Self(inner::AtomicU64::new(value))
    }

    #[track_caller]
    pub fn load(&self, order: Ordering) -> u64 {
        if order == Ordering::SeqCst && HAS_SWAPPED.with(Cell::take) {
            fence(Ordering::SeqCst);
        }
        self.0.load(order)
    }
}

impl Deref for AtomicU64 {
    type Target = inner::AtomicU64;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
