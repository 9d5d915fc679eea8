// SPDX-License-Identifier: GPL-2.0

//! A set of integers, stored as ranges.

use crate::{error::Result, mem::Vec, platform::Platform};
use core::ops::Range;

/// A set of integers, stored as sorted ranges that neither overlap nor touch.
pub struct RangeSet<P: Platform>(Vec<P, Range<u64>>);

impl<P: Platform> RangeSet<P> {
    /// The union of `ranges`, which may come in any order.
    pub fn of(ranges: impl Iterator<Item = Range<u64>>) -> Result<Self> {
        let mut sorted = Vec::<P, _>::new();
        for range in ranges.filter(|range| !range.is_empty()) {
            sorted.push(range)?;
        }
        sorted.sort_unstable_by_key(|range| range.start);
        let mut merged = Vec::<P, Range<u64>>::with_capacity(sorted.len())?;
        for range in sorted.iter() {
            match merged.last_mut().filter(|last| last.end >= range.start) {
                Some(last) => last.end = last.end.max(range.end),
                None => merged.push(range.clone())?,
            }
        }
        Ok(Self(merged))
    }

    /// The set's ranges, in ascending order.
    pub fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    /// Whether any number of `range` is in the set.
    #[inline]
    pub fn overlaps(&self, range: Range<u64>) -> bool {
        let next = self.0.partition_point(|own| own.end <= range.start);
        self.0.get(next).is_some_and(|own| own.start < range.end)
    }

    /// How many numbers the set contains.
    pub fn count(&self) -> u64 {
        self.0.iter().map(|range| range.end - range.start).sum()
    }

    /// The first run of consecutive numbers that are both in the set and in `range`.
    pub fn first_in(&self, range: Range<u64>) -> Option<Range<u64>> {
        let own = self
            .0
            .get(self.0.partition_point(|own| own.end <= range.start))?;
        Some(own.start.max(range.start)..own.end.min(range.end)).filter(|run| !run.is_empty())
    }

    /// The numbers that are in either set.
    pub fn union(&self, other: &Self) -> Result<Self> {
        Self::of(self.0.iter().chain(other.0.iter()).cloned())
    }

    /// The set difference: the numbers that are in `self` but not in `other`.
    pub fn without(&self, other: &Self) -> Result<Self> {
        let mut rest = Vec::with_capacity(self.0.len() + other.0.len())?;
        for mut range in self.0.iter().cloned() {
            while !range.is_empty() {
                let hole = other.first_in(range.clone());
                let hole = hole.unwrap_or(range.end..range.end);
                if range.start < hole.start {
                    rest.push(range.start..hole.start)?;
                }
                range.start = hole.end;
            }
        }
        Ok(Self(rest))
    }

    /// The heap memory that the set uses, in bytes.
    pub fn footprint(&self) -> usize {
        self.0.footprint()
    }
}
