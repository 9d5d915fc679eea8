// SPDX-License-Identifier: GPL-2.0

//! What the disk takes to destage, as learnt from the batches so far.
//!
//! The time is a cost for each command, which is what scattered data pays, and one for each page,
//! which is what contiguous data pays. Both are throughputs: they include the disk's parallelism, the
//! flush after a batch, and whatever else keeps the disk busy.

use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};
use crate::units::{Nanos, MILLISECOND};
use core::ops::RangeInclusive;

/// Fractions are in parts of this.
pub(crate) const WHOLE: u64 = 1024;

/// A disk starts out as a slow hard disk: 100 commands a second, and 100 MB.
const FIRST_COMMAND: Nanos = 10 * MILLISECOND;
const FIRST_PAGE: Nanos = 40_000;
/// The upper ends keep one stall from shutting writers out.
const COMMAND: RangeInclusive<Nanos> = 100..=100 * MILLISECOND;
const PAGE: RangeInclusive<Nanos> = 100..=2 * MILLISECOND;
/// A measurement of this length, or longer, moves the estimate two thirds of the way.
pub(super) const CONVINCING: Nanos = 200 * MILLISECOND;

/// A disk whose commands are cheaper than this is flash, and is not worn by rewriting clean pages.
const SLOW_COMMAND: Nanos = 80_000;
/// Below 64 KiB, a gap cannot hold a whole chunk of a thin pool, which writing it would allocate.
const MAX_GAP_PAGES: u64 = 15;

/// An amount of destaging.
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

/// Only the destager's thread changes the costs. They are relaxed: any pair is a usable estimate.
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
    /// The time for the commands of `work`, and that for its pages.
    #[inline]
    fn parts(&self, work: Work) -> [Nanos; 2] {
        [
            work.commands.saturating_mul(self.command.load(Relaxed)),
            work.pages.saturating_mul(self.page.load(Relaxed)),
        ]
    }

    /// How long `work` takes.
    #[inline]
    pub(super) fn of(&self, work: Work) -> Nanos {
        let [commands, pages] = self.parts(work);
        commands.saturating_add(pages)
    }

    /// The most clean pages that are worth writing to save a command.
    pub(super) fn gap_pages(&self) -> u64 {
        match self.command.load(Relaxed) {
            ..SLOW_COMMAND => 0,
            command => (command / self.page.load(Relaxed).max(1)).min(MAX_GAP_PAGES),
        }
    }

    /// Learns that the disk needs a time within `needed` for `work`. Each of the two costs takes the
    /// blame or the credit by its share of the estimate.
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

/// How far `value` is on the way from `from` to `to`, as a fraction of at most [`WHOLE`].
pub(crate) fn fraction(value: u64, from: u64, to: u64) -> u64 {
    let part = value.saturating_sub(from).saturating_mul(WHOLE);
    (part.checked_div(to.saturating_sub(from))).map_or(0, |part| part.min(WHOLE))
}
