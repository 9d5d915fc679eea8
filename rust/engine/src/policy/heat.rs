// SPDX-License-Identifier: GPL-2.0

//! Counts the accesses to each region of the `hotspot` policy within a sliding window of recent accesses, the
//! *history*.

use crate::error::Result;
use crate::invariant::must;
use crate::mem::{Deque, Map};
use crate::platform::Platform;

#[derive(Clone, Copy, Default)]
struct Region {
    /// The number of accesses to the region within the history.
    count: u32,
    resident: bool,
    /// The value of `Heat::now` at the region's last access.
    seen: u64,
}

/// The access counts. Only regions that are resident or appear in the history have an entry.
pub(super) struct Heat<P: Platform> {
    regions: Map<P, Region>,
    /// The most recent accesses, oldest first. Each is stored as its region's slot in `regions`.
    history: Deque<P, u32>,
    /// The total number of accesses so far, which serves as a clock.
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

    /// Counts an access to the region `number`. Returns `false` if there is no memory for the region's entry.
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

    /// A sort key that orders regions from cold to hot: by access count, and then by the time of the last access.
    pub(super) fn rank(&self, number: u64) -> impl Ord {
        let region = self.region(number);
        (region.count, region.seen)
    }

    /// The time since the last access to the resident region `number`, in whole lengths of the history.
    pub(super) fn idle_histories(&self, number: u64) -> u64 {
        let idle = self.now - self.region(number).seen;
        idle.checked_div(self.history.capacity() as u64)
            .unwrap_or(0)
    }

    pub(super) fn is_resident(&self, number: u64) -> bool {
        self.region(number).resident
    }

    /// Sets whether the region `number` is resident. Has no effect unless the region is resident already or appears in
    /// the history.
    pub(super) fn set_resident(&mut self, number: u64, resident: bool) {
        if let Some((slot, _)) = self.regions.find(number) {
            self.change(slot, |region| region.resident = resident);
        }
    }

    pub(super) fn footprint(&self) -> usize {
        self.regions.footprint() + self.history.footprint()
    }
}
