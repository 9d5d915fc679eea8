// SPDX-License-Identifier: GPL-2.0

//! What the manager, and with it the policies and predictors, learn of a request.

use crate::units::PageKey;
use core::ops::Range;

/// What a request did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessKind {
    /// It read.
    Read,
    /// It wrote.
    Write,
    /// It emptied cached pages, by a discard or a write around the cache.
    Invalidate,
    /// The pages that an earlier read missed have come into the cache.
    Filled,
}

/// What was made of the stream that a request belongs to.
///
/// The low seven bits are zero for a short stream, or else the room that it needs to hit when it
/// comes back, in eighths of the pool. The top bit says that it went past the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamClass(pub(crate) u8);

impl StreamClass {
    const BYPASSES: u8 = 1 << 7;
    /// Too short to be treated as a stream.
    pub(crate) const SHORT: Self = Self(0);
    /// Long, and not seen before.
    pub(crate) const NEW: Self = Self(126);
    /// Longer than the cutoff that the operator has set.
    pub(crate) const CUT_OFF: Self = Self(127).bypassing();

    /// Long, and back after `pages` have streamed through a pool of `size`.
    #[inline]
    pub(crate) fn reread(pages: u64, size: u64) -> Self {
        let eighths = pages.saturating_mul(8).div_ceil(size.max(1));
        Self(eighths.clamp(1, Self::NEW.0.into()) as u8)
    }

    /// The same, but not kept.
    #[inline]
    pub(crate) const fn bypassing(self) -> Self {
        Self(self.0 | Self::BYPASSES)
    }

    /// The same, but kept.
    #[inline]
    pub(crate) fn kept(self) -> Self {
        Self(self.0 & !Self::BYPASSES)
    }

    #[inline]
    pub(crate) fn bypasses(self) -> bool {
        self.0 & Self::BYPASSES != 0
    }

    /// Whether it is long, and no cutoff has decided.
    #[inline]
    pub(crate) fn is_classified(self) -> bool {
        self != Self::SHORT && self != Self::CUT_OFF
    }

    /// Whether it is back, and fits into `room` where the pool has `size`, in any one unit. An
    /// eighth of the room is left for other pages.
    #[inline]
    pub(crate) fn fits(self, room: u64, size: u64) -> bool {
        let eighths = u64::from(self.0 & !Self::BYPASSES);
        eighths != 0 && eighths.saturating_mul(size) <= room.saturating_mul(7)
    }
}

/// One request, as the manager sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// Its first page.
    pub key: PageKey,
    /// The pages that it touched; fewer than 2^24.
    pub pages: u32,
    /// What it did.
    pub kind: AccessKind,
    /// What was made of its stream.
    pub stream_class: StreamClass,
    /// Whether nothing may be read ahead for it: its owner's use of the disk is limited, or it is not
    /// kept for want of memory.
    pub no_readahead: bool,
    /// Whether it comes from the page cache. A plain hit does not say.
    pub buffered: bool,
    /// The pages that missed; fewer than 2^12.
    pub missed: u16,
    /// The prefetched pages that it used; fewer than 2^12.
    pub prefetch_used: u16,
    /// Whether it missed pages that a prefetch was reading, which the disk then read twice.
    pub raced_prefetch: bool,
    /// Whether it overtook a prefetch, and could have waited for one at its own, ordinary priority.
    pub boosts_prefetch: bool,
}

impl Access {
    /// A request that hit all its pages.
    #[inline]
    pub fn new(kind: AccessKind, key: PageKey, pages: u64) -> Self {
        Self {
            key,
            pages: pages as u32,
            kind,
            stream_class: StreamClass::SHORT,
            no_readahead: false,
            buffered: false,
            missed: 0,
            prefetch_used: 0,
            raced_prefetch: false,
            boosts_prefetch: false,
        }
    }

    /// The keys of its pages.
    #[inline]
    pub fn keys(&self) -> Range<u64> {
        self.key.0..self.key.0.wrapping_add(self.pages.into())
    }

    #[inline(always)]
    pub(crate) fn pack(self) -> Record {
        let rest = u64::from(self.pages)
            | (self.kind as u64) << 24
            | u64::from(self.buffered) << 26
            | u64::from(self.no_readahead) << 27
            | u64::from(self.stream_class.0) << 28
            | u64::from(self.missed) << 36
            | u64::from(self.prefetch_used) << 48
            | u64::from(self.raced_prefetch) << 60
            | u64::from(self.boosts_prefetch) << 61;
        Record(self.key.0, rest)
    }
}

/// An [`Access`] as it travels: its key, and the rest.
#[derive(Clone, Copy)]
pub(crate) struct Record(pub(crate) u64, pub(crate) u64);

impl Record {
    const PAGES: u64 = 0xff_ffff;

    /// The keys of a read or write that is nothing but a hit.
    #[inline]
    pub(crate) fn plain_hit(self) -> Option<Range<u64>> {
        let Self(key, rest) = self;
        let is_plain = rest < (AccessKind::Invalidate as u64) << 24;
        is_plain.then(|| key..key.wrapping_add(rest & Self::PAGES))
    }

    #[inline]
    pub(crate) fn unpack(self) -> Access {
        let Self(key, rest) = self;
        Access {
            key: PageKey(key),
            pages: (rest & Self::PAGES) as u32,
            kind: match (rest >> 24) & 3 {
                0 => AccessKind::Read,
                1 => AccessKind::Write,
                2 => AccessKind::Invalidate,
                _ => AccessKind::Filled,
            },
            stream_class: StreamClass((rest >> 28) as u8),
            no_readahead: rest & (1 << 27) != 0,
            buffered: rest & (1 << 26) != 0,
            missed: (rest >> 36) as u16 & 0xfff,
            prefetch_used: (rest >> 48) as u16 & 0xfff,
            raced_prefetch: rest & (1 << 60) != 0,
            boosts_prefetch: rest & (1 << 61) != 0,
        }
    }
}
