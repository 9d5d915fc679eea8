// SPDX-License-Identifier: GPL-2.0

//! S3-FIFO (Yang et al., SOSP 2023).
//!
//! A new page waits in a small queue. It moves to the main queue if it is hit there, or if it comes
//! back while the ghost still remembers it. In the main queue each hit buys one more round. Hits
//! are counted in the page, so they cost the manager nothing.

use super::{first_of, ghost::Ghost, Pages, Policy};
use crate::page::Queue::{self, Main, Small, Transient};
use crate::{error::Result, platform::Platform, units::PageKey};

/// The small queue has one in so many pages.
const SMALL_SHARE: u64 = 10;
/// The hits that take a page from the small queue to the main one.
const PROMOTION: u8 = 2;

pub(crate) struct S3Fifo<P: Platform> {
    ghost: Ghost<P>,
    /// Until the first eviction, what exceeds this length of the small queue fills the main one.
    overflow_at: u64,
}

impl<P: Platform> S3Fifo<P> {
    pub(super) fn new(size: u64) -> Result<Self> {
        Ok(Self {
            ghost: Ghost::new(size - size / SMALL_SHARE)?,
            overflow_at: size / SMALL_SHARE,
        })
    }
}

impl<P: Platform> Policy for S3Fifo<P> {
    #[inline]
    fn place(&mut self, pages: &impl Pages, key: PageKey) -> Queue {
        match self.ghost.take(key).is_some() || pages.len(Small) >= self.overflow_at {
            true => Main,
            false => Small,
        }
    }

    fn observes_hits(&self) -> bool {
        false
    }

    #[inline]
    fn victim<S: Pages>(&mut self, pages: &mut S) -> Option<S::Page> {
        self.overflow_at = u64::MAX;
        let small_is_long = pages.len(Small).wrapping_mul(SMALL_SHARE - 1) >= pages.len(Main);
        victim(pages, small_is_long)
    }

    #[inline]
    fn evicted(&mut self, key: PageKey, from: Queue) {
        if !matches!(from, Main | Transient) {
            self.ghost.add(key);
        }
    }

    fn footprint(&self) -> usize {
        self.ghost.footprint()
    }
}

/// The next page to go: a transient one, or else one of the queue that is too long. Pages that
/// have been hit often enough are moved on instead.
#[inline]
pub(super) fn victim<S: Pages>(pages: &mut S, small_is_long: bool) -> Option<S::Page> {
    let order = match small_is_long {
        true => [Transient, Small, Main],
        false => [Transient, Main, Small],
    };
    for _ in 0..pages.scan_limit() {
        let (page, queue) = first_of(pages, order)?;
        match (queue, pages.frequency(page)) {
            (Main, hits @ 1..) => pages.requeue(page, Main, hits - 1),
            // A stream does not touch a page twice in passing, so one hit is proof enough.
            (Transient, 1..) | (_, PROMOTION..) => pages.requeue(page, Main, 0),
            _ => return Some(page),
        }
    }
    first_of(pages, order).map(|(page, _)| page)
}
