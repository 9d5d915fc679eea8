// SPDX-License-Identifier: GPL-2.0

//! What a tier's member holds besides its pages. `Documentation/formats.md` has the tables.
//!
//! While it is in use, its first two pages have only the label, which is version 1. An orderly stop
//! writes the index behind the last slot, and then the header of version 2 in place of the label.

use super::sector::{is_sealed, seal, Crc, Fields, Sector};
use crate::block::Identity;
use crate::units::{PageNo, PAGE_SIZE, SECTOR_SIZE};

/// The name, and the version of the format.
pub const LABEL: &[u8] = b"RCACHETR\x01\0\0\0";
const SAVED: [u8; 12] = *b"RCACHETR\x02\0\0\0";

/// An entry is the number of a slot's page plus one, or zero, and the checksum of its data.
const ENTRY_BYTES: usize = 12;
/// The entries in a page of the index, which ends with its own checksum.
pub const ENTRIES: u64 = (PAGE_SIZE / ENTRY_BYTES) as u64;
const _: () = assert!(ENTRIES as usize * ENTRY_BYTES + 4 == PAGE_SIZE);

/// What a slot holds: a page of the disk, and its checksum.
pub type Entry = Option<(PageNo, u32)>;

/// The slots that fit into `pages` together with their index.
pub fn slots_beside_index(pages: u64) -> u64 {
    pages - pages.div_ceil(ENTRIES + 1)
}

/// The header of a saved index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Saved {
    /// A random number that names the stop. All members that were saved then have it.
    pub stop: u64,
    /// The member's slots, behind which the index lies.
    pub capacity: u64,
    /// The first so many of them have entries.
    pub entries: u64,
    /// The size of the backing device.
    pub backing_sectors: u64,
    /// Zero if all its pages were the same as the backing device's at the stop.
    pub doubt: u64,
    /// The backing device.
    pub identity: Identity,
}

impl Saved {
    /// Its sector.
    pub fn encode(&self, crc: Crc) -> Sector {
        let mut sector = [0; SECTOR_SIZE];
        seal(
            &mut sector,
            &[
                &SAVED,
                &self.doubt.to_le_bytes(),
                &self.stop.to_le_bytes(),
                &self.capacity.to_le_bytes(),
                &self.entries.to_le_bytes(),
                &self.backing_sectors.to_le_bytes(),
                &self.identity,
            ],
            crc,
        );
        sector
    }

    /// The header in `page`, if that has one and nothing else.
    pub fn decode(page: &[u8], crc: Crc) -> Option<Self> {
        let (sector, rest) = page.split_first_chunk()?;
        let mut fields = Fields(sector);
        let is_ours = fields.bytes() == SAVED && is_sealed(sector, crc);
        (is_ours && rest.iter().all(|byte| *byte == 0)).then(|| Self {
            doubt: fields.u64(),
            stop: fields.u64(),
            capacity: fields.u64(),
            entries: fields.u64(),
            backing_sectors: fields.u64(),
            identity: fields.bytes(),
        })
    }

    /// The pages of the index, counted from the first slot.
    pub fn index_pages(&self) -> core::ops::Range<u64> {
        self.capacity..self.capacity.saturating_add(self.entries.div_ceil(ENTRIES))
    }

    /// The checksum covers the stop and the `place`, so a page of an earlier save does not pass.
    fn checksum(&self, place: u64, body: &[u8], crc: Crc) -> [u8; 4] {
        let parts = [&self.stop.to_le_bytes(), &place.to_le_bytes(), body];
        (!parts.into_iter().fold(!0, crc)).to_le_bytes()
    }

    /// Writes `entries` into a page of the index.
    pub fn put_entries(page: &mut [u8], entries: impl Iterator<Item = Entry>) {
        for (bytes, entry) in page.chunks_exact_mut(ENTRY_BYTES).zip(entries) {
            let (number, sum) = entry.map_or((0, 0), |(page, sum)| (page.0 + 1, sum));
            let entry = (u128::from(sum) << 64 | u128::from(number)).to_le_bytes();
            bytes
                .iter_mut()
                .zip(entry)
                .for_each(|(to, from)| *to = from);
        }
    }

    /// Gives the page of the index at `place` its checksum.
    pub fn seal_page(&self, place: u64, page: &mut [u8], crc: Crc) {
        if let Some((body, checksum)) = page.split_last_chunk_mut() {
            *checksum = self.checksum(place, body, crc);
        }
    }

    /// The entries in the page of the index at `place`, unless it is damaged.
    pub fn entries<'a>(
        &self,
        place: u64,
        page: &'a [u8],
        crc: Crc,
    ) -> Option<impl Iterator<Item = Entry> + 'a> {
        let (body, checksum) = page.split_last_chunk()?;
        let entry = |bytes| {
            let mut fields = Fields(bytes);
            Some((PageNo(fields.u64().checked_sub(1)?), fields.u32()))
        };
        (*checksum == self.checksum(place, body, crc))
            .then(|| body.chunks_exact(ENTRY_BYTES).map(entry))
    }
}
