// SPDX-License-Identifier: GPL-2.0

//! CluMP, the clustered Markov chain of Jung, Lee and Jo.
//!
//! It goes beyond the paper in three ways. A successor is the extent that was read, not a fixed
//! window. The successors of successors are followed too. And a prediction is followed only as far
//! as its kind has lately been right.
//!
//! Random reads fill the table with rows that never predict anything. Once that has happened, only a
//! sample of the chunks is learnt, until predictions from the sample come true.

use super::accuracy::{Accuracy, Probability};
use super::table::{Place, Row, Table};
use super::{PredictionSink, SavedRow, Settings};
use crate::invariant::must;
use crate::{platform::Platform, units::mix};
use core::ops::Range;

/// The least chance of being read next that an extent is fetched for. Many that are not next are
/// read soon after.
const WORTHWHILE: Probability = Probability::percent(30);
/// Runs of right predictions have the same odds from this length on.
const LONG_RUN: usize = 3;
/// So have successors from this count on.
const OFTEN: usize = 3;
/// While learning does not pay, one chunk in this many is learnt.
const SAMPLE: u64 = 16;
/// A right prediction pays for learning from this many reads.
const REWARD: usize = 8 * SAMPLE as usize;

/// The kind of a prediction, as an index: by the run of right ones before it, by the count of its
/// successor, and by whether that has a rival.
#[inline]
fn kind(run: usize, row: &Row) -> Option<usize> {
    let [best, second, _] = row.0.map(|successor| successor.count() as usize);
    let often = best.min(OFTEN).checked_sub(1)?;
    Some((run.min(LONG_RUN) * OFTEN + often) * 2 + usize::from(2 * second >= best))
}

pub(super) struct Markov<P: Platform> {
    table: Table<P>,
    /// The chunk size, cluster size and caps that the table was made for.
    shape: (u64, u64, [u64; 2]),
    /// The chunk of the last read, and its row.
    last: Option<(u64, Place)>,
    /// The predictions in a row that were right.
    run: usize,
    /// The predictions ahead that have been passed on as guesses.
    predicted: u64,
    /// The reads that right predictions have not paid for. It stops at the size of the table.
    unpaid: usize,
    accuracy: [Accuracy; (LONG_RUN + 1) * OFTEN * 2],
}

impl<P: Platform> Markov<P> {
    pub(super) fn new() -> Self {
        Self {
            table: Table::new(0, [0; 2]),
            shape: (0, 0, [0; 2]),
            last: None,
            run: 0,
            predicted: 0,
            unpaid: 0,
            accuracy: core::array::from_fn(|kind| {
                let run = (kind / (OFTEN * 2)) as u16;
                Accuracy::assuming(2 * run, 2 * run + 2)
            }),
        }
    }

    /// Starts afresh if the table does not suit `settings` and the `caps` of [`Table::new`].
    pub(super) fn fit(&mut self, settings: &Settings, caps: [u64; 2]) {
        let shape = (settings.chunk, settings.cluster, caps);
        if shape == self.shape {
            return;
        }
        // The automatic caps follow the pool's size and members, which is no reason to forget.
        let (chunk, cluster, [_, old_cap]) = self.shape;
        let [_, cap] = caps;
        if (chunk, cluster) == (settings.chunk, settings.cluster)
            && settings.memory == 0
            && old_cap != 0
            && cap >= old_cap / 4
        {
            self.table.set_caps(caps);
        } else {
            self.table = Table::new(settings.cluster.trailing_zeros(), caps);
        }
        (self.shape, self.last, self.unpaid) = (shape, None, 0);
    }

    /// Learns of a read, and guesses about `reach` pages at most.
    #[inline]
    pub(super) fn observe(
        &mut self,
        read: Range<u64>,
        settings: &Settings,
        reach: u64,
        load_prediction: &mut impl PredictionSink,
    ) {
        let shift = settings.chunk.trailing_zeros();
        let chunk = read.start >> shift;
        match self.last {
            Some((last, _)) if last == chunk => return,
            Some((_, place)) => self.learn(place, &read, shift),
            None => {}
        }
        if self.unpaid < self.table.clusters() || !self.table.is_full() {
            self.unpaid = self.unpaid.saturating_add(1).min(self.table.clusters());
        } else if mix(chunk) % SAMPLE != 0 {
            (self.last, self.run, self.predicted) = (None, 0, 0);
            return;
        }
        self.last = self.table.allocate(chunk).map(|place| (chunk, place));
        if let Some((_, place)) = self.last {
            self.follow(place, settings, reach, load_prediction);
        }
    }

    /// Scores the prediction of the row at `place`, and counts `read` there.
    #[inline]
    fn learn(&mut self, place: Place, read: &Range<u64>, shift: u32) {
        let row = must!(self.table.row(place));
        let Row([best, ..]) = *row;
        let (run, predicted) = (self.run, self.predicted);
        (self.run, self.predicted) = (0, 0);
        if let Some(accuracy) = kind(run, row).and_then(|kind| self.accuracy.get_mut(kind)) {
            accuracy.attempt();
            if best.pages().start >> shift == read.start >> shift {
                accuracy.succeed();
                self.unpaid = self.unpaid.saturating_sub(REWARD);
                (self.run, self.predicted) = ((run + 1).min(LONG_RUN), predicted.saturating_sub(1));
            }
        }
        row.count(read, shift);
        if self.run == LONG_RUN {
            self.table.raise_cap();
        }
    }

    /// Follows the best successors from the row at `place`.
    #[inline]
    fn follow(
        &mut self,
        mut place: Place,
        settings: &Settings,
        mut reach: u64,
        load_prediction: &mut impl PredictionSink,
    ) {
        let (shift, mut probability) = (settings.chunk.trailing_zeros(), Probability::CERTAIN);
        for step in 0..settings.depth {
            let row = *must!(self.table.row(place));
            // A row without a successor predicts nothing.
            let Some(kind) = kind(self.run + step as usize, &row) else {
                break;
            };
            probability = probability.and(must!(self.accuracy.get(kind)).probability());
            if probability < WORTHWHILE || reach == 0 {
                break;
            }
            let Row([best, ..]) = row;
            let chunk = best.pages().start >> shift;
            let pages = match settings.window {
                0 => best.pages(),
                window => chunk << shift..(chunk + window) << shift,
            };
            reach = reach.saturating_sub(pages.end - pages.start);
            if step == self.predicted {
                self.predicted += 1;
                load_prediction(pages);
            }
            match self.table.find(chunk) {
                Some(next) => place = next,
                None => break,
            }
        }
    }

    pub(super) fn saved_rows(
        &self,
        from: u64,
        settings: &Settings,
    ) -> impl Iterator<Item = (u64, SavedRow)> + '_ {
        let shift = settings.chunk.trailing_zeros();
        let rows = self.table.rows(from);
        rows.filter(|(.., row)| !row.is_empty())
            .map(move |(index, chunk, row)| {
                let successors = row
                    .0
                    .map(|it| (it.count() != 0).then(|| (it.pages(), it.count())));
                let page = chunk << shift;
                (index, SavedRow { page, successors })
            })
    }

    /// Fills the row of `saved_row`, unless it has been learnt afresh or would displace another.
    pub(super) fn restore_row(&mut self, saved_row: &SavedRow, settings: &Settings) {
        let shift = settings.chunk.trailing_zeros();
        let chunk = saved_row.page >> shift;
        self.table.raise_cap();
        let place = match self.table.is_full() {
            true => self.table.find(chunk),
            false => self.table.allocate(chunk),
        };
        let row = place.and_then(|place| self.table.row(place));
        if let Some(row) = row.filter(|row| row.is_empty()) {
            // Among equals, the one that is counted last comes first.
            for (pages, count) in saved_row.successors.iter().flatten().rev() {
                (0..*count).for_each(|_| row.count(pages, shift));
            }
        }
    }

    pub(super) fn footprint(&self) -> usize {
        self.table.footprint()
    }
}
