// SPDX-License-Identifier: GPL-2.0

//! The on-disk format of the mirror log. `Documentation/internals/formats.md` has the layout.
//!
//! The first two pages each hold a copy of the superblock. From 1 MiB on, the device is a ring buffer of sectors. A
//! *position* counts the sectors written since the log began and does not wrap, so it identifies both a sector of the
//! ring and the lap.

pub use super::sector::{Crc, Sector};

use super::sector::{is_sealed, seal, Fields};
use super::HEADER_PAGES;
use crate::block::{Clear, Identity};
use crate::units::{
    Extent, PageNo, MAX_CLEAR_SECTORS, MAX_SECTORS, MAX_TRANSFER_SECTORS, PAGE_SECTORS, SECTOR_SIZE,
};

/// The version of the format that this engine writes.
pub const VERSION: u32 = 1;
/// The smallest ring: 8 MiB.
pub const MIN_RING_SECTORS: u64 = 4 * 4096;
/// Positions stay below this, so that sums of them cannot overflow.
const MAX_POSITION: u64 = 1 << 62;

const SUPERBLOCK_MAGIC: [u8; 8] = *b"RCACHELG";
const RECORD_MAGIC: [u8; 8] = *b"RCACHERC";

/// Why a device has no usable superblock. If the two copies fail for different reasons, the later variant is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BadSuperblock {
    /// The device holds no log.
    NoLog,
    /// Both copies are damaged.
    Damaged,
    /// The log has a format version that this engine does not know.
    Version(u32),
}

/// The superblock, which identifies the log and its backing device, and gives the position where replay starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// The log was closed cleanly: its owner had written everything to the backing device.
    pub closed: bool,
    /// The owner held a persistent reservation, whose key tells whether the log is current or obsolete.
    pub reserved: bool,
    /// The cache was not in write-back mode, so the backing device needs none of the records.
    pub unneeded: bool,
    /// The owner's machine is hibernating, and will continue this log when it resumes.
    pub hibernating: bool,
    /// Incremented at each update. Of two valid copies, the one with the higher sequence number is used.
    pub sequence: u64,
    /// A random ID of this log, which is repeated in each of its records.
    pub generation: u64,
    /// The position of the first record that may not be on the backing device.
    pub tail: u64,
    /// The size of the ring.
    pub ring_sectors: u64,
    /// The size of the backing device when the log was last updated.
    pub backing_sectors: u64,
    /// The identity of the backing device.
    pub identity: Identity,
    /// Hashes of the backing device's [`sampled_page`]s, if the device has only a name and no unique identifier. Zero
    /// means that there is no hash for the page.
    pub samples: [u16; SAMPLES],
}

/// The number of pages of the backing device whose hashes the superblock can hold.
pub const SAMPLES: usize = 32;

/// Returns the page number of sample `index`: 0, 1, 2, 4, 8 and so on. The numbers do not depend on the size of the
/// disk, so the samples survive a resize.
pub fn sampled_page(index: usize) -> PageNo {
    PageNo(1 << index >> 1)
}

impl Superblock {
    /// The number of copies of the superblock. Copy `n` is in the first sector of page `n`.
    pub const COPIES: u64 = 2;
    const CLOSED: u32 = 1;
    const RESERVED: u32 = 2;
    const UNNEEDED: u32 = 4;
    const HIBERNATING: u32 = 8;

    /// Encodes the superblock as a sector.
    pub fn encode(&self, crc: Crc) -> Sector {
        let flags = u32::from(self.closed) * Self::CLOSED
            + u32::from(self.reserved) * Self::RESERVED
            + u32::from(self.unneeded) * Self::UNNEEDED
            + u32::from(self.hibernating) * Self::HIBERNATING;
        let mut sector = [0; SECTOR_SIZE];
        seal(
            &mut sector,
            &[
                &SUPERBLOCK_MAGIC,
                &VERSION.to_le_bytes(),
                &flags.to_le_bytes(),
                &self.sequence.to_le_bytes(),
                &self.generation.to_le_bytes(),
                &self.tail.to_le_bytes(),
                &self.ring_sectors.to_le_bytes(),
                &self.backing_sectors.to_le_bytes(),
                &self.identity,
                self.samples.map(u16::to_le_bytes).as_flattened(),
            ],
            crc,
        );
        sector
    }

    fn decode(page: &[u8], crc: Crc) -> Result<Self, BadSuperblock> {
        let sector: &Sector = page.first_chunk().ok_or(BadSuperblock::NoLog)?;
        let mut fields = Fields(sector);
        match (fields.bytes(), fields.u32()) {
            (SUPERBLOCK_MAGIC, _) if !is_sealed(sector, crc) => return Err(BadSuperblock::Damaged),
            (SUPERBLOCK_MAGIC, VERSION) => {}
            (SUPERBLOCK_MAGIC, version) => return Err(BadSuperblock::Version(version)),
            _ => return Err(BadSuperblock::NoLog),
        }
        let flags = fields.u32();
        let superblock = Self {
            closed: flags & Self::CLOSED != 0,
            reserved: flags & Self::RESERVED != 0,
            unneeded: flags & Self::UNNEEDED != 0,
            hibernating: flags & Self::HIBERNATING != 0,
            sequence: fields.u64(),
            generation: fields.u64(),
            tail: fields.u64(),
            ring_sectors: fields.u64(),
            backing_sectors: fields.u64(),
            identity: fields.bytes(),
            samples: core::array::from_fn(|_| u16::from_le_bytes(fields.bytes())),
        };
        let sane = (MIN_RING_SECTORS..=MAX_SECTORS).contains(&superblock.ring_sectors)
            && superblock.tail.max(superblock.sequence) < MAX_POSITION
            && (superblock.ring_sectors | superblock.tail) % PAGE_SECTORS == 0;
        sane.then_some(superblock).ok_or(BadSuperblock::Damaged)
    }

    /// Returns the valid copy with the highest sequence number, given the first `pages` of the device. Fails if either
    /// copy has an unknown format version.
    pub fn newest<'a>(
        pages: impl Iterator<Item = &'a [u8]>,
        crc: Crc,
    ) -> Result<Self, BadSuperblock> {
        let mut best = Err(BadSuperblock::NoLog);
        for page in pages.take(Self::COPIES as usize) {
            best = match (best, Self::decode(page, crc)) {
                (Err(bad @ BadSuperblock::Version(_)), _)
                | (_, Err(bad @ BadSuperblock::Version(_))) => Err(bad),
                (Ok(a), Ok(b)) => Ok(core::cmp::max_by_key(a, b, |copy: &Self| copy.sequence)),
                (Ok(good), Err(_)) | (Err(_), Ok(good)) => Ok(good),
                (Err(a), Err(b)) => Err(a.max(b)),
            };
        }
        best
    }

    /// Maps a log `position` to a sector of the mirror device.
    pub fn sector_of(&self, position: u64) -> u64 {
        HEADER_PAGES * PAGE_SECTORS + position.checked_rem(self.ring_sectors).unwrap_or(0)
    }
}

/// What a record does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Padding, which replay skips. It extends a log write to the next page boundary.
    Pad,
    /// Writes the data that follows the header.
    Write,
    /// Writes the data of an atomic write request (`REQ_ATOMIC`). The record is stored as a write with a flag, and is
    /// replayed like an ordinary write. That is safe because an interrupted replay is run again.
    AtomicWrite,
    /// Discards or zeroes the extent.
    Clear(Clear),
}

impl Action {
    /// The on-disk code of an action is its index in this array.
    const CODES: [Self; 5] = [
        Self::Pad,
        Self::Write,
        Self::Clear(Clear::Discard),
        Self::Clear(Clear::Zero),
        Self::Clear(Clear::ZeroInPlace),
    ];
    /// The bit in a record's flags that marks an atomic write.
    const ATOMIC: u32 = 1;

    /// Whether the record carries data for the backing device.
    pub fn is_write(self) -> bool {
        matches!(self, Self::Write | Self::AtomicWrite)
    }
}

/// The header of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// The generation of the log, as in [`Superblock::generation`].
    pub generation: u64,
    /// The position of this header.
    pub position: u64,
    /// Everything before this position had reached the mirror when the record was made.
    pub committed: u64,
    /// The affected sectors of the backing device. For a pad record, only the length is meaningful.
    pub extent: Extent,
    /// What the record does.
    pub action: Action,
    /// The CRC-32C of a write's data.
    pub checksum: u32,
}

impl Record {
    /// Returns the number of sectors that follow the header of a record with this `action` and `extent`.
    pub fn payload(action: Action, extent: Extent) -> u64 {
        match action {
            Action::Pad | Action::Write | Action::AtomicWrite => extent.sectors(),
            Action::Clear(_) => 0,
        }
    }

    /// The position after the record.
    pub fn end(&self) -> u64 {
        self.position
            .saturating_add(1 + Self::payload(self.action, self.extent))
    }

    /// Encodes the header as a sector.
    pub fn encode(&self, crc: Crc) -> Sector {
        let mut sector = [0; SECTOR_SIZE];
        self.encode_into(&mut sector, crc);
        sector
    }

    /// Encodes the header into `sector`, overwriting all of it.
    #[inline]
    pub fn encode_into(&self, sector: &mut Sector, crc: Crc) {
        let (plain, flags) = match self.action {
            Action::AtomicWrite => (Action::Write, Action::ATOMIC),
            action => (action, 0),
        };
        let code = Action::CODES
            .iter()
            .position(|action| *action == plain)
            .unwrap_or(0) as u32;
        seal(
            sector,
            &[
                &RECORD_MAGIC,
                &self.generation.to_le_bytes(),
                &self.position.to_le_bytes(),
                &self.committed.to_le_bytes(),
                &self.extent.start().to_le_bytes(),
                &self.extent.sectors().to_le_bytes(),
                &code.to_le_bytes(),
                &self.checksum.to_le_bytes(),
                &flags.to_le_bytes(),
            ],
            crc,
        );
    }

    /// Decodes `sector`. Returns `None` unless it is a valid record header.
    pub fn decode(sector: &Sector, crc: Crc) -> Option<Self> {
        let mut fields = Fields(sector);
        if fields.bytes() != RECORD_MAGIC || !is_sealed(sector, crc) {
            return None;
        }
        let mut record = Self {
            generation: fields.u64(),
            position: fields.u64(),
            committed: fields.u64(),
            extent: Extent::new(fields.u64(), fields.u64())?,
            action: *Action::CODES.get(fields.u32() as usize)?,
            checksum: fields.u32(),
        };
        if record.action == Action::Write && fields.u32() & Action::ATOMIC != 0 {
            record.action = Action::AtomicWrite;
        }
        let sectors = match record.action {
            Action::Pad => 0..=PAGE_SECTORS - 1,
            Action::Write | Action::AtomicWrite => 1..=MAX_TRANSFER_SECTORS,
            Action::Clear(_) => 1..=MAX_CLEAR_SECTORS,
        };
        sectors.contains(&record.extent.sectors()).then_some(record)
    }
}
