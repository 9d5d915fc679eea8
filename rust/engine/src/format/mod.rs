// SPDX-License-Identifier: GPL-2.0

//! What rcache stores on other devices. Every release must go on reading these.

pub mod log;
pub mod scan;

/// The first MiB of a tier or mirror device holds only headers, so a device that has lost its
/// contents is blank there.
pub(crate) const HEADER_PAGES: u64 = 256;
/// The start of a tier's first two pages: its name and format version.
pub(crate) const TIER_MAGIC: &[u8] = b"RCACHETR\x01\0\0\0";
