// SPDX-License-Identifier: GPL-2.0

//! The log as it lies on the mirror device. `Documentation/formats.md` has the tables.
//!
//! Two copies of the superblock take the first two pages. From 1 MiB on, the device is a ring of
//! sectors. A *position* counts the sectors ever written to the ring, so it names one lap.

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

/// Why a device has no usable superblock, from the least to the most telling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BadSuperblock {
    /// It holds no log.
    NoLog,
    /// Both copies are damaged.
    Damaged,
    /// The log has a format version that this engine does not know.
    Version(u32),
}

/// Says whose log this is, and where it starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// The owner detached with everything on the backing device.
    pub closed: bool,
    /// The owner held a reservation, whose key tells whether the log is current.
    pub reserved: bool,
    /// The cache wrote through, so the disk needs none of the records.
    pub unneeded: bool,
    /// The owner's machine is hibernating, and will go on with this log.
    pub hibernating: bool,
    /// Rises with each update. The copy with the higher one counts.
    pub sequence: u64,
    /// A random number that every record of this log carries.
    pub generation: u64,
    /// The position of the first record that may not be on the backing device.
    pub tail: u64,
    /// The size of the ring.
    pub ring_sectors: u64,
    /// The size of the backing device when the log was last updated.
    pub backing_sectors: u64,
    /// The backing device.
    pub identity: Identity,
    /// For a backing device that has only a name: hashes of its [`sampled_page`]s. Zero stands for none.
    pub samples: [u64; SAMPLES],
}

/// How many pages are sampled.
pub const SAMPLES: usize = 32;

/// The first page, and those at powers of two. They stay where they are when a disk is resized.
pub fn sampled_page(index: usize) -> PageNo {
    PageNo(1 << index >> 1)
}

impl Superblock {
    /// The copies, each at the start of one of the first pages.
    pub const COPIES: u64 = 2;
    const CLOSED: u32 = 1;
    const RESERVED: u32 = 2;
    const UNNEEDED: u32 = 4;
    const HIBERNATING: u32 = 8;

    /// Its sector.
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
                self.samples.map(u64::to_le_bytes).as_flattened(),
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
            samples: core::array::from_fn(|_| fields.u64()),
        };
        let sane = (MIN_RING_SECTORS..=MAX_SECTORS).contains(&superblock.ring_sectors)
            && superblock.tail.max(superblock.sequence) < MAX_POSITION
            && (superblock.ring_sectors | superblock.tail) % PAGE_SECTORS == 0;
        sane.then_some(superblock).ok_or(BadSuperblock::Damaged)
    }

    /// The newest good copy among the device's first `pages`.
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

    /// The sector of the device that holds `position`.
    pub fn sector_of(&self, position: u64) -> u64 {
        HEADER_PAGES * PAGE_SECTORS + position.checked_rem(self.ring_sectors).unwrap_or(0)
    }
}

/// What a record does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Nothing. It fills a transfer up to a whole page.
    Pad,
    /// Writes the data that follows the header.
    Write,
    /// The same, for a request that was atomic. It is stored as a write with a flag, and replayed as any
    /// other: a replay that is cut short runs again.
    AtomicWrite,
    /// Discards or zeroes.
    Clear(Clear),
}

impl Action {
    /// Each action's code is its index.
    const CODES: [Self; 5] = [
        Self::Pad,
        Self::Write,
        Self::Clear(Clear::Discard),
        Self::Clear(Clear::Zero),
        Self::Clear(Clear::ZeroInPlace),
    ];
    /// The flag of an atomic write.
    const ATOMIC: u32 = 1;

    /// Whether it has data for the backing device.
    pub fn is_write(self) -> bool {
        matches!(self, Self::Write | Self::AtomicWrite)
    }
}

/// The header of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// As in the superblock.
    pub generation: u64,
    /// The position of this header.
    pub position: u64,
    /// Everything before this position had reached the mirror when the record was made.
    pub committed: u64,
    /// The sectors of the backing device. Of a pad, only the length counts.
    pub extent: Extent,
    /// What it does.
    pub action: Action,
    /// The CRC-32C of a write's data.
    pub checksum: u32,
}

impl Record {
    /// The sectors that follow the header of such a record.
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

    /// Its sector.
    pub fn encode(&self, crc: Crc) -> Sector {
        let mut sector = [0; SECTOR_SIZE];
        self.encode_into(&mut sector, crc);
        sector
    }

    /// Overwrites `sector` with that.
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

    /// The header in `sector`, if it is one.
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
