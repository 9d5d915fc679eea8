// SPDX-License-Identifier: GPL-2.0

//! Lets lockdep tell a cache's queue from the queues below it.
//!
//! A dispatch holds the queue's SRCU while it enters the disk's queue, which may be frozen. Whoever
//! has frozen a queue may take its scheduler's lock or its QoS lock, and then wait for its SRCU. Each
//! of those three locks has one class for all queues, so lockdep would see a cycle. With classes of
//! its own for each cache it checks the real order, which runs from the top of a stack downwards.

use crate::sys::shim;
use kernel::{bindings, prelude::*, types::Opaque};
use rcache_engine::{Error, Result};

/// # Invariants
///
/// The keys are registered.
pub(crate) struct LockClasses(KBox<[Opaque<bindings::lock_class_key>; 3]>);

impl LockClasses {
    pub(crate) fn new() -> Result<Self> {
        let keys =
            KBox::new([const { Opaque::zeroed() }; 3], GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?;
        for key in keys.iter() {
            // SAFETY: The key stays in its box until it is unregistered.
            unsafe { shim::rcache_lockdep_register_key(key.get()) };
        }
        Ok(Self(keys))
    }

    /// # Safety
    ///
    /// `queue` is new, and of a blocking tag set. Nobody takes the locks after `self` has gone.
    pub(crate) unsafe fn assign(&self, queue: *mut bindings::request_queue) {
        // SAFETY: By the caller's promise and the invariants.
        unsafe { shim::rcache_lockdep_set_queue_classes(queue, self.0.as_ptr().cast_mut().cast()) };
    }
}

impl Drop for LockClasses {
    fn drop(&mut self) {
        for key in self.0.iter() {
            // SAFETY: By the invariants.
            unsafe { shim::rcache_lockdep_unregister_key(key.get()) };
        }
    }
}
