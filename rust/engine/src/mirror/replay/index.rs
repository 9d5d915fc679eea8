// SPDX-License-Identifier: GPL-2.0

//! Which records of a stretch of the log still matter, and where their data lies.

use crate::error::{Error, Result};
use crate::format::log::{Action, Record, Superblock};
use crate::format::scan::{Scanner, Step};
use crate::mem::Vec;
use crate::mirror::samples::{touched_by, Selection};
use crate::platform::{Clear, Platform};
use crate::units::{Extent, Mask, PageNo, MAX_TRANSFER_PAGES, PAGE_SECTORS};
use core::cmp::Reverse;

/// The least and the most pieces of an index. The most take 16 MiB.
const LEAST_PIECES: usize = 4 * MAX_TRANSFER_PAGES;
const MOST_PIECES: usize = 1 << 19;
const MOST_CLEARS: usize = 4096;

/// What one write has for one page of the disk.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    pub(super) page: PageNo,
    /// Where its first sector lies in the log.
    pub(super) position: u64,
    /// The state of its record's checksum before its data, and after it.
    pub(super) crc: [u32; 2],
    pub(super) sectors: Mask,
    /// Those of them that no later record has replaced.
    pub(super) live: Mask,
}

/// A discard or a zeroing.
#[derive(Clone, Copy)]
pub(super) struct Clearing {
    pub(super) extent: Extent,
    pub(super) how: Clear,
    position: u64,
}

/// The records from some position up to `end`.
pub(super) struct Index<P: Platform> {
    pub(super) pieces: Vec<P, Piece>,
    pub(super) clearings: Vec<P, Clearing>,
    /// The position after the last record that it has.
    pub(super) end: u64,
    /// The sampled pages that any record touches.
    pub(super) samples: Selection,
    /// It takes no more records.
    pub(super) is_full: bool,
    /// The record that is being read.
    reading: Option<Reading>,
}

struct Reading {
    record: Record,
    /// The sectors of its data so far.
    seen: u64,
    /// The pieces that the index had before it.
    first_piece: usize,
}

impl<P: Platform> Index<P> {
    /// An empty index at the tail, with a piece for each page of the log if there is memory.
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

    /// Empties it, to go on from `position`.
    pub(super) fn restart(&mut self, position: u64) {
        self.pieces.truncate(0);
        self.clearings.truncate(0);
        (self.end, self.is_full, self.reading) = (position, false, None);
    }

    /// Takes the `step` that `scanner` has just made.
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
            // With less to gain, it would spend its time sorting.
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

    /// Notes `count` sectors of a write, after which the checksum's state is `crc`, unless they were the last.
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
            // `begin` has seen to room for it.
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

    /// The record that was being read has passed its check.
    fn accept(&mut self) {
        let Some(Reading { record, .. }) = self.reading.take() else {
            return;
        };
        if let Action::Clear(how) = record.action {
            let (extent, position) = (record.extent, record.position);
            let is_replaced = |old: &Clearing| old.extent.within(extent) == old.extent;
            // Only a look at the last one is cheap, and that catches a loop.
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

    /// Drops a record that was cut short and all that later records have replaced, and puts the pieces
    /// in the order of the disk.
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
