// SPDX-License-Identifier: GPL-2.0

//! Remembers the keys of evicted pages, in one or two bytes each.
//!
//! A key hashes to a bucket, which is a little FIFO of fingerprints within one number. So a key
//! is remembered for about, not exactly, as long as in one large FIFO. The type of the [`Bucket`]
//! decides how often an unknown key is mistaken for a known one.

use crate::units::{mix, PageKey};
use crate::{error::Result, mem::Vec, platform::Platform};

/// A gibibyte, which the kernel can still allocate at once.
const MAX_BYTES: usize = 1 << 30;
/// The buckets that are cleared at the start, and for each key that finds none. Requests would wait
/// while a large table is cleared at once.
const FIRST_CLEARED: usize = 1 << 16;
const CLEARED: usize = 32;

/// A number that holds several fingerprints. The newest is in its lowest bits, and zero is none.
pub(crate) trait Bucket: Copy + Into<u128> {
    const FINGERPRINT_BITS: u32;
    const WAYS: u64 = size_of::<Self>() as u64 * 8 / Self::FINGERPRINT_BITS as u64;

    fn from_low_bits(bits: u128) -> Self;

    /// The number of fingerprints that are newer than `fingerprint`, if the bucket has it.
    #[inline]
    fn find(self, fingerprint: u128) -> Option<u32> {
        // The lowest bit of each fingerprint.
        let ones = const { u128::MAX / ((1 << Self::FINGERPRINT_BITS) - 1) };
        // Only a matching fingerprint turns zero, and so borrows into a top bit that was clear.
        let difference = self.into() ^ fingerprint.wrapping_mul(ones);
        let matches =
            difference.wrapping_sub(ones) & !difference & ones << (Self::FINGERPRINT_BITS - 1);
        (matches != 0).then(|| matches.trailing_zeros() / Self::FINGERPRINT_BITS)
    }
}

/// Two bytes for each key, and a false-positive rate of 1/8,000.
impl Bucket for u128 {
    const FINGERPRINT_BITS: u32 = 16;

    #[inline]
    fn from_low_bits(bits: u128) -> Self {
        bits
    }
}

/// One byte for each key, and a false-positive rate of 1/60.
impl Bucket for u32 {
    const FINGERPRINT_BITS: u32 = 8;

    #[inline]
    fn from_low_bits(bits: u128) -> Self {
        bits as u32
    }
}

/// How many newer keys a bucket had.
#[derive(Clone, Copy)]
pub(super) struct Age(u32);

impl Age {
    #[inline]
    pub(super) fn is_in_newer_half(self) -> bool {
        u64::from(self.0) < u128::WAYS / 2
    }
}

/// The table is the vector's capacity, and a bucket beyond its length remembers nothing yet.
pub(crate) struct Ghost<P: Platform, B = u128>(Vec<P, B>);

impl<P: Platform, B: Bucket> Ghost<P, B> {
    pub(crate) fn new(keys: u64) -> Result<Self> {
        let buckets = (keys.div_ceil(B::WAYS) as usize).min(MAX_BYTES / size_of::<B>());
        let mut ghost = Self(Vec::with_capacity(buckets)?);
        ghost.clear_more(FIRST_CLEARED);
        Ok(ghost)
    }

    #[cold]
    fn clear_more(&mut self, buckets: usize) {
        for _ in 0..buckets.min(self.0.capacity() - self.0.len()) {
            // It has the room.
            let _ = self.0.push(B::from_low_bits(0));
        }
    }

    #[inline]
    fn locate(&mut self, key: PageKey) -> Option<(&mut B, u128)> {
        let hash = mix(key.0);
        let index = (hash >> 32).wrapping_mul(self.0.capacity() as u64) >> 32;
        let fingerprint = (hash & ((1 << B::FINGERPRINT_BITS) - 1)).max(1);
        Some((self.0.get_mut(index as usize)?, fingerprint.into()))
    }

    #[inline]
    pub(super) fn add(&mut self, key: PageKey) {
        match self.locate(key) {
            Some((bucket, fingerprint)) => {
                *bucket = B::from_low_bits((*bucket).into() << B::FINGERPRINT_BITS | fingerprint)
            }
            None => self.clear_more(CLEARED),
        }
    }

    /// Returns whether `key` is known, and adds it if not.
    pub(crate) fn test_and_add(&mut self, key: PageKey) -> bool {
        let is_known = self
            .locate(key)
            .is_some_and(|(bucket, fingerprint)| bucket.find(fingerprint).is_some());
        if !is_known {
            self.add(key);
        }
        is_known
    }

    pub(crate) fn footprint(&self) -> usize {
        self.0.footprint()
    }
}

impl<P: Platform> Ghost<P> {
    /// Forgets `key`, and returns its age if it was known.
    #[inline]
    pub(super) fn take(&mut self, key: PageKey) -> Option<Age> {
        let (bucket, fingerprint) = self.locate(key)?;
        let age = bucket.find(fingerprint)?;
        let newer = (1 << (age * u128::FINGERPRINT_BITS)) - 1;
        *bucket = *bucket & newer | *bucket >> u128::FINGERPRINT_BITS & !newer;
        Some(Age(age))
    }
}
