// SPDX-License-Identifier: GPL-2.0

//! How many pages a pool has on each node, and how many of them the system is told it can have back.

use super::Pool;
use crate::mem::Vec;
use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};
use crate::{error::Result, platform::Platform};

/// The system is told of a change once it is this many pages.
const STEP: u64 = 64;

/// Both are relaxed: they are statistics.
#[derive(Default)]
struct Holding {
    /// Changed under the manager lock.
    pages: AtomicU64,
    /// The sum of the changes that the system has been told of. Whoever swaps it tells the next.
    reported: AtomicU64,
}

pub(crate) struct Holdings<P: Platform>(Vec<P, Holding>);

impl<P: Platform> Holdings<P> {
    pub(super) fn new() -> Result<Self> {
        Vec::from_fn(P::nodes(), |_| Ok(Holding::default())).map(Self)
    }

    /// Counts a page that the pool has gained or lost. The caller has the manager lock.
    #[inline]
    pub(crate) fn count(&self, node: usize, change: i64) {
        if let Some(Holding { pages, .. }) = self.0.get(node) {
            pages.store(pages.load(Relaxed).saturating_add_signed(change), Relaxed);
        }
    }
}

impl<P: Platform> Pool<P> {
    /// About how many of its pages on `node` it could give back to the system.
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

    /// The pages that the system counts as available although this pool has them.
    pub fn reported(&self) -> u64 {
        self.holdings
            .0
            .iter()
            .map(|own| own.reported.load(Relaxed))
            .sum()
    }
}
