// SPDX-License-Identifier: GPL-2.0

//! Counts a pool's pages on each NUMA node, and reports to the system how many of them are reclaimable.

use super::Pool;
use crate::mem::Vec;
use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};
use crate::{error::Result, platform::Platform};

/// A change in a node's reclaimable pages is reported once it reaches this many pages, or when the count drops to zero.
const STEP: u64 = 64;

/// The counts for one NUMA node. Both are statistics, so accesses are relaxed.
#[derive(Default)]
struct Holding {
    /// The pool's pages on this node. Changed under the manager lock.
    pages: AtomicU64,
    /// The number of reclaimable pages last reported to the system. A task that swaps in a new value reports the
    /// difference from the old value, so concurrent reports add up correctly.
    reported: AtomicU64,
}

pub(crate) struct Holdings<P: Platform>(Vec<P, Holding>);

impl<P: Platform> Holdings<P> {
    pub(super) fn new() -> Result<Self> {
        Vec::from_fn(P::nodes(), |_| Ok(Holding::default())).map(Self)
    }

    /// Adds `change` to the count of the pool's pages on `node`. The caller holds the manager lock.
    #[inline]
    pub(crate) fn count(&self, node: usize, change: i64) {
        if let Some(Holding { pages, .. }) = self.0.get(node) {
            pages.store(pages.load(Relaxed).saturating_add_signed(change), Relaxed);
        }
    }
}

impl<P: Platform> Pool<P> {
    /// Estimates how many pages on `node` the pool could return to the system, as that node's proportional share of all
    /// reclaimable pages.
    pub fn reclaimable_on(&self, node: usize) -> u64 {
        let (frames, reclaimable) = (self.frames.load(Relaxed), self.reclaimable());
        match self
            .holdings
            .0
            .get(node)
            .map_or(0, |own| own.pages.load(Relaxed))
        {
            own if own >= frames => reclaimable.min(own),
            own => (own.saturating_mul(1 << 16) / frames).saturating_mul(reclaimable) >> 16,
        }
    }

    /// Brings the system's count of reclaimable memory up to date.
    pub(crate) fn report_reclaimable(&self) {
        for (node, Holding { reported, .. }) in self.holdings.0.iter().enumerate() {
            let (now, before) = (self.reclaimable_on(node), reported.load(Relaxed));
            if now.abs_diff(before) >= STEP || now == 0 && before != 0 {
                P::count_reclaimable(node, now.wrapping_sub(reported.swap(now, Relaxed)) as i64);
            }
        }
    }

    /// The number of this pool's pages that have been reported as reclaimable, and that the system therefore counts as
    /// available memory.
    pub fn reported(&self) -> u64 {
        self.holdings
            .0
            .iter()
            .map(|own| own.reported.load(Relaxed))
            .sum()
    }
}
