// SPDX-License-Identifier: GPL-2.0

//! Limits how many of a batch's writes are in flight, and feeds the batch's timing into the cost model.
//!
//! Writes in the disk's queue delay reads, and also delay new writes to the pages being destaged. So background
//! destaging keeps only about 16 ms of work in flight, or twice the disk's latency if that is more. While reads are
//! missing the cache, the queue depth is reduced further, and rises only as destaging becomes more urgent.

use super::cost::{Work, CONVINCING, WHOLE};
use super::group::MAX_RUNS;
use super::traffic::Competition;
use super::Destager;
use crate::error::{IoError, IoResult};
use crate::platform::Platform;
use crate::units::{Nanos, MILLISECOND, SECOND};

/// The most groups of writes in flight at once.
pub(super) const IO_SLOTS: usize = 16;
/// The most commands in flight. `LEAST` is the fewest that keep a disk busy.
const MOST: u64 = (IO_SLOTS * MAX_RUNS) as u64;
const LEAST: u64 = 2;
/// Background destaging keeps this much estimated disk time in flight, or twice the disk's latency if that is more.
const HORIZON: Nanos = 16 * MILLISECOND;
/// The approximate time to allocate a page and copy another page into it, in nanoseconds.
const COPY: Nanos = 2500;
/// The target duration of a background batch: 64 ms for the first, growing to at most `LONGEST_SPAN`.
const FIRST_SPAN: Nanos = 64 * MILLISECOND;
pub(super) const LONGEST_SPAN: Nanos = SECOND;

/// The outcome of the writes of one batch.
#[derive(Clone, Copy, Default)]
pub(super) struct Outcome {
    pub(super) any_written: bool,
    pub(super) error: Option<IoError>,
    /// Whether the batch stopped before its last run, to leave the disk to reads.
    pub(super) gave_way: bool,
    /// The number of pages that failed when written individually.
    pub(super) bad_pages: u64,
    /// Whether there was a failure that cannot be attributed to individual bad pages, such as a failed flush.
    pub(super) is_general: bool,
}

/// The state of the running batch, and the measurements that carry over from one batch to the next.
#[derive(Default)]
pub(super) struct Window {
    pub(super) outcome: Outcome,
    began: Nanos,
    in_flight: Work,
    written: Work,
    /// When the cost model was last updated from the running batch.
    checked: Nanos,
    /// The lowest limit on commands in flight that competing reads have imposed during this batch.
    narrowest: u64,
    /// A moving average of the time that the first group of a batch takes. That group has no other destage writes ahead
    /// of it, so this measures the disk's latency.
    latency: Nanos,
    /// See [`Window::span`].
    span: Nanos,
}

impl Window {
    pub(super) fn begin_batch(&mut self, now: Nanos) {
        (self.outcome, self.began, self.narrowest) = (Outcome::default(), now, MOST);
        (self.in_flight, self.written) = Default::default();
    }

    /// The target duration of the next background batch.
    ///
    /// Only the flush at the end of a batch can show that the disk is faster than estimated, and until then writers are
    /// slowed down too much. So batches start short, and stay within 200 ms while the disk proves more than twice as
    /// fast as estimated.
    pub(super) fn span(&self) -> Nanos {
        self.span.max(FIRST_SPAN)
    }

    /// How many runs the next group of a background batch may have. Returns zero only while other writes are in flight,
    /// so the batch always makes progress.
    pub(super) fn room<P: Platform>(&mut self, destager: &Destager<P>, with: Competition) -> usize {
        let mut most = MOST;
        if with != Competition::Nobody {
            most = LEAST + (MOST - LEAST) * destager.urgency().pow(2) / WHOLE.pow(2);
            self.narrowest = self.narrowest.min(most);
        }
        let horizon = HORIZON.max(self.latency.saturating_mul(2));
        let (commands, pages) = (1, 1);
        most = most.min(horizon / destager.costs.of(Work { commands, pages }).max(1));
        let is_full =
            self.in_flight.commands >= most || destager.costs.of(self.in_flight) >= horizon;
        match is_full && self.in_flight.commands >= LEAST {
            true => 0,
            false => (most as usize).div_ceil(IO_SLOTS).max(1),
        }
    }

    /// The number of pages in flight, not counting the first page of each command.
    pub(super) fn long_pages(&self) -> u64 {
        self.in_flight.pages.saturating_sub(self.in_flight.commands)
    }

    /// The largest group, in pages, that is worth copying to a snapshot so that writers need not wait for the disk. The
    /// copy may take up to a quarter of the disk's latency.
    pub(super) fn most_copied(&self) -> u64 {
        match self.latency {
            0 => u64::MAX,
            latency => latency / (4 * COPY),
        }
    }

    pub(super) fn begin_group(&mut self, planned: Work) {
        self.in_flight = self.in_flight.plus(planned);
    }

    pub(super) fn end_group(
        &mut self,
        now: Nanos,
        planned: Work,
        (written, result): (Work, IoResult),
    ) {
        if self.written.commands == 0 && written.commands != 0 {
            self.latency = self.latency / 2 + now.saturating_sub(self.began) / 2;
        }
        self.in_flight = self.in_flight.minus(planned);
        self.written = self.written.plus(written);
        self.outcome.any_written |= written.commands != 0;
        self.outcome.error = self.outcome.error.or(result.err());
    }

    /// A lower bound on the disk time that the batch has needed so far. The elapsed time is scaled down by how far
    /// reads have limited the queue depth, because the disk might have done more at full depth.
    fn least_time<P: Platform>(&self) -> Nanos {
        P::now().saturating_sub(self.began) / MOST * self.narrowest
    }

    pub(super) fn began(&self) -> Nanos {
        self.began
    }

    /// Every 200 ms, raises the cost estimates if the running batch is taking longer than they predict. Returns the
    /// work that the batch has written so far.
    pub(super) fn check_progress<P: Platform>(&mut self, destager: &Destager<P>) -> Work {
        let now = P::now();
        if now.saturating_sub(self.checked.max(self.began)) >= CONVINCING {
            self.checked = now;
            let work = self.written.plus(self.in_flight);
            destager
                .costs
                .learn(work, self.least_time::<P>()..=Nanos::MAX);
        }
        self.written
    }

    /// Ends the batch, given the result of the disk flush. If the batch succeeded, updates the cost model and the
    /// target duration of the next batch.
    pub(super) fn end_batch<P: Platform>(
        &mut self,
        destager: &Destager<P>,
        flushed: IoResult,
    ) -> Outcome {
        self.outcome.error = self.outcome.error.or(flushed.err());
        self.outcome.is_general |= flushed.is_err();
        if self.outcome.error.is_none() {
            let took = P::now().saturating_sub(self.began);
            self.span = match took < destager.costs.of(self.written) / 2 {
                true => (2 * self.span()).min(CONVINCING),
                false => (2 * self.span()).min(LONGEST_SPAN),
            };
            (destager.costs).learn(self.written, self.least_time::<P>()..=took);
        }
        self.written = Work::default();
        self.outcome
    }
}
