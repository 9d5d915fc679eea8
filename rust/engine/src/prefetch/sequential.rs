// SPDX-License-Identifier: GPL-2.0

//! Read-ahead for interleaved streams.
//!
//! A read that starts where a recent one ended continues its stream. How far to read ahead follows
//! from how often streams of that many reads have gone on.

use super::accuracy::{Accuracy, Probability};
use super::PredictionSink;
use crate::{error::Result, mem::Vec, platform::Platform, units::hash};
use core::ops::Range;

/// A stream is forgotten after this many other reads.
const RECENT: usize = 64;
const INDEX_BITS: u32 = 11;
/// Streams have the same odds from this power of two of reads on.
const LONG: usize = 6;
/// The least chance of being read that a page is fetched for: two to one. Random reads of a tiny
/// area continue each other by accident, but less than half of the time.
const WORTHWHILE: Probability = Probability::percent(67);
/// A stream is read ahead by at most this many times its length.
const RAMP: u64 = 4;

#[derive(Clone, Copy, Default)]
struct Stream {
    /// The page after its last read; zero if there is no such stream.
    end: u64,
    /// The page after those that have been guessed.
    ahead: u64,
    /// It is read further ahead once `end` gets here.
    refill_at: u64,
    reads: u64,
    pages: u64,
    /// Whether its reader has caught up with its read-ahead, which is urgent from then on.
    is_urgent: bool,
}

pub(super) struct Sequential<P: Platform> {
    /// The streams of the latest reads, in a ring.
    recent: Vec<P, Stream>,
    newest: usize,
    /// From the hash of a stream's end to its likely place in `recent`.
    index: Vec<P, u8>,
    /// That a stream has another read, by the logarithm of those that it has had.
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

    /// The pages so far of the stream that a read from `page` on continues.
    #[inline]
    pub(super) fn pages_before(&self, page: u64) -> u64 {
        let place = self.continued_by(page);
        let stream = place.and_then(|place| self.recent.get(place));
        stream.map_or(0, |stream| stream.pages)
    }

    #[inline]
    fn continued_by(&self, page: u64) -> Option<usize> {
        // Unaligned reads share a page with the one before.
        self.ending_at(page).or_else(|| self.ending_at(page + 1))
    }

    /// Learns of a read that `boosts_prefetch` or not, and guesses at most `reach` pages beyond it. `load_prediction` is also
    /// told whether they are urgent.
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

    /// Notes that a stream which had `reads` has had another.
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
        // Fetching a part of the next read would make two commands of it, and it would still wait.
        // Unaligned reads count one page more than they move on.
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
            // Half a window at a time makes for large transfers that still come early.
            (stream.ahead, stream.refill_at) = (pages.end, pages.end - window / 2);
            load_prediction(pages);
        }
    }

    pub(super) fn footprint(&self) -> usize {
        self.recent.footprint() + self.index.footprint()
    }
}
