// SPDX-License-Identifier: GPL-2.0

//! The kernel's CRC-32C, for the mirror's log and the tier.

use super::shim;

/// Continues the checksum `crc` over `data`, with no inversion before or after.
#[inline]
pub(crate) fn crc32c(crc: u32, data: &[u8]) -> u32 {
    // SAFETY: The kernel's function reads the slice and nothing else.
    unsafe { shim::crc32c(crc, data.as_ptr().cast(), data.len()) }
}
