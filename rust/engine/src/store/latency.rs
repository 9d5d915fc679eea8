// SPDX-License-Identifier: GPL-2.0

//! Decides whether a disk is slow enough to make read-ahead or write-behind worthwhile for long sequential streams.
//!
//! Read-ahead hides the disk's latency, but sends every page through the cache, which costs a copy and two context
//! switches. So the reads of long streams are timed, and each one votes "slow" or "fast" by moving a saturating
//! counter. The writes of long streams are timed in the same way, with a separate counter.

use crate::platform::Platform;
use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};
use crate::units::Nanos;
use core::marker::PhantomData;

/// A read counts as slow if it takes longer than this (100 µs) plus [`PAGE_COST`] (4 µs) for each page. Both are a few
/// times the cost of passing the data through the cache. For large reads the threshold is about 1 GB/s.
const READ_COST: Nanos = 100_000;
const PAGE_COST: Nanos = 4_000;
/// The upper limit of the score, which never goes below zero. The disk counts as slow at a score of 4 or more.
const MAX_SCORE: u64 = 7;

/// Tracks whether a disk is slow. Both counters use relaxed ordering: a lost update only delays a switch between slow
/// and fast by one read.
#[derive(Default)]
pub(crate) struct Latency {
    /// The number of timed reads in flight.
    in_flight: AtomicU64,
    score: AtomicU64,
}

impl Latency {
    #[inline]
    pub(crate) fn is_high(&self) -> bool {
        self.score.load(Relaxed) > MAX_SCORE / 2
    }

    /// Starts timing a read.
    pub(crate) fn watch<P: Platform>(&self) -> Stopwatch<'_, P> {
        Stopwatch {
            latency: self,
            depth: self.in_flight.fetch_add(1, Relaxed).saturating_add(1),
            start: P::now(),
            _platform: PhantomData,
        }
    }

    fn vote(&self, slow: bool) {
        let old = self.score.load(Relaxed);
        let new = match slow {
            true => (old + 1).min(MAX_SCORE),
            false => old.saturating_sub(1),
        };
        if new != old {
            self.score.store(new, Relaxed);
        }
    }
}

/// Times one read. Dropping the stopwatch without calling an `end_` method leaves the score unchanged.
pub(crate) struct Stopwatch<'a, P: Platform> {
    latency: &'a Latency,
    /// The number of timed reads in flight when this read started, including this one.
    depth: u64,
    start: Nanos,
    _platform: PhantomData<fn() -> P>,
}

impl<P: Platform> Stopwatch<'_, P> {
    /// Returns whether the read's latency exceeds the threshold for `pages` pages, and whether it still does when
    /// divided by the number of reads in flight.
    fn was_slow(&self, pages: u64) -> (bool, bool) {
        let elapsed = P::now().saturating_sub(self.start);
        let limit = pages.saturating_mul(PAGE_COST).saturating_add(READ_COST);
        (elapsed > limit, elapsed > limit.saturating_mul(self.depth))
    }

    /// Records the latency of a request, divided by the number of reads in flight. An application that keeps many reads
    /// in flight already hides the disk's latency without read-ahead.
    pub(crate) fn end_request(self, pages: u64) {
        self.latency.vote(self.was_slow(pages).1);
    }

    /// Records the latency of a prefetch. Ignores a sample that is slow by itself, but fast once divided by the reads
    /// in flight. Read-ahead is what hides that latency, so counting the disk as fast would turn read-ahead off.
    pub(crate) fn end_prefetch(self, pages: u64) {
        let (alone, shared) = self.was_slow(pages);
        if alone == shared {
            self.latency.vote(alone);
        }
    }
}

impl<P: Platform> Drop for Stopwatch<'_, P> {
    fn drop(&mut self) {
        self.latency.in_flight.fetch_sub(1, Relaxed);
    }
}
