// SPDX-License-Identifier: GPL-2.0

//! Lets a disk read include short runs of sectors that are already cached (*gaps*), so that those runs do not split one
//! command into many.

use crate::units::Extent;

/// The largest gap that is read from the disk: 256 KiB. A hard disk reads that much in less time than a seek takes, and
/// cloud volumes count up to that size as one I/O operation.
pub(crate) const MAX_GAP_SECTORS: u64 = 512;

/// Finds the gaps between the pieces of a disk read that are small enough to read as well.
pub(crate) struct Gaps {
    largest: u64,
    /// The sector at which the previous piece ended.
    end: Option<u64>,
    crossed: bool,
}

impl Gaps {
    /// Reads across gaps of up to [`MAX_GAP_SECTORS`].
    #[inline]
    pub(crate) fn small() -> Self {
        Self {
            largest: MAX_GAP_SECTORS,
            end: None,
            crossed: false,
        }
    }

    /// Reads across no gaps. Used for the retry after an error, because the bad sector may lie in a gap.
    pub(crate) fn none() -> Self {
        Self {
            largest: 0,
            ..Self::small()
        }
    }

    /// Starts a new transfer by forgetting the previous piece.
    #[inline]
    pub(crate) fn restart(&mut self) {
        self.end = None;
    }

    /// Records `next` as the next piece of the read. Returns the gap between the previous piece and `next`, if the gap
    /// is small enough and lies within `bounds`.
    #[inline]
    pub(crate) fn before(&mut self, next: Extent, bounds: Extent) -> Option<Extent> {
        let gap = Extent::between(self.end.replace(next.end())?, next.start());
        let crosses = (1..=self.largest).contains(&gap.sectors()) && gap.within(bounds) == gap;
        self.crossed |= crosses;
        crosses.then_some(gap)
    }

    /// Whether [`Gaps::before`] has returned any gap.
    #[inline]
    pub(crate) fn any_crossed(&self) -> bool {
        self.crossed
    }
}
