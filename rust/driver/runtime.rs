// SPDX-License-Identifier: GPL-2.0

//! What lives as long as the module does.

use crate::cache::last_error::LAST_ERROR;
use crate::cache::registry::{Registry, CACHES};
use crate::executor::spawn::Spawner;
use crate::pool::list::{Pools, POOLS, POOL_OPENING};
use crate::sys::{memory::NodeCache, shim};
use rcache_engine::Result;

// Lock order: `POOL_OPENING`, then `POOLS`; a disk's `bd_holder_lock`, then `CACHES`, then a
// cache's `presence`; a backing device's `bd_fsfreeze_mutex`, then its cache's `parts`, then the cache's own `bd_fsfreeze_mutex`.
// The engine's spinlocks come after all of these.

/// The statics above and those behind [`Kernel`](super::Kernel).
///
/// The module starts it before anything else, once, and drops it last.
pub(crate) struct Runtime {
    _spawner: Spawner,
    _nodes: NodeCache,
}

impl Runtime {
    pub(crate) fn start() -> Result<Self> {
        // SAFETY: Nothing has run before this, and it runs once.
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
        // Both are empty, but still have their buffers.
        *CACHES.lock() = Registry::new();
        *POOLS.lock() = Pools::new();
        // Nothing pins the module for the last instructions of a holder's callback.
        // SAFETY: Unloading may sleep.
        unsafe { shim::rcache_synchronize_rcu_tasks() };
    }
}
