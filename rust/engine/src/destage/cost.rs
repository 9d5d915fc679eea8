// SPDX-License-Identifier: GPL-2.0

//! A model of how long the disk takes to destage data, learnt from the batches written so far.
//!
//! The time is a cost per command, which dominates for scattered data, plus a cost per page, which dominates for
//! contiguous data. Both costs are inverse throughputs, not latencies: they include the disk's parallelism, the flush
//! after each batch, and any other load on the disk.

use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};
use crate::units::{Nanos, MILLISECOND};
use core::ops::RangeInclusive;

/// The fixed-point scale for fractions: this value represents 1.
pub(crate) const WHOLE: u64 = 1024;

/// The initial estimates are those of a slow hard disk: 100 commands per second, and 100 MB/s.
const FIRST_COMMAND: Nanos = 10 * MILLISECOND;
const FIRST_PAGE: Nanos = 40_000;
/// The bounds on the two costs. The upper bounds keep a single stall from raising the estimate so far that writers are
/// throttled to a halt.
const COMMAND: RangeInclusive<Nanos> = 100..=100 * MILLISECOND;
const PAGE: RangeInclusive<Nanos> = 100..=2 * MILLISECOND;
/// A measurement that lasts at least this long gets the full weight: it moves the estimate two thirds of the way to the
/// measured value. Shorter measurements count proportionally less.
pub(super) const CONVINCING: Nanos = 200 * MILLISECOND;

/// A disk whose cost per command is below this (80 µs) is assumed to be flash. Clean pages are then never rewritten to
/// save a command, because that would add wear.
const SLOW_COMMAND: Nanos = 80_000;
/// The most clean pages that are written to join two dirty ones: 60 KiB. A gap below 64 KiB cannot contain a whole
/// dm-thin chunk, which writing the gap would needlessly allocate.
const MAX_GAP_PAGES: u64 = 15;

/// An amount of destaging work, as a number of disk commands and a number of pages.
#[derive(Clone, Copy, Default)]
pub(super) struct Work {
    pub(super) commands: u64,
    pub(super) pages: u64,
}

impl Work {
    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            commands: self.commands.saturating_add(other.commands),
            pages: self.pages.saturating_add(other.pages),
        }
    }

    pub(super) fn minus(self, other: Self) -> Self {
        Self {
            commands: self.commands.saturating_sub(other.commands),
            pages: self.pages.saturating_sub(other.pages),
        }
    }
}

/// The estimated time per command and per page, in nanoseconds. Only the destager thread changes them. Relaxed
/// ordering: any combination of old and new values is a usable estimate.
pub(super) struct Costs {
    command: AtomicU64,
    page: AtomicU64,
}

impl Default for Costs {
    fn default() -> Self {
        Self {
            command: AtomicU64::new(FIRST_COMMAND),
            page: AtomicU64::new(FIRST_PAGE),
        }
    }
}

impl Costs {
    /// The estimated time for the commands of `work`, and the estimated time for its pages.
    #[inline]
    fn parts(&self, work: Work) -> [Nanos; 2] {
        [
            work.commands.saturating_mul(self.command.load(Relaxed)),
            work.pages.saturating_mul(self.page.load(Relaxed)),
        ]
    }

    /// The estimated time for the disk to write `work`.
    #[inline]
    pub(super) fn of(&self, work: Work) -> Nanos {
        let [commands, pages] = self.parts(work);
        commands.saturating_add(pages)
    }

    /// The most clean pages that are worth writing to join two dirty ranges, and so save one command. Zero for flash.
    pub(super) fn gap_pages(&self) -> u64 {
        match self.command.load(Relaxed) {
            ..SLOW_COMMAND => 0,
            command => (command / self.page.load(Relaxed).max(1)).min(MAX_GAP_PAGES),
        }
    }

    /// Updates the costs from a measurement: the disk's time for `work` lies within `needed`. If the estimate is
    /// outside that range, each of the two costs is corrected in proportion to its share of the estimate.
    pub(super) fn learn(&self, work: Work, needed: RangeInclusive<Nanos>) {
        let (parts, expected) = (self.parts(work), self.of(work));
        if expected == 0 {
            return;
        }
        let seen = expected.max(*needed.start()).min(*needed.end());
        let weight = seen.max(expected).min(CONVINCING) * (2 * WHOLE / 3) / CONVINCING;
        let ratio = seen.saturating_mul(WHOLE) / expected;
        for ((cost, range), part) in [(&self.command, COMMAND), (&self.page, PAGE)]
            .into_iter()
            .zip(parts)
        {
            let pull = weight * (part.saturating_mul(WHOLE) / expected).min(WHOLE) / WHOLE;
            let factor = ratio
                .saturating_mul(pull)
                .saturating_add(WHOLE * (WHOLE - pull));
            let new = cost.load(Relaxed).saturating_mul(factor) / (WHOLE * WHOLE);
            cost.store(new.clamp(*range.start(), *range.end()), Relaxed);
        }
    }
}

/// The position of `value` between `from` (0) and `to` ([`WHOLE`]), clamped to that range. Zero if `to` is not above
/// `from`.
pub(crate) fn fraction(value: u64, from: u64, to: u64) -> u64 {
    let part = value.saturating_sub(from).saturating_mul(WHOLE);
    (part.checked_div(to.saturating_sub(from))).map_or(0, |part| part.min(WHOLE))
}
