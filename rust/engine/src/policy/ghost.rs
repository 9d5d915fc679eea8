// SPDX-License-Identifier: GPL-2.0

//! A ghost list: an approximate set of the keys of recently evicted pages, which takes one or two bytes for each key.
//!
//! A key hashes to a bucket, which is a small FIFO of fingerprints packed into one integer. A key is therefore
//! remembered for about as long as in a single large FIFO, but not exactly. The type of the [`Bucket`] determines the
//! false-positive rate.

use crate::units::{mix, PageKey};
use crate::{error::Result, mem::Vec, platform::Platform};

/// The largest table: 1 GiB, which the kernel can still allocate in one piece.
const MAX_BYTES: usize = 1 << 30;
/// The table is zeroed incrementally, because requests would wait while the manager zeroed a large table at once.
/// `FIRST_CLEARED` buckets are zeroed at creation, and `CLEARED` more whenever a key to be added hashes to a bucket
/// that has not been zeroed yet.
const FIRST_CLEARED: usize = 1 << 16;
const CLEARED: usize = 32;

/// An integer that holds several fingerprints. The newest is in the lowest bits, and a fingerprint of zero means an
/// empty position.
pub(crate) trait Bucket: Copy + Into<u128> {
    const FINGERPRINT_BITS: u32;
    const WAYS: u64 = size_of::<Self>() as u64 * 8 / Self::FINGERPRINT_BITS as u64;

    fn from_low_bits(bits: u128) -> Self;

    /// If the bucket contains `fingerprint`, returns its position: the number of newer fingerprints.
    #[inline]
    fn find(self, fingerprint: u128) -> Option<u32> {
        // A mask of the lowest bit of each fingerprint.
        let ones = const { u128::MAX / ((1 << Self::FINGERPRINT_BITS) - 1) };
        // Compare all fingerprints at once. The XOR turns a matching fingerprint into zero, and only a zero field
        // borrows into a top bit that was clear when 1 is subtracted from it.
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

/// The position at which a key was found in its bucket: the number of newer keys in that bucket.
#[derive(Clone, Copy)]
pub(super) struct Age(u32);

impl Age {
    #[inline]
    pub(super) fn is_in_newer_half(self) -> bool {
        u64::from(self.0) < u128::WAYS / 2
    }
}

/// A ghost list. The vector's capacity is the size of the hash table, and its length is the part that has been zeroed
/// so far. Keys that hash beyond the length are not remembered.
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
            // The push stays within the capacity, so it cannot fail.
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

    /// Returns whether `key` is in the ghost list, and adds it if not.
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
    /// Removes `key` from the ghost list, and returns its age if it was there.
    #[inline]
    pub(super) fn take(&mut self, key: PageKey) -> Option<Age> {
        let (bucket, fingerprint) = self.locate(key)?;
        let age = bucket.find(fingerprint)?;
        let newer = (1 << (age * u128::FINGERPRINT_BITS)) - 1;
        *bucket = *bucket & newer | *bucket >> u128::FINGERPRINT_BITS & !newer;
        Some(Age(age))
    }
}
