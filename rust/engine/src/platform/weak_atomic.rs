// SPDX-License-Identifier: GPL-2.0

//! Atomics for the loom model checker, which verifies the memory orderings in `rust/host/tests/weak_memory`.
//!
//! loom treats a `SeqCst` load or store as a mere acquire or release, and models sequential consistency only for
//! fences. The hazard pointers need more: a `SeqCst` load must not be reordered before an earlier `SeqCst` swap. These
//! wrappers therefore insert a `SeqCst` fence between such a swap and load, but not if either has a weaker ordering.

use core::{cell::Cell, ops::Deref};
use loom::sync::atomic as inner;
pub use loom::sync::atomic::*;

// `loom::thread_local!` expands to paths in `std`, which a `no_std` crate has to import.
extern crate std;

loom::thread_local!(static HAS_SWAPPED: Cell<bool> = Cell::new(false));

/// loom's `AtomicPtr`, except that `swap` records in a thread-local flag whether it was `SeqCst`.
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

/// loom's `AtomicU64`, except that a `SeqCst` load issues a fence first if it follows a `SeqCst` swap of an
/// [`AtomicPtr`] on the same thread.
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
