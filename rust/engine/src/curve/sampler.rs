// SPDX-License-Identifier: GPL-2.0

//! Picks a fixed share of the pages, by a hash of their address.

use crate::units::{hash, PageKey};
use core::ops::Range;

/// Of a pool's size, at least this many pages are picked, and fewer than twice as many.
const SAMPLE: u64 = 512;
/// A small pool gets fewer, because a share of more than one page in 16 would cost too much.
const MIN_SHIFT: u32 = 4;

#[derive(Clone, Copy)]
pub(super) struct Sampler {
    /// One page is picked from each aligned block of keys that differ only in these bits.
    within: u64,
    /// How many bits those are.
    shift: u32,
}

impl Sampler {
    /// For a pool of `size` pages.
    pub(super) fn new(size: u64) -> Self {
        let shift = (size / SAMPLE).max(1).ilog2().max(MIN_SHIFT);
        Self {
            within: (1 << shift) - 1,
            shift,
        }
    }

    /// The pages that one sample stands for.
    #[inline]
    pub(super) fn weight(self) -> u64 {
        self.within.wrapping_add(1)
    }

    /// How many of so many pages are picked.
    pub(super) fn scale(self, pages: u64) -> u64 {
        pages >> self.shift
    }

    /// The key that is picked in the block of `key`.
    ///
    /// The top bits of the hash spread evenly over any run of blocks. So a few hot blocks, whose
    /// first pages are used more than their last, are not all sampled near the same end.
    #[inline(always)]
    fn beside(self, key: u64) -> u64 {
        let offset = hash(key.wrapping_shr(self.shift)).rotate_left(self.shift);
        key & !self.within | offset & self.within
    }

    #[inline(always)]
    pub(super) fn picks(self, key: u64) -> bool {
        self.beside(key) == key
    }

    /// Shows `visit` the ones among `keys` that it picks.
    #[inline(always)]
    pub(super) fn among(self, keys: Range<u64>, mut visit: impl FnMut(PageKey)) {
        let mut next = keys.start;
        while next < keys.end {
            let key = self.beside(next);
            if keys.contains(&key) {
                visit(PageKey(key));
            }
            next = (next | self.within).saturating_add(1);
        }
    }
}
