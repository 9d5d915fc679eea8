// SPDX-License-Identifier: GPL-2.0

//! Wrappers over the kernel's C interfaces, one kind of object in each file.
//!
//! Nothing here knows of the engine's `Device` or `Pool`, or of a `Cache`.

pub(crate) mod block;
pub(crate) mod crc;
pub(crate) mod drop_caches;
pub(crate) mod errno;
pub(crate) mod file;
pub(crate) mod kernel;
pub(crate) mod memory;
pub(crate) mod module_ref;
pub(crate) mod notifier;
pub(crate) mod shim;
pub(crate) mod sync;
pub(crate) mod sysfs;
pub(crate) mod table;
#[deny(unsafe_code)]
pub(crate) mod text;
pub(crate) mod uevents;
pub(crate) mod workqueue;
