// SPDX-License-Identifier: GPL-2.0

//! A growable first-in, first-out queue.

use super::Vec;
use crate::error::Result;
use crate::platform::Platform;

/// A queue of small values in a circular array.
pub struct Deque<P: Platform, T> {
    slots: Vec<P, T>,
    head: usize,
    len: usize,
}

impl<P: Platform, T: Copy + Default> Deque<P, T> {
    /// An empty queue with room for `capacity` values.
    pub fn with_capacity(capacity: usize) -> Result<Self> {
        Ok(Self {
            slots: Vec::filled(capacity, T::default())?,
            head: 0,
            len: 0,
        })
    }

    /// The number of values.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether the queue is empty.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many values fit without an allocation.
    pub fn capacity(&self) -> usize {
        self.slots.len()
    }

    /// The heap memory that the queue uses, in bytes.
    pub fn footprint(&self) -> usize {
        self.slots.footprint()
    }

    /// The position in `slots` of the value at `index`, counted from the oldest. `index` is at most the capacity.
    fn slot(&self, index: usize) -> usize {
        let slot = self.head + index;
        slot.checked_sub(self.capacity()).unwrap_or(slot)
    }

    /// The value at `index`, counted from the oldest.
    pub fn get(&self, index: usize) -> Option<T> {
        let slot = (index < self.len).then(|| self.slot(index))?;
        self.slots.get(slot).copied()
    }

    /// Replaces the element at `index`, if there is one.
    pub fn set(&mut self, index: usize, value: T) {
        let slot = self.slot(index);
        if let Some(place) = self.slots.get_mut(slot).filter(|_| index < self.len) {
            *place = value;
        }
    }

    /// Appends `value`. Allocates only if the queue is full.
    pub fn push(&mut self, value: T) -> Result {
        if self.len == self.capacity() {
            let larger = self.len.saturating_mul(2).max(1);
            self.slots = Vec::from_fn(larger, |index| Ok(self.get(index).unwrap_or_default()))?;
            self.head = 0;
        }
        let slot = self.slot(self.len);
        if let Some(slot) = self.slots.get_mut(slot) {
            *slot = value;
            self.len += 1;
        }
        Ok(())
    }

    /// Removes the oldest value.
    pub fn pop(&mut self) -> Option<T> {
        let value = self.get(0)?;
        self.head = self.slot(1);
        self.len -= 1;
        Some(value)
    }
}
