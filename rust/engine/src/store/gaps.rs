// SPDX-License-Identifier: GPL-2.0

//! Reading across cached sectors, so that they do not cut one command into many.

use crate::units::Extent;

/// The largest gap that a read crosses: 256 KiB. That takes a hard disk less time than a seek, and
/// is what cloud volumes count as one operation.
pub(crate) const MAX_GAP_SECTORS: u64 = 512;

/// Finds the gaps between the pieces of a read that are worth reading too.
pub(crate) struct Gaps {
    largest: u64,
    /// Where the last piece ended.
    end: Option<u64>,
    crossed: bool,
}

impl Gaps {
    /// Crosses small gaps.
    #[inline]
    pub(crate) fn small() -> Self {
        Self {
            largest: MAX_GAP_SECTORS,
            end: None,
            crossed: false,
        }
    }

    /// Crosses none, for the second try after an error: the bad sector may lie in a gap.
    pub(crate) fn none() -> Self {
        Self {
            largest: 0,
            ..Self::small()
        }
    }

    /// Begins a transfer.
    #[inline]
    pub(crate) fn restart(&mut self) {
        self.end = None;
    }

    /// Takes the `next` piece. Returns the gap before it, if that is small and lies within `bounds`.
    #[inline]
    pub(crate) fn before(&mut self, next: Extent, bounds: Extent) -> Option<Extent> {
        let gap = Extent::between(self.end.replace(next.end())?, next.start());
        let crosses = (1..=self.largest).contains(&gap.sectors()) && gap.within(bounds) == gap;
        self.crossed |= crosses;
        crosses.then_some(gap)
    }

    /// Whether any gap has been crossed.
    #[inline]
    pub(crate) fn any_crossed(&self) -> bool {
        self.crossed
    }
}
