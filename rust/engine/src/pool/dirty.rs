// SPDX-License-Identifier: GPL-2.0

//! How much of a pool may be dirty.

use crate::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};
use crate::sync::{Counter, Event, Padded, PerCpu, Section};
use crate::{error::Result, platform::Platform};

/// Writers wait at twice the high watermark, within these bounds.
const THROTTLE_MIN_PERCENT: u64 = 10;
const THROTTLE_MAX_PERCENT: u64 = 95;

/// The watermarks, in percent of the pool.
#[derive(Clone, Copy)]
pub(crate) struct Watermarks {
    pub(crate) high: u64,
    pub(crate) low: u64,
}

/// Counts a pool's dirty and unflushed pages against its watermarks.
///
/// A CPU adds to the total in batches and subtracts at once, so the total is short by less than a
/// 256th of the pool. All of it is relaxed: it decides when to destage, never whether data is safe.
pub(crate) struct DirtyBudget<P: Platform> {
    unreported: PerCpu<P, Counter>,
    batch: AtomicU64,
    high: AtomicI64,
    low: AtomicI64,
    throttle: AtomicI64,
    pool_pages: AtomicU64,
    /// Whether the total is near the throttle. Write hits read this, which seldom changes.
    crowded: AtomicBool,
    /// Set from the high watermark down to the low one.
    pressing: AtomicBool,
    total: Padded<AtomicI64>,
    /// Pages cleaned since the manager last asked.
    cleaned: AtomicU64,
    /// Notified when a throttled writer may be able to go on.
    pub(crate) relief: Event<P>,
}

impl<P: Platform> DirtyBudget<P> {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            unreported: PerCpu::new(|| Ok(Counter::default()))?,
            batch: AtomicU64::new(1),
            high: AtomicI64::new(0),
            low: AtomicI64::new(0),
            throttle: AtomicI64::new(0),
            pool_pages: AtomicU64::new(0),
            crowded: AtomicBool::new(false),
            pressing: AtomicBool::new(false),
            total: Padded(AtomicI64::new(0)),
            cleaned: AtomicU64::new(0),
            relief: Event::default(),
        })
    }

    pub(crate) fn set_limits(&self, pool_pages: u64, watermarks: Watermarks) {
        let throttle = (2 * watermarks.high).clamp(THROTTLE_MIN_PERCENT, THROTTLE_MAX_PERCENT);
        let pages = |percent: u64| (pool_pages.saturating_mul(percent) / 100) as i64;
        // A writer waits at the throttle, and the destager starts at the high mark. With the marks
        // above the throttle, each would wait for the other.
        self.high
            .store(pages(watermarks.high.min(throttle - 1)), Relaxed);
        self.low
            .store(pages(watermarks.low.min(throttle - 1)), Relaxed);
        self.throttle.store(pages(throttle), Relaxed);
        self.pool_pages.store(pool_pages, Relaxed);
        let batch = (pool_pages / 256).checked_div(P::cpus() as u64);
        self.batch.store(batch.unwrap_or(1).clamp(1, 64), Relaxed);
        self.has_room();
    }

    pub(crate) fn pages(&self) -> u64 {
        self.total.load(Relaxed).max(0).unsigned_abs()
    }

    /// Counts pages that have come to need write-back. Returns whether that crossed the high watermark.
    #[inline]
    pub(crate) fn add(&self, section: &Section<P>, pages: u64) -> bool {
        let unreported = self.unreported.local(section);
        unreported.add(pages);
        let pages = unreported.get();
        if pages < self.batch.load(Relaxed) {
            return false;
        }
        unreported.set(0);
        let before = self.total.fetch_add(pages as i64, Relaxed);
        self.has_room();
        (before..before.saturating_add(pages as i64)).contains(&self.high.load(Relaxed))
    }

    /// Counts pages that no longer need write-back.
    pub(crate) fn subtract(&self, pages: u64) {
        self.total.fetch_sub(pages as i64, Relaxed);
        self.cleaned.fetch_add(pages, Relaxed);
        if self.has_room() {
            let room = self.throttle().saturating_sub(self.pages());
            self.relief.notify_some(room.max(1) as usize);
        }
    }

    /// Whether writers may dirty more pages. It also brings [`Self::seems_crowded`] up to date.
    pub(crate) fn has_room(&self) -> bool {
        let (total, throttle) = (self.pages(), self.throttle());
        let crowded = total >= self.pressing_range().1;
        if self.seems_crowded() != crowded {
            self.crowded.store(crowded, Relaxed);
        }
        total < throttle
    }

    #[inline]
    pub(crate) fn seems_crowded(&self) -> bool {
        self.crowded.load(Relaxed)
    }

    fn throttle(&self) -> u64 {
        self.throttle.load(Relaxed).unsigned_abs()
    }

    pub(crate) fn pool_pages(&self) -> u64 {
        self.pool_pages.load(Relaxed)
    }

    /// The total at which destaging starts, and that from which it is crowded.
    pub(crate) fn pressing_range(&self) -> (u64, u64) {
        let high = self.high.load(Relaxed).unsigned_abs();
        (high, high.max(self.throttle() / 4 * 3))
    }

    /// The totals between which writers are slowed down, if `margin` pages are to stay free.
    pub(crate) fn pacing_range(&self, margin: u64) -> (u64, u64) {
        let end = self.throttle().saturating_sub(margin);
        (self.pressing_range().1.max(end / 8 * 7), end)
    }

    /// The pages beyond the low watermark.
    pub(crate) fn above_low(&self) -> u64 {
        self.pages()
            .saturating_sub(self.low.load(Relaxed).unsigned_abs())
    }

    /// Whether the watermarks call for destaging.
    pub(crate) fn is_pressing(&self) -> bool {
        let (total, was) = (self.total.load(Relaxed), self.pressing.load(Relaxed));
        let high = self.high.load(Relaxed);
        let is = total >= high || high == 0 || was && total > self.low.load(Relaxed);
        if is != was {
            self.pressing.store(is, Relaxed);
        }
        is
    }

    pub(crate) fn take_cleaned(&self) -> u64 {
        self.cleaned.swap(0, Relaxed)
    }

    pub(crate) fn footprint(&self) -> usize {
        self.unreported.footprint()
    }
}
