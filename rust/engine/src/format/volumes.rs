// SPDX-License-Identifier: GPL-2.0

//! Finding where volumes begin, from the headers of partition tables, LUKS and LVM.
//!
//! The headers are other people's data, and may be anything. A start too many does no harm, so nothing
//! is checked beyond a signature. All starts are in sectors from the volume that has the header.

use crate::units::SECTOR_SIZE;

const SECTOR: u64 = SECTOR_SIZE as u64;
const MOST_PARTITIONS: u64 = 256;
/// Where LUKS 2 has its data by default: 16 MiB.
const LUKS2_DATA: u64 = 32768;

/// The bytes at the start of a volume.
pub(crate) trait Head {
    /// The byte at `offset`, or zero beyond what was read.
    fn byte(&self, offset: u64) -> u8;

    fn has(&self, offset: u64, signature: &[u8]) -> bool {
        (0..)
            .zip(signature)
            .all(|(at, byte)| self.byte(offset.saturating_add(at)) == *byte)
    }

    /// The little-endian number of so many `bytes` at `offset`.
    fn number(&self, offset: u64, bytes: u64) -> u64 {
        let byte = |at| u64::from(self.byte(offset.saturating_add(at))) << (8 * at);
        (0..bytes).map(byte).sum()
    }
}

/// A volume that a header names.
pub(crate) enum Found {
    At(u64),
    /// A further table of a DOS partitioning. All but the first count from that first one.
    Table(u64),
}

/// The volumes that a DOS table, a GPT or a LUKS header names, on a disk with blocks of so many sectors.
pub(crate) fn partitions(head: &impl Head, block: u64, mut found: impl FnMut(Found)) {
    // An image of another disk may have other blocks than this one.
    for block in [1, block] {
        for entry in (446..510)
            .step_by(16)
            .filter(|_| head.has(510, b"\x55\xaa"))
        {
            let start = head.number(entry + 8, 4).saturating_mul(block);
            match head.byte(entry + 4) {
                0x00 | 0xee => {}
                0x05 | 0x0f | 0x85 => found(Found::Table(start)),
                _ => found(Found::At(start)),
            }
        }
        let gpt = block.saturating_mul(SECTOR);
        if head.has(gpt, b"EFI PART") {
            let table = head.number(gpt + 72, 8).saturating_mul(gpt);
            for index in 0..head.number(gpt + 80, 4).min(MOST_PARTITIONS) {
                let entry = table.saturating_add(index * head.number(gpt + 84, 4));
                found(Found::At(
                    head.number(entry.saturating_add(32), 8)
                        .saturating_mul(block),
                ));
            }
        }
    }
    if head.has(0, b"LUKS\xba\xbe\0\x01") {
        found(Found::At((head.number(104, 4) as u32).swap_bytes().into()));
    } else if head.has(0, b"LUKS\xba\xbe") {
        found(Found::At(LUKS2_DATA));
    }
}

/// A physical volume of LVM.
pub(crate) struct PhysicalVolume {
    /// Where its extents begin.
    data: u64,
    /// Where the text that describes its group lies, in bytes. It may wrap round the end of its area.
    pub(crate) text: [core::ops::Range<u64>; 2],
    /// From that text.
    extent_sectors: u64,
}

impl PhysicalVolume {
    pub(crate) fn find(head: &impl Head) -> Option<Self> {
        let label = (0..4)
            .map(|sector| sector * SECTOR)
            .find(|at| head.has(*at, b"LABELONE"))?;
        // After an identifier and a size come the one data area, an empty entry, and the metadata areas.
        let areas = label + head.number(label + 20, 4) + 40;
        let (area, size) = (head.number(areas + 32, 8), head.number(areas + 40, 8));
        let field = |offset| head.number(area.saturating_add(offset), 8);
        let (start, end) = (field(40), field(40).saturating_add(field(48)));
        let range = |start: u64, end: u64| area.saturating_add(start)..area.saturating_add(end);
        Some(Self {
            data: head.number(areas, 8) / SECTOR,
            text: [
                range(start, end.min(size)),
                range(SECTOR, SECTOR.saturating_add(end.saturating_sub(size))),
            ],
            extent_sectors: 0,
        })
    }

    /// Takes the next line of the text. Returns the start of a segment of a logical volume, which is
    /// given as `"pv0", 25`.
    pub(crate) fn read_line(&mut self, line: &[u8]) -> Option<u64> {
        let line = core::str::from_utf8(line)
            .ok()?
            .trim()
            .trim_end_matches(',');
        if let Some(size) = line.strip_prefix("extent_size = ") {
            self.extent_sectors = size.parse().ok()?;
        }
        let extent: u64 = line
            .strip_prefix("\"pv")?
            .split_once("\", ")?
            .1
            .parse()
            .ok()?;
        extent
            .checked_mul(self.extent_sectors)?
            .checked_add(self.data)
    }
}
