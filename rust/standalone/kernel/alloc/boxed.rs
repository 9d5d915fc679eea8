// SPDX-License-Identifier: GPL-2.0

//! One value on the heap.

use super::{resize, Flags};
use crate::{bindings, error::Result};
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::{Deref, DerefMut};
use core::{marker::PhantomData, pin::Pin, ptr, ptr::NonNull};

/// An owned `T` in memory from `kmalloc`.
///
/// # Invariants
///
/// The pointer came from [`resize`], and the box owns the valid value behind it.
pub struct KBox<T>(NonNull<T>, PhantomData<T>);

// SAFETY: Sending a box sends its value, and any thread may free the memory.
unsafe impl<T: Send> Send for KBox<T> {}
// SAFETY: A shared box only lends its value.
unsafe impl<T: Sync> Sync for KBox<T> {}

impl<T> KBox<T> {
    #[inline]
    pub fn new(value: T, flags: Flags) -> Result<Self> {
        Ok(KBox::write(Self::new_uninit(flags)?, value))
    }

    pub fn new_uninit(flags: Flags) -> Result<KBox<MaybeUninit<T>>> {
        // SAFETY: `resize` accepts a null pointer, and then allocates new memory.
        unsafe { resize(ptr::null_mut(), 1, flags) }.map(|memory| KBox(memory, PhantomData))
    }

    pub fn into_raw(this: Self) -> *mut T {
        ManuallyDrop::new(this).0.as_ptr()
    }

    /// # Safety
    ///
    /// `value` came from [`KBox::into_raw`] and points to a valid `T`, which the caller owns and gives up.
    pub unsafe fn from_raw(value: *mut T) -> Self {
        // SAFETY: A box is never null.
        Self(unsafe { NonNull::new_unchecked(value) }, PhantomData)
    }

    pub fn into_pin(this: Self) -> Pin<Self> {
        // SAFETY: The value stays where it is until the box drops it.
        unsafe { Pin::new_unchecked(this) }
    }
}

impl<T> KBox<MaybeUninit<T>> {
    #[inline]
    pub fn write(mut this: Self, value: T) -> KBox<T> {
        MaybeUninit::write(&mut this, value);
        // SAFETY: The value is initialised now, and `MaybeUninit<T>` has the layout of `T`.
        unsafe { KBox::from_raw(Self::into_raw(this).cast()) }
    }
}

impl<T> Deref for KBox<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the type's invariants, the box owns a valid value.
        unsafe { self.0.as_ref() }
    }
}

impl<T> DerefMut for KBox<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: By the type's invariants, the box owns a valid value.
        unsafe { self.0.as_mut() }
    }
}

impl<T> Drop for KBox<T> {
    fn drop(&mut self) {
        // SAFETY: By the type's invariants the box owns the value and its memory, and neither is used again.
        unsafe {
            self.0.drop_in_place();
            bindings::kfree(self.0.as_ptr().cast());
        }
    }
}
