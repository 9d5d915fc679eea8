// SPDX-License-Identifier: GPL-2.0

//! Compiles only against a `kernel` crate that the driver can use. Kbuild builds standalone otherwise.
//!
//! That crate changes with each release, so this names the youngest items that the driver takes.

#![no_std]

pub use kernel::bindings::{bdev_rw_virt, hrtimer_setup, kvfree_atomic};
pub use kernel::{str::CStrExt, sync::global_lock};
