// SPDX-License-Identifier: GPL-2.0

//! Finds where partitions and LVM volumes begin on a disk, by reading their headers. The kernel and
//! LVM cannot be asked, because they are kept off a disk that is to be cached.
//!
//! The headers are untrusted, and may hold anything. Reporting an offset at which no volume begins
//! does no harm, so only signatures are checked.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::base::size::SECTOR;

/// How many bytes are read at the start of each volume, to look for partition tables and LVM
/// labels.
const HEAD_BYTES: u64 = 68 << 10;
const MOST_VOLUMES: usize = 4096;
const MOST_PARTITIONS: u64 = 256;
const MOST_TEXT_BYTES: u64 = 8 << 20;

/// Bytes read from a disk. Any byte that could not be read is zero.
pub struct Bytes(pub Vec<u8>);

impl Bytes {
    pub fn read(disk: &File, offset: u64, length: u64) -> Self {
        let mut bytes = vec![0; length as usize];
        let _ = disk.read_exact_at(&mut bytes, offset);
        Self(bytes)
    }

    pub fn at(&self, offset: u64, length: usize) -> &[u8] {
        let rest = self.0.get(offset as usize..).unwrap_or_default();
        rest.get(..length).unwrap_or_default()
    }

    pub fn has(&self, offset: u64, signature: &[u8]) -> bool {
        self.at(offset, signature.len()) == signature
    }

    /// Returns the little-endian integer that is `bytes` long and starts at `offset`, or 0 if that
    /// lies outside the buffer.
    pub fn number(&self, offset: u64, bytes: usize) -> u64 {
        (self.at(offset, bytes).iter().rev()).fold(0, |number, byte| number << 8 | u64::from(*byte))
    }
}

/// Returns the start sector of the disk itself, of each partition and of each LVM segment, however
/// they are nested. `block_sectors` is the disk's logical block size, in 512-byte sectors.
pub fn starts(disk: &File, block_sectors: u64) -> BTreeSet<u64> {
    // `pending` holds the sectors still to examine. If a sector is an extended boot record of a DOS
    // partition table, it is paired with the sector of the first record in its chain, because the
    // links between records count from there.
    let (mut found, mut pending) = (BTreeSet::new(), vec![(0u64, None::<u64>)]);
    while let Some((start, first_table)) = pending.pop().filter(|_| found.len() < MOST_VOLUMES) {
        let Some(offset) = start.checked_mul(SECTOR).filter(|_| found.insert(start)) else {
            continue;
        };
        let head = Bytes::read(disk, offset, HEAD_BYTES);
        let inside = |sector: u64| (start.saturating_add(sector), None);
        // Try 512-byte blocks as well as this disk's block size: the table may have been copied
        // from a disk with 512-byte blocks.
        for block in [1, block_sectors] {
            for entry in (446..510)
                .step_by(16)
                .filter(|_| head.has(510, b"\x55\xaa"))
            {
                let sector = head.number(entry + 8, 4) * block;
                match head.number(entry + 4, 1) {
                    0x00 | 0xee => {}
                    0x05 | 0x0f | 0x85 => {
                        let table = first_table.unwrap_or(start).saturating_add(sector);
                        pending.push((table, first_table.or(Some(table))));
                    }
                    _ => pending.push(inside(sector)),
                }
            }
            pending.extend(gpt_partitions(&head, block).into_iter().map(inside));
        }
        pending.extend(
            lvm_segments(disk, offset, &head)
                .into_iter()
                .flatten()
                .map(inside),
        );
    }
    found
}

fn gpt_partitions(head: &Bytes, block: u64) -> Vec<u64> {
    let header = block * SECTOR;
    let count = u64::from(head.has(header, b"EFI PART")) * head.number(header + 80, 4);
    let table = head.number(header + 72, 8).saturating_mul(header);
    let entry = |index: u64| table.saturating_add(index * head.number(header + 84, 4) + 32);
    let start = |index| head.number(entry(index), 8).saturating_mul(block);
    (0..count.min(MOST_PARTITIONS)).map(start).collect()
}

/// Returns the start of each segment on the LVM physical volume at byte `offset`, in sectors from
/// the start of that physical volume. LVM's text metadata gives a segment as `"pv0", 25`, where 25
/// is an extent number.
fn lvm_segments(disk: &File, offset: u64, head: &Bytes) -> Option<Vec<u64>> {
    let label = (0..4)
        .map(|sector| sector * SECTOR)
        .find(|at| head.has(*at, b"LABELONE"))?;
    // The physical volume's header has a UUID of 32 bytes and a size of 8. Then follow entries of
    // 16 bytes: the data area, an empty entry that ends that list, and the metadata areas.
    let areas = label + head.number(label + 20, 4) + 40;
    let (area, size) = (
        offset.checked_add(head.number(areas + 32, 8))?,
        head.number(areas + 40, 8),
    );
    let header = Bytes::read(disk, area, SECTOR);
    let (start, length) = (
        header.number(40, 8),
        header.number(48, 8).min(MOST_TEXT_BYTES),
    );
    // The metadata area is a ring buffer, so the text may continue just after the area's header.
    let first = length.min(size.checked_sub(start)?);
    let mut text = Bytes::read(disk, area.checked_add(start)?, first).0;
    text.extend(Bytes::read(disk, area.checked_add(SECTOR)?, length - first).0);
    let text = String::from_utf8_lossy(&text);
    let lines = || text.lines().map(|line| line.trim().trim_end_matches(','));
    let extent_sectors: u64 =
        lines().find_map(|line| line.strip_prefix("extent_size = ")?.parse().ok())?;
    let segment = |line: &str| {
        let extent: u64 = line
            .strip_prefix("\"pv")?
            .split_once("\", ")?
            .1
            .parse()
            .ok()?;
        extent
            .checked_mul(extent_sectors)?
            .checked_add(head.number(areas, 8) / SECTOR)
    };
    Some(lines().filter_map(segment).collect())
}
