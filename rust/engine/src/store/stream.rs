// SPDX-License-Identifier: GPL-2.0

//! Detects sequential streams and measures their length. Also holds the settings for long streams.
//!
//! Each CPU remembers where its last request ended, which is all the tracking that the hit path can afford. Misses also
//! use a shared hash table of 512 entries, so that streams can interleave and move between CPUs. All accesses use
//! relaxed ordering: a lost update only makes a stream look shorter.

use super::latency::Latency;
use crate::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use crate::text::choice;
use crate::units::{hash, Extent};
use crate::{error::Result, mem::Vec, platform::Platform, sync::Counter};

const TABLE_BITS: u32 = 9;
/// If no `sequential_cutoff` is set, a stream is classified for admission once it is longer than this: 4 MiB.
const LONG_SECTORS: u64 = 8192;
/// The value of `cutoff` when the operator has set none. No size in bytes converts to this many sectors.
const UNSET: u64 = u64::MAX;
/// The low 40 bits of a table entry, which hold a stream's length in sectors. The bits above them hold a tag: part of
/// the hash of the sector at which the stream ends.
const LENGTH: u64 = (1 << 40) - 1;

choice! {
    /// When a long stream is read ahead.
    pub(crate) enum ReadAhead {
        /// Only while the disk is measured to be slow.
        Auto = "auto",
        /// Regardless of the disk's speed.
        Always = "always",
        /// Long streams are never read ahead.
        Never = "never",
    }
}

/// The end sector and length of the stream that one CPU served most recently.
#[derive(Default)]
pub(crate) struct LastStream {
    end: Counter,
    sectors: Counter,
}

impl LastStream {
    /// The stream's length in sectors including `extent`, or the length of `extent` alone if it does not continue the
    /// stream.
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

/// The shared table of streams, and the settings for long streams. The settings also use relaxed ordering: a request
/// that reads an old value behaves as if it had arrived before the setting changed.
pub(crate) struct Streams<P: Platform> {
    table: Vec<P, AtomicU64>,
    /// The `sequential_cutoff` setting in sectors. Zero disables the cutoff, and [`UNSET`] means `auto`.
    cutoff: AtomicU64,
    /// The `readahead_streams` setting, as the index of a [`ReadAhead`] variant.
    read_ahead: AtomicUsize,
    /// Whether the device's `prefetch` setting includes the `sequential` predictor.
    predicted: AtomicBool,
    pub(crate) latency: Latency,
}

impl<P: Platform> Streams<P> {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            table: Vec::from_fn(1 << TABLE_BITS, |_| Ok(AtomicU64::new(0)))?,
            cutoff: AtomicU64::new(UNSET),
            read_ahead: AtomicUsize::new(ReadAhead::Auto as usize),
            predicted: AtomicBool::new(true),
            latency: Latency::default(),
        })
    }

    /// The hash table entry and the tag for a stream that ends at `sector`.
    fn entry(&self, sector: u64) -> Option<(&AtomicU64, u64)> {
        let hash = hash(sector);
        let entry = self.table.get((hash >> (64 - TABLE_BITS)) as usize)?;
        Some((entry, (hash << TABLE_BITS) & !LENGTH))
    }

    /// Adds `extent` to the stream that it continues, or starts a new stream. Returns the stream's length in sectors.
    pub(crate) fn advance(&self, last: &LastStream, extent: Extent) -> u64 {
        let known = self.entry(extent.start()).and_then(|(entry, tag)| {
            let length = Some(entry.load(Relaxed) ^ tag).filter(|length| *length <= LENGTH)?;
            // Clear the old entry. The stream now ends elsewhere, so a later request that starts at this sector begins
            // a new stream.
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

    /// The cutoff in sectors, if the operator has set one. With a cutoff of zero, no stream bypasses the cache because
    /// of its length.
    #[inline]
    pub(crate) fn cutoff(&self) -> Option<u64> {
        Some(self.cutoff.load(Relaxed)).filter(|sectors| *sectors != UNSET)
    }

    pub(crate) fn set_cutoff(&self, sectors: Option<u64>) {
        self.cutoff.store(sectors.unwrap_or(UNSET), Relaxed);
    }

    /// Whether a stream of `length` sectors is long: longer than the cutoff, or than 4 MiB if none is set. With a
    /// cutoff of zero, no stream is long.
    #[inline]
    pub(super) fn is_long(&self, length: u64) -> bool {
        (1..length).contains(&self.cutoff().unwrap_or(LONG_SECTORS))
    }

    pub(crate) fn read_ahead(&self) -> ReadAhead {
        let choice = ReadAhead::ALL.get(self.read_ahead.load(Relaxed));
        choice.copied().unwrap_or(ReadAhead::Auto)
    }

    pub(crate) fn set_read_ahead(&self, choice: ReadAhead) {
        self.read_ahead.store(choice as usize, Relaxed);
    }

    pub(crate) fn set_predicted(&self, predicted: bool) {
        self.predicted.store(predicted, Relaxed);
    }

    /// Whether long streams that are classified automatically (with no cutoff set) are currently read ahead.
    #[inline]
    pub(crate) fn reads_ahead(&self) -> bool {
        let pays = match self.read_ahead() {
            ReadAhead::Auto => self.latency.is_high(),
            choice => choice == ReadAhead::Always,
        };
        pays && self.predicted.load(Relaxed)
    }

    pub(crate) fn footprint(&self) -> usize {
        self.table.footprint()
    }
}
