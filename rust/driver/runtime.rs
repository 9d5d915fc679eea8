// SPDX-License-Identifier: GPL-2.0

//! Initialises the driver's statics when the module loads, and states the driver's lock order.

use crate::cache::last_error::LAST_ERROR;
use crate::cache::registry::{Registry, CACHES};
use crate::executor::spawn::Spawner;
use crate::pool::list::{Pools, POOLS, POOL_OPENING};
use crate::sys::{memory::NodeCache, shim};
use rcache_engine::Result;

// The driver's lock order, with the outer lock first:
//
// - `POOL_OPENING`, then `POOLS`.
// - A disk's `bd_holder_lock`, then `CACHES`, then a cache's `presence`.
// - A backing device's `bd_fsfreeze_mutex`, then its cache's `resources`, then the `bd_fsfreeze_mutex` of the
//   cache's own block device.
//
// The engine's spinlocks come after all of these.

/// Stands for the driver's statics: the global locks, the slab cache of tree nodes, and the workqueues of
/// background tasks.
///
/// The module creates one `Runtime` before anything else, and drops it last.
pub(crate) struct Runtime {
    _spawner: Spawner,
    _nodes: NodeCache,
}

impl Runtime {
    pub(crate) fn start() -> Result<Self> {
        // SAFETY: This runs once, before any other code of the driver.
        unsafe {
            CACHES.init();
            POOLS.init();
            POOL_OPENING.init();
            LAST_ERROR.init();
        }
        Ok(Self {
            _nodes: NodeCache::create()?,
            _spawner: Spawner::start()?,
        })
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        // Both lists are empty by now. Replace them to free their buffers, because a static is never dropped.
        *CACHES.lock() = Registry::new();
        *POOLS.lock() = Pools::new();
        // A task may still be running the last instructions of a holder's callback, with no reference to the
        // module. A Tasks RCU grace period waits for that task.
        // SAFETY: Unloading a module may sleep.
        unsafe { shim::rcache_synchronize_rcu_tasks() };
    }
}
