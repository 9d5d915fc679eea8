// SPDX-License-Identifier: GPL-2.0

//! Read-ahead for interleaved sequential streams.
//!
//! A read that starts where a recent read ended continues that read's stream. The size of the read-ahead window depends
//! on how often streams with the same number of reads have continued.

use super::accuracy::{Accuracy, Probability};
use super::PredictionSink;
use crate::{error::Result, mem::Vec, platform::Platform, units::hash};
use core::ops::Range;

/// A stream is forgotten after this many other reads.
const RECENT: usize = 64;
const INDEX_BITS: u32 = 11;
/// Streams of 2^`LONG` (64) reads or more share one accuracy estimate.
const LONG: usize = 6;
/// A page is read ahead if its probability of being read is at least this. Random reads within a tiny area look
/// sequential by accident, but less than half of the time.
const WORTHWHILE: Probability = Probability::percent(67);
/// The read-ahead window is at most this many times the stream's length so far.
const RAMP: u64 = 4;

#[derive(Clone, Copy, Default)]
struct Stream {
    /// The page after the stream's last read. Zero marks an unused entry.
    end: u64,
    /// The page after the last one that has been read ahead.
    ahead: u64,
    /// The next read-ahead starts when `end` reaches this page.
    refill_at: u64,
    reads: u64,
    pages: u64,
    /// Whether the reader has caught up with the read-ahead. From then on, read-ahead has normal instead of idle I/O
    /// priority.
    is_urgent: bool,
}

pub(super) struct Sequential<P: Platform> {
    /// The streams of the latest reads, in a ring buffer.
    recent: Vec<P, Stream>,
    newest: usize,
    /// Maps the hash of a stream's `end` to the stream's index in `recent`. An entry may be stale, so lookups verify
    /// it.
    index: Vec<P, u8>,
    /// The probability that a stream continues with another read, indexed by log2 of its number of reads so far.
    accuracy: [Accuracy; LONG + 1],
}

#[inline]
fn class(reads: u64) -> usize {
    (reads.max(1).ilog2() as usize).min(LONG)
}

#[inline]
fn bucket(end: u64) -> usize {
    (hash(end) >> (u64::BITS - INDEX_BITS)) as usize
}

impl<P: Platform> Sequential<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            recent: Vec::filled(RECENT, Stream::default())?,
            newest: 0,
            index: Vec::filled(1 << INDEX_BITS, 0)?,
            accuracy: core::array::from_fn(|class| {
                Accuracy::assuming(2 * class as u16, 2 * class as u16 + 2)
            }),
        })
    }

    #[inline]
    fn ending_at(&self, end: u64) -> Option<usize> {
        let place = usize::from(*self.index.get(bucket(end))?);
        (self.recent.get(place)?.end == end && end != 0).then_some(place)
    }

    /// The length in pages of the stream that a read starting at `page` continues, or zero if there is none.
    #[inline]
    pub(super) fn pages_before(&self, page: u64) -> u64 {
        let place = self.continued_by(page);
        let stream = place.and_then(|place| self.recent.get(place));
        stream.map_or(0, |stream| stream.pages)
    }

    #[inline]
    fn continued_by(&self, page: u64) -> Option<usize> {
        // An unaligned read starts in the last page of the previous read.
        self.ending_at(page).or_else(|| self.ending_at(page + 1))
    }

    /// Adds `read` to its stream, and predicts at most `reach` pages beyond it. `boosts_prefetch` makes the stream
    /// urgent. `load_prediction` receives the predicted pages, and whether they are urgent.
    #[inline]
    pub(super) fn observe(
        &mut self,
        read: Range<u64>,
        boosts_prefetch: bool,
        reach: u64,
        load_prediction: &mut impl FnMut(Range<u64>, bool),
    ) {
        let place = self.continued_by(read.start);
        let known = place.and_then(|place| self.recent.get_mut(place));
        let mut stream = known.map(core::mem::take).unwrap_or_default();
        stream.is_urgent |= boosts_prefetch;
        if read.end > stream.end {
            let step = read.end - read.start.max(stream.end);
            self.score(stream.reads);
            (stream.end, stream.reads, stream.pages) =
                (read.end, stream.reads + 1, stream.pages + step);
            if stream.end >= stream.refill_at {
                let is_urgent = stream.is_urgent;
                self.read_ahead(&mut stream, reach, &mut |pages| {
                    load_prediction(pages, is_urgent)
                });
            }
        }
        self.newest = self.newest.wrapping_add(1) % RECENT;
        if let (Some(place), Some(index)) = (
            self.recent.get_mut(self.newest),
            self.index.get_mut(bucket(stream.end)),
        ) {
            (*place, *index) = (stream, self.newest as u8);
        }
    }

    /// Updates the accuracy estimates for a stream that has continued after `reads` reads.
    #[inline]
    fn score(&mut self, reads: u64) {
        if let Some(accuracy) = self.accuracy.get_mut(class(reads)).filter(|_| reads != 0) {
            accuracy.succeed();
        }
        if let Some(accuracy) = self.accuracy.get_mut(class(reads + 1)) {
            accuracy.attempt();
        }
    }

    #[inline]
    fn goes_on(&self, reads: u64) -> Probability {
        let accuracy = self.accuracy.get(class(reads));
        accuracy.map_or(Probability::percent(0), |accuracy| accuracy.probability())
    }

    #[inline]
    fn read_ahead(
        &self,
        stream: &mut Stream,
        reach: u64,
        load_prediction: &mut impl PredictionSink,
    ) {
        let mut probability = self.goes_on(stream.reads);
        if probability < WORTHWHILE {
            return;
        }
        let step = stream.pages.div_ceil(stream.reads);
        // Do not read ahead if the next read would not fit within `reach`. Prefetching part of it would split it into
        // two commands, and the reader would still wait. Allow one extra page, because an unaligned read touches one
        // page more than it advances.
        if step > reach + 1 {
            return;
        }
        let (reach, mut steps) = (reach.min(stream.pages.saturating_mul(RAMP)), 0);
        while probability >= WORTHWHILE && steps * step < reach {
            steps += 1;
            probability = probability.and(self.goes_on(stream.reads + steps));
        }
        let window = (steps * step).min(reach);
        let pages = stream.ahead.max(stream.end)..stream.end + window;
        if !pages.is_empty() {
            // Refill when half of the window has been consumed. The transfers are then large, but still early enough.
            (stream.ahead, stream.refill_at) = (pages.end, pages.end - window / 2);
            load_prediction(pages);
        }
    }

    pub(super) fn footprint(&self) -> usize {
        self.recent.footprint() + self.index.footprint()
    }
}
