// SPDX-License-Identifier: GPL-2.0

//! A bounded queue from one CPU to one thread.

use super::atomic::{AtomicU64, AtomicUsize, Ordering};
use super::Padded;
use crate::{error::Result, mem::Vec, platform::Platform};

/// A queue of records of `WORDS` words, with one producer and one consumer at a time.
pub struct Ring<P: Platform, const WORDS: usize> {
    /// A power of two of records. Their words are relaxed; the two counts order them.
    records: Vec<P, [AtomicU64; WORDS]>,
    /// Records ever pushed. The producer releases it after writing one.
    pushed: AtomicUsize,
    /// Records ever taken. The consumer releases it after reading them, once for a batch.
    taken: Padded<AtomicUsize>,
}

impl<P: Platform, const WORDS: usize> Ring<P, WORDS> {
    /// An empty ring for at least `capacity` records.
    pub fn new(capacity: usize) -> Result<Self> {
        let record = |_| Ok(core::array::from_fn(|_| AtomicU64::new(0)));
        Ok(Self {
            records: Vec::from_fn(capacity.next_power_of_two(), record)?,
            pushed: AtomicUsize::new(0),
            taken: Padded(AtomicUsize::new(0)),
        })
    }

    #[inline]
    fn record(&self, count: usize) -> Option<&[AtomicU64; WORDS]> {
        self.records.get(count & self.records.len().wrapping_sub(1))
    }

    /// The records that wait.
    #[inline]
    pub fn len(&self) -> usize {
        let taken = self.taken.load(Ordering::Acquire);
        self.pushed.load(Ordering::Acquire).wrapping_sub(taken)
    }

    /// Whether none does.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Appends a record, and returns how many now wait; `None` if the ring is full.
    #[inline(always)]
    pub fn push(&self, words: [u64; WORDS]) -> Option<usize> {
        let pushed = self.pushed.load(Ordering::Relaxed);
        let waiting = pushed.wrapping_sub(self.taken.load(Ordering::Acquire));
        if waiting >= self.records.len() {
            return None;
        }
        for (cell, word) in self.record(pushed)?.iter().zip(words) {
            cell.store(word, Ordering::Relaxed);
        }
        self.pushed.store(pushed.wrapping_add(1), Ordering::Release);
        Some(waiting + 1)
    }

    /// Offers the records that wait now to `take`, until it declines one. Returns whether it took
    /// them all.
    #[inline]
    pub fn drain(&self, mut take: impl FnMut([u64; WORDS]) -> bool) -> bool {
        let pushed = self.pushed.load(Ordering::Acquire);
        let first = self.taken.load(Ordering::Relaxed);
        let mut taken = first;
        while let Some(record) = self.record(taken).filter(|_| taken != pushed) {
            if !take(record.each_ref().map(|word| word.load(Ordering::Relaxed))) {
                break;
            }
            taken = taken.wrapping_add(1);
        }
        if taken != first {
            self.taken.store(taken, Ordering::Release);
        }
        taken == pushed
    }

    /// The bytes of its records.
    pub fn footprint(&self) -> usize {
        self.records.footprint()
    }
}
