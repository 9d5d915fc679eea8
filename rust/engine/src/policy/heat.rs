// SPDX-License-Identifier: GPL-2.0

//! Counts the accesses to each region within a bounded history.

use crate::error::Result;
use crate::invariant::must;
use crate::mem::{Deque, Map};
use crate::platform::Platform;

#[derive(Clone, Copy, Default)]
struct Region {
    /// Its accesses within the history.
    count: u32,
    resident: bool,
    /// The time of its last access.
    seen: u64,
}

/// It knows the regions that are in the history or resident, and no others.
pub(super) struct Heat<P: Platform> {
    regions: Map<P, Region>,
    /// The slots in `regions` of the latest accesses.
    history: Deque<P, u32>,
    /// The accesses so far.
    now: u64,
}

impl<P: Platform> Heat<P> {
    pub(super) fn new(history: usize, residents: usize) -> Result<Self> {
        Ok(Self {
            regions: Map::new(history + residents),
            history: Deque::with_capacity(history)?,
            now: 0,
        })
    }

    /// Counts an access. Returns `false` if there is no memory for that.
    pub(super) fn touch(&mut self, number: u64) -> bool {
        if self.history.len() == self.history.capacity() {
            let oldest = must!(self.history.pop(), false);
            self.change(oldest, |region| region.count -= 1);
        }
        let slot = match self.regions.find(number) {
            Some((slot, _)) => Ok(slot),
            None => self.regions.insert(number, Region::default()),
        };
        let Ok(slot) = slot else {
            return false;
        };
        must!(self.history.push(slot).ok(), false);
        self.now += 1;
        let region = must!(self.regions.get_mut(slot), false);
        (region.count, region.seen) = (region.count + 1, self.now);
        true
    }

    fn change(&mut self, slot: u32, change: impl FnOnce(&mut Region)) {
        let region = must!(self.regions.get_mut(slot));
        change(region);
        if region.count == 0 && !region.resident {
            self.regions.remove(slot);
        }
    }

    fn region(&self, number: u64) -> Region {
        let found = self.regions.find(number);
        found.map(|(_, region)| *region).unwrap_or_default()
    }

    pub(super) fn count(&self, number: u64) -> u64 {
        self.region(number).count.into()
    }

    /// Orders regions from cold to hot.
    pub(super) fn rank(&self, number: u64) -> impl Ord {
        let region = self.region(number);
        (region.count, region.seen)
    }

    /// How many whole histories have passed since the last access to a resident region.
    pub(super) fn idle_histories(&self, number: u64) -> u64 {
        let idle = self.now - self.region(number).seen;
        idle.checked_div(self.history.capacity() as u64)
            .unwrap_or(0)
    }

    pub(super) fn is_resident(&self, number: u64) -> bool {
        self.region(number).resident
    }

    /// Marks a region that is resident or has a count.
    pub(super) fn set_resident(&mut self, number: u64, resident: bool) {
        if let Some((slot, _)) = self.regions.find(number) {
            self.change(slot, |region| region.resident = resident);
        }
    }

    pub(super) fn footprint(&self) -> usize {
        self.regions.footprint() + self.history.footprint()
    }
}
