// SPDX-License-Identifier: GPL-2.0

//! Estimates the reuse distance of sequential streams without caching them.
//!
//! A counter, `clock`, goes up for each MiB that any long stream enters, and a hash table stores the counter's value
//! for that MiB. When a stream enters the same MiB again, the difference is the amount streamed in between: the cache
//! size at which the stream would have hit. The table takes about one byte for each 16 KiB of the pool.

use crate::access::StreamClass;
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use crate::units::{hash, PageKey};
use crate::{error::Result, mem::Vec, platform::Platform};
use core::ops::Range;

/// One entry covers a *stretch* of 2^8 pages (1 MiB): the keys that differ only in this many low bits.
const STRETCH_BITS: u32 = 8;
/// The entries cover 8 times the pool's size, which is the largest size on the hit ratio curve.
const REACH: u64 = 8;
/// Limits the table to 128 MiB, which is enough for streams of 16 TiB.
const MAX_ENTRIES: u64 = 1 << 24;
/// An entry holds a hash tag in bits 40-63, the value of `clock` in bits 8-39, and the `StreamClass` in bits 0-7.
const TAG: u64 = u64::MAX << 40;
const TIME_SHIFT: u32 = 8;

/// The table that requests use to classify long streams. It is sized for one pool size.
///
/// All accesses are relaxed. A lost or stale value only causes one MiB of a stream to be misclassified.
pub(crate) struct StreamHistory<P: Platform> {
    /// The hash table. Its length is a power of two.
    entries: Vec<P, AtomicU64>,
    clock: AtomicU64,
    size: u64,
    /// The number of pages that the pool can use for unpinned data under its current limit. Only the manager changes
    /// it.
    usable: AtomicU64,
    /// Whether pages can be added without evicting any. Only the manager changes it.
    has_room: AtomicBool,
}

impl<P: Platform> StreamHistory<P> {
    pub(crate) fn new(size: u64) -> Result<Self> {
        let entries = ((size * REACH) >> STRETCH_BITS).next_power_of_two();
        Ok(Self {
            entries: Vec::from_fn(entries.min(MAX_ENTRIES) as usize, |_| Ok(AtomicU64::new(0)))?,
            clock: AtomicU64::new(0),
            size,
            usable: AtomicU64::new(size),
            has_room: AtomicBool::new(false),
        })
    }

    /// The pool size, in pages, that this history was created for.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// Updates `usable` and `has_room`. Writes only the values that have changed, because requests on all CPUs read
    /// this cache line.
    pub(crate) fn update(&self, usable: u64, has_room: bool) {
        if self.usable.load(Relaxed) != usable {
            self.usable.store(usable, Relaxed);
        }
        if self.has_room() != has_room {
            self.has_room.store(has_room, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn has_room(&self) -> bool {
        self.has_room.load(Relaxed)
    }

    /// Whether a stream of this class is being re-read, and the pool is large enough to keep it until the next re-read.
    #[inline]
    pub(crate) fn fits(&self, stream_class: StreamClass) -> bool {
        stream_class.fits(self.usable.load(Relaxed), self.size)
    }

    /// Records a request of a long stream, and returns the stream's class. `length` is the stream's length so far in
    /// pages. `step.start` is the key at which the stream's previous request ended, and `step.end` the key at which
    /// this request ends.
    #[inline]
    pub(crate) fn record(&self, step: Range<PageKey>, length: u64) -> StreamClass {
        let stretch = step.end.0 >> STRETCH_BITS;
        // Consecutive stretches map to consecutive entries, so that a stream does not overwrite its own entries.
        let lap = hash(stretch >> self.entries.len().trailing_zeros() | 1 << 63);
        let index = stretch.wrapping_add(lap >> 32) as usize & self.entries.len().wrapping_sub(1);
        let Some(entry) = self.entries.get(index) else {
            return StreamClass::NEW;
        };
        let known = Some(entry.load(Relaxed)).filter(|old| (old ^ lap) & TAG == 0);
        if step.start.0 >> STRETCH_BITS == stretch {
            return known.map_or(StreamClass::NEW, |old| StreamClass(old as u8));
        }
        let now = self.clock.fetch_add(1, Relaxed) as u32;
        let stream_class = known.map_or(StreamClass::NEW, |old| {
            let age = u64::from(now.wrapping_sub((old >> TIME_SHIFT) as u32)) << STRETCH_BITS;
            // The clock does not advance while a stream hits in the cache, so the age can underestimate the reuse
            // distance. The stream's own length is a lower bound too.
            StreamClass::reread(age.max(length), self.size)
        });
        let new = lap & TAG | u64::from(now) << TIME_SHIFT | u64::from(stream_class.0);
        entry.store(new, Relaxed);
        stream_class
    }

    pub(crate) fn footprint(&self) -> usize {
        self.entries.footprint()
    }
}
