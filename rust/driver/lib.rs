// SPDX-License-Identifier: GPL-2.0

//! rcache: a RAM cache for any block device.
//!
//! The cache itself is the `rcache_engine` crate. This crate runs the engine in the kernel: it implements the
//! engine's `Platform`, presents each cache as a blk-mq device, and creates, shows and removes caches through
//! sysfs.

#![deny(unsafe_code)]
#![deny(
    clippy::indexing_slicing,
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic
)]

// The layers, from the bottom. A module may import from its own layer and from those before it, and
// there is no cycle. `scripts/check-layers rust/driver` holds the source to these groups.

// Layer: kernel objects
#[allow(unsafe_code)]
mod sys;

// Layer: executor
#[allow(unsafe_code)]
mod executor;

// Layer: disks below the cache
#[allow(unsafe_code)]
mod backend;

// Layer: the engine's platform
#[allow(unsafe_code)]
mod platform;

// Layer: pools
mod pool;

// Layer: the cache's block device
#[allow(unsafe_code)]
mod frontend;

// Layer: the life of a cache
mod cache;

// Layer: module
mod control;
#[allow(unsafe_code)]
mod runtime;

use cache::{power, registry};
use kernel::prelude::*;
use runtime::Runtime;
use sys::{drop_caches::DropCaches, notifier::PowerNotifiers, sysfs::Directory};

module! {
    type: Rcache,
    name: "rcache",
    description: "A RAM cache for any block device",
    license: "GPL v2",
}

/// The loaded module. Unloading drops the fields from top to bottom. No cache exists by then, because each
/// holds a reference to the module.
struct Rcache {
    _control: Directory<control::Control>,
    _drop_caches: DropCaches,
    _notifiers: PowerNotifiers,
    _runtime: Runtime,
}

impl Rcache {
    fn start() -> rcache_engine::Result<Self> {
        let _runtime = Runtime::start()?;
        let _notifiers = PowerNotifiers::register::<power::Drain>()?;
        let _drop_caches = DropCaches::register(|| {
            registry::newest_first().for_each(|cache| cache.empty_if_locked())
        })?;
        Ok(Self {
            _control: control::directory()?,
            _drop_caches,
            _notifiers,
            _runtime,
        })
    }
}

impl kernel::Module for Rcache {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        // `start` can fail only for lack of memory.
        Self::start().map_err(|_| ENOMEM)
    }
}
