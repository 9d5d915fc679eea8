// SPDX-License-Identifier: GPL-2.0

//! An RCU-protected pointer, which readers follow without a lock.

use super::atomic::{AtomicPtr, Ordering};
use super::Section;
use crate::error::{Error, Result};
use crate::platform::{AllocMode, Platform};
use core::{alloc::Layout, marker::PhantomData, ptr, ptr::NonNull};

/// An optional value under RCU. Readers access it inside a [`Section`]; replacing it may sleep.
///
/// # Invariants
///
/// The pointer is null, or came from `P::alloc` and is initialised. Stores release and loads
/// acquire, so a reader sees the whole value.
pub struct RcuCell<P: Platform, T>(AtomicPtr<T>, PhantomData<(P, T)>);

impl<P: Platform, T: Send + Sync> RcuCell<P, T> {
    /// A cell without a value.
    pub fn empty() -> Self {
        const { assert!(size_of::<T>() != 0) };
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    /// The value.
    #[inline]
    pub fn get<'s>(&'s self, _: &'s Section<P>) -> Option<&'s T> {
        // SAFETY: A value that has been replaced or removed is freed only after a grace period, so it outlives this
        // section.
        unsafe { self.0.load(Ordering::Acquire).as_ref() }
    }

    /// Whether the cell is empty at this moment.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.load(Ordering::Relaxed).is_null()
    }

    /// Publishes `value`, waits for a grace period if there was an old value, and drops the old value.
    pub async fn set(&self, value: T) -> Result {
        let old = {
            let new = P::alloc(Layout::new::<T>(), AllocMode::MaySleep).ok_or(Error::NO_MEMORY)?;
            // SAFETY: The allocation is new and has this type's layout.
            unsafe { new.cast().write(value) };
            self.swap(new.cast().as_ptr())
        };
        old.retire().await;
        Ok(())
    }

    /// Removes the value, waits for a grace period, and drops the value.
    pub async fn clear(&self) {
        let old = self.swap(ptr::null_mut());
        old.retire().await;
    }

    fn swap(&self, new: *mut T) -> Self {
        let old = self.0.swap(new, Ordering::AcqRel);
        Self(AtomicPtr::new(old), PhantomData)
    }

    /// Drops a temporary cell that holds an unpublished value, after a grace period in which its readers finish.
    fn retire(self) -> impl core::future::Future<Output = ()> {
        let old = core::mem::ManuallyDrop::new(self);
        async move {
            if !old.is_empty() {
                P::synchronize().await;
            }
            drop(core::mem::ManuallyDrop::into_inner(old));
        }
    }
}

impl<P: Platform, T> Drop for RcuCell<P, T> {
    fn drop(&mut self) {
        if let Some(value) = NonNull::new(self.0.load(Ordering::Acquire)) {
            // SAFETY: By the type's invariants, the value is initialised and came from `P::alloc`. Readers borrow the
            // cell, so there are none while it is dropped.
            unsafe {
                value.drop_in_place();
                P::free(value.cast(), Layout::new::<T>());
            }
        }
    }
}
