// SPDX-License-Identifier: GPL-2.0

//! What rcache stores on other devices. Every release must go on reading these.

pub mod log;
pub mod pr_key;
pub mod scan;
mod sector;
pub mod tier;

/// The first MiB of a tier or mirror device holds only headers, so a device that has lost its
/// contents is blank there.
pub(crate) const HEADER_PAGES: u64 = 256;
