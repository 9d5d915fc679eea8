// SPDX-License-Identifier: GPL-2.0

//! Samples a fixed fraction of the pages, by a hash of their address.

use crate::units::{hash, PageKey};
use core::ops::Range;

/// The sampling rate is chosen so that a full pool holds at least this many sampled pages, and fewer than twice as
/// many.
const SAMPLE: u64 = 512;
/// The sampling rate is at most 1 in 16, because a higher rate would cost too much CPU time. A small pool therefore has
/// fewer than [`SAMPLE`] sampled pages.
const MIN_SHIFT: u32 = 4;

#[derive(Clone, Copy)]
pub(super) struct Sampler {
    /// The mask of a key's offset within its block. One page is sampled from each aligned block of `within + 1` keys.
    within: u64,
    /// The number of bits in `within`: log2 of the block size.
    shift: u32,
}

impl Sampler {
    /// Creates a sampler for a pool of `size` pages.
    pub(super) fn new(size: u64) -> Self {
        let shift = (size / SAMPLE).max(1).ilog2().max(MIN_SHIFT);
        Self {
            within: (1 << shift) - 1,
            shift,
        }
    }

    /// The number of pages that one sample represents.
    #[inline]
    pub(super) fn weight(self) -> u64 {
        self.within.wrapping_add(1)
    }

    /// Scales a number of `pages` down to the number that are sampled.
    pub(super) fn scale(self, pages: u64) -> u64 {
        pages >> self.shift
    }

    /// Returns the sampled key in the block that contains `key`.
    ///
    /// The offset within the block comes from the top bits of the hash, which are evenly spread over any run of blocks.
    /// So if a few hot blocks use their first pages more than their last, they are not all sampled near the same end.
    #[inline(always)]
    fn beside(self, key: u64) -> u64 {
        let offset = hash(key.wrapping_shr(self.shift)).rotate_left(self.shift);
        key & !self.within | offset & self.within
    }

    #[inline(always)]
    pub(super) fn picks(self, key: u64) -> bool {
        self.beside(key) == key
    }

    /// Calls `visit` for each sampled key in `keys`.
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
