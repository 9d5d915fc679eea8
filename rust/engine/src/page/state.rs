// SPDX-License-Identifier: GPL-2.0

//! The one word that says what a page holds and who uses it.

use crate::units::Mask;
use core::ops::BitOr;

/// A page's state.
///
/// | Bits | Field | Meaning |
/// |---|---|---|
/// | 0-7 | valid | Sectors that hold the disk's present contents |
/// | 8-15 | dirty | Valid sectors that the backing device lacks |
/// | 16-23 | locked | Sectors that one task has, and that only it changes |
/// | 24-31 | hidden | Sectors that one task has, and that nobody else reads or changes |
/// | 32-39, 42, 47 | | [`Flags`] |
/// | 40-41 | frequency | Recent hits, for the policy |
/// | 48-63 | readers | Sections that are copying from the page; one for each CPU, and one more |
///
/// A sector that is locked or hidden is *held*. If it is both, it may be about to become dirty. If it is
/// only hidden, a write to the disk is replacing it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State(pub(super) u64);

/// The single bits of a [`State`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flags(u64);

impl Flags {
    /// None of them.
    pub const NONE: Self = Self(0);
    /// The page is in its device's tree, under its key.
    pub const LIVE: Self = Self(1 << 32);
    /// It has been destaged, or its copy is being, but the backing device has not been flushed since.
    pub const UNFLUSHED: Self = Self(1 << 33);
    /// It was read on a guess, and nobody has asked for it yet.
    pub const PREFETCHED: Self = Self(1 << 34);
    /// It was loaded in the background, so the first request for it is no sign of reuse.
    pub const UNASKED: Self = Self(1 << 35);
    /// It has been read at random, so it is worth a place in the tier.
    pub const RANDOM: Self = Self(1 << 36);
    /// The tier may have a copy, which a write must invalidate.
    pub const TIERED: Self = Self(1 << 37);
    /// Hits may read it without being counted. One of its readers stands for them.
    pub(super) const SHARED: Self = Self(1 << 38);
    /// Its sharing had to be ended, so it is not worth sharing for now.
    pub(super) const RECALLED: Self = Self(1 << 39);
    /// The disk has refused a write of its dirty data, which has not changed since.
    pub const REFUSED: Self = Self(1 << 42);
    /// It came in for the page cache, which may still have the same data.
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
    /// Where the count of hits stops.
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

    /// The sectors that a task has.
    #[inline]
    pub const fn held(self) -> Mask {
        Mask(self.mask(LOCKED).0 | self.mask(HIDDEN).0)
    }

    /// The sectors that are dirty, or that their holder may be about to make so.
    #[inline]
    pub const fn pending(self) -> Mask {
        Mask(self.dirty().0 | self.mask(LOCKED).0 & self.mask(HIDDEN).0)
    }

    /// The hidden sectors for which the disk is no substitute, so that a read has to wait for them.
    #[inline]
    pub const fn unreadable(self) -> Mask {
        match self.has(Flags::UNFLUSHED) {
            true => self.hidden(),
            false => self.hidden().and(self.pending()),
        }
    }

    /// The sectors of which the disk may have older data.
    #[inline]
    pub const fn newer(self) -> Mask {
        match self.has(Flags::UNFLUSHED) {
            true => self.valid(),
            false => self.dirty(),
        }
    }

    /// The held sectors that nobody else reads.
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

    /// Whether the page is dirty or unflushed. It may then have the only safe copy of its data.
    #[inline]
    pub const fn needs_writeback(self) -> bool {
        self.0 & (bits(Mask::ALL, DIRTY) | Flags::UNFLUSHED.0) != 0
    }

    /// Whether anybody is using the page.
    #[inline]
    pub const fn is_busy(self) -> bool {
        self.has_readers() || !self.held().is_empty()
    }

    /// With `flags` set.
    #[inline]
    pub const fn with(self, flags: Flags) -> Self {
        Self(self.0 | flags.0)
    }

    /// With `flags` cleared.
    #[inline]
    pub const fn without(self, flags: Flags) -> Self {
        Self(self.0 & !flags.0)
    }

    /// With `sectors` valid.
    #[inline]
    pub const fn filled(self, sectors: Mask) -> Self {
        Self(self.0 | bits(sectors, VALID))
    }

    /// With `sectors` valid and dirty.
    #[inline]
    pub const fn dirtied(self, sectors: Mask) -> Self {
        Self(self.filled(sectors).without(Flags::REFUSED).0 | bits(sectors, DIRTY))
    }

    /// With `sectors` not dirty.
    #[inline]
    pub const fn cleaned(self, sectors: Mask) -> Self {
        Self(self.0 & !bits(sectors, DIRTY))
    }

    /// With `sectors` neither valid nor dirty.
    #[inline]
    pub const fn emptied(self, sectors: Mask) -> Self {
        Self(self.cleaned(sectors).0 & !bits(sectors, VALID))
    }

    /// After a hit.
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

    /// Whether the page is hot, whole and left alone by writers, and not shared yet.
    #[inline]
    pub(super) const fn is_worth_sharing(self) -> bool {
        let held = bits(Mask::ALL, LOCKED) | bits(Mask::ALL, HIDDEN);
        let unwanted = held | Flags::SHARED.0 | Flags::RECALLED.0;
        self.0 & (HOT_AND_WHOLE | unwanted) == HOT_AND_WHOLE
    }

    /// Whether the page is shared, nobody waits to write it, and a hit that leaves `flags` would
    /// change nothing.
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

/// What some changes of state did to the numbers of pages.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    /// The change in pages that hold data.
    pub cached: i64,
    /// The change in pages that need write-back.
    pub dirty: i64,
}

impl Tally {
    /// Adds one change of state.
    #[inline]
    pub fn count(&mut self, (old, new): (State, State)) {
        let cached = |state: State| i64::from(!state.valid().is_empty());
        let dirty = |state: State| i64::from(state.needs_writeback());
        self.cached = self.cached.wrapping_add(cached(new) - cached(old));
        self.dirty = self.dirty.wrapping_add(dirty(new) - dirty(old));
    }
}
