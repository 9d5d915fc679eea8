// SPDX-License-Identifier: GPL-2.0

//! Encoding and decoding of header sectors: packed fields, with a CRC-32C in the sector's last four bytes.

use crate::units::SECTOR_SIZE;

const CHECKSUM_AT: usize = SECTOR_SIZE - 4;

/// One sector.
pub type Sector = [u8; SECTOR_SIZE];
/// A function that updates a running CRC-32C with more data. Like the kernel's `crc32c()`, it does not invert the value
/// before or after.
pub type Crc = fn(u32, &[u8]) -> u32;

/// Packs `fields` at the start of `sector`, zeroes the rest, and stores the checksum in the last four bytes.
#[inline(always)]
pub(super) fn seal(sector: &mut Sector, fields: &[&[u8]], crc: Crc) {
    let (body, checksum) = sector.split_at_mut(CHECKSUM_AT);
    let mut rest = &mut *body;
    for field in fields {
        let Some((place, later)) = core::mem::take(&mut rest).split_at_mut_checked(field.len())
        else {
            break;
        };
        place.copy_from_slice(field);
        rest = later;
    }
    rest.fill(0);
    checksum.copy_from_slice(&(!crc(!0, body)).to_le_bytes());
}

pub(super) fn is_sealed(sector: &Sector, crc: Crc) -> bool {
    let (body, checksum) = sector.split_at(CHECKSUM_AT);
    checksum == (!crc(!0, body)).to_le_bytes()
}

/// A cursor that reads the packed fields of a sector in order.
pub(super) struct Fields<'a>(pub(super) &'a [u8]);

impl Fields<'_> {
    pub(super) fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let (field, rest) = self.0.split_first_chunk().unwrap_or((&[0; N], &[]));
        self.0 = rest;
        *field
    }

    pub(super) fn u32(&mut self) -> u32 {
        u32::from_le_bytes(self.bytes())
    }

    pub(super) fn u64(&mut self) -> u64 {
        u64::from_le_bytes(self.bytes())
    }
}
