// SPDX-License-Identifier: GPL-2.0

//! Lets lockdep tell a cache's queue from the queues below it.
//!
//! A dispatch holds the cache queue's SRCU while it enters the disk's queue, and waits there if that queue is
//! frozen. A task that has frozen a queue may take that queue's scheduler lock or `rq_qos_mutex`, and then wait
//! for its SRCU. The kernel gives each of these three locks one class for all queues, so lockdep would report a
//! cycle. With separate classes for each cache, lockdep checks the real order, which runs from the top of a
//! stack of devices downwards.

use crate::sys::shim;
use kernel::{bindings, prelude::*, types::Opaque};
use rcache_engine::{Error, Result};

/// The lockdep keys for one cache's SRCU, scheduler lock and `rq_qos_mutex`.
///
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

    /// Gives the three locks of `queue` these classes.
    ///
    /// # Safety
    ///
    /// `queue` is new, and its tag set has `BLK_MQ_F_BLOCKING`. Nobody takes the three locks after `self` is
    /// dropped.
    pub(crate) unsafe fn assign(&self, queue: *mut bindings::request_queue) {
        // SAFETY: The caller guarantees that the queue's locks are unused so far, and by the type's invariants
        // the keys are registered.
        unsafe { shim::rcache_lockdep_set_queue_classes(queue, self.0.as_ptr().cast_mut().cast()) };
    }
}

impl Drop for LockClasses {
    fn drop(&mut self) {
        for key in self.0.iter() {
            // SAFETY: By the type's invariants, the key is registered.
            unsafe { shim::rcache_lockdep_unregister_key(key.get()) };
        }
    }
}
