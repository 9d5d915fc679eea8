// SPDX-License-Identifier: GPL-2.0

//! A reference-counted pointer whose allocation can fail.

use crate::error::{Error, Result};
use crate::platform::atomic::{fence, AtomicU64, Ordering};
use crate::platform::{AllocMode, Platform};
use core::{alloc::Layout, marker::PhantomData, ops::Deref, ptr::NonNull};

struct Shared<T> {
    /// The reference count. Each decrement is a release, and the last owner then issues an acquire fence, so every use
    /// of the value happens before the value is dropped.
    owners: AtomicU64,
    value: T,
}

/// A reference-counted value.
///
/// # Invariants
///
/// `ptr` came from `P::alloc` and is initialised, and this handle is counted in `owners`.
pub struct Arc<P: Platform, T> {
    ptr: NonNull<Shared<T>>,
    _owns: PhantomData<(P, T)>,
}

// SAFETY: Any owner may access the value through a shared reference, and any owner may drop it. `T` is `Sync` and
// `Send`, which permits both on any thread.
unsafe impl<P: Platform, T: Send + Sync> Send for Arc<P, T> {}
// SAFETY: A `&Arc` can be cloned into an owner, so this needs the same bounds as `Send` above.
unsafe impl<P: Platform, T: Send + Sync> Sync for Arc<P, T> {}

impl<P: Platform, T> Arc<P, T> {
    const LAYOUT: Layout = Layout::new::<Shared<T>>();

    /// Moves `value` to the heap. May sleep.
    pub fn new(value: T) -> Result<Self> {
        let ptr = P::alloc(Self::LAYOUT, AllocMode::MaySleep).ok_or(Error::NO_MEMORY)?;
        let (ptr, owners) = (ptr.cast(), AtomicU64::new(1));
        // SAFETY: The allocation is new and has this type's layout.
        unsafe { ptr.write(Shared { owners, value }) };
        Ok(Self {
            ptr,
            _owns: PhantomData,
        })
    }

    /// Whether `self` and `other` point to the same allocation.
    pub fn ptr_eq(&self, other: &Self) -> bool {
        self.ptr == other.ptr
    }

    /// Whether this is the only handle.
    pub fn is_unique(&self) -> bool {
        self.shared().owners.load(Ordering::Acquire) == 1
    }

    /// The heap memory that one `Arc` of this type uses, in bytes.
    pub fn allocation() -> usize {
        P::footprint(Self::LAYOUT)
    }

    #[inline]
    fn shared(&self) -> &Shared<T> {
        // SAFETY: By the type's invariants, this handle keeps the allocation alive.
        unsafe { self.ptr.as_ref() }
    }
}

impl<P: Platform, T> Clone for Arc<P, T> {
    fn clone(&self) -> Self {
        self.shared().owners.fetch_add(1, Ordering::Relaxed);
        Self {
            ptr: self.ptr,
            _owns: PhantomData,
        }
    }
}

impl<P: Platform, T> Deref for Arc<P, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.shared().value
    }
}

impl<P: Platform, T> Drop for Arc<P, T> {
    fn drop(&mut self) {
        if self.shared().owners.fetch_sub(1, Ordering::Release) == 1 {
            fence(Ordering::Acquire);
            // SAFETY: This was the last owner, and the allocation has this layout.
            unsafe {
                self.ptr.drop_in_place();
                P::free(self.ptr.cast(), Self::LAYOUT);
            }
        }
    }
}
