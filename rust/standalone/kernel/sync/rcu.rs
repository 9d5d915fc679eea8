// SPDX-License-Identifier: GPL-2.0

//! Read-side critical sections of RCU.

use crate::{bindings, types::NotThreadSafe};

/// An RCU read-side critical section, which lasts until this is dropped.
pub struct Guard(NotThreadSafe);

#[inline]
pub fn read_lock() -> Guard {
    // SAFETY: Dropping the result ends the section, on this thread.
    unsafe { bindings::rcache_rcu_read_lock() };
    Guard(NotThreadSafe)
}

impl Drop for Guard {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `read_lock` began the section.
        unsafe { bindings::rcache_rcu_read_unlock() };
    }
}
