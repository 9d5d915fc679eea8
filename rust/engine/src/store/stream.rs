// SPDX-License-Identifier: GPL-2.0

//! Tells how long the sequential stream is that a request belongs to, and has the settings for
//! long ones.
//!
//! Each CPU remembers its last request, which is all that a hit can afford. Misses also use a small
//! shared table, so that streams may interleave and move between CPUs. It is all relaxed: a lost
//! update only makes a stream look shorter.

use super::latency::Latency;
use crate::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use crate::text::choice;
use crate::units::{hash, Extent};
use crate::{error::Result, mem::Vec, platform::Platform, sync::Counter};

const TABLE_BITS: u32 = 9;
/// Without a cutoff, a stream is judged once it is longer than this: 4 MiB.
const LONG_SECTORS: u64 = 8192;
/// Stands for a cutoff that the operator has not set. No size in bytes comes to as many sectors.
const UNSET: u64 = u64::MAX;
/// An entry has a stream's length in these bits, under the hash of where it ends.
const LENGTH: u64 = (1 << 40) - 1;

choice! {
    /// When a long stream is read ahead.
    pub(crate) enum ReadAhead {
        /// While the disk is slow.
        Auto = "auto",
        /// Whatever the disk.
        Always = "always",
        /// Not at all.
        Never = "never",
    }
}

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

/// The settings are relaxed too: a request that sees an old one is treated as if it had come earlier.
pub(crate) struct Streams<P: Platform> {
    table: Vec<P, AtomicU64>,
    /// In sectors; zero is off.
    cutoff: AtomicU64,
    /// The index of a [`ReadAhead`].
    read_ahead: AtomicUsize,
    /// Whether the device's `prefetch` includes `sequential`.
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

    /// The cutoff in sectors, if the operator has set one. Zero keeps every stream.
    #[inline]
    pub(crate) fn cutoff(&self) -> Option<u64> {
        Some(self.cutoff.load(Relaxed)).filter(|sectors| *sectors != UNSET)
    }

    pub(crate) fn set_cutoff(&self, sectors: Option<u64>) {
        self.cutoff.store(sectors.unwrap_or(UNSET), Relaxed);
    }

    /// Whether a stream of this many sectors is cut off or judged.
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

    /// Whether the streams that are judged are read ahead just now.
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
