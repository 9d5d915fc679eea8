// SPDX-License-Identifier: GPL-2.0

//! Lets a long write stream run a little ahead of a slow disk, as read-ahead does for reads.
//!
//! Passed on, each of its requests would wait for the disk. Kept, they complete at once and are
//! destaged in large writes. But dirty pages cannot make room for each other, so the stream may only
//! be so far ahead of the destager, or it would push the pages in use out of the cache.

use super::latency::Latency;
use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};
use crate::units::Extent;

/// Streams are ahead by at most this part of the pool, and 64 MiB.
const LEAD: (u64, u64) = (8, 1 << 14);
/// One request in each 16 MiB of a stream is passed on, to see whether the disk is still slow.
const PROBE_SECTORS: u64 = 1 << 15;

/// The numbers are relaxed: they decide what is kept, never whether data is safe.
#[derive(Default)]
pub(crate) struct WriteBehind {
    /// Of the writes that are passed on.
    pub(crate) latency: Latency,
    /// The pages that were kept for this reason, less all that have been destaged since.
    lead: AtomicU64,
    /// The most of those, as of the last request.
    limit: AtomicU64,
}

impl WriteBehind {
    /// Whether to keep `extent`, with which a stream has `stream` sectors, in a pool of `pages`.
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

    /// The pages that the destager should write for the streams' sake, once they are half-way ahead.
    #[inline]
    pub(crate) fn overdue(&self) -> Option<u64> {
        Some(self.lead.load(Relaxed)).filter(|lead| *lead > self.limit.load(Relaxed) / 2)
    }
}
