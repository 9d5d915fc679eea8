// SPDX-License-Identifier: GPL-2.0

//! CRC-32C, for the mirror's log and the tier.

use super::shim;

/// Continues `crc` over `data`.
#[inline]
pub(super) fn crc32c(crc: u32, data: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if data.len() % halves::SECTOR_SIZE == 0 && shim::rcache_crc_is_serial() {
        // SAFETY: That CPU has SSE 4.2.
        return unsafe { halves::crc32c(crc, data) };
    }
    // SAFETY: It reads the slice and nothing else.
    unsafe { shim::crc32c(crc, data.as_ptr().cast(), data.len()) }
}

/// For CPUs with SSE 4.2 and no carry-less multiplication, such as the x86-64-v2 model that
/// hypervisors give their guests. There the kernel runs one chain of `crc32` instructions, each of
/// which waits three cycles for the one before. Here the two halves of a sector are two chains.
#[cfg(target_arch = "x86_64")]
mod halves {
    pub(super) use rcache_engine::units::SECTOR_SIZE;

    const HALF: usize = SECTOR_SIZE / 2;
    /// Castagnoli's polynomial, with its bits reversed.
    const POLYNOMIAL: u32 = 0x82f6_3b78;

    /// For each byte of a checksum and each value of that byte: what becomes of it over half a sector
    /// of zeroes. A CRC is linear, so these four add up to what becomes of the checksum.
    #[expect(clippy::indexing_slicing, reason = "the compiler computes it")]
    static SKIPPED: [[u32; 256]; 4] = {
        let (mut table, mut entry) = ([[0; 256]; 4], 0);
        while entry < 4 * 256 {
            let (byte, value) = (entry / 256, entry % 256);
            let lowest = value & (value as u8).wrapping_neg() as usize;
            table[byte][value] = match lowest == value {
                true => skip_bitwise((value as u32) << (8 * byte)),
                false => table[byte][lowest] ^ table[byte][value - lowest],
            };
            entry += 1;
        }
        table
    };

    const fn skip_bitwise(mut crc: u32) -> u32 {
        let mut bits = 8 * HALF;
        while bits != 0 {
            crc = (crc >> 1) ^ ((crc & 1) * POLYNOMIAL);
            bits -= 1;
        }
        crc
    }

    /// Continues `crc` over a half whose own checksum, from zero, is `half`.
    #[inline(always)]
    fn join(crc: u32, half: u64) -> u32 {
        let parts = SKIPPED.iter().zip(crc.to_le_bytes());
        parts.fold(half as u32, |sum, (row, value)| {
            sum ^ row.get(usize::from(value)).unwrap_or(&0)
        })
    }

    /// Continues `crc` over the whole sectors of `data`.
    ///
    /// # Safety
    ///
    /// The CPU has SSE 4.2.
    #[inline(never)]
    pub(super) unsafe fn crc32c(crc: u32, data: &[u8]) -> u32 {
        data.chunks_exact(SECTOR_SIZE).fold(crc, |crc, sector| {
            let (mut first, mut second) = (0u64, 0u64);
            // SAFETY: The CPU has the instruction, which uses no vector register. It reads the sector.
            unsafe {
                core::arch::asm!(
                    ".set .Lat, 0",
                    ".rept {half} / 8",
                    "crc32 {first}, qword ptr [{sector} + .Lat]",
                    "crc32 {second}, qword ptr [{sector} + .Lat + {half}]",
                    ".set .Lat, .Lat + 8",
                    ".endr",
                    half = const HALF,
                    first = inout(reg) first,
                    second = inout(reg) second,
                    sector = in(reg) sector.as_ptr(),
                    options(pure, readonly, nostack),
                );
            }
            join(join(crc, first), second)
        })
    }
}
