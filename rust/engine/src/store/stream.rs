// SPDX-License-Identifier: GPL-2.0

//! Tells how long the sequential stream is that a request belongs to.
//!
//! Each CPU remembers its last request, which is all that a hit can afford. Misses also use a small
//! shared table, so that streams may interleave and move between CPUs. It is all relaxed: a lost
//! update only makes a stream look shorter.

use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};
use crate::units::{hash, Extent};
use crate::{error::Result, mem::Vec, platform::Platform, sync::Counter};

const TABLE_BITS: u32 = 9;
const DEFAULT_CUTOFF_SECTORS: u64 = 8192;
/// An entry has a stream's length in these bits, under the hash of where it ends.
const LENGTH: u64 = (1 << 40) - 1;

/// The last stream that one CPU served.
#[derive(Default)]
pub(crate) struct LastStream {
    end: Counter,
    sectors: Counter,
}

impl LastStream {
    /// The sectors of the stream with `extent` added to it.
    #[inline]
    pub(crate) fn length_with(&self, extent: Extent) -> u64 {
        let before = if self.end.get() == extent.start() {
            self.sectors.get()
        } else {
            0
        };
        before.wrapping_add(extent.sectors())
    }

    #[inline]
    pub(crate) fn advance(&self, extent: Extent, length: u64) {
        self.end.set(extent.end());
        self.sectors.set(length);
    }
}

pub(crate) struct Streams<P: Platform> {
    table: Vec<P, AtomicU64>,
    /// In sectors; zero is off.
    pub(crate) cutoff: AtomicU64,
}

impl<P: Platform> Streams<P> {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            table: Vec::from_fn(1 << TABLE_BITS, |_| Ok(AtomicU64::new(0)))?,
            cutoff: AtomicU64::new(DEFAULT_CUTOFF_SECTORS),
        })
    }

    /// The entry and the tag for a stream that ends at `sector`.
    fn entry(&self, sector: u64) -> Option<(&AtomicU64, u64)> {
        let hash = hash(sector);
        let entry = self.table.get((hash >> (64 - TABLE_BITS)) as usize)?;
        Some((entry, (hash << TABLE_BITS) & !LENGTH))
    }

    /// Adds `extent` to its stream, and returns the stream's sectors.
    pub(crate) fn advance(&self, last: &LastStream, extent: Extent) -> u64 {
        let known = self.entry(extent.start()).and_then(|(entry, tag)| {
            let length = Some(entry.load(Relaxed) ^ tag).filter(|length| *length <= LENGTH)?;
            // The stream has moved on, and a later request from here is a new one.
            entry.store(0, Relaxed);
            Some(length + extent.sectors())
        });
        let length = last.length_with(extent).max(known.unwrap_or(0)).min(LENGTH);
        if let Some((entry, tag)) = self.entry(extent.end()) {
            entry.store(tag | length, Relaxed);
        }
        last.advance(extent, length);
        length
    }

    /// Whether a stream of this many sectors is too long to cache.
    #[inline]
    pub(crate) fn is_cut_off(&self, length: u64) -> bool {
        (1..length).contains(&self.cutoff.load(Relaxed))
    }

    pub(crate) fn footprint(&self) -> usize {
        self.table.footprint()
    }
}
