// SPDX-License-Identifier: GPL-2.0

//! Shared ownership.

use crate::error::{Error, Result};
use crate::platform::atomic::{fence, AtomicU64, Ordering};
use crate::platform::{AllocMode, Platform};
use core::{alloc::Layout, marker::PhantomData, ops::Deref, ptr::NonNull};

struct Shared<T> {
    /// Owners. Each releases as it leaves and the last acquires, so all uses precede the drop.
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

// SAFETY: Any owner may share the value, and any may drop it.
unsafe impl<P: Platform, T: Send + Sync> Send for Arc<P, T> {}
// SAFETY: As above; a shared handle can be cloned into an owner.
unsafe impl<P: Platform, T: Send + Sync> Sync for Arc<P, T> {}

impl<P: Platform, T> Arc<P, T> {
    const LAYOUT: Layout = Layout::new::<Shared<T>>();

    /// Moves `value` to the heap. It may sleep.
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

    /// Whether the two are handles of one value.
    pub fn ptr_eq(&self, other: &Self) -> bool {
        self.ptr == other.ptr
    }

    /// Whether this is the only handle.
    pub fn is_unique(&self) -> bool {
        self.shared().owners.load(Ordering::Acquire) == 1
    }

    /// The bytes of its allocation.
    pub fn allocation() -> usize {
        P::footprint(Self::LAYOUT)
    }

    #[inline]
    fn shared(&self) -> &Shared<T> {
        // SAFETY: By the invariants, this handle keeps the allocation alive.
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
