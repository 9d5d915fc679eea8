// SPDX-License-Identifier: GPL-2.0

//! A lock that a task may hold while it waits.

use super::atomic::{AtomicBool, Ordering};
use super::Event;
use crate::platform::Platform;
use core::{cell::UnsafeCell, ops};

/// A flag that one task at a time holds. Taking it acquires and dropping it releases.
struct Flag<P: Platform> {
    taken: AtomicBool,
    freed: Event<P>,
}

struct Taken<'a, P: Platform>(&'a Flag<P>);

impl<P: Platform> Flag<P> {
    fn new() -> Self {
        Self {
            taken: AtomicBool::new(false),
            freed: Event::default(),
        }
    }

    fn try_take(&self) -> Option<Taken<'_, P>> {
        (!self.taken.swap(true, Ordering::Acquire)).then(|| Taken(self))
    }

    async fn take(&self) -> Taken<'_, P> {
        let wake_next = WakeNext(&self.freed);
        let taken = self.freed.until_some(0, || self.try_take()).await;
        core::mem::forget(wake_next);
        taken
    }
}

/// A waiter that is cancelled may be the one that was woken, so it wakes the next.
struct WakeNext<'a, P: Platform>(&'a Event<P>);

impl<P: Platform> Drop for WakeNext<'_, P> {
    fn drop(&mut self) {
        self.0.notify_some(1);
    }
}

impl<P: Platform> Drop for Taken<'_, P> {
    fn drop(&mut self) {
        self.0.taken.store(false, Ordering::Release);
        self.0.freed.notify_some(1);
    }
}

/// Data that one task at a time may use, across waits.
pub struct Mutex<P: Platform, T> {
    /// Held by the next in line, so that a busy task cannot take the lock straight back.
    turnstile: Flag<P>,
    lock: Flag<P>,
    value: UnsafeCell<T>,
}

// SAFETY: The lock hands the value to one task at a time.
unsafe impl<P: Platform, T: Send> Sync for Mutex<P, T> {}

impl<P: Platform, T> Mutex<P, T> {
    /// An unlocked `value`.
    pub fn new(value: T) -> Self {
        Self {
            turnstile: Flag::new(),
            lock: Flag::new(),
            value: UnsafeCell::new(value),
        }
    }

    /// Waits for the lock.
    pub async fn lock(&self) -> MutexGuard<'_, P, T> {
        let _next = self.turnstile.take().await;
        self.guard(self.lock.take().await)
    }

    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, P, T>> {
        self.lock.try_take().map(|taken| self.guard(taken))
    }

    fn guard<'a>(&'a self, _taken: Taken<'a, P>) -> MutexGuard<'a, P, T> {
        MutexGuard {
            mutex: self,
            _taken,
            _borrows: core::marker::PhantomData,
        }
    }
}

/// A held [`Mutex`].
pub struct MutexGuard<'a, P: Platform, T> {
    mutex: &'a Mutex<P, T>,
    _taken: Taken<'a, P>,
    _borrows: core::marker::PhantomData<&'a mut T>,
}

impl<P: Platform, T> ops::Deref for MutexGuard<'_, P, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: The guard holds the lock.
        unsafe { &*self.mutex.value.get() }
    }
}

impl<P: Platform, T> ops::DerefMut for MutexGuard<'_, P, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: The guard holds the lock.
        unsafe { &mut *self.mutex.value.get() }
    }
}
