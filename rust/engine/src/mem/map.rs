// SPDX-License-Identifier: GPL-2.0

//! A hash map in which each entry keeps a stable slot number until it is removed.

use super::{Backoff, Vec};
use crate::error::{Error, Result};
use crate::invariant::must;
use crate::platform::Platform;
use crate::units::hash;

const NONE: u32 = u32::MAX;
const FIRST_CAPACITY: usize = 16;

#[derive(Clone, Copy)]
struct Entry<T> {
    key: u64,
    /// The next slot in the same hash bucket or, if this slot is vacant, the next slot of the free list.
    next: u32,
    value: T,
}

/// A hash map from `u64` keys to small values, which grows on demand up to a limit.
///
/// Slots are numbered from zero. An insertion reuses a vacant slot if there is any, and otherwise takes the next
/// number.
pub struct Map<P: Platform, T> {
    buckets: Vec<P, u32>,
    entries: Vec<P, Entry<T>>,
    vacant: u32,
    len: usize,
    limit: usize,
    growth: Backoff,
}

impl<P: Platform, T: Copy> Map<P, T> {
    /// An empty map for at most `limit` entries. Allocates nothing until the first insertion.
    pub fn new(limit: usize) -> Self {
        Self {
            buckets: Vec::new(),
            entries: Vec::new(),
            vacant: NONE,
            len: 0,
            limit: limit.min(NONE as usize),
            growth: Backoff::default(),
        }
    }

    /// Sets the maximum number of entries to `limit`, or to the current number of entries if that is larger.
    pub fn set_limit(&mut self, limit: usize) {
        self.limit = limit.min(NONE as usize).max(self.len);
    }

    /// The number of entries.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether the map is empty.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether the number of entries has reached the limit.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.len == self.limit
    }

    /// The heap memory that the map uses, in bytes.
    pub fn footprint(&self) -> usize {
        self.buckets.footprint() + self.entries.footprint()
    }

    #[inline]
    fn bucket(&self, key: u64) -> usize {
        ((hash(key) >> 32).wrapping_mul(self.buckets.len() as u64) >> 32) as usize
    }

    /// The slot and the value of `key`.
    #[inline]
    pub fn find(&self, key: u64) -> Option<(u32, &T)> {
        let mut slot = *self.buckets.get(self.bucket(key))?;
        loop {
            let entry = self.entries.get(slot as usize)?;
            if entry.key == key {
                return Some((slot, &entry.value));
            }
            slot = entry.next;
        }
    }

    /// The key and the value in `slot`.
    #[inline]
    pub fn get(&self, slot: u32) -> Option<(u64, &T)> {
        let entry = self.entries.get(slot as usize)?;
        Some((entry.key, &entry.value))
    }

    /// The value in `slot`.
    #[inline]
    pub fn get_mut(&mut self, slot: u32) -> Option<&mut T> {
        Some(&mut self.entries.get_mut(slot as usize)?.value)
    }

    /// Inserts `key`, which must not be in the map yet, and returns its slot.
    #[inline]
    pub fn insert(&mut self, key: u64, value: T) -> Result<u32> {
        let entry = Entry {
            key,
            next: NONE,
            value,
        };
        let mut slot = self.vacant;
        match self.entries.get_mut(slot as usize) {
            Some(vacant) => self.vacant = core::mem::replace(vacant, entry).next,
            None => slot = self.append(entry)?,
        }
        self.link(slot);
        self.len = self.len.wrapping_add(1);
        Ok(slot)
    }

    /// Removes the entry in `slot`, which must be occupied.
    #[inline]
    pub fn remove(&mut self, slot: u32) {
        let Entry { key, next, .. } = *must!(self.entries.get(slot as usize));
        let bucket = self.bucket(key);
        let mut link = must!(self.buckets.get_mut(bucket));
        while *link != slot {
            let following = *link as usize;
            link = &mut must!(self.entries.get_mut(following)).next;
        }
        *link = next;
        must!(self.entries.get_mut(slot as usize)).next = self.vacant;
        self.vacant = slot;
        self.len = self.len.wrapping_sub(1);
    }

    #[inline]
    fn link(&mut self, slot: u32) {
        let bucket = self.bucket(must!(self.get(slot)).0);
        let next = core::mem::replace(must!(self.buckets.get_mut(bucket)), slot);
        must!(self.entries.get_mut(slot as usize)).next = next;
    }

    /// Stores `entry` in a new slot at the end, growing the arrays if necessary. Called only when no slot is vacant.
    fn append(&mut self, entry: Entry<T>) -> Result<u32> {
        if self.is_full() {
            return Err(Error::NO_MEMORY);
        }
        if self.len == self.entries.capacity() {
            let capacity = (self.len * 2).max(FIRST_CAPACITY).min(self.limit);
            let arrays = || Ok((Vec::with_capacity(capacity)?, Vec::filled(capacity, NONE)?));
            let (mut entries, buckets) = self.growth.attempt::<P, _>(arrays)?;
            self.entries.iter().try_for_each(|old| entries.push(*old))?;
            (self.buckets, self.entries) = (buckets, entries);
            for slot in 0..self.len {
                self.link(slot as u32);
            }
        }
        self.entries.push(entry)?;
        Ok(self.len as u32)
    }
}
