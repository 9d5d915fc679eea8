// SPDX-License-Identifier: GPL-2.0

//! S3-FIFO with a small queue whose length adapts to the workload.
//!
//! S3-FIFO gives new pages a fixed 10% of the cache, which suits a stable hot set. That works badly when pages are used
//! a few times and then never again: they are evicted from the small queue before their second use, and waste space in
//! the main queue afterwards. So here each queue has a ghost list, as in ARC (Megiddo and Modha, FAST 2003). A miss on
//! a page that was recently evicted from one queue shows that this queue is too short, and shifts space to it from the
//! other. At one extreme the policy behaves as S3-FIFO, and at the other nearly as LRU.
//!
//! A one-time scan never hits in a ghost list, so it cannot change the split between the queues.

use super::{ghost::Ghost, s3fifo, Pages, Policy};
use crate::page::Queue::{self, Main, Small, Transient};
use crate::{error::Result, platform::Platform, units::PageKey};
use core::ops::RangeInclusive;

/// The small queue's target length is at least 1/8 of the cache. That is twice as far as a prefetch may read ahead.
const LEAST_SMALL_SHARE: u64 = 8;
/// The small queue's target length leaves at least 1/64 of the cache to the main queue.
const LEAST_MAIN_SHARE: u64 = 64;
/// A hit in the main queue's ghost list shifts this many pages of space, and a hit in the small queue's ghost list
/// shifts one. A page that was evicted too early from the main queue misses twice before it is back in that queue,
/// whereas a page evicted from the small queue misses once.
const MAIN_WEIGHT: u64 = 2;

pub(crate) struct Adaptive<P: Platform> {
    /// The keys recently evicted from the small queue: half as many keys as the cache has pages. Only a hit in the
    /// newer half of them lengthens the small queue, so that both queues are compared over the same number of
    /// evictions.
    left_small: Ghost<P>,
    /// The keys recently evicted from the main queue: a quarter as many keys as the cache has pages.
    left_main: Ghost<P>,
    /// The small queue's target length in pages. While the small queue is shorter, the main queue is searched for a
    /// victim before it. The transient queue always comes first.
    small: u64,
    bounds: RangeInclusive<u64>,
}

impl<P: Platform> Adaptive<P> {
    pub(super) fn new(size: u64) -> Result<Self> {
        let least = size / LEAST_SMALL_SHARE;
        Ok(Self {
            left_small: Ghost::new(size / 2)?,
            left_main: Ghost::new(size / 4)?,
            small: least,
            bounds: least..=size - size / LEAST_MAIN_SHARE,
        })
    }
}

impl<P: Platform> Policy for Adaptive<P> {
    #[inline]
    fn place(&mut self, _: &impl Pages, key: PageKey) -> Queue {
        if let Some(age) = self.left_small.take(key) {
            if age.is_in_newer_half() && self.small < *self.bounds.end() {
                self.small += 1;
            }
            return Main;
        }
        if self.left_main.take(key).is_some() {
            self.small = (self.small.saturating_sub(MAIN_WEIGHT)).max(*self.bounds.start());
        }
        Small
    }

    fn observes_hits(&self) -> bool {
        false
    }

    #[inline]
    fn victim<S: Pages>(&mut self, pages: &mut S) -> Option<S::Page> {
        let small_is_long = pages.len(Small) >= self.small;
        s3fifo::victim(pages, small_is_long)
    }

    #[inline]
    fn evicted(&mut self, key: PageKey, from: Queue) {
        match from {
            Main => self.left_main.add(key),
            Transient => {}
            _ => self.left_small.add(key),
        }
    }

    fn footprint(&self) -> usize {
        self.left_small.footprint() + self.left_main.footprint()
    }
}
