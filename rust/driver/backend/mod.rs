// SPDX-License-Identifier: GPL-2.0

//! A disk below the cache: the backing device, a tier device or a mirror.
//!
//! [`disk::Disk`] is what the engine calls. The other files are its parts.

mod backlog;
mod bio;
mod bio_attrs;
mod completion;
mod continuity;
pub(crate) mod disk;
pub(crate) mod holder;
#[deny(unsafe_code)]
mod identity;
#[deny(unsafe_code)]
mod medium;
mod multipath;
#[deny(unsafe_code)]
pub(crate) mod stack;
mod watchdog;
