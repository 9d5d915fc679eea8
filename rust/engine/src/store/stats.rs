// SPDX-License-Identifier: GPL-2.0

//! A store's counters, one set for each CPU.

use super::Store;
use crate::mem::Arc;
use crate::page::{State, Tally};
use crate::platform::Platform;
use crate::sync::{Counter, Section};
use crate::text::choice;

choice! {
    /// The statistics in the `stats/` directory in sysfs.
    pub enum Stat {
        /// Pages that a read found in RAM.
        ReadHits = "read_hits",
        /// Pages that a write found in RAM.
        WriteHits = "write_hits",
        /// Pages that a read did not find in RAM.
        ReadMisses = "read_misses",
        /// Pages that a write did not find in RAM.
        WriteMisses = "write_misses",
        /// Pages that missed and were not added to the cache.
        Bypassed = "bypassed",
        /// Pages evicted from the cache.
        Evictions = "evictions",
        /// Dirty pages written to the backing device.
        Destaged = "destaged",
        /// Pages that hold data now.
        CachedPages = "cached_pages",
        /// Pages that are dirty, or that have been destaged but not yet flushed on the backing device.
        DirtyPages = "dirty_pages",
        /// Pages read by prefetch.
        Prefetched = "prefetched",
        /// Prefetched pages that a request then used.
        PrefetchUsed = "prefetch_used",
        /// Pages that missed in RAM and were found in the tier.
        TierHits = "tier_hits",
        /// Pages that missed in RAM and were not found in the tier either.
        TierMisses = "tier_misses",
        /// Tier transfers that failed, missed their deadline or had a wrong checksum.
        TierErrors = "tier_errors",
        /// Transfers to the mirror.
        MirrorWrites = "mirror_writes",
        /// Log records written to the mirror.
        MirrorRecords = "mirror_records",
        /// Failed transfers of the backing device.
        IoErrors = "io_errors",
        /// Bytes of the mirror's log that are in use and not yet reclaimed.
        MirrorUsedBytes = "mirror_used_bytes",
        /// The estimated time to destage all dirty data, in milliseconds.
        DrainTime = "drain_time_ms",
        /// Bytes of memory that the device and its pool use for anything other than cached data.
        MetadataBytes = "metadata_bytes",
    }
}

#[derive(Default)]
pub(crate) struct Counters([Counter; Stat::ALL.len()]);

impl Counters {
    #[inline]
    pub(crate) fn add(&self, stat: Stat, amount: u64) {
        if let Some(counter) = self.0.get(stat as usize) {
            counter.add(amount);
        }
    }
}

impl<P: Platform> Store<P> {
    /// The sum of a counter over all CPUs.
    pub(crate) fn counted(&self, stat: Stat) -> u64 {
        let counters = self
            .cpus
            .iter()
            .filter_map(|cpu| cpu.counters.0.get(stat as usize));
        let sum = counters.map(Counter::get).fold(0, u64::wrapping_add);
        // The sum can be negative for a moment, because a page's decrement on one CPU may be read without its earlier
        // increment on another. Report zero then.
        (sum as i64).max(0).unsigned_abs()
    }

    #[inline]
    pub(crate) fn count(&self, section: &Section<P>, stat: Stat, amount: u64) {
        self.cpus.local(section).counters.add(stat, amount);
    }

    #[inline]
    pub(crate) fn count_pages(&self, section: &Section<P>, tally: Tally) {
        self.count(section, Stat::CachedPages, tally.cached as u64);
        if tally.dirty != 0 {
            self.count(section, Stat::DirtyPages, tally.dirty as u64);
            self.pool.count_dirty(section, tally.dirty);
        }
    }

    /// Updates the counts of cached and dirty pages for a page that was evicted while in `state`.
    pub(crate) fn count_gone(&self, section: &Section<P>, state: State) {
        let cached = -i64::from(!state.valid().is_empty());
        let dirty = -i64::from(state.needs_writeback());
        self.count_pages(section, Tally { cached, dirty });
    }

    pub(crate) fn footprint(&self) -> usize {
        let pins = self
            .pins
            .get(&Section::enter())
            .map_or(0, |pins| pins.footprint());
        Arc::<P, Self>::allocation()
            + self.cpus.footprint()
            + self.tree.footprint()
            + self.ranges.footprint()
            + self.streams.footprint()
            + pins
    }
}
