// SPDX-License-Identifier: GPL-2.0

//! Sections, spinlocks and the clock.

use super::shim;
use kernel::bindings;
use kernel::types::{NotThreadSafe, Opaque};
use rcache_engine::{platform::RawLock, units::Nanos};

/// A *section*: code that runs with soft interrupts disabled, which RCU counts as a read-side critical section.
/// The section ends when this is dropped. It must not be entered in a hard interrupt.
pub(crate) struct Section {
    cpu: u32,
    _this_thread: NotThreadSafe,
}

impl Section {
    /// Disables soft interrupts on this CPU until the result is dropped. Sections may nest.
    #[inline]
    pub(crate) fn enter() -> Self {
        Self {
            // SAFETY: Dropping the result leaves the section again.
            cpu: unsafe { shim::rcache_section_enter() },
            _this_thread: NotThreadSafe,
        }
    }

    /// The number of the CPU that the section runs on.
    #[inline]
    pub(crate) fn cpu(&self) -> usize {
        self.cpu as usize
    }
}

impl Drop for Section {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: This thread entered the section when it made `self`.
        unsafe { shim::rcache_section_leave() };
    }
}

/// A `spinlock_t` that is taken with `spin_lock_bh`. Hard interrupts must not take it.
pub(crate) struct SpinLock(Opaque<bindings::spinlock_t>);

// SAFETY: A spinlock is made to be shared, and belongs to no thread while it is unlocked.
unsafe impl Send for SpinLock {}
// SAFETY: A spinlock is made to be shared between threads.
unsafe impl Sync for SpinLock {}

// SAFETY: The kernel's spinlock excludes and orders memory as the trait requires. An unused one holds no
// pointer to itself, so it may be moved.
unsafe impl RawLock for SpinLock {
    fn new() -> Self {
        let lock = Opaque::zeroed();
        // SAFETY: `lock` is a local variable that nothing else uses yet.
        unsafe { shim::rcache_spin_lock_init(lock.get()) };
        Self(lock)
    }

    #[inline]
    fn lock(&self) {
        // SAFETY: `new` initialised the lock.
        unsafe { shim::rcache_spin_lock_bh(self.0.get()) };
    }

    #[inline]
    unsafe fn unlock(&self) {
        // SAFETY: The caller holds the lock.
        unsafe { shim::rcache_spin_unlock_bh(self.0.get()) };
    }
}

/// The time on the monotonic clock.
#[inline]
pub(crate) fn now() -> Nanos {
    // SAFETY: `ktime_get` may be called anywhere but in an NMI.
    unsafe { bindings::ktime_get() as Nanos }
}
