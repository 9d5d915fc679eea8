// SPDX-License-Identifier: GPL-2.0

//! The kernel's `struct mutex`, with the value that it guards.
//!
//! A mutex points to itself, so it is initialised in its final place: a pinned box or a static.

use super::LockClassKey;
use crate::alloc::{Flags, KBox};
use crate::types::{NotThreadSafe, Opaque};
use crate::{bindings, error::Result};
use core::ops::{Deref, DerefMut};
use core::{cell::UnsafeCell, pin::Pin};

/// A `struct mutex` and the value that it guards.
///
/// # Invariants
///
/// Code outside this file sees a `Mutex` only after it has been initialised and pinned.
pub struct Mutex<T> {
    raw: Opaque<bindings::mutex>,
    value: UnsafeCell<T>,
}

// SAFETY: A mutex that is free belongs to no thread.
unsafe impl<T: Send> Send for Mutex<T> {}
// SAFETY: The mutex lends the value to one thread at a time.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    const fn uninit(value: T) -> Self {
        Self {
            raw: Opaque::uninit(),
            value: UnsafeCell::new(value),
        }
    }

    /// # Safety
    ///
    /// Nobody uses the mutex yet, and it never moves again.
    unsafe fn init(&self, key: &'static LockClassKey) {
        let name = c"rcache".as_ptr().cast();
        // SAFETY: The caller guarantees that the mutex is unused and stays in place. The name and the key are
        // static.
        unsafe { bindings::rcache_mutex_init(self.raw.get(), name, key.as_ptr()) };
    }

    pub fn lock(&self) -> Guard<'_, T> {
        // SAFETY: By the type's invariants, the mutex is initialised and pinned.
        unsafe { bindings::mutex_lock(self.raw.get()) };
        Guard(self, NotThreadSafe)
    }
}

/// The mutex is held until this is dropped.
pub struct Guard<'a, T>(&'a Mutex<T>, NotThreadSafe);

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: The mutex is held.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: The mutex is held, by this guard alone.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: This thread took the mutex.
        unsafe { bindings::mutex_unlock(self.0.raw.get()) };
    }
}

/// The value and the lock class for a mutex that [`KBox::pin_init`] has yet to allocate and initialise.
pub struct NewMutex<T>(pub T, pub Pin<&'static LockClassKey>);

/// A mutex for [`KBox::pin_init`], with a lock class of its own.
#[macro_export]
macro_rules! new_mutex {
    ($value:expr) => {
        $crate::sync::NewMutex($value, $crate::static_lock_class!())
    };
}

impl<T> KBox<Mutex<T>> {
    pub fn pin_init(NewMutex(value, key): NewMutex<T>, flags: Flags) -> Result<Pin<Self>> {
        let mutex = Self::into_pin(Self::new(Mutex::uninit(value), flags)?);
        // SAFETY: The mutex is new, and its box is pinned.
        unsafe { mutex.init(key.get_ref()) };
        Ok(mutex)
    }
}

/// A mutex in a static.
pub struct GlobalMutex<T>(Mutex<T>, LockClassKey);

impl<T> GlobalMutex<T> {
    /// # Safety
    ///
    /// [`GlobalMutex::init`] is called before the first [`GlobalMutex::lock`].
    pub const unsafe fn uninit(value: T) -> Self {
        Self(Mutex::uninit(value), LockClassKey::for_static())
    }

    /// # Safety
    ///
    /// This is called only once.
    pub unsafe fn init(&'static self) {
        // SAFETY: A static does not move, and nobody locks the mutex before this call.
        unsafe { self.0.init(&self.1) };
    }

    pub fn lock(&'static self) -> Guard<'static, T> {
        self.0.lock()
    }
}

/// Declares a [`GlobalMutex`]. By writing `unsafe(uninit)`, the macro's user promises to call `init` before the
/// first `lock`.
#[macro_export]
macro_rules! global_lock {
    ($(#[$meta:meta])* $vis:vis unsafe(uninit) static $name:ident: Mutex<$type:ty> = $value:expr;) => {
        $(#[$meta])*
        $vis static $name: $crate::sync::GlobalMutex<$type> = {
            let value = $value;
            // SAFETY: The macro's user has promised to call `init` before the first `lock`.
            unsafe { $crate::sync::GlobalMutex::uninit(value) }
        };
    };
}
