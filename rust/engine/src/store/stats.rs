// SPDX-License-Identifier: GPL-2.0

//! A store's counters, one set for each CPU.

use super::Store;
use crate::mem::Arc;
use crate::page::{State, Tally};
use crate::platform::Platform;
use crate::sync::{Counter, Section};
use crate::text::choice;

choice! {
    /// The numbers in `stats/`.
    pub enum Stat {
        /// Pages that a read found.
        ReadHits = "read_hits",
        /// Pages that a write found.
        WriteHits = "write_hits",
        /// Pages that a read did not find.
        ReadMisses = "read_misses",
        /// Pages that a write did not find.
        WriteMisses = "write_misses",
        /// Missed pages that were not kept.
        Bypassed = "bypassed",
        /// Pages pushed out.
        Evictions = "evictions",
        /// Dirty pages written to the backing device.
        Destaged = "destaged",
        /// Pages that hold data now.
        CachedPages = "cached_pages",
        /// Pages that the backing device does not safely have.
        DirtyPages = "dirty_pages",
        /// Pages read on a guess.
        Prefetched = "prefetched",
        /// Those of them that were asked for.
        PrefetchUsed = "prefetch_used",
        /// Missed pages that the tier had.
        TierHits = "tier_hits",
        /// Missed pages that it did not have.
        TierMisses = "tier_misses",
        /// Tier transfers that went wrong.
        TierErrors = "tier_errors",
        /// Transfers to the mirror.
        MirrorWrites = "mirror_writes",
        /// The records in them.
        MirrorRecords = "mirror_records",
        /// Failed transfers of the backing device.
        IoErrors = "io_errors",
        /// Bytes of log not yet reclaimed.
        MirrorUsedBytes = "mirror_used_bytes",
        /// About how long destaging everything would take.
        DrainTime = "drain_time_ms",
        /// Bytes of everything but cached data.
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
        // A page may be seen leaving on one CPU before it is seen arriving on another.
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

    /// Counts a page that was evicted in this `state`.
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
