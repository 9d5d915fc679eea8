// SPDX-License-Identifier: GPL-2.0

//! The on-disk formats of the mirror log, the tier and the reservation key. Every later release must be able to read
//! them.

pub mod log;
pub mod pr_key;
pub mod scan;
mod sector;
pub mod tier;

/// The size of the header area of a tier or mirror device: 1 MiB. The area holds nothing but headers, so it is all
/// zeroes on a device that has lost its contents.
pub(crate) const HEADER_PAGES: u64 = 256;
