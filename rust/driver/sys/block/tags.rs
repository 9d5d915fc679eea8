// SPDX-License-Identifier: GPL-2.0

//! Keeps cgroups from taking all of a cache's tags.
//!
//! A limit such as `io.max` on the disk holds a cgroup's bios back without putting their submitter to sleep.
//! Each of those bios would keep one of the cache's tags, until no tag is left for anybody, not even for hits.
//! So misses from cgroups other than the root get at most half of a hardware queue's tags. Any further miss
//! gives its tag back at once and is served from a heap allocation, as the device mapper serves every bio.

use crate::sys::kernel::Kernel;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use rcache_engine::{mem::Vec, sync::Padded, Result};

/// The number of tags in each hardware queue.
pub(crate) const DEPTH: u32 = 128;
/// Misses keep their tags again once 512 are waiting inside rcache: untagged requests without a transfer in
/// flight, plus bios in the backlog. Running out of tags then slows the submitters down, as a full queue does
/// on the bare disk.
const MAX_WAITING: u32 = 4 * DEPTH;
/// While more than 256 requests are without a tag, those requests bypass the cache and take none of its pages.
const MAX_CACHED: u32 = 2 * DEPTH;

/// Counts one cache's misses from cgroups other than the root. The counts only guide decisions and are relaxed,
/// except where noted.
pub(crate) struct Tags {
    /// For each hardware queue, the misses that hold a tag.
    tagged: Vec<Kernel, Padded<AtomicU32>>,
    /// The misses that have given their tags back. Each decrements this with a release as it ends, and
    /// [`Tags::are_all_ended`] acquires.
    untagged: AtomicU32,
    /// The transfers in flight for those untagged misses.
    sent: AtomicU32,
}

impl Tags {
    pub(crate) fn new(queues: u32) -> Result<Self> {
        Ok(Self {
            tagged: Vec::from_fn(queues as usize, |_| Ok(Padded::default()))?,
            untagged: AtomicU32::new(0),
            sent: AtomicU32::new(0),
        })
    }

    /// Whether a miss in hardware queue `queue` should give its tag back. `backlog` returns the number of bios
    /// that wait to be submitted to the disk.
    #[inline]
    pub(crate) fn are_scarce(&self, queue: u32, backlog: impl FnOnce() -> u32) -> bool {
        let tagged = self.tagged.get(queue as usize);
        tagged.is_some_and(|tagged| tagged.load(Relaxed) >= DEPTH / 2) && {
            let unsent = (self.untagged.load(Relaxed)).saturating_sub(self.sent.load(Relaxed));
            unsent.saturating_add(backlog()) < MAX_WAITING
        }
    }

    #[inline]
    pub(crate) fn begin_tagged(&self, queue: u32) {
        (self.tagged.get(queue as usize)).map(|tagged| tagged.fetch_add(1, Relaxed));
    }

    #[inline]
    pub(crate) fn end_tagged(&self, queue: u32) {
        (self.tagged.get(queue as usize)).map(|tagged| tagged.fetch_sub(1, Relaxed));
    }

    pub(crate) fn begin_untagged(&self) {
        self.untagged.fetch_add(1, Relaxed);
    }

    /// Counts the end of an untagged request. The caller must not use `self` afterwards, because the cache may
    /// then be freed.
    pub(crate) fn end_untagged(&self) {
        self.untagged.fetch_sub(1, Release);
    }

    pub(crate) fn are_all_ended(&self) -> bool {
        self.untagged.load(Acquire) == 0
    }

    /// Whether there are so many requests without a tag that they should bypass the cache.
    pub(crate) fn too_many_untagged(&self) -> bool {
        self.untagged.load(Relaxed) > MAX_CACHED
    }

    /// Counts a transfer of a request without a tag, until the result is dropped.
    pub(crate) fn count_sent(&self) -> SentTransfer<'_> {
        self.sent.fetch_add(1, Relaxed);
        SentTransfer(self)
    }
}

/// One transfer in flight of a request without a tag. Dropping this uncounts the transfer.
pub(crate) struct SentTransfer<'a>(&'a Tags);

impl Drop for SentTransfer<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.sent.fetch_sub(1, Relaxed);
    }
}
