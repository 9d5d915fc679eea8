// SPDX-License-Identifier: GPL-2.0

//! Tells whether a disk is slow enough for reading ahead of a long stream to pay, or writing behind it.
//!
//! Reading ahead hides the disk's latency, but sends every page through the cache, which costs a
//! copy and two thread switches. So the reads of streams are timed, and each casts a vote. Their writes
//! are timed likewise, and counted apart.

use crate::platform::Platform;
use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};
use crate::units::Nanos;
use core::marker::PhantomData;

/// A read is slow if it takes longer than this, plus [`PAGE_COST`] for each page. Both are a few
/// times what the way through the cache costs, and come to about 1 GB/s for large reads.
const READ_COST: Nanos = 100_000;
const PAGE_COST: Nanos = 4_000;
/// The score stays between zero and this. The disk is slow in the upper half.
const MAX_SCORE: u64 = 7;

/// Both numbers are relaxed. A lost vote delays a change of mind by one read.
#[derive(Default)]
pub(crate) struct Latency {
    /// The reads that are being timed.
    in_flight: AtomicU64,
    score: AtomicU64,
}

impl Latency {
    #[inline]
    pub(crate) fn is_high(&self) -> bool {
        self.score.load(Relaxed) > MAX_SCORE / 2
    }

    /// Starts to time a read.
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

/// One read that is being timed. If it is only dropped, it casts no vote.
pub(crate) struct Stopwatch<'a, P: Platform> {
    latency: &'a Latency,
    /// The reads in flight when it started, itself included.
    depth: u64,
    start: Nanos,
    _platform: PhantomData<fn() -> P>,
}

impl<P: Platform> Stopwatch<'_, P> {
    /// Whether it was slow by itself, and whether even with its time shared among all in flight.
    fn was_slow(&self, pages: u64) -> (bool, bool) {
        let elapsed = P::now().saturating_sub(self.start);
        let limit = pages.saturating_mul(PAGE_COST).saturating_add(READ_COST);
        (elapsed > limit, elapsed > limit.saturating_mul(self.depth))
    }

    /// Ends a request's read. A reader that keeps many in flight hides the latency by itself.
    pub(crate) fn end_request(self, pages: u64) {
        self.latency.vote(self.was_slow(pages).1);
    }

    /// Ends a prefetch. One that only its company made fast is read-ahead at work, and no reason
    /// to stop it.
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
