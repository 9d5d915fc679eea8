// SPDX-License-Identifier: GPL-2.0

//! A spinlock that owns the data that it protects.

use crate::platform::{Platform, RawLock};
use core::{cell::UnsafeCell, marker::PhantomData, ops};

/// Data protected by a spinlock. The holder must not sleep or take another `Lock`.
pub struct Lock<P: Platform, T> {
    raw: P::Lock,
    value: UnsafeCell<T>,
}

// SAFETY: The lock hands the value to one thread at a time.
unsafe impl<P: Platform, T: Send> Sync for Lock<P, T> {}

impl<P: Platform, T> Lock<P, T> {
    /// An unlocked `value`.
    pub fn new(value: T) -> Self {
        Self {
            raw: P::Lock::new(),
            value: UnsafeCell::new(value),
        }
    }

    /// Takes the lock.
    #[inline]
    pub fn lock(&self) -> LockGuard<'_, P, T> {
        self.raw.lock();
        LockGuard(self, PhantomData)
    }
}

/// The guard of a held [`Lock`]. It is not `Send`, so a task cannot hold it across an `await`.
pub struct LockGuard<'a, P: Platform, T>(&'a Lock<P, T>, PhantomData<*mut ()>);

impl<P: Platform, T> ops::Deref for LockGuard<'_, P, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: The guard holds the lock.
        unsafe { &*self.0.value.get() }
    }
}

impl<P: Platform, T> ops::DerefMut for LockGuard<'_, P, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: The guard holds the lock.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<P: Platform, T> Drop for LockGuard<'_, P, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: This thread took the lock, because the guard is not `Send`.
        unsafe { self.0.raw.unlock() };
    }
}
