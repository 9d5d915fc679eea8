// SPDX-License-Identifier: GPL-2.0

//! Estimates why a device's reads miss.
//!
//! For each page that the hit ratio curve samples, a small hash table records why the page was evicted or not admitted.
//! A later miss on the page is attributed to that cause. A miss on a page without an entry is attributed to first use.
//! Hits are not examined.

use super::{sampler::Sampler, Curve};
use crate::access::Access;
use crate::text::choice;
use crate::units::{mix, PageKey};
use crate::{error::Result, mem::Vec, platform::Platform};
use core::{cell::Cell, ops::Range};

choice! {
    /// Why a page is not cached.
    pub(crate) enum Cause {
        /// The page has not been accessed before, as far back as the table remembers.
        FirstUse = "first_use",
        /// The page was evicted, or the cache had no room for its stream.
        Size = "size",
        /// The page would be cached if the pool had not shrunk under memory pressure.
        Pressure = "memory_pressure",
        /// The page's stream was longer than `sequential_cutoff`.
        Cutoff = "sequential_cutoff",
        /// The page was written in a mode that does not cache writes.
        Mode = "mode",
        /// The replacement policy did not admit the page.
        Policy = "policy",
    }
}

/// The table has entries for the sampled pages of this many times the pool's size.
const REACH: u64 = 16;
/// All counts are halved when any of them reaches this many times the pool's size, so that they follow the workload.
const HALVED_AT: u64 = 32;
/// The bits of a table entry that hold the cause. The bits above hold a fingerprint of the page's key. An entry of zero
/// is empty.
const CAUSE: u16 = 7;
const WAYS: usize = 4;

/// A hash bucket, with the newest entry first.
type Bucket = Cell<[u16; WAYS]>;

/// One device's table of causes and its miss counts, under the manager lock.
pub(crate) struct Causes<P: Platform> {
    size: u64,
    sampler: Sampler,
    buckets: Vec<P, Bucket>,
    /// The estimated number of missed pages, indexed by cause.
    missed: [u64; Cause::ALL.len()],
}

impl<P: Platform> Causes<P> {
    /// Creates the table for a pool of `size` pages. With a size of zero, it takes no memory and counts nothing.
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

    /// The pool size that the table was created for, in pages.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// Replaces the entry for `key` with the cause `new`, or removes the entry if `new` is `None`. Returns the old
    /// cause, which is `FirstUse` if there was no entry, or `None` if the table has no buckets.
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
            // Insert at the front, and shift the other entries back as far as the first empty one. If the bucket is
            // full, the oldest entry is dropped.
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

    /// Records that a page has been evicted.
    #[inline]
    pub(crate) fn evicted(&self, key: PageKey, cause: Cause) {
        if self.sampler.picks(key.0) {
            self.replace(key, Some(cause));
        }
    }

    /// Records a write of `keys`. For each page, `refusal` returns why it was not cached, or `None` if it was.
    #[inline]
    pub(crate) fn written(&self, keys: Range<u64>, refusal: impl Fn(PageKey) -> Option<Cause>) {
        (self.sampler).among(keys, |key| _ = self.replace(key, refusal(key)));
    }

    /// Records a read that missed. Must be called before `curve` sees the read. For each page, `refusal` returns why it
    /// was not cached, or `None` if it was.
    #[inline]
    pub(crate) fn missed(
        &mut self,
        access: &Access,
        curve: &Curve<P>,
        refusal: impl Fn(PageKey) -> Option<Cause>,
    ) {
        self.sampler.among(access.keys(), |key| {
            match self.replace(key, refusal(key)) {
                // The page would also have been evicted from a pool of the full size, so memory pressure is not the
                // cause.
                Some(Cause::Pressure) if !curve.would_hold(key) => self.count(Cause::Size, access),
                Some(cause) => self.count(cause, access),
                None => {}
            };
        });
    }

    fn count(&mut self, cause: Cause, access: &Access) {
        // An `Access` says how many of its pages missed, but not which. So weight the sample by the fraction that
        // missed.
        let pages = self.sampler.weight().saturating_mul(access.missed.into());
        if let Some(count) = self.missed.get_mut(cause as usize) {
            *count = count.saturating_add(pages.checked_div(access.pages.into()).unwrap_or(0));
            if *count / HALVED_AT >= self.size {
                self.missed = self.missed.map(|count| count / 2);
            }
        }
    }

    /// Each cause, with the estimated number of pages that have recently missed because of it.
    pub(crate) fn counts(&self) -> impl Iterator<Item = (Cause, u64)> {
        Cause::ALL.iter().copied().zip(self.missed)
    }

    /// Resets the counts. The table of causes is kept.
    pub(crate) fn restart(&mut self) {
        self.missed = Default::default();
    }

    pub(crate) fn footprint(&self) -> usize {
        self.buckets.footprint()
    }
}
