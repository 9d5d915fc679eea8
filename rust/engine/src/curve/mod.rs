// SPDX-License-Identifier: GPL-2.0

//! Estimates the hit ratio that the pool would have at other sizes.
//!
//! As in SHARDS (Waldspurger et al., FAST 2015), a hash of the address picks a fixed share of the
//! pages, and a cache of the same share of the size sees only their accesses. Stack distances would
//! describe LRU alone, so each size has a miniature cache that runs the pool's own policy.

mod causes;
mod miniature;
mod sampler;

pub(crate) use causes::{Cause, Causes};

use crate::access::{Access, AccessKind, StreamClass};
use crate::error::Result;
use crate::mem::Vec;
use crate::platform::Platform;
use crate::policy::{self, Name};
use crate::units::PageKey;
use core::ops::Range;
use {miniature::Miniature, sampler::Sampler};

/// The sizes, in quarters of the pool's.
const QUARTERS: [u64; 8] = [1, 2, 4, 6, 8, 12, 16, 32];
/// After so many samples the counts are halved, so that the curve follows a changing load.
const HALF_LIFE: u64 = 1 << 20;

/// What a request does to its pages, in a cache of any size.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Cached,
    /// It leaves them as they are.
    Bypassed,
    /// It writes around the cache.
    Dropped,
    /// It belongs to a long stream, which each size judges for itself.
    Classified(StreamClass),
    /// The same for a write that went around the pool. It does so at each size that would not keep it.
    ClassifiedAround(StreamClass),
}

impl Effect {
    pub(crate) fn of(access: &Access) -> Self {
        match (access.stream_class, access.kind) {
            (StreamClass::SHORT, _) => Self::Cached,
            (StreamClass::CUT_OFF, AccessKind::Read) => Self::Bypassed,
            (StreamClass::CUT_OFF, _) => Self::Dropped,
            (stream_class, AccessKind::Write) if stream_class.bypasses() => {
                Self::ClassifiedAround(stream_class)
            }
            (stream_class, _) => Self::Classified(stream_class),
        }
    }
}

pub(crate) struct Curve<P: Platform> {
    /// The pool's size in pages.
    size: u64,
    sampler: Sampler,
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
        let sampler = Sampler::new(size);
        let mut miniatures = Vec::with_capacity(QUARTERS.len())?;
        for quarters in QUARTERS {
            let pages = sampler.scale(size * quarters / 4);
            miniatures.push(Miniature::new(policy, pages, quarters)?)?;
        }
        Ok(Self {
            size,
            sampler,
            accesses: 0,
            samples: 0,
            miniatures,
        })
    }

    /// Learns of a request.
    #[inline(always)]
    pub(crate) fn observe(&mut self, keys: Range<u64>, effect: Effect) {
        let pages = keys.end.wrapping_sub(keys.start);
        self.accesses = self.accesses.wrapping_add(pages);
        if pages != 1 || self.sampler.picks(keys.start) {
            self.sample_among(keys, effect);
        }
    }

    #[inline(never)]
    fn sample_among(&mut self, keys: Range<u64>, effect: Effect) {
        self.sampler.among(keys, |key| self.sample(key, effect));
    }

    /// Whether a pool that had its full size would hold a sampled page.
    fn would_hold(&self, key: PageKey) -> bool {
        let mut miniatures = self.miniatures.iter();
        miniatures.any(|miniature| miniature.quarters == 4 && miniature.holds(key))
    }

    fn sample(&mut self, key: PageKey, effect: Effect) {
        for miniature in self.miniatures.iter_mut() {
            miniature.access(key, effect);
        }
        self.samples += 1;
        if self.samples == 2 * HALF_LIFE {
            (self.samples, self.accesses) = (HALF_LIFE, self.accesses / 2);
            self.miniatures.iter_mut().for_each(|one| one.misses /= 2);
        }
    }

    /// Sizes in pages, with their hit ratios in ten-thousandths. None before the first sample.
    pub(crate) fn points(&self) -> impl Iterator<Item = (u64, u64)> + '_ {
        let point = |miniature: &Miniature<P>| {
            // Whether a very hot page is in the sample is luck, and changes the number of samples
            // but hardly that of misses. So misses are set against all accesses.
            let misses = miniature
                .misses
                .saturating_mul(self.sampler.weight() * 10_000);
            let miss_ratio = misses.checked_div(self.accesses).unwrap_or(0);
            (
                self.size * miniature.quarters / 4,
                10_000u64.saturating_sub(miss_ratio),
            )
        };
        self.miniatures
            .iter()
            .filter(|_| self.samples != 0)
            .map(point)
    }

    pub(crate) fn footprint(&self) -> usize {
        let tables = self.miniatures.iter().map(Miniature::footprint);
        self.miniatures.footprint() + tables.sum::<usize>()
    }
}
