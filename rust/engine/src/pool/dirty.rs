// SPDX-License-Identifier: GPL-2.0

//! Limits how much of a pool may be dirty.

use crate::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};
use crate::sync::{Counter, Event, Padded, PerCpu, Section};
use crate::{error::Result, platform::Platform};

/// Writers block when the dirty pages reach the *throttle* threshold. That is twice the high watermark, clamped to
/// these percentages of the pool.
const THROTTLE_MIN_PERCENT: u64 = 10;
const THROTTLE_MAX_PERCENT: u64 = 95;

/// The dirty watermarks, in percent of the pool. Destaging starts at `high` and continues down to `low`.
#[derive(Clone, Copy)]
pub(crate) struct Watermarks {
    pub(crate) high: u64,
    pub(crate) low: u64,
}

/// Counts a pool's dirty and unflushed pages against its watermarks.
///
/// Each CPU adds to the total in batches but subtracts immediately, so the total is too low by less than 1/256 of the
/// pool. All accesses are relaxed: the count decides when to destage, never whether data is safe.
pub(crate) struct DirtyBudget<P: Platform> {
    unreported: PerCpu<P, Counter>,
    batch: AtomicU64,
    high: AtomicI64,
    low: AtomicI64,
    throttle: AtomicI64,
    pool_pages: AtomicU64,
    /// Whether the total has reached both the high watermark and 3/4 of the throttle threshold. Write hits read this
    /// flag, which seldom changes, instead of the total.
    crowded: AtomicBool,
    /// Set when the total reaches the high watermark, and cleared when it has fallen to the low watermark.
    above_watermark: AtomicBool,
    total: Padded<AtomicI64>,
    /// The number of pages that have become clean since the manager last called `take_cleaned`.
    cleaned: AtomicU64,
    /// Notified when a throttled writer may be able to continue.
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
            above_watermark: AtomicBool::new(false),
            total: Padded(AtomicI64::new(0)),
            cleaned: AtomicU64::new(0),
            relief: Event::default(),
        })
    }

    pub(crate) fn set_limits(&self, pool_pages: u64, watermarks: Watermarks) {
        let throttle = (2 * watermarks.high).clamp(THROTTLE_MIN_PERCENT, THROTTLE_MAX_PERCENT);
        let pages = |percent: u64| (pool_pages.saturating_mul(percent) / 100) as i64;
        // Keep both watermarks below the throttle threshold. Otherwise writers would block before the destager starts,
        // and each would wait for the other.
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

    /// Counts `pages` newly dirty pages. Returns whether the total has crossed the high watermark as a result.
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

    /// Whether the total is below the throttle threshold, so that writers may dirty more pages. Also refreshes the flag
    /// that [`Self::seems_crowded`] reads.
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

    /// Returns two thresholds in dirty pages: the high watermark, at which destaging starts, and the count at which
    /// `crowded` is set.
    pub(crate) fn pressing_range(&self) -> (u64, u64) {
        let high = self.high.load(Relaxed).unsigned_abs();
        (high, high.max(self.throttle() / 4 * 3))
    }

    /// Returns the range of dirty page counts over which writers are slowed down. The range ends `margin` pages below
    /// the throttle threshold.
    pub(crate) fn pacing_range(&self, margin: u64) -> (u64, u64) {
        let end = self.throttle().saturating_sub(margin);
        (self.pressing_range().1.max(end / 8 * 7), end)
    }

    /// The number of dirty and unflushed pages above the low watermark.
    pub(crate) fn above_low(&self) -> u64 {
        self.pages()
            .saturating_sub(self.low.load(Relaxed).unsigned_abs())
    }

    /// Whether the watermarks call for destaging.
    pub(crate) fn is_above_watermark(&self) -> bool {
        let (total, was) = (self.total.load(Relaxed), self.above_watermark.load(Relaxed));
        let high = self.high.load(Relaxed);
        let is = total >= high || high == 0 || was && total > self.low.load(Relaxed);
        if is != was {
            self.above_watermark.store(is, Relaxed);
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
