// SPDX-License-Identifier: GPL-2.0

//! What lives as long as the module does.

use super::{memory::NodeCache, shim, spawn::Spawner};
use crate::{pools::Pools, registry::Registry, report::Line};
#[allow(unused_imports, reason = "the kernel's own `global_lock!` needs it")]
use core::pin::Pin;
use kernel::{bindings, sync::global_lock};
use rcache_engine::{Kind, Result};

// Lock order: `POOL_OPENING`, then `POOLS`; a disk's `bd_holder_lock`, then `CACHES`, then a
// cache's `presence`; a backing device's `bd_fsfreeze_mutex`, then its cache's `parts`, then the cache's own `bd_fsfreeze_mutex`.
// The engine's spinlocks come after all of these.

global_lock! {
    /// Never held over a wait for I/O.
    // SAFETY: `Runtime::start` initialises it.
    pub(crate) unsafe(uninit) static CACHES: Mutex<Registry> = Registry::new();
}

global_lock! {
    /// Never held over a wait for I/O, because the pools' managers take it.
    // SAFETY: `Runtime::start` initialises it.
    pub(crate) unsafe(uninit) static POOLS: Mutex<Pools> = Pools::new();
}

global_lock! {
    /// Keeps two new pools from taking one name, or from being promised the same memory.
    // SAFETY: `Runtime::start` initialises it.
    pub(crate) unsafe(uninit) static POOL_OPENING: Mutex<()> = ();
}

global_lock! {
    /// Why the last refused write was refused.
    // SAFETY: `Runtime::start` initialises it.
    pub(crate) unsafe(uninit) static LAST_ERROR: Mutex<Line> = Line::new();
}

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

/// Keeps the module from being unloaded.
///
/// The code that drops the last one is still in the module. It has to run in a sysfs write, a
/// notifier or a work item of ours, all of which unloading waits for.
pub(crate) struct ModulePin(());

impl ModulePin {
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: The module's structure outlives its code.
        match unsafe { bindings::try_module_get(&raw mut shim::__this_module) } {
            true => Ok(Self(())),
            false => Err(Kind::NoDevice.because("the module is being unloaded")),
        }
    }
}

impl Drop for ModulePin {
    fn drop(&mut self) {
        // SAFETY: `new` took this reference.
        unsafe { bindings::module_put(&raw mut shim::__this_module) };
    }
}
