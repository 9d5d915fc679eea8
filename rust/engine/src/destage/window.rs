// SPDX-License-Identifier: GPL-2.0

//! How many of a batch's writes are in flight, and what the batch teaches about the disk.
//!
//! Whatever waits in the disk's queue delays reads, and writers of those very pages. So background
//! destaging keeps no more there than the disk clears in a moment. While reads are missing, it keeps
//! only as much as the dirty data calls for.

use super::cost::{Work, CONVINCING, WHOLE};
use super::group::MAX_RUNS;
use super::traffic::Competition;
use super::Destager;
use crate::error::{IoError, IoResult};
use crate::platform::Platform;
use crate::units::{Nanos, MILLISECOND, SECOND};

/// Groups of writes in flight.
pub(super) const IO_SLOTS: usize = 16;
/// The most commands in flight, and the least that keep a disk busy.
const MOST: u64 = (IO_SLOTS * MAX_RUNS) as u64;
const LEAST: u64 = 2;
/// The work in flight takes the disk this long, or twice its latency.
const HORIZON: Nanos = 16 * MILLISECOND;
/// About what it takes to allocate a page and copy another into it.
const COPY: Nanos = 2500;
/// How long a batch is expected to take the disk: the first one, and at most.
const FIRST_SPAN: Nanos = 64 * MILLISECOND;
pub(super) const LONGEST_SPAN: Nanos = SECOND;

/// What the writes of one batch came to.
#[derive(Clone, Copy, Default)]
pub(super) struct Outcome {
    pub(super) any_written: bool,
    pub(super) error: Option<IoError>,
    /// It ended before its last run, to leave the disk to reads.
    pub(super) gave_way: bool,
    /// The pages that have failed by themselves.
    pub(super) bad_pages: u64,
    /// Whether anything has failed that may not be such a page.
    pub(super) is_general: bool,
}

/// The running batch, and what lasts from one to the next.
#[derive(Default)]
pub(super) struct Window {
    pub(super) outcome: Outcome,
    began: Nanos,
    in_flight: Work,
    written: Work,
    /// When the running batch was last learnt from.
    checked: Nanos,
    /// The fewest commands that reads have held the batch to.
    narrowest: u64,
    /// What the first group of a batch takes, which finds the disk's queue empty.
    latency: Nanos,
    /// See [`Window::span`].
    span: Nanos,
}

impl Window {
    pub(super) fn begin_batch(&mut self, now: Nanos) {
        (self.outcome, self.began, self.narrowest) = (Outcome::default(), now, MOST);
        (self.in_flight, self.written) = Default::default();
    }

    /// How long the next background batch should take the disk.
    ///
    /// Only the flush at a batch's end shows that a disk is faster than it was thought to be, and
    /// until then writers are slowed down too much. So batches are short while there is much to learn.
    pub(super) fn span(&self) -> Nanos {
        self.span.max(FIRST_SPAN)
    }

    /// How many runs the next group of a background batch may have. If it is zero, something is in
    /// flight.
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

    /// The pages in flight beyond the first of each command.
    pub(super) fn long_pages(&self) -> u64 {
        self.in_flight.pages.saturating_sub(self.in_flight.commands)
    }

    /// The most pages of a group that are worth copying, so that writers need not wait for the disk.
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

    /// The least that the disk needs for the batch so far. It might have done more in this time, had
    /// reads not held the batch back.
    fn least_time<P: Platform>(&self) -> Nanos {
        P::now().saturating_sub(self.began) / MOST * self.narrowest
    }

    pub(super) fn began(&self) -> Nanos {
        self.began
    }

    /// Learns from a batch that is taking longer than it should. Returns what it has written.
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

    /// Ends the batch, with the result of the disk's flush.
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
