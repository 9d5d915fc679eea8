// SPDX-License-Identifier: GPL-2.0

//! Keeps cgroups from taking all of a cache's tags.
//!
//! A limit such as `io.max` on the disk holds a cgroup's bios back without putting their submitter to sleep.
//! Each of them would keep one of the cache's tags, until none is left for anybody, hits included. So the
//! misses of cgroups get at most half of a hardware queue. Any further one gives its tag back at once, and is
//! served from the heap, as the device mapper serves every bio.

use crate::sys::kernel::Kernel;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use rcache_engine::{mem::Vec, sync::Padded, Result};

/// Requests in each hardware queue.
pub(crate) const DEPTH: u32 = 128;
/// Requests keep their tags once so many wait for something else than a disk that has taken their bios.
/// That slows their submitters down, as a full queue does on the bare disk.
const MAX_WAITING: u32 = 4 * DEPTH;
/// Beyond so many, requests without a tag take no pages of the cache.
const MAX_CACHED: u32 = 2 * DEPTH;

/// The misses of all cgroups but the root, on one cache. The counts are relaxed and only steer, except where
/// noted.
pub(crate) struct Tags {
    /// Those that have a tag, for each hardware queue.
    tagged: Vec<Kernel, Padded<AtomicU32>>,
    /// Those without. Each releases as it ends, and [`Tags::are_all_ended`] acquires.
    untagged: AtomicU32,
    /// Their transfers that are in flight.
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

    /// Whether a miss in the hardware `queue` should give up its tag, while the disk has yet to take a
    /// `backlog` of bios.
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

    /// The caller does not use `self` afterwards.
    pub(crate) fn end_untagged(&self) {
        self.untagged.fetch_sub(1, Release);
    }

    pub(crate) fn are_all_ended(&self) -> bool {
        self.untagged.load(Acquire) == 0
    }

    /// Whether a request without a tag should take no pages.
    pub(crate) fn too_many_untagged(&self) -> bool {
        self.untagged.load(Relaxed) > MAX_CACHED
    }

    /// Counts a transfer of a request without a tag, until the result is dropped.
    pub(crate) fn count_sent(&self) -> SentTransfer<'_> {
        self.sent.fetch_add(1, Relaxed);
        SentTransfer(self)
    }
}

/// See [`Tags::count_sent`].
pub(crate) struct SentTransfer<'a>(&'a Tags);

impl Drop for SentTransfer<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.sent.fetch_sub(1, Relaxed);
    }
}
