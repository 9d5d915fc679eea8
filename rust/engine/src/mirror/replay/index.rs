// SPDX-License-Identifier: GPL-2.0

//! An index of one segment of the log: which sectors no later record has overwritten, and where their data is in the
//! log.

use crate::error::{Error, Result};
use crate::format::log::{Action, Record, Superblock};
use crate::format::scan::{Scanner, Step};
use crate::mem::Vec;
use crate::mirror::samples::{touched_by, Selection};
use crate::platform::{Clear, Platform};
use crate::units::{Extent, Mask, PageNo, MAX_TRANSFER_PAGES, PAGE_SECTORS};
use core::cmp::Reverse;

/// The smallest and the largest capacity of an index, in pieces. The largest index takes 16 MiB.
const LEAST_PIECES: usize = 4 * MAX_TRANSFER_PAGES;
const MOST_PIECES: usize = 1 << 19;
const MOST_CLEARS: usize = 4096;

/// The part of one write record that falls into one page of the disk.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    pub(super) page: PageNo,
    /// The log position of the piece's first sector.
    pub(super) position: u64,
    /// The running CRC of the record's data before this piece, and after it.
    pub(super) crc: [u32; 2],
    pub(super) sectors: Mask,
    /// The subset of `sectors` that no later record has overwritten.
    pub(super) live: Mask,
}

/// A discard or write-zeroes record.
#[derive(Clone, Copy)]
pub(super) struct Clearing {
    pub(super) extent: Extent,
    pub(super) how: Clear,
    position: u64,
}

/// The index of one segment of the log, which ends at `end`.
pub(super) struct Index<P: Platform> {
    pub(super) pieces: Vec<P, Piece>,
    pub(super) clearings: Vec<P, Clearing>,
    /// The position after the last record in the index.
    pub(super) end: u64,
    /// The sampled pages that any record touches.
    pub(super) samples: Selection,
    /// Whether the index has run out of space, and takes no more records.
    pub(super) is_full: bool,
    /// The record that is being read.
    reading: Option<Reading>,
}

struct Reading {
    record: Record,
    /// The number of the record's data sectors that have been read.
    seen: u64,
    /// The index in `pieces` of the record's first piece.
    first_piece: usize,
}

impl<P: Platform> Index<P> {
    /// Creates an empty index that starts at the tail. It has space for one piece per page of the ring, within the
    /// limits above, or less if memory is short.
    pub(super) fn new(log: &Superblock) -> Result<Self> {
        let wanted = ((log.ring_sectors / PAGE_SECTORS) as usize).clamp(LEAST_PIECES, MOST_PIECES);
        let sizes = (0..).map(|halvings| wanted >> halvings);
        let mut sizes = sizes.take_while(|size| *size >= LEAST_PIECES);
        Ok(Self {
            pieces: (sizes.find_map(|size| Vec::with_capacity(size).ok()))
                .ok_or(Error::NO_MEMORY)?,
            clearings: Vec::with_capacity(MOST_CLEARS)?,
            end: log.tail,
            samples: 0,
            is_full: false,
            reading: None,
        })
    }

    /// Empties the index, for a segment that starts at `position`.
    pub(super) fn restart(&mut self, position: u64) {
        self.pieces.truncate(0);
        self.clearings.truncate(0);
        (self.end, self.is_full, self.reading) = (position, false, None);
    }

    /// Updates the index with the `step` that `scanner` has just returned.
    #[inline]
    pub(super) fn note(&mut self, scanner: &Scanner, step: Step) {
        match step {
            Step::Header(record) => self.begin(record),
            Step::Data(sectors) => self.note_data(sectors, scanner.data_crc()),
            Step::Nothing => {}
        }
        if !self.is_full && scanner.summary().end != self.end {
            self.end = scanner.summary().end;
            self.accept();
        }
    }

    fn begin(&mut self, record: Record) {
        self.samples |= touched_by(record.extent);
        let has_room = |index: &Self, extra: usize| {
            index.pieces.capacity() - index.pieces.len() >= extra
                && index.clearings.len() < MOST_CLEARS
        };
        if !self.is_full && !has_room(self, MAX_TRANSFER_PAGES) {
            self.compact();
            // Count the index as full unless compacting has freed a quarter of it. Otherwise it would be sorted again
            // every few records.
            self.is_full = !has_room(self, self.pieces.capacity() / 4);
        }
        if !self.is_full {
            let (seen, first_piece) = (0, self.pieces.len());
            self.reading = Some(Reading {
                record,
                seen,
                first_piece,
            });
        }
    }

    /// Adds `count` data sectors of the current write. `crc` is the running CRC after them, or `None` if they end the
    /// record.
    #[inline]
    fn note_data(&mut self, count: u64, crc: Option<u32>) {
        let Some(Reading {
            record,
            seen,
            first_piece,
        }) = &mut self.reading
        else {
            return;
        };
        let sector = record.extent.start() + *seen;
        if *seen == 0 || sector % PAGE_SECTORS == 0 {
            let earlier = self.pieces.get(*first_piece..).and_then(<[_]>::last);
            let (page, before) = (
                PageNo(sector / PAGE_SECTORS),
                earlier.map_or(!0, |piece| piece.crc[1]),
            );
            let sectors = record.extent.mask(page);
            // This cannot fail, because `begin` has checked that there is space.
            let _ = self.pieces.push(Piece {
                page,
                position: record.position + 1 + *seen,
                crc: [before; 2],
                sectors,
                live: sectors,
            });
        }
        if let Some(piece) = self.pieces.last_mut() {
            piece.crc[1] = crc.unwrap_or(!record.checksum);
        }
        *seen += count;
    }

    /// Completes the current record, which the scanner has found to be valid.
    fn accept(&mut self) {
        let Some(Reading { record, .. }) = self.reading.take() else {
            return;
        };
        if let Action::Clear(how) = record.action {
            let (extent, position) = (record.extent, record.position);
            let is_replaced = |old: &Clearing| old.extent.within(extent) == old.extent;
            // Drop the previous discard or write-zeroes if this record covers it. Checking only the last entry is
            // cheap, and catches a workload that clears the same range repeatedly.
            if self.clearings.last().is_some_and(is_replaced) {
                self.clearings.pop();
            }
            let _ = self.clearings.push(Clearing {
                extent,
                how,
                position,
            });
        }
    }

    /// Drops the pieces of an incomplete record and the pieces that later records have overwritten, and sorts the rest
    /// by disk sector.
    pub(super) fn compact(&mut self) {
        if let Some(torn) = self.reading.take() {
            self.pieces.truncate(torn.first_piece);
        }
        (self.pieces).sort_unstable_by_key(|piece| (piece.page, Reverse(piece.position)));
        for clearing in self.clearings.iter() {
            let pages = clearing.extent.pages();
            let first = self
                .pieces
                .partition_point(|piece| piece.page.0 < pages.start);
            let within = self
                .pieces
                .iter_mut()
                .skip(first)
                .take_while(|piece| piece.page.0 < pages.end);
            for piece in within.filter(|piece| piece.position < clearing.position) {
                piece.live = piece.live.without(clearing.extent.mask(piece.page));
            }
        }
        for page in self.pieces.chunk_by_mut(|a, b| a.page == b.page) {
            let mut open = Mask::ALL;
            for piece in page.iter_mut() {
                (piece.live, open) = (piece.live.and(open), open.without(piece.sectors));
            }
            page.sort_unstable_by_key(|piece| piece.live.0.trailing_zeros());
        }
        let mut kept = 0;
        for at in 0..self.pieces.len() {
            if self
                .pieces
                .get(at)
                .is_some_and(|piece| !piece.live.is_empty())
            {
                self.pieces.swap(kept, at);
                kept += 1;
            }
        }
        self.pieces.truncate(kept);
    }
}
