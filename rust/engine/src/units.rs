// SPDX-License-Identifier: GPL-2.0

//! Sectors, pages and the ranges of both.

use core::ops::Range;

/// Bytes in a sector.
pub const SECTOR_SIZE: usize = 512;
/// Bytes in a page.
pub const PAGE_SIZE: usize = 4096;
/// Sectors in a page.
pub const PAGE_SECTORS: u64 = 8;
/// The largest disk. Every sector number in the engine is at most this, so sums cannot overflow.
pub const MAX_SECTORS: u64 = PAGE_SECTORS << PageKey::PAGE_BITS;
/// The largest transfer, and the largest read or write unless the disk has longer stripes: 1 MiB.
pub const MAX_TRANSFER_SECTORS: u64 = 2048;
/// The most pages that a transfer touches.
pub const MAX_TRANSFER_PAGES: usize = (MAX_TRANSFER_SECTORS / PAGE_SECTORS) as usize + 1;
/// The longest stripe that a read or write may be as long as: just under 16 MiB.
pub const MAX_STRIPE_SECTORS: u64 = 4094 * PAGE_SECTORS;
/// The largest discard or write-zeroes: 1 GiB.
pub const MAX_CLEAR_SECTORS: u64 = 1 << 21;

/// Nanoseconds on the platform's monotonic clock.
pub type Nanos = u64;
/// One millisecond.
pub const MILLISECOND: Nanos = 1_000_000;
/// One second.
pub const SECOND: Nanos = 1000 * MILLISECOND;

/// The position of a page on its disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageNo(pub u64);

impl PageNo {
    /// The following page.
    #[inline]
    pub const fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// The page's sectors.
    #[inline]
    pub fn extent(self) -> Extent {
        Extent::of_pages(self.0..self.next().0)
    }
}

/// A page's name within a pool: the member device above the page number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageKey(pub u64);

impl PageKey {
    const PAGE_BITS: u32 = 51;
    /// The most devices in a pool.
    pub const MEMBERS: usize = 4096;

    /// The key of `page` on the pool's `member`.
    #[inline]
    pub const fn new(member: usize, page: PageNo) -> Self {
        // The spare bit keeps the end of the largest disk within its own member.
        Self((member as u64) << (Self::PAGE_BITS + 1) | page.0)
    }

    /// The device's index in its pool.
    #[inline]
    pub const fn member(self) -> usize {
        (self.0 >> (Self::PAGE_BITS + 1)) as usize
    }

    /// The page on that device.
    #[inline]
    pub const fn page(self) -> PageNo {
        PageNo(self.0 & ((2 << Self::PAGE_BITS) - 1))
    }
}

/// Spreads `value` over all 64 bits; the high ones are the best mixed.
#[inline]
pub const fn hash(value: u64) -> u64 {
    value.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// As [`hash`], but neighbouring values come out unrelated, in every bit.
#[inline]
pub const fn mix(value: u64) -> u64 {
    let once = hash(value);
    let twice = hash(once ^ (once >> 32));
    twice ^ (twice >> 32)
}

/// A range of sectors, with `start <= end <= MAX_SECTORS`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Extent {
    start: u64,
    end: u64,
}

impl Extent {
    /// Every sector of any disk.
    pub const ALL: Self = Self::between(0, MAX_SECTORS);

    /// `sectors` sectors from `start`, unless no disk is that large.
    #[inline]
    pub const fn new(start: u64, sectors: u64) -> Option<Self> {
        match start.checked_add(sectors) {
            Some(end) if end <= MAX_SECTORS => Some(Self { start, end }),
            _ => None,
        }
    }

    /// The sectors from `start` up to `end`, cut to what a disk can have.
    #[inline]
    pub const fn between(start: u64, end: u64) -> Self {
        let end = if end < MAX_SECTORS { end } else { MAX_SECTORS };
        let start = if start < end { start } else { end };
        Self { start, end }
    }

    /// The sectors of whole pages.
    #[inline]
    pub fn of_pages(pages: Range<u64>) -> Self {
        Self::between(
            pages.start.saturating_mul(PAGE_SECTORS),
            pages.end.saturating_mul(PAGE_SECTORS),
        )
    }

    /// The first sector.
    #[inline]
    pub const fn start(self) -> u64 {
        self.start
    }

    /// The sector after the last.
    #[inline]
    pub const fn end(self) -> u64 {
        self.end
    }

    /// The length in sectors.
    #[inline]
    pub const fn sectors(self) -> u64 {
        self.end.wrapping_sub(self.start)
    }

    /// The length in bytes.
    #[inline]
    pub const fn bytes(self) -> usize {
        (self.sectors() as usize).wrapping_mul(SECTOR_SIZE)
    }

    /// Whether it has no sectors.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.start == self.end
    }

    /// Whether the two share a sector.
    #[inline]
    pub const fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    /// The sectors that the two share.
    #[inline]
    pub fn within(self, other: Self) -> Self {
        Self::between(self.start.max(other.start), self.end.min(other.end))
    }

    /// The page of the first sector.
    #[inline]
    pub const fn first_page(self) -> PageNo {
        PageNo(self.start / PAGE_SECTORS)
    }

    /// The numbers of the pages that it touches.
    #[inline]
    pub const fn pages(self) -> Range<u64> {
        self.first_page().0..self.end.wrapping_add(PAGE_SECTORS - 1) / PAGE_SECTORS
    }

    /// How many pages it touches.
    #[inline]
    pub const fn page_count(self) -> u64 {
        let pages = self.pages();
        pages.end.wrapping_sub(pages.start)
    }

    /// Widened to whole pages.
    #[inline]
    pub fn whole_pages(self) -> Self {
        Self::of_pages(self.pages())
    }

    /// Its sectors within `page`.
    #[inline]
    pub fn mask(self, page: PageNo) -> Mask {
        let base = page.0.wrapping_mul(PAGE_SECTORS);
        let bound = |sector: u64| sector.saturating_sub(base).min(PAGE_SECTORS) as u32;
        Mask::span(bound(self.start), bound(self.end))
    }

    /// The page, if it is exactly one.
    #[inline]
    pub const fn as_page(self) -> Option<PageNo> {
        match self.start % PAGE_SECTORS == 0 && self.sectors() == PAGE_SECTORS {
            true => Some(self.first_page()),
            false => None,
        }
    }

    /// The reverse of [`Extent::as_page`].
    #[inline]
    pub(crate) const fn of_whole_page(page: PageNo) -> Self {
        let start = (page.0 % (MAX_SECTORS / PAGE_SECTORS)) * PAGE_SECTORS;
        let end = start + PAGE_SECTORS;
        Self { start, end }
    }

    /// Each page that it touches, with its sectors there.
    #[inline]
    pub fn masks(self) -> impl Iterator<Item = (PageNo, Mask)> {
        let last = self.pages().end.wrapping_sub(1);
        let tail = self.mask(PageNo(last));
        let mut next = self.mask(self.first_page());
        self.pages().map(move |page| {
            let mask = core::mem::replace(&mut next, Mask::ALL);
            (PageNo(page), if page == last { tail } else { mask })
        })
    }
}

/// A set of the sectors of one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mask(pub u8);

impl Mask {
    /// No sector.
    pub const NONE: Self = Self(0);
    /// The whole page.
    pub const ALL: Self = Self(u8::MAX);

    /// Sectors `from..to`, where `from <= to <= 8`.
    #[inline]
    pub(crate) const fn span(from: u32, to: u32) -> Self {
        Self(1u32.wrapping_shl(to).wrapping_sub(1u32.wrapping_shl(from)) as u8)
    }

    /// Whether it has no sectors.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether it has every sector of `other`.
    #[inline]
    pub const fn covers(self, other: Self) -> bool {
        other.without(self).is_empty()
    }

    /// The sectors in both.
    #[inline]
    pub const fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// Its sectors that `other` lacks.
    #[inline]
    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// The blocks of so many sectors, a power of two, that it touches.
    pub(crate) fn in_blocks(self, block: u64) -> Self {
        let first = Self::span(0, block.clamp(1, PAGE_SECTORS) as u32).0;
        let blocks = (0..u8::BITS)
            .step_by(first.count_ones() as usize)
            .map(|start| first << start);
        Self(
            blocks
                .filter(|block| block & self.0 != 0)
                .fold(0, |all, block| all | block),
        )
    }

    /// The bytes of the page that its first run of sectors takes.
    #[inline]
    pub const fn bytes(self) -> Range<usize> {
        if self.0 == Self::ALL.0 {
            return 0..PAGE_SIZE;
        }
        let from = self.0.trailing_zeros();
        let sectors = (self.0 as u32).wrapping_shr(from).trailing_ones();
        from as usize * SECTOR_SIZE..(from + sectors) as usize * SECTOR_SIZE
    }

    /// The sectors that its first run takes on the disk, as part of `page`.
    #[inline]
    pub fn extent(self, page: PageNo) -> Extent {
        let (base, bytes) = (page.extent().start, self.bytes());
        let sector = |byte: usize| base + (byte / SECTOR_SIZE) as u64;
        Extent::between(sector(bytes.start), sector(bytes.end))
    }

    /// Its runs of adjacent sectors, in order.
    #[inline]
    pub fn runs(mut self) -> impl Iterator<Item = Self> {
        core::iter::from_fn(move || {
            // Adding the lowest bit carries through the lowest run and clears it.
            let rest = self.0 & self.0.wrapping_add(self.0 & self.0.wrapping_neg());
            let run = Self(self.0 ^ rest);
            self.0 = rest;
            (!run.is_empty()).then_some(run)
        })
    }
}
