// SPDX-License-Identifier: GPL-2.0

//! Remembers the keys of evicted pages, in two bytes each.
//!
//! A key hashes to a bucket, which is a little FIFO of fingerprints within one number. So a key
//! is remembered for about, not exactly, as long as in one large FIFO, and one in 8,000 unknown
//! keys is mistaken for a known one.

use crate::units::{mix, PageKey};
use crate::{error::Result, mem::Vec, platform::Platform};

const WAYS: u64 = (u128::BITS / u16::BITS) as u64;
/// The lowest bit of each fingerprint.
const ONES: u128 = u128::MAX / u16::MAX as u128;
/// A gibibyte, which the kernel can still allocate at once.
const MAX_BUCKETS: u64 = 1 << 26;
/// The buckets that are cleared at the start, and for each key that finds none. Requests would wait
/// while a large table is cleared at once.
const FIRST_CLEARED: usize = 1 << 16;
const CLEARED: usize = 32;

/// How many newer keys a bucket had.
#[derive(Clone, Copy)]
pub(super) struct Age(u32);

impl Age {
    #[inline]
    pub(super) fn is_in_newer_half(self) -> bool {
        u64::from(self.0) < WAYS / 2
    }
}

/// The newest fingerprint of a bucket is its lowest. Zero is none. The table is the vector's
/// capacity, and a bucket beyond its length remembers nothing yet.
pub(super) struct Ghost<P: Platform>(Vec<P, u128>);

impl<P: Platform> Ghost<P> {
    pub(super) fn new(keys: u64) -> Result<Self> {
        let mut ghost = Self(Vec::with_capacity(
            keys.div_ceil(WAYS).min(MAX_BUCKETS) as usize
        )?);
        ghost.clear_more(FIRST_CLEARED);
        Ok(ghost)
    }

    #[cold]
    fn clear_more(&mut self, buckets: usize) {
        for _ in 0..buckets.min(self.0.capacity() - self.0.len()) {
            // It has the room.
            let _ = self.0.push(0);
        }
    }

    #[inline]
    fn locate(&mut self, key: PageKey) -> Option<(&mut u128, u128)> {
        let hash = mix(key.0);
        let index = (hash >> 32).wrapping_mul(self.0.capacity() as u64) >> 32;
        Some((self.0.get_mut(index as usize)?, (hash as u16).max(1).into()))
    }

    #[inline]
    pub(super) fn add(&mut self, key: PageKey) {
        match self.locate(key) {
            Some((bucket, fingerprint)) => *bucket = *bucket << u16::BITS | fingerprint,
            None => self.clear_more(CLEARED),
        }
    }

    /// Forgets `key`, and returns its age if it was known.
    #[inline]
    pub(super) fn take(&mut self, key: PageKey) -> Option<Age> {
        let (bucket, fingerprint) = self.locate(key)?;
        // Only a matching fingerprint turns zero, and so borrows into a top bit that was clear.
        let difference = *bucket ^ fingerprint.wrapping_mul(ONES);
        let matches = difference.wrapping_sub(ONES) & !difference & ONES << (u16::BITS - 1);
        if matches == 0 {
            return None;
        }
        let age = matches.trailing_zeros() / u16::BITS;
        let newer = (1 << (age * u16::BITS)) - 1;
        *bucket = *bucket & newer | *bucket >> u16::BITS & !newer;
        Some(Age(age))
    }

    pub(super) fn footprint(&self) -> usize {
        self.0.footprint()
    }
}
