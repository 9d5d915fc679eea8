// SPDX-License-Identifier: GPL-2.0

//! The cache engine of rcache. It does not depend on the kernel.
//!
//! A [`Device`] caches one disk in the pages of a [`ManagedPool`]. Both reach memory, locks, time and I/O only through
//! the [`Platform`] trait, so the kernel module, the tests and the simulator all run this same source.
//!
//! [`Device::try_serve`] completes a cache hit synchronously. Any other request is handled by the future that
//! [`Device::serve`] returns. `unsafe` is confined to `platform`, `mem`, `sync`, `task`, `tree` and `page`, and to
//! `held_pages`, `fill` and `unpublished_page` in `store`.

#![cfg_attr(not(MODULE), no_std)]
#![warn(missing_docs)]
#![deny(
    clippy::indexing_slicing,
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic
)]

// The modules are grouped into layers, lowest first. A module may import from its own layer and from lower ones, and
// imports must not form a cycle. `scripts/check-layers` enforces this.

// Layer: vocabulary
mod access;
mod block;
pub mod error;
pub mod format;
mod page_set;
pub mod reservation;
pub mod text;
pub mod units;

// Layer: platform
mod invariant;
pub mod platform;

// Layer: runtime
pub mod mem;
pub mod range_set;
pub mod sync;
pub mod task;

// Layer: pages
pub mod page;
pub mod tree;

// Layer: algorithms and protocols
mod auxiliary;
mod curve;
pub mod fencing;
pub mod policy;
pub mod prefetch;

// Layer: pool
mod pool;

// Layer: store
mod store;

// Layer: destage and tier
mod destage;
mod tier;

// Layer: mirror and fetch
mod fetch;
pub mod mirror;

// Layer: manager
mod manager;

// Layer: device
mod device;

// Layer: control
pub mod control;

pub use device::{Device, DiskParams, Health};
pub use error::{Error, IoError, IoResult, Kind, Result};
pub use manager::ManagedPool;
pub use platform::Platform;
pub use pool::{CanSpare, Pool};
pub use store::{Mode, Stat};
