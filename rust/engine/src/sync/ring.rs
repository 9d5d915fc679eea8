// SPDX-License-Identifier: GPL-2.0

//! A bounded single-producer, single-consumer ring buffer, which carries records from one CPU to one thread.

use super::atomic::{AtomicU64, AtomicUsize, Ordering};
use super::Padded;
use crate::{error::Result, mem::Vec, platform::Platform};

/// A queue of records of `WORDS` words, with one producer and one consumer at a time.
pub struct Ring<P: Platform, const WORDS: usize> {
    /// The buffer, whose length is a power of two. Its words are accessed with relaxed ordering; `pushed` and `taken`
    /// order those accesses.
    records: Vec<P, [AtomicU64; WORDS]>,
    /// The number of records pushed so far. The producer stores it with release ordering after writing a record.
    pushed: AtomicUsize,
    /// The number of records consumed so far. The consumer stores it with release ordering after reading a batch of
    /// records.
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

    /// The number of records that have been pushed and not yet consumed.
    #[inline]
    pub fn len(&self) -> usize {
        let taken = self.taken.load(Ordering::Acquire);
        self.pushed.load(Ordering::Acquire).wrapping_sub(taken)
    }

    /// Whether no record is waiting to be consumed.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Appends a record, and returns the number of records now in the ring. Returns `None` and drops the record if the
    /// ring is full.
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

    /// Passes the records that are in the ring now to `take`, oldest first. If `take` returns false, stops and leaves
    /// that record in the ring. Returns whether all records were consumed.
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

    /// The heap memory that the buffer uses, in bytes.
    pub fn footprint(&self) -> usize {
        self.records.footprint()
    }
}
