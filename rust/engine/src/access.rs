// SPDX-License-Identifier: GPL-2.0

//! The record of a request that the I/O path sends to the pool's manager thread, which passes it on to the replacement
//! policy and the prefetch predictors.

use crate::units::PageKey;
use core::ops::Range;

/// What a request did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessKind {
    /// The request read the pages.
    Read,
    /// The request wrote the pages.
    Write,
    /// The request invalidated cached pages: it was a discard, or a write that bypassed the cache.
    Invalidate,
    /// Follows the record of a read miss: the pages that were missed have now been inserted into the cache.
    Filled,
}

/// The admission class of the sequential stream that a request belongs to.
///
/// The low seven bits are zero for a short stream. For a long stream they hold the reuse distance: the cache space that
/// the stream needs in order to hit when it is re-read, in eighths of the pool's size. The top bit is set if the
/// request bypassed the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamClass(pub(crate) u8);

impl StreamClass {
    const BYPASSES: u8 = 1 << 7;
    /// Too short to be treated as a stream.
    pub(crate) const SHORT: Self = Self(0);
    /// A long stream over a range that no recent stream has covered.
    pub(crate) const NEW: Self = Self(126);
    /// A stream that is longer than the operator's `sequential_cutoff`, and so bypasses the cache.
    pub(crate) const CUT_OFF: Self = Self(127).bypassing();

    /// The class of a long stream that is re-read at a reuse distance of `pages`, in a pool of `size` pages.
    #[inline]
    pub(crate) fn reread(pages: u64, size: u64) -> Self {
        let eighths = pages.saturating_mul(8).div_ceil(size.max(1));
        Self(eighths.clamp(1, Self::NEW.0.into()) as u8)
    }

    /// Returns this class with the bypass bit set: the request's data is not cached.
    #[inline]
    pub(crate) const fn bypassing(self) -> Self {
        Self(self.0 | Self::BYPASSES)
    }

    /// Returns this class with the bypass bit cleared: the request's data is cached.
    #[inline]
    pub(crate) fn kept(self) -> Self {
        Self(self.0 & !Self::BYPASSES)
    }

    #[inline]
    pub(crate) fn bypasses(self) -> bool {
        self.0 & Self::BYPASSES != 0
    }

    /// Whether the stream is long and was classified automatically, rather than by a fixed `sequential_cutoff`.
    #[inline]
    pub(crate) fn is_classified(self) -> bool {
        self != Self::SHORT && self != Self::CUT_OFF
    }

    /// Whether the stream is being re-read and its reuse distance is at most 7/8 of `room`, which leaves 1/8 for other
    /// pages. `size` is the pool's size, in the same unit as `room`.
    #[inline]
    pub(crate) fn fits(self, room: u64, size: u64) -> bool {
        let eighths = u64::from(self.0 & !Self::BYPASSES);
        eighths != 0 && eighths.saturating_mul(size) <= room.saturating_mul(7)
    }
}

/// One request, as the manager sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// The key of the request's first page.
    pub key: PageKey,
    /// The number of pages that the request touched; less than 2^24.
    pub pages: u32,
    /// What the request did.
    pub kind: AccessKind,
    /// The admission class of the request's sequential stream.
    pub stream_class: StreamClass,
    /// Whether the request must not trigger prefetching. Either its cgroup may be throttled on the backing device, or
    /// it comes from the page cache and is not cached because memory is short.
    pub no_readahead: bool,
    /// Whether the request comes from the page cache. The record of a plain hit leaves this false in either case.
    pub buffered: bool,
    /// The number of pages that missed; less than 2^12.
    pub missed: u16,
    /// The number of prefetched pages that the request was the first to use; less than 2^12.
    pub prefetch_used: u16,
    /// Whether the request missed pages that a prefetch was still reading, so that the disk read them twice.
    pub raced_prefetch: bool,
    /// Whether `raced_prefetch` is set and the request has the default I/O priority. Later prefetches are then sent at
    /// that priority instead of idle priority, so that such a request can wait for them.
    pub boosts_prefetch: bool,
}

impl Access {
    /// The record of a request that hit all its pages.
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

    /// The keys of the pages that the request touched.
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

/// An [`Access`] packed into two words for the per-CPU ring buffers: the first page's key, and all other fields.
#[derive(Clone, Copy)]
pub(crate) struct Record(pub(crate) u64, pub(crate) u64);

impl Record {
    const PAGES: u64 = 0xff_ffff;

    /// If this is a plain hit, returns the keys of its pages. A plain hit is a read or write with no missed pages, no
    /// prefetched pages, no stream class and no flags.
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
