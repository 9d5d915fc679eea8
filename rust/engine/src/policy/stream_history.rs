// SPDX-License-Identifier: GPL-2.0

//! Where long streams have been, so that one which comes back is known although none of it was kept.
//!
//! A stream leaves a mark for each mebibyte that it enters, with the time by a clock that counts
//! those mebibytes. The age of a mark is therefore the room that it would have taken to keep
//! everything that has streamed by since. Marks take a byte for each 16 KiB of the pool.

use crate::access::StreamClass;
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use crate::units::{hash, PageKey};
use crate::{error::Result, mem::Vec, platform::Platform};
use core::ops::Range;

/// A mark stands for the keys that differ only in this many low bits.
const STRETCH_BITS: u32 = 8;
/// The marks cover this many times the pool, as far as the curve looks.
const REACH: u64 = 8;
/// 128 MiB of marks, which is enough for streams of 16 TiB.
const MAX_ENTRIES: u64 = 1 << 24;
/// A mark has a tag in its high bits, then the time, and in its lowest byte the stream's need.
const TAG: u64 = u64::MAX << 40;
const TIME_SHIFT: u32 = 8;

/// What requests need to know to judge a stream, for a pool of one size.
///
/// All of it is relaxed. A lost or stale value only has one stretch judged wrongly.
pub(crate) struct StreamHistory<P: Platform> {
    /// A power of two of them.
    entries: Vec<P, AtomicU64>,
    clock: AtomicU64,
    size: u64,
    /// The pages that pins and memory pressure leave. Only the manager changes it.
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

    /// The pages of the pool that it was made for.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// Takes the pool's present state. It writes only what has changed, since requests read it.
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

    /// Whether a stream has come back, and the pool can hold it until it does so again.
    #[inline]
    pub(crate) fn fits(&self, stream_class: StreamClass) -> bool {
        stream_class.fits(self.usable.load(Relaxed), self.size)
    }

    /// Judges a stream of `length` pages that has moved from the first of `step` to its end. Those
    /// are the keys at which its last two requests ended.
    #[inline]
    pub(crate) fn record(&self, step: Range<PageKey>, length: u64) -> StreamClass {
        let stretch = step.end.0 >> STRETCH_BITS;
        // Neighbouring stretches get neighbouring marks, so that a stream does not overwrite its own.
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
            // The clock stands still while a stream hits, so its length may tell more.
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
