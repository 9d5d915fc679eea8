// SPDX-License-Identifier: GPL-2.0

//! Units and address types: sectors, pages, sector ranges and per-page sector masks.

use core::ops::Range;

/// Bytes in a sector.
pub const SECTOR_SIZE: usize = 512;
/// Bytes in a page.
pub const PAGE_SIZE: usize = 4096;
/// Sectors in a page.
pub const PAGE_SECTORS: u64 = 8;
/// The size of the largest supported disk, 2^54 sectors. No sector number in the engine exceeds it, so adding sector
/// numbers cannot overflow.
pub const MAX_SECTORS: u64 = PAGE_SECTORS << PageKey::PAGE_BITS;
/// The largest transfer: 1 MiB. This also limits a read or write request, unless the disk's RAID stripe is longer.
pub const MAX_TRANSFER_SECTORS: u64 = 2048;
/// The most pages that a transfer can touch: 257, when 1 MiB is not aligned to pages.
pub const MAX_TRANSFER_PAGES: usize = (MAX_TRANSFER_SECTORS / PAGE_SECTORS) as usize + 1;
/// The longest RAID stripe for which a read or write request may cover a full stripe: just under 16 MiB.
pub const MAX_STRIPE_SECTORS: u64 = 4094 * PAGE_SECTORS;
/// The largest discard or write-zeroes: 1 GiB.
pub const MAX_CLEAR_SECTORS: u64 = 1 << 21;

/// Nanoseconds on the platform's monotonic clock.
pub type Nanos = u64;
/// One millisecond.
pub const MILLISECOND: Nanos = 1_000_000;
/// One second.
pub const SECOND: Nanos = 1000 * MILLISECOND;

/// A page number: the offset of a page on its disk, in units of 4 KiB.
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

/// Identifies a page within a pool. The high bits hold the device's index among the pool members, and the low 52 bits
/// hold the page number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageKey(pub u64);

impl PageKey {
    const PAGE_BITS: u32 = 51;
    /// The most devices in a pool.
    pub const MEMBERS: usize = 4096;

    /// The key of `page` on the device whose index in the pool is `member`.
    #[inline]
    pub const fn new(member: usize, page: PageNo) -> Self {
        // The page number gets one extra bit, so that the exclusive end of the largest disk's key range does not carry
        // into the member index.
        Self((member as u64) << (Self::PAGE_BITS + 1) | page.0)
    }

    /// The device's index in its pool.
    #[inline]
    pub const fn member(self) -> usize {
        (self.0 >> (Self::PAGE_BITS + 1)) as usize
    }

    /// The page number on the key's device.
    #[inline]
    pub const fn page(self) -> PageNo {
        PageNo(self.0 & ((2 << Self::PAGE_BITS) - 1))
    }
}

/// A multiplicative hash that spreads `value` over all 64 bits. The high bits are the best mixed.
#[inline]
pub const fn hash(value: u64) -> u64 {
    value.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// A stronger hash than [`hash`]: the results for neighbouring values are unrelated in every bit, not only in the high
/// bits.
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
    /// The extent that covers every sector of the largest possible disk.
    pub const ALL: Self = Self::between(0, MAX_SECTORS);

    /// The extent of `sectors` sectors from `start`, or `None` if it would end beyond [`MAX_SECTORS`].
    #[inline]
    pub const fn new(start: u64, sectors: u64) -> Option<Self> {
        match start.checked_add(sectors) {
            Some(end) if end <= MAX_SECTORS => Some(Self { start, end }),
            _ => None,
        }
    }

    /// The sectors `start..end`, clamped to [`MAX_SECTORS`]. The extent is empty if `start` is beyond `end`.
    #[inline]
    pub const fn between(start: u64, end: u64) -> Self {
        let end = if end < MAX_SECTORS { end } else { MAX_SECTORS };
        let start = if start < end { start } else { end };
        Self { start, end }
    }

    /// The extent that covers the page numbers `pages`.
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

    /// Whether the extent has no sectors.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.start == self.end
    }

    /// Whether `self` and `other` have a sector in common.
    #[inline]
    pub const fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    /// The intersection of `self` and `other`.
    #[inline]
    pub fn within(self, other: Self) -> Self {
        Self::between(self.start.max(other.start), self.end.min(other.end))
    }

    /// The page that contains the first sector.
    #[inline]
    pub const fn first_page(self) -> PageNo {
        PageNo(self.start / PAGE_SECTORS)
    }

    /// The numbers of the pages that the extent touches.
    #[inline]
    pub const fn pages(self) -> Range<u64> {
        self.first_page().0..self.end.wrapping_add(PAGE_SECTORS - 1) / PAGE_SECTORS
    }

    /// How many pages the extent touches.
    #[inline]
    pub const fn page_count(self) -> u64 {
        let pages = self.pages();
        pages.end.wrapping_sub(pages.start)
    }

    /// The extent, rounded outwards to page boundaries.
    #[inline]
    pub fn whole_pages(self) -> Self {
        Self::of_pages(self.pages())
    }

    /// The mask of the extent's sectors that lie in `page`.
    #[inline]
    pub fn mask(self, page: PageNo) -> Mask {
        let base = page.0.wrapping_mul(PAGE_SECTORS);
        let bound = |sector: u64| sector.saturating_sub(base).min(PAGE_SECTORS) as u32;
        Mask::span(bound(self.start), bound(self.end))
    }

    /// The page number, if the extent is exactly one aligned page.
    #[inline]
    pub const fn as_page(self) -> Option<PageNo> {
        match self.start % PAGE_SECTORS == 0 && self.sectors() == PAGE_SECTORS {
            true => Some(self.first_page()),
            false => None,
        }
    }

    /// The extent of exactly `page`; the inverse of [`Extent::as_page`].
    #[inline]
    pub(crate) const fn of_whole_page(page: PageNo) -> Self {
        let start = (page.0 % (MAX_SECTORS / PAGE_SECTORS)) * PAGE_SECTORS;
        let end = start + PAGE_SECTORS;
        Self { start, end }
    }

    /// Iterates over the pages that the extent touches, each with the mask of the sectors that it covers in that page.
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

/// A set of the eight sectors of one page, one bit for each.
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

    /// Whether the mask has no sectors.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether `self` contains every sector of `other`.
    #[inline]
    pub const fn covers(self, other: Self) -> bool {
        other.without(self).is_empty()
    }

    /// The sectors that are in both masks.
    #[inline]
    pub const fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// The sectors that are in `self` but not in `other`.
    #[inline]
    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Rounds the mask outwards to whole logical blocks of `block` sectors. `block` is a power of two.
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

    /// The byte range, within the page, of the mask's first run of adjacent sectors.
    #[inline]
    pub const fn bytes(self) -> Range<usize> {
        if self.0 == Self::ALL.0 {
            return 0..PAGE_SIZE;
        }
        let from = self.0.trailing_zeros();
        let sectors = (self.0 as u32).wrapping_shr(from).trailing_ones();
        from as usize * SECTOR_SIZE..(from + sectors) as usize * SECTOR_SIZE
    }

    /// The extent on the disk of the mask's first run of adjacent sectors, if the mask belongs to `page`.
    #[inline]
    pub fn extent(self, page: PageNo) -> Extent {
        let (base, bytes) = (page.extent().start, self.bytes());
        let sector = |byte: usize| base + (byte / SECTOR_SIZE) as u64;
        Extent::between(sector(bytes.start), sector(bytes.end))
    }

    /// Splits the mask into its runs of adjacent sectors, lowest first.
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
