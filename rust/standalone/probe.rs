// SPDX-License-Identifier: GPL-2.0

//! Compiles only against a `kernel` crate that the driver can use. If it does not compile, Kbuild chooses the
//! standalone build.
//!
//! The `kernel` crate changes with each release, so this file names the most recently added items that the
//! driver uses.

#![no_std]

pub use kernel::bindings::{bdev_rw_virt, hrtimer_setup, kvfree_atomic};
pub use kernel::{str::CStrExt, sync::global_lock};
