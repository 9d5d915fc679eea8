// SPDX-License-Identifier: GPL-2.0

//! Write-behind: lets a long sequential write stream run a limited distance ahead of a slow disk, as read-ahead does
//! for reads.
//!
//! If the stream bypassed the cache, each of its requests would wait for the disk. When cached, the requests complete
//! at once and are destaged in large writes. But dirty pages cannot be evicted to make room for the stream's next
//! pages. So the stream's lead over the destager is limited; otherwise it would push the working set out of the cache.

use super::latency::Latency;
use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};
use crate::units::Extent;

/// The limits on the lead of all streams together: 1/8 of the pool, and 16,384 pages (64 MiB).
const LEAD: (u64, u64) = (8, 1 << 14);
/// One request in every 16 MiB of a stream bypasses the cache, to measure whether the disk is still slow.
const PROBE_SECTORS: u64 = 1 << 15;

/// A device's write-behind state. The counters use relaxed ordering: they affect only what is cached, never whether
/// data is safe.
#[derive(Default)]
pub(crate) struct WriteBehind {
    /// The latency of the stream writes that bypass the cache.
    pub(crate) latency: Latency,
    /// The number of pages cached as write-behind, minus all pages destaged since. It never goes below zero.
    lead: AtomicU64,
    /// The upper limit for `lead`, as computed for the most recent request.
    limit: AtomicU64,
}

impl WriteBehind {
    /// Whether to cache the write to `extent` as write-behind. `stream` is the length of its stream in sectors,
    /// including `extent`, and `pages` is the size of the pool.
    pub(super) fn takes(&self, extent: Extent, stream: u64, pages: u64) -> bool {
        if !self.latency.is_high() || stream % PROBE_SECTORS < extent.sectors() {
            return false;
        }
        let (part, most) = LEAD;
        let limit = (pages / part).min(most);
        self.limit.store(limit, Relaxed);
        self.lead.load(Relaxed) < limit
    }

    pub(crate) fn kept(&self, pages: u64) {
        self.lead.fetch_add(pages, Relaxed);
    }

    pub(crate) fn destaged(&self, pages: u64) {
        let less = |lead: u64| (lead != 0).then(|| lead.saturating_sub(pages));
        let _ = self.lead.fetch_update(Relaxed, Relaxed, less);
    }

    /// The number of write-behind pages that the destager should write now. `None` until the lead exceeds half of its
    /// limit.
    #[inline]
    pub(crate) fn overdue(&self) -> Option<u64> {
        Some(self.lead.load(Relaxed)).filter(|lead| *lead > self.limit.load(Relaxed) / 2)
    }
}
