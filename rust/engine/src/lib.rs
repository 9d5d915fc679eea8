// SPDX-License-Identifier: GPL-2.0

//! The cache of rcache, independent of the kernel.
//!
//! A [`Device`] caches one disk in the pages of a [`ManagedPool`]. Both reach the outside only through a
//! [`Platform`], so the module, the tests and the simulator all run this source.
//!
//! A request that hits is served at once by [`Device::try_serve`]. Any other becomes the future of
//! [`Device::serve`]. `unsafe` is confined to `mem`, `sync`, `task`, `tree`, `page`, and the store's claim
//! and fill.

#![cfg_attr(not(MODULE), no_std)]
#![warn(missing_docs)]
#![deny(
    clippy::indexing_slicing,
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic
)]

// The layers, from the bottom. A module may import from its own layer and from those before it, and
// there is no cycle. `scripts/check-layers` holds the source to these groups.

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
