// SPDX-License-Identifier: GPL-2.0

//! Estimates the hit ratio that the pool would have at other sizes.
//!
//! As in SHARDS (Waldspurger et al., FAST 2015), a hash of the address picks a fixed share of the
//! pages, and a cache of the same share of the size sees only their accesses. Stack distances would
//! describe LRU alone, so each size has a miniature cache that runs the pool's own policy.

mod miniature;

use crate::access::{Access, AccessKind};
use crate::error::Result;
use crate::mem::Vec;
use crate::platform::Platform;
use crate::policy::{self, Name};
use crate::units::{hash, Key};
use core::ops::Range;
use miniature::Miniature;

/// The sizes, in quarters of the pool's.
const QUARTERS: [u64; 8] = [1, 2, 4, 6, 8, 12, 16, 32];
/// The miniature of the pool's own size has at least this many pages, and fewer than twice as many.
const SAMPLE: u64 = 512;
/// A small pool gets fewer, because a share of more than one page in 16 would cost too much.
const MIN_SHIFT: u32 = 4;
/// After so many samples the counts are halved, so that the curve follows a changing load.
const HALF_LIFE: u64 = 1 << 20;

/// What a request does to its pages, in a cache of any size.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Cached,
    /// It leaves them as they are.
    Bypassed,
    /// It writes around the cache.
    Dropped,
}

impl Fate {
    pub(crate) fn of(access: &Access) -> Self {
        match (access.streaming, access.kind) {
            (false, _) => Self::Cached,
            (true, AccessKind::Read) => Self::Bypassed,
            (true, _) => Self::Dropped,
        }
    }
}

pub(crate) struct Curve<P: Platform> {
    /// The pool's size in pages.
    size: u64,
    /// One page is sampled from each aligned block of keys that differ only in these bits.
    within: u64,
    /// The pages accessed, sampled or not.
    accesses: u64,
    samples: u64,
    miniatures: Vec<P, Miniature<P>>,
}

impl<P: Platform> Curve<P> {
    pub(crate) fn new(mut policy: policy::Settings, size: u64) -> Result<Self> {
        // Regions do not survive sampling.
        if policy.name == Name::Hotspot {
            policy.name = Name::Lru;
        }
        let shift = (size / SAMPLE).max(1).ilog2().max(MIN_SHIFT);
        let mut miniatures = Vec::with_capacity(QUARTERS.len())?;
        for quarters in QUARTERS {
            miniatures.push(Miniature::new(policy, (size * quarters / 4) >> shift)?)?;
        }
        Ok(Self {
            size,
            within: (1 << shift) - 1,
            accesses: 0,
            samples: 0,
            miniatures,
        })
    }

    /// Learns of a request.
    #[inline(always)]
    pub(crate) fn observe(&mut self, keys: Range<u64>, fate: Fate) {
        let pages = keys.end.wrapping_sub(keys.start);
        self.accesses = self.accesses.wrapping_add(pages);
        if pages != 1 || self.sampled_beside(keys.start) == keys.start {
            self.sample_among(keys, fate);
        }
    }

    /// The key that is sampled in the block of `key`.
    #[inline(always)]
    fn sampled_beside(&self, key: u64) -> u64 {
        let block = key & !self.within;
        block | hash(block) >> 32 & self.within
    }

    #[inline(never)]
    fn sample_among(&mut self, keys: Range<u64>, fate: Fate) {
        let mut next = keys.start;
        while next < keys.end {
            let key = self.sampled_beside(next);
            if keys.contains(&key) {
                self.sample(Key(key), fate);
            }
            next = (next | self.within).saturating_add(1);
        }
    }

    fn sample(&mut self, key: Key, fate: Fate) {
        for miniature in self.miniatures.iter_mut() {
            miniature.access(key, fate);
        }
        self.samples += 1;
        if self.samples == 2 * HALF_LIFE {
            (self.samples, self.accesses) = (HALF_LIFE, self.accesses / 2);
            self.miniatures.iter_mut().for_each(|one| one.misses /= 2);
        }
    }

    /// Sizes in pages, with their hit ratios in ten-thousandths. None before the first sample.
    pub(crate) fn points(&self) -> impl Iterator<Item = (u64, u64)> + '_ {
        let sizes = QUARTERS.into_iter().zip(self.miniatures.iter());
        let point = |(quarters, miniature): (u64, &Miniature<P>)| {
            // Whether a very hot page is in the sample is luck, and changes the number of samples
            // but hardly that of misses. So misses are set against all accesses.
            let misses = miniature.misses.saturating_mul((self.within + 1) * 10_000);
            let miss_ratio = misses.checked_div(self.accesses).unwrap_or(0);
            (
                self.size * quarters / 4,
                10_000u64.saturating_sub(miss_ratio),
            )
        };
        sizes.filter(|_| self.samples != 0).map(point)
    }

    pub(crate) fn footprint(&self) -> usize {
        let tables = self.miniatures.iter().map(Miniature::footprint);
        self.miniatures.footprint() + tables.sum::<usize>()
    }
}
