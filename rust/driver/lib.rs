// SPDX-License-Identifier: GPL-2.0

//! rcache: a RAM cache for any block device.
//!
//! The cache itself is the `rcache_engine` crate. This one runs it in the kernel: [`sys`] is its
//! platform and the blk-mq front end, and the rest creates, shows and removes caches.

#![deny(unsafe_code)]
#![deny(
    clippy::indexing_slicing,
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic
)]

mod attributes;
mod cache;
mod control;
mod drain;
mod identity;
mod medium;
mod pools;
mod power;
mod registry;
mod report;
mod stack;
#[allow(unsafe_code)]
mod sys;
mod text;

use kernel::prelude::*;

type Device = rcache_engine::Device<sys::Kernel>;
type Pool = rcache_engine::ManagedPool<sys::Kernel>;

module! {
    type: Rcache,
    name: "rcache",
    description: "A RAM cache for any block device",
    license: "GPL v2",
}

/// Dropped from top to bottom. Each cache pins the module, so none is left by then.
struct Rcache {
    _control: sys::Directory<control::Control>,
    _drop_caches: sys::DropCaches,
    _notifiers: sys::PowerNotifiers,
    _runtime: sys::Runtime,
}

impl Rcache {
    fn start() -> rcache_engine::Result<Self> {
        let _runtime = sys::Runtime::start()?;
        let _notifiers = sys::PowerNotifiers::register::<power::Drain>()?;
        let _drop_caches = sys::DropCaches::register(|| {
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
        // Only allocations can fail.
        Self::start().map_err(|_| ENOMEM)
    }
}
