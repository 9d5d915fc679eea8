// SPDX-License-Identifier: GPL-2.0

//! The metadata on a tier device. `Documentation/internals/formats.md` has the layout.
//!
//! While the device is in use, its first two pages hold only the label (format version 1). An orderly stop writes the
//! index after the last slot, and then replaces the label with the header of the saved index (version 2).

use super::sector::{is_sealed, seal, Crc, Fields, Sector};
use crate::block::Identity;
use crate::units::{PageNo, PAGE_SIZE, SECTOR_SIZE};

/// The label of a tier device: the magic string and format version 1.
pub const LABEL: &[u8] = b"RCACHETR\x01\0\0\0";
const SAVED: [u8; 12] = *b"RCACHETR\x02\0\0\0";

/// The size of an index entry: 8 bytes for the slot's page number plus one (zero if the slot is empty), and 4 for the
/// checksum of the slot's data.
const ENTRY_BYTES: usize = 12;
/// The number of entries in a page of the index. The last 4 bytes of the page are its checksum.
pub const ENTRIES: u64 = (PAGE_SIZE / ENTRY_BYTES) as u64;
const _: () = assert!(ENTRIES as usize * ENTRY_BYTES + 4 == PAGE_SIZE);

/// The number and checksum of the backing device's page that a slot holds, or `None` for an empty slot.
pub type Entry = Option<(PageNo, u32)>;

/// Returns how many slots fit into `pages` pages if their index has to fit there too.
pub fn slots_beside_index(pages: u64) -> u64 {
    pages - pages.div_ceil(ENTRIES + 1)
}

/// The header of a saved index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Saved {
    /// A random ID of the orderly stop that saved the index. All tier devices saved at that stop have the same ID.
    pub stop: u64,
    /// The number of slots on the tier device. The index follows the last slot.
    pub capacity: u64,
    /// The number of entries in the index. They describe the slots from 0 on.
    pub entries: u64,
    /// The size of the backing device.
    pub backing_sectors: u64,
    /// Zero if every page on the tier device was known to match the backing device at the stop.
    pub doubt: u64,
    /// The identity of the backing device.
    pub identity: Identity,
}

impl Saved {
    /// Encodes the header as a sector.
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

    /// Decodes the header in `page`. Returns `None` unless the first sector is a valid header and the rest is zero.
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

    /// The pages that the index occupies, counted from the first slot.
    pub fn index_pages(&self) -> core::ops::Range<u64> {
        self.capacity..self.capacity.saturating_add(self.entries.div_ceil(ENTRIES))
    }

    /// Computes the checksum of an index page. It also covers the stop ID and the page's location, `place`, so a page
    /// left over from an earlier save fails the check.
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

    /// Stores the checksum in `page`, the index page at location `place`.
    pub fn seal_page(&self, place: u64, page: &mut [u8], crc: Crc) {
        if let Some((body, checksum)) = page.split_last_chunk_mut() {
            *checksum = self.checksum(place, body, crc);
        }
    }

    /// Decodes the entries in `page`, the index page at location `place`. Returns `None` if its checksum is wrong.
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
