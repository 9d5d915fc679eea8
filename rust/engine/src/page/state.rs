// SPDX-License-Identifier: GPL-2.0

//! A page's state word, which says which sectors hold data and who is using the page.

use crate::units::Mask;
use core::ops::BitOr;

/// A page's state.
///
/// | Bits | Field | Meaning |
/// |---|---|---|
/// | 0-7 | valid | Sectors that hold the cached device's current data |
/// | 8-15 | dirty | Valid sectors that have not been written to the backing device |
/// | 16-23 | locked | Sectors that one task holds, and that only this task may change |
/// | 24-31 | hidden | Sectors that one task holds, and that no other task may read or change |
/// | 32-39, 42, 47 | | [`Flags`] |
/// | 40-41 | frequency | The count of recent hits, for the replacement policy |
/// | 48-63 | readers | The count of readers copying from the page: at most one per CPU, plus one if shared |
///
/// A sector that is locked or hidden is *held*. A sector that is both locked and hidden may be about to become dirty. A
/// sector that is only hidden is being replaced by a write to the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State(pub(super) u64);

/// The one-bit flags of a [`State`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flags(u64);

impl Flags {
    /// No flags.
    pub const NONE: Self = Self(0);
    /// The page is in its device's tree, under its key.
    pub const LIVE: Self = Self(1 << 32);
    /// The page has been destaged, or a copy of it is being destaged, and the backing device has not been flushed
    /// since.
    pub const UNFLUSHED: Self = Self(1 << 33);
    /// The page was prefetched, and no request has accessed it yet.
    pub const PREFETCHED: Self = Self(1 << 34);
    /// The page was loaded in the background, by a prefetch or for the operator. The first request for it therefore
    /// does not count as a reuse.
    pub const UNASKED: Self = Self(1 << 35);
    /// The page has been accessed by a random (non-sequential) read, so it is a candidate for the tier when it is
    /// evicted.
    pub const RANDOM: Self = Self(1 << 36);
    /// The tier may have a copy, which a write must invalidate.
    pub const TIERED: Self = Self(1 << 37);
    /// Read hits may use a hazard pointer instead of incrementing the reader count. One reference in the reader count
    /// is held on behalf of all such hits.
    pub(super) const SHARED: Self = Self(1 << 38);
    /// `SHARED` had to be cleared for a write or an eviction. The page is not shared again until the manager next sets
    /// its hit count.
    pub(super) const RECALLED: Self = Self(1 << 39);
    /// The disk has failed a write of the page's dirty data, and the data has not changed since.
    pub const REFUSED: Self = Self(1 << 42);
    /// The page was read or written for the kernel's page cache, which may still hold the same data.
    pub const DOUBLE_CACHED: Self = Self(1 << 47);
}

impl BitOr for Flags {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

const VALID: u32 = 0;
const DIRTY: u32 = 8;
const LOCKED: u32 = 16;
const HIDDEN: u32 = 24;
const FREQUENCY: u32 = 40;
const READER: u64 = 1 << 48;
const HOT_AND_WHOLE: u64 = bits(Mask::ALL, VALID) | bits(Mask(State::MAX_FREQUENCY), FREQUENCY);

#[inline]
const fn bits(mask: Mask, field: u32) -> u64 {
    (mask.0 as u64) << field
}

impl State {
    /// The value at which the count of recent hits saturates.
    pub const MAX_FREQUENCY: u8 = 3;
    pub(super) const DEAD: Self = Self(0);

    #[inline]
    const fn mask(self, field: u32) -> Mask {
        Mask((self.0 >> field) as u8)
    }

    /// The sectors that hold data.
    #[inline]
    pub const fn valid(self) -> Mask {
        self.mask(VALID)
    }

    /// The sectors that must be destaged.
    #[inline]
    pub const fn dirty(self) -> Mask {
        self.mask(DIRTY)
    }

    /// The sectors that some task holds, whether locked or hidden.
    #[inline]
    pub const fn held(self) -> Mask {
        Mask(self.mask(LOCKED).0 | self.mask(HIDDEN).0)
    }

    /// The sectors that are dirty, or that the task holding them may be about to make dirty.
    #[inline]
    pub const fn pending(self) -> Mask {
        Mask(self.dirty().0 | self.mask(LOCKED).0 & self.mask(HIDDEN).0)
    }

    /// The hidden sectors whose current data may not be on the disk. A read cannot fetch these from the disk instead,
    /// so it has to wait until they are released.
    #[inline]
    pub const fn unreadable(self) -> Mask {
        match self.has(Flags::UNFLUSHED) {
            true => self.hidden(),
            false => self.hidden().and(self.pending()),
        }
    }

    /// The sectors for which the cache may have newer data than the disk's stable media: the dirty sectors, or all
    /// valid sectors if the page is unflushed.
    #[inline]
    pub const fn newer(self) -> Mask {
        match self.has(Flags::UNFLUSHED) {
            true => self.valid(),
            false => self.dirty(),
        }
    }

    /// The held sectors that only their holder may read.
    #[inline]
    pub const fn hidden(self) -> Mask {
        self.mask(HIDDEN)
    }

    #[inline]
    pub(super) const fn has_readers(self) -> bool {
        self.0 >= READER
    }

    /// Whether any of `flags` is set.
    #[inline]
    pub const fn has(self, flags: Flags) -> bool {
        self.0 & flags.0 != 0
    }

    /// The count of recent hits.
    #[inline]
    pub const fn frequency(self) -> u8 {
        self.mask(FREQUENCY).0 & Self::MAX_FREQUENCY
    }

    /// Whether the page is dirty or unflushed. Such a page may be the only reliable copy of its data.
    #[inline]
    pub const fn needs_writeback(self) -> bool {
        self.0 & (bits(Mask::ALL, DIRTY) | Flags::UNFLUSHED.0) != 0
    }

    /// Whether the page has any reader or any held sector.
    #[inline]
    pub const fn is_busy(self) -> bool {
        self.has_readers() || !self.held().is_empty()
    }

    /// Returns the state with `flags` set.
    #[inline]
    pub const fn with(self, flags: Flags) -> Self {
        Self(self.0 | flags.0)
    }

    /// Returns the state with `flags` cleared.
    #[inline]
    pub const fn without(self, flags: Flags) -> Self {
        Self(self.0 & !flags.0)
    }

    /// Returns the state with `sectors` marked valid.
    #[inline]
    pub const fn filled(self, sectors: Mask) -> Self {
        Self(self.0 | bits(sectors, VALID))
    }

    /// Returns the state with `sectors` marked valid and dirty, and with `REFUSED` cleared.
    #[inline]
    pub const fn dirtied(self, sectors: Mask) -> Self {
        Self(self.filled(sectors).without(Flags::REFUSED).0 | bits(sectors, DIRTY))
    }

    /// Returns the state with `sectors` no longer dirty.
    #[inline]
    pub const fn cleaned(self, sectors: Mask) -> Self {
        Self(self.0 & !bits(sectors, DIRTY))
    }

    /// Returns the state with `sectors` neither valid nor dirty.
    #[inline]
    pub const fn emptied(self, sectors: Mask) -> Self {
        Self(self.cleaned(sectors).0 & !bits(sectors, VALID))
    }

    /// Returns the state after a hit. The first hit on a page that was loaded in the background only clears `UNASKED`
    /// and `PREFETCHED`. Any other hit increments the hit count, up to its maximum.
    #[inline]
    pub const fn touched(self) -> Self {
        if self.has(Flags::UNASKED) {
            self.without(Flags(Flags::UNASKED.0 | Flags::PREFETCHED.0))
        } else if self.frequency() < Self::MAX_FREQUENCY {
            Self(self.0.wrapping_add(1 << FREQUENCY))
        } else {
            self
        }
    }

    /// Whether the page should become shared: its hit count is at the maximum, all sectors are valid, none is held, and
    /// the page is neither shared already nor recently recalled.
    #[inline]
    pub(super) const fn is_worth_sharing(self) -> bool {
        let held = bits(Mask::ALL, LOCKED) | bits(Mask::ALL, HIDDEN);
        let unwanted = held | Flags::SHARED.0 | Flags::RECALLED.0;
        self.0 & (HOT_AND_WHOLE | unwanted) == HOT_AND_WHOLE
    }

    /// Whether a hit may read the page through a hazard pointer. The page must be shared and fully valid, no writer may
    /// have hidden a sector, and recording the hit and setting `flags` must not need to change the state.
    #[inline]
    pub(super) const fn allows_hazard_read(self, flags: Flags) -> bool {
        let wanted = HOT_AND_WHOLE | Flags::SHARED.0 | flags.0;
        self.0 & (wanted | bits(Mask::ALL, HIDDEN) | Flags::UNASKED.0) == wanted
    }

    #[inline]
    pub(super) const fn with_frequency(self, frequency: u8) -> Self {
        let frequency = Mask(frequency & Self::MAX_FREQUENCY);
        Self(self.0 & !bits(Mask(Self::MAX_FREQUENCY), FREQUENCY) | bits(frequency, FREQUENCY))
    }

    #[inline]
    pub(super) const fn holding(self, locked: Mask, hidden: Mask) -> Self {
        Self(self.0 | bits(locked, LOCKED) | bits(hidden, HIDDEN))
    }

    #[inline]
    pub(super) const fn released(self, sectors: Mask) -> Self {
        Self(self.0 & !(bits(sectors, LOCKED) | bits(sectors, HIDDEN)))
    }

    #[inline]
    pub(super) const fn with_reader(self) -> Self {
        Self(self.0.wrapping_add(READER))
    }

    #[inline]
    pub(super) const fn without_reader(self) -> Self {
        Self(self.0.wrapping_sub(READER))
    }
}

/// Accumulates the effect of several state changes on the counts of cached and dirty pages.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    /// The change in the number of pages that have a valid sector.
    pub cached: i64,
    /// The change in the number of pages that are dirty or unflushed.
    pub dirty: i64,
}

impl Tally {
    /// Adds the effect of one page's change from state `old` to state `new`.
    #[inline]
    pub fn count(&mut self, (old, new): (State, State)) {
        let cached = |state: State| i64::from(!state.valid().is_empty());
        let dirty = |state: State| i64::from(state.needs_writeback());
        self.cached = self.cached.wrapping_add(cached(new) - cached(old));
        self.dirty = self.dirty.wrapping_add(dirty(new) - dirty(old));
    }
}
