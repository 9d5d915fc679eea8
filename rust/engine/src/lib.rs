// SPDX-License-Identifier: GPL-2.0

//! The cache of rcache, independent of the kernel.
//!
//! A [`Device`] caches one disk in the pages of a [`Pool`]. Both reach the outside only through a
//! [`Platform`], so the module, the tests and the simulator all run this source.
//!
//! A request that hits is served at once by [`Device::try_serve`]. Any other becomes the future of
//! [`Device::serve`]. `unsafe` is confined to `mem`, `sync`, `task`, `tree`, `page` and the claim.

#![cfg_attr(not(MODULE), no_std)]
#![warn(missing_docs)]
#![deny(
    clippy::indexing_slicing,
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic
)]

pub mod control;
pub mod error;
pub mod mem;
pub mod mirror;
pub mod page;
pub mod platform;
pub mod policy;
pub mod prefetch;
pub mod range_set;
pub mod reservation;
pub mod sync;
pub mod task;
pub mod tree;
pub mod units;

mod curve;
mod destage;
mod device;
mod pool;
mod remote;
mod tier;

pub use device::{Device, Health, Mode, Motive, Offer, Stat};
pub use error::{Error, IoError, IoResult, Kind, Result};
pub use platform::Platform;
pub use pool::{Access, AccessKind, Pool};
