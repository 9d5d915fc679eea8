// SPDX-License-Identifier: GPL-2.0

//! Reads a log, from any source, in pieces of any size.
//!
//! The log is the unbroken chain of good records from the tail. Writes are acknowledged in log
//! order, so a crash can only tear what nobody was told is safe. If a record beyond the break says
//! that the broken one had been committed, it was damaged afterwards.

use super::log::{Action, Crc, Record, Superblock};
use crate::units::{PAGE_SECTORS, SECTOR_SIZE};

/// How far beyond a break the scanner looks for proof of damage: 64 MiB.
const LOOKAHEAD_SECTORS: u64 = 1 << 17;

/// What the sectors of one step turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Nothing of interest.
    Nothing,
    /// The header of a write or a clear.
    Header(Record),
    /// So many sectors of the write whose header came last, all for one page of the disk.
    Data(u64),
}

/// What a log holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// Whole writes.
    pub writes: u64,
    /// Their sectors.
    pub write_sectors: u64,
    /// Discards and write-zeroes.
    pub clears: u64,
    /// The position after the last whole record.
    pub end: u64,
    /// Whether acknowledged records beyond `end` are lost.
    pub damaged: bool,
}

impl Summary {
    /// Whether the backing device may lack something that was logged.
    pub fn needs_recovery(&self) -> bool {
        self.writes != 0 || self.clears != 0 || self.damaged
    }
}

#[derive(Clone, Copy)]
enum Phase {
    Header,
    /// Within a record, with the checksum of its data so far.
    Payload(Record, u32),
    /// Beyond the break.
    Lookahead,
    Done,
}

/// Follows one log.
pub struct Scanner {
    superblock: Superblock,
    crc: Crc,
    position: u64,
    phase: Phase,
    summary: Summary,
}

impl Scanner {
    /// Starts at the tail.
    pub fn new(superblock: &Superblock, crc: Crc) -> Self {
        Self {
            superblock: *superblock,
            crc,
            position: superblock.tail,
            phase: if superblock.closed || superblock.unneeded {
                Phase::Done
            } else {
                Phase::Header
            },
            summary: Summary {
                end: superblock.tail,
                ..Summary::default()
            },
        }
    }

    /// The position whose sector it needs next, unless it has finished.
    #[inline]
    pub fn wanted(&self) -> Option<u64> {
        let lap = self.lap_end();
        let limit = match self.phase {
            Phase::Header | Phase::Payload(..) => lap,
            Phase::Lookahead => lap.min(self.summary.end.saturating_add(LOOKAHEAD_SECTORS)),
            Phase::Done => 0,
        };
        (self.position < limit).then_some(self.position)
    }

    /// Whether the chain has ended, and only the search for damage is left.
    pub fn is_past_end(&self) -> bool {
        matches!(self.phase, Phase::Lookahead | Phase::Done)
    }

    /// What it has found so far. A record counts once its last sector has been fed and checked.
    pub fn summary(&self) -> Summary {
        self.summary
    }

    /// Within a write, the state of the checksum after the data so far.
    pub fn data_crc(&self) -> Option<u32> {
        match self.phase {
            Phase::Payload(_, crc) => Some(crc),
            _ => None,
        }
    }

    /// Takes one step through `sectors`, which start at the wanted position, and leaves the rest there.
    #[inline]
    pub fn feed(&mut self, sectors: &mut &[u8]) -> Step {
        let (Some(position), Some((sector, rest))) = (self.wanted(), sectors.split_first_chunk())
        else {
            *sectors = &[];
            return Step::Nothing;
        };
        let all = core::mem::replace(sectors, rest);
        self.position = position + 1;
        let header = || {
            let record = Record::decode(sector, self.crc)?;
            (record.generation == self.superblock.generation && record.position == position)
                .then_some(record)
        };
        let (record, crc, step) = match self.phase {
            Phase::Header => match header() {
                Some(record) => (record, !0, Step::Header(record)),
                None => return self.enter(Phase::Lookahead),
            },
            Phase::Payload(record, crc) => {
                let data;
                (data, *sectors) = self.split_payload(&record, position, all);
                let count = (data.len() / SECTOR_SIZE) as u64;
                self.position = position + count;
                match record.action {
                    Action::Pad => (record, crc, Step::Nothing),
                    _ => (record, (self.crc)(crc, data), Step::Data(count)),
                }
            }
            Phase::Lookahead
                if header().is_some_and(|record| record.committed > self.summary.end) =>
            {
                self.summary.damaged = true;
                return self.enter(Phase::Done);
            }
            Phase::Lookahead | Phase::Done => return Step::Nothing,
        };
        if self.position < record.end() {
            self.phase = Phase::Payload(record, crc);
        } else if record.action.is_write() && !crc != record.checksum {
            return self.enter(Phase::Lookahead);
        } else {
            self.accept(record);
        }
        if record.action == Action::Pad {
            Step::Nothing
        } else {
            step
        }
    }

    /// Cuts off those of `sectors`, at `position` within `record`, that belong to one page of the disk.
    fn split_payload<'a>(
        &self,
        record: &Record,
        position: u64,
        sectors: &'a [u8],
    ) -> (&'a [u8], &'a [u8]) {
        let target = record.extent.start() + (position - record.position - 1);
        let count = (PAGE_SECTORS - target % PAGE_SECTORS)
            .min(record.end().min(self.lap_end()) - position)
            .min((sectors.len() / SECTOR_SIZE) as u64);
        (sectors.split_at_checked(count as usize * SECTOR_SIZE)).unwrap_or((sectors, &[]))
    }

    fn lap_end(&self) -> u64 {
        (self.superblock.tail).saturating_add(self.superblock.ring_sectors)
    }

    fn enter(&mut self, phase: Phase) -> Step {
        self.phase = phase;
        Step::Nothing
    }

    fn accept(&mut self, record: Record) {
        (self.phase, self.summary.end) = (Phase::Header, record.end());
        match record.action {
            Action::Pad => {}
            Action::Write | Action::AtomicWrite => {
                self.summary.writes += 1;
                self.summary.write_sectors += record.extent.sectors();
            }
            Action::Clear(_) => self.summary.clears += 1,
        }
    }
}
