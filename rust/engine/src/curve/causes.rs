// SPDX-License-Identifier: GPL-2.0

//! Estimates why a device's reads miss.
//!
//! For the pages that the curve samples, it notes why each left the cache or was not let in. A miss
//! on such a page is put down to that cause, and one on a page without a note to its first use.
//! Hits are not looked at.

use super::{sampler::Sampler, Curve};
use crate::access::Access;
use crate::text::choice;
use crate::units::{mix, PageKey};
use crate::{error::Result, mem::Vec, platform::Platform};
use core::{cell::Cell, ops::Range};

choice! {
    /// Why a page is not cached.
    pub(crate) enum Cause {
        /// It has not been used, as far as the notes go back.
        FirstUse = "first_use",
        /// It was evicted, or its stream found no room.
        Size = "size",
        /// It would be there if the pool had not given memory back.
        Pressure = "memory_pressure",
        /// Its stream was longer than the cutoff that the operator set.
        Cutoff = "sequential_cutoff",
        /// It was written in a mode that keeps no writes.
        Mode = "mode",
        /// The policy did not admit it.
        Policy = "policy",
    }
}

/// There are notes for this many times the pool's size.
const REACH: u64 = 16;
/// The counts are halved when one reaches this many times the pool's size, to follow the load.
const HALVED_AT: u64 = 32;
/// A note has its cause in these bits, under a fingerprint of its key. Zero is no note.
const CAUSE: u16 = 7;
const WAYS: usize = 4;

/// The notes of the keys that hash to one place, the newest first.
type Bucket = Cell<[u16; WAYS]>;

/// One device's notes and counts, under the manager lock.
pub(crate) struct Causes<P: Platform> {
    size: u64,
    sampler: Sampler,
    buckets: Vec<P, Bucket>,
    /// Missed pages, by the index of their cause.
    missed: [u64; Cause::ALL.len()],
}

impl<P: Platform> Causes<P> {
    /// For a pool of `size` pages. With a size of zero it takes no memory and counts nothing.
    pub(crate) fn new(size: u64) -> Result<Self> {
        let sampler = Sampler::new(size);
        let buckets = sampler.scale(size * REACH) as usize / WAYS;
        Ok(Self {
            size,
            sampler,
            buckets: Vec::from_fn(buckets, |_| Ok(Bucket::default()))?,
            missed: Default::default(),
        })
    }

    /// The pages of the pool that it was made for.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// Puts a note of `new` in the place of the one that `key` has, and returns the old cause.
    #[inline(never)]
    fn replace(&self, key: PageKey, new: Option<Cause>) -> Option<Cause> {
        let hash = mix(key.0);
        let index = (hash >> 32).wrapping_mul(self.buckets.len() as u64) >> 32;
        let (bucket, fingerprint) = (self.buckets.get(index as usize)?, hash as u16 & !CAUSE);
        let (mut notes, mut old) = (bucket.get(), 0);
        if let Some(own) = notes.iter_mut().find(|it| **it & !CAUSE == fingerprint) {
            old = core::mem::take(own);
        }
        if let Some(cause) = new {
            // The others move back, as far as the first gap or else off the end.
            let mut moving = fingerprint | cause as u16;
            for note in &mut notes {
                moving = core::mem::replace(note, moving);
                if moving == 0 {
                    break;
                }
            }
        }
        bucket.set(notes);
        Cause::ALL.get(usize::from(old & CAUSE)).copied()
    }

    /// Learns that a page has been evicted.
    #[inline]
    pub(crate) fn evicted(&self, key: PageKey, cause: Cause) {
        if self.sampler.picks(key.0) {
            self.replace(key, Some(cause));
        }
    }

    /// Learns of a write. `refusal` says why a page of it was not kept, if it was not.
    #[inline]
    pub(crate) fn written(&self, keys: Range<u64>, refusal: impl Fn(PageKey) -> Option<Cause>) {
        (self.sampler).among(keys, |key| _ = self.replace(key, refusal(key)));
    }

    /// Learns of a read that missed, before the `curve` does. `refusal` is as for a write.
    #[inline]
    pub(crate) fn missed(
        &mut self,
        access: &Access,
        curve: &Curve<P>,
        refusal: impl Fn(PageKey) -> Option<Cause>,
    ) {
        self.sampler.among(access.keys(), |key| {
            match self.replace(key, refusal(key)) {
                // It would have been evicted from a pool of the full size too.
                Some(Cause::Pressure) if !curve.would_hold(key) => self.count(Cause::Size, access),
                Some(cause) => self.count(cause, access),
                None => {}
            };
        });
    }

    fn count(&mut self, cause: Cause, access: &Access) {
        // A record tells how many of its pages missed, but not which.
        let pages = self.sampler.weight().saturating_mul(access.missed.into());
        if let Some(count) = self.missed.get_mut(cause as usize) {
            *count = count.saturating_add(pages.checked_div(access.pages.into()).unwrap_or(0));
            if *count / HALVED_AT >= self.size {
                self.missed = self.missed.map(|count| count / 2);
            }
        }
    }

    /// Each cause, with the pages that have lately missed for it.
    pub(crate) fn counts(&self) -> impl Iterator<Item = (Cause, u64)> {
        Cause::ALL.iter().copied().zip(self.missed)
    }

    /// Starts the counts again. The notes still tell why pages are absent.
    pub(crate) fn restart(&mut self) {
        self.missed = Default::default();
    }

    pub(crate) fn footprint(&self) -> usize {
        self.buckets.footprint()
    }
}
