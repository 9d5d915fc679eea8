// SPDX-License-Identifier: GPL-2.0

//! What the manager, and with it the policies and predictors, learn of a request.

use crate::units::Key;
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
}

/// One request, as the manager sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// Its first page.
    pub key: Key,
    /// The pages that it touched; fewer than 2^24.
    pub pages: u32,
    /// What it did.
    pub kind: AccessKind,
    /// Whether it belongs to a stream beyond the sequential cutoff.
    pub streaming: bool,
    /// Whether its owner's use of the disk is limited, so that nothing may be read ahead for it.
    pub rationed: bool,
    /// The pages that missed.
    pub missed: u16,
    /// The prefetched pages that it used.
    pub prefetch_used: u16,
}

impl Access {
    /// A request that hit all its pages.
    #[inline]
    pub fn new(kind: AccessKind, key: Key, pages: u64) -> Self {
        Self {
            key,
            pages: pages as u32,
            kind,
            streaming: false,
            rationed: false,
            missed: 0,
            prefetch_used: 0,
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
            | u64::from(self.streaming) << 26
            | u64::from(self.rationed) << 27
            | u64::from(self.missed) << 32
            | u64::from(self.prefetch_used) << 48;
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
            key: Key(key),
            pages: (rest & Self::PAGES) as u32,
            kind: match (rest >> 24) & 3 {
                0 => AccessKind::Read,
                1 => AccessKind::Write,
                _ => AccessKind::Invalidate,
            },
            streaming: rest & (1 << 26) != 0,
            rationed: rest & (1 << 27) != 0,
            missed: (rest >> 32) as u16,
            prefetch_used: (rest >> 48) as u16,
        }
    }
}
