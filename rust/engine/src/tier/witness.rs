// SPDX-License-Identifier: GPL-2.0

//! A hash of the places where a disk's users record that they have used it.
//!
//! The disk has no header of ours, so nothing says outright whether it was written while the cache was
//! stopped. But file systems and volume managers note their use near the start of their volumes, and
//! some tables lie at the disk's end.
//!
//! It must not be a CRC-32C. An ext4 superblock ends with its own, so all of them have the same one.

use crate::error::{Kind, Result};
use crate::format::volumes::{partitions, Found, Head, PhysicalVolume};
use crate::mem::Vec;
use crate::page::Buffer;
use crate::platform::{transfer, Direction, Disk, Origin, Platform};
use crate::units::{mix, Extent, PAGE_SECTORS, SECTOR_SIZE};
use core::ops::Range;

const SECTOR: u64 = SECTOR_SIZE as u64;
/// How much of each volume counts. This reaches the superblock of btrfs and the uberblocks of ZFS.
const HEAD_BYTES: u64 = 256 << 10;
const MOST_VOLUMES: usize = 1024;
/// Of all physical volumes together.
const MOST_TEXT_BYTES: u64 = 8 << 20;
/// The lines of LVM's text that matter are shorter.
const LINE: usize = 64;

/// Reads the pages of the backing device that `buffer` is labelled with, up to so many `sectors`.
pub(super) async fn read_disk<P: Platform>(
    disk: &P::Disk,
    buffer: &mut Buffer<P>,
    sectors: u64,
) -> Result {
    transfer::<P>(disk, Direction::Read, Origin::Cache, |sink| {
        buffer.pieces(sectors, sink)
    })
    .await
    .map_err(|_| Kind::Io.because("the disk cannot be read"))
}

/// Bytes of the disk.
struct Stretch<P: Platform> {
    buffer: Buffer<P>,
    /// Where they lie in the buffer.
    bytes: Range<u64>,
}

impl<P: Platform> Stretch<P> {
    /// Reads as many of `bytes` as the disk has.
    async fn read(disk: &P::Disk, bytes: Range<u64>) -> Result<Self> {
        let all = Extent::between(0, disk.sectors());
        let extent = Extent::between(bytes.start / SECTOR, bytes.end.div_ceil(SECTOR)).within(all);
        let pages = if extent.is_empty() {
            Extent::default()
        } else {
            extent.whole_pages().within(all)
        };
        let mut buffer =
            Buffer::new(pages.start() / PAGE_SECTORS..pages.end().div_ceil(PAGE_SECTORS))?;
        read_disk(disk, &mut buffer, pages.sectors()).await?;
        let inside = |byte: u64| {
            byte.min(pages.end() * SECTOR)
                .saturating_sub(pages.start() * SECTOR)
        };
        let bytes = inside(bytes.start)..inside(bytes.end);
        Ok(Self { buffer, bytes })
    }

    /// Continues `hash` over it. It consists of whole sectors.
    fn hash(&self, hash: u64) -> u64 {
        let sectors = self.bytes.start / SECTOR..self.bytes.end / SECTOR;
        let words =
            (sectors.filter_map(|at| self.buffer.sector(at))).flat_map(|data| data.chunks_exact(8));
        words
            .filter_map(<[u8]>::first_chunk)
            .fold(hash, |hash, word| {
                mix(hash ^ u64::from_le_bytes(*word)).wrapping_add(1)
            })
    }
}

impl<P: Platform> Head for Stretch<P> {
    fn byte(&self, offset: u64) -> u8 {
        let at = self.bytes.start.saturating_add(offset);
        let sector = self
            .buffer
            .sector(at / SECTOR)
            .filter(|_| at < self.bytes.end);
        *sector
            .and_then(|sector| sector.get((at % SECTOR) as usize))
            .unwrap_or(&0)
    }
}

/// A volume's first sector and, if it is a further table of a DOS partitioning, that of the first such.
#[derive(Clone, Copy)]
struct Volume(u64, Option<u64>);

/// The volumes of a disk, as far as they have been found.
struct Volumes<P: Platform> {
    found: Vec<P, Volume>,
    disk_sectors: u64,
    text_bytes: u64,
    is_complete: bool,
}

impl<P: Platform> Volumes<P> {
    fn add(&mut self, volume: Volume) {
        if volume.0 < self.disk_sectors && self.found.iter().all(|known| known.0 != volume.0) {
            self.is_complete &= self.found.len() < MOST_VOLUMES && self.found.push(volume).is_ok();
        }
    }

    /// Adds the logical volumes of `physical`, which begins at the sector `start`.
    async fn add_logical(
        &mut self,
        disk: &P::Disk,
        start: u64,
        mut physical: PhysicalVolume,
    ) -> Result {
        let (mut line, mut len) = ([0; LINE], 0);
        for part in physical.text.clone() {
            let bytes = part.end.saturating_sub(part.start);
            self.text_bytes = self.text_bytes.saturating_add(bytes);
            if self.text_bytes > MOST_TEXT_BYTES {
                self.is_complete = false;
                break;
            }
            let first = (start * SECTOR).saturating_add(part.start);
            let text = Stretch::<P>::read(disk, first..first.saturating_add(bytes)).await?;
            for byte in (0..bytes).map(|at| text.byte(at)) {
                if byte != b'\n' {
                    if let Some(place) = line.get_mut(len) {
                        *place = byte;
                    }
                    len += 1;
                } else if let Some(line) = line.get(..core::mem::take(&mut len)) {
                    if let Some(segment) = physical.read_line(line) {
                        self.add(Volume(start.saturating_add(segment), None));
                    }
                }
            }
        }
        Ok(())
    }
}

/// The hash of the end of `disk`, and of the start of it and of each volume within it.
pub(super) async fn take<P: Platform>(disk: &P::Disk) -> Result<u64> {
    let end = disk.sectors().saturating_mul(SECTOR);
    let mut hash = Stretch::<P>::read(disk, end.saturating_sub(HEAD_BYTES)..end)
        .await?
        .hash(0);
    let mut volumes = Volumes::<P> {
        found: Vec::new(),
        disk_sectors: disk.sectors(),
        text_bytes: 0,
        is_complete: true,
    };
    volumes.add(Volume(0, None));
    let mut next = 0;
    while let Some(Volume(start, first_table)) = volumes
        .found
        .get(next)
        .copied()
        .filter(|_| volumes.is_complete)
    {
        next += 1;
        let first = start * SECTOR;
        let head = Stretch::<P>::read(disk, first..first.saturating_add(HEAD_BYTES)).await?;
        hash = head.hash(hash);
        partitions(&head, disk.block_sectors(), |found| match found {
            Found::At(offset) => volumes.add(Volume(start.saturating_add(offset), None)),
            Found::Table(offset) => {
                let table = first_table.unwrap_or(start).saturating_add(offset);
                volumes.add(Volume(table, first_table.or(Some(table))));
            }
        });
        if let Some(physical) = PhysicalVolume::find(&head) {
            volumes.add_logical(disk, start, physical).await?;
        }
    }
    (volumes.is_complete.then_some(hash))
        .ok_or(Kind::Unsupported.because("the disk has too many volumes to check"))
}
