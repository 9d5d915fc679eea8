// SPDX-License-Identifier: GPL-2.0

//! S3-FIFO with a small queue whose length follows the load.
//!
//! A fixed tenth for new pages suits a stable hot set. It fails where pages are used a few times
//! and then never again, because they leave the small queue before their second use and waste room
//! in the main one afterwards. So each queue has a ghost, as in ARC (Megiddo and Modha, FAST 2003).
//! A page that comes back soon after one queue let it go shows that this queue was too short, and
//! moves the border. At one end the policy is S3-FIFO, and at the other nearly LRU.
//!
//! A scan brings no page back, so it cannot move the border.

use super::{ghost::Ghost, s3fifo, Pages, Policy};
use crate::page::Queue::{self, Main, Small, Transient};
use crate::{error::Result, platform::Platform, units::PageKey};
use core::ops::RangeInclusive;

/// The small queue has at least one in so many pages: twice what a prefetch may reach ahead.
const LEAST_SMALL_SHARE: u64 = 8;
/// The main queue may have at least one in so many.
const LEAST_MAIN_SHARE: u64 = 64;
/// A page that the main queue let go too early misses twice before it is back there. One that the
/// small queue let go misses once.
const MAIN_WEIGHT: u64 = 2;

pub(crate) struct Adaptive<P: Platform> {
    /// What left the small queue: half as many keys as the cache has pages. Only the newer half of
    /// them moves the border, so that both queues are judged over the same distance.
    left_small: Ghost<P>,
    /// What left the main queue: a quarter as many.
    left_main: Ghost<P>,
    /// The length up to which the small queue grows at the cost of the main one.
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
