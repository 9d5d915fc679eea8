// SPDX-License-Identifier: GPL-2.0

//! Region LFU (Yoshida, Kourai and Yamaguchi).
//!
//! The disk is divided into equal regions. Once the cache is full, it admits pages only from the most frequently
//! accessed regions, the *resident* regions, and changes that set seldom. A second cache below it, such as a
//! hypervisor's, then sees the same misses repeatedly and can hold them.
//!
//! Pages of resident regions are in the main queue. All other pages are in the transient queue: they use the space that
//! the resident regions leave, and are evicted first.

use super::{first_of, heat::Heat, Pages, Policy};
use crate::access::Access;
use crate::error::Result;
use crate::mem::Vec;
use crate::page::Queue::{self, Main, Small, Transient};
use crate::platform::Platform;
use crate::units::PageKey;
use core::{mem::take, ops::Range};

/// The automatic region size is chosen so that at least this many regions fit into the pool, and fewer than twice as
/// many.
const AUTOMATIC_REGIONS: u64 = 64;
/// A configured region size is increased until about this many regions at most fit into the pool, because each swap of
/// a resident region scans all resident regions.
const MAX_REGIONS: u64 = 4096;
/// The automatic history length is this many accesses for each region that fits into the pool.
const HISTORY_PER_REGION: u64 = 64;
/// The most pages that are moved to another queue between two calls of [`Hotspot::tend`]. A region may have millions of
/// pages, and requests wait for the manager while it moves them.
const SORTED_AT_ONCE: u64 = 4096;

/// The values of the `hotspot_*` sysfs attributes. For `region` and `history`, zero means automatic.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Settings {
    /// The region size in pages; a power of two.
    pub(crate) region: u64,
    pub(crate) history: u64,
    pub(crate) trigger: u64,
    pub(crate) margin: u64,
}

impl Settings {
    pub(super) const DEFAULT: Self = Self {
        region: 0,
        history: 0,
        trigger: 10,
        margin: 5,
    };
}

pub(crate) struct Hotspot<P: Platform> {
    settings: Settings,
    /// A key's region number is `key >> shift`.
    shift: u32,
    heat: Heat<P>,
    residents: Vec<P, u64>,
    /// The number of regions that can be resident at present; at most the capacity of `residents`.
    slots: usize,
    /// The hottest non-resident region that has been accessed since the last swap.
    candidate: Option<u64>,
    /// The number of requests that have missed since a swap was last considered.
    misses: u64,
    /// The key that follows the last page of the previous request.
    end: u64,
    /// How many pages at the old end of the main queue were put there by the previous policy, and so may not belong to
    /// a resident region. `None` until the first call of `tend`.
    inherited: Option<u64>,
    /// The key ranges of regions that have become resident or non-resident, and whose pages may still be in the wrong
    /// queue. The capacity is two more than the number of regions that can be resident.
    unsorted: Vec<P, Range<u64>>,
    /// How many more pages may be moved before the next call of `tend`, out of [`SORTED_AT_ONCE`].
    budget: u64,
    /// Whether the cache is full, so that adding a page evicts another.
    full: bool,
    /// Whether the result of [`Hotspot::admitted`] has changed since the last call of `tend`.
    changed: bool,
}

impl<P: Platform> Hotspot<P> {
    pub(super) fn new(settings: Settings, size: u64) -> Result<Self> {
        let region = match settings.region {
            0 => size / AUTOMATIC_REGIONS,
            pages => pages.max((size / MAX_REGIONS).next_power_of_two()),
        };
        // Limit a region to half of the pool, so that at least one region fits beside the reserve of free pages.
        let shift = region.min(size / 2).max(1).ilog2();
        let slots = size >> shift;
        let history = match settings.history {
            0 => slots * HISTORY_PER_REGION,
            accesses => accesses,
        };
        Ok(Self {
            settings,
            shift,
            heat: Heat::new(history as usize, slots as usize)?,
            residents: Vec::with_capacity(slots as usize)?,
            slots: slots as usize,
            candidate: None,
            misses: 0,
            end: u64::MAX,
            inherited: None,
            unsorted: Vec::with_capacity(slots as usize + 2)?,
            budget: SORTED_AT_ONCE,
            full: false,
            changed: true,
        })
    }

    /// Does the policy's periodic work. Adapts the number of resident regions to `room`, the number of pages that pins
    /// and memory pressure leave, and continues to move pages to their queues. Returns whether the result of
    /// [`Hotspot::admitted`] has changed since the last call.
    pub(crate) fn tend(&mut self, pages: &mut impl Pages, room: u64) -> bool {
        self.inherited.get_or_insert(pages.len(Main));
        self.slots = ((room >> self.shift) as usize).min(self.residents.capacity());
        self.budget = SORTED_AT_ONCE;
        self.sort(pages);
        for _ in self.slots..self.residents.len() {
            if let Some(coldest) = self.coldest().filter(|_| self.is_sorted()) {
                self.dismiss(pages, coldest);
            }
        }
        let held = pages.len(Main) + pages.len(Small) + pages.len(Transient);
        if self.full && held + pages.len(Queue::Parked) < room - room / 4 {
            (self.full, self.changed) = (false, true);
        }
        take(&mut self.changed)
    }

    /// Whether all pages are in the right queue, so that [`Hotspot::tend`] has no pages left to move.
    pub(crate) fn is_sorted(&self) -> bool {
        self.unsorted.is_empty()
    }

    /// Moves the pages of the ranges in `unsorted` to the right queue, until `budget` is used up.
    fn sort(&mut self, pages: &mut impl Pages) {
        while let Some(mut keys) = self.unsorted.pop() {
            let queue = self.queue_for(PageKey(keys.start));
            pages.requeue_some(&mut keys, queue, &mut self.budget);
            if !keys.is_empty() {
                // The `pop` above has freed an element, so this push cannot fail.
                let _ = self.unsorted.push(keys);
                return;
            }
        }
    }

    fn set_resident(&mut self, pages: &mut impl Pages, region: u64, is_resident: bool) {
        self.heat.set_resident(region, is_resident);
        // A region is made non-resident only while `unsorted` is empty, so this push stays within the capacity.
        let _ = self.unsorted.push(self.keys(region));
        self.sort(pages);
        self.changed = true;
    }

    /// The key ranges that a miss may add to the cache, or `None` if every key is admitted.
    pub(crate) fn admitted(&self) -> Option<impl Iterator<Item = Range<u64>> + '_> {
        let keys = self.residents.iter().map(|region| self.keys(*region));
        (self.full && self.residents.len() >= self.slots).then_some(keys)
    }

    fn keys(&self, region: u64) -> Range<u64> {
        let first = region << self.shift;
        first..first.saturating_add(1 << self.shift)
    }

    fn queue_for(&self, key: PageKey) -> Queue {
        match self.heat.is_resident(key.0 >> self.shift) {
            true => Main,
            false => Transient,
        }
    }

    fn coldest(&self) -> Option<u64> {
        let residents = self.residents.iter().copied();
        residents.min_by_key(|region| self.heat.rank(*region))
    }

    fn admit(&mut self, pages: &mut impl Pages, region: u64) {
        if self.residents.push(region).is_ok() {
            self.set_resident(pages, region, true);
            self.candidate.take_if(|candidate| *candidate == region);
        }
    }

    fn dismiss(&mut self, pages: &mut impl Pages, region: u64) {
        let last = self.residents.pop();
        if let Some(place) = self.residents.iter_mut().find(|own| **own == region) {
            *place = last.unwrap_or(region);
        }
        self.set_resident(pages, region, false);
    }

    fn touch(&mut self, pages: &mut impl Pages, region: u64) {
        if !self.heat.touch(region) || self.heat.is_resident(region) {
            return;
        }
        let is_cooler = |other| self.heat.count(other) <= self.heat.count(region);
        if self.residents.len() < self.slots {
            self.admit(pages, region);
        } else if self.candidate.is_none_or(is_cooler) {
            self.candidate = Some(region);
        }
    }

    /// Whether the access count of `hot` exceeds that of `cold` by more than `margin` standard deviations. If the two
    /// regions were equally popular, the variance of the difference of their counts would be the sum of the counts.
    fn leads(&self, hot: u64, cold: u64) -> bool {
        // If `cold` has had no access for several lengths of the history, scale the count of `hot` by that number. A
        // long idle time is evidence too, even if the history is too short to give a large count.
        let histories = self.heat.idle_histories(cold).clamp(1, 1 << 10);
        let (hot, cold) = (self.heat.count(hot) * histories, self.heat.count(cold));
        hot > cold && (hot - cold).pow(2) > self.settings.margin.pow(2) * (hot + cold)
    }

    fn consider_swap(&mut self, pages: &mut impl Pages) {
        let pair = self
            .candidate
            .filter(|_| self.is_sorted())
            .zip(self.coldest());
        if let Some((hot, cold)) = pair.filter(|(hot, cold)| self.leads(*hot, *cold)) {
            self.dismiss(pages, cold);
            self.admit(pages, hot);
        }
    }
}

impl<P: Platform> Policy for Hotspot<P> {
    fn place(&mut self, _: &impl Pages, key: PageKey) -> Queue {
        self.queue_for(key)
    }

    fn readmit(&mut self, key: PageKey) -> Queue {
        self.queue_for(key)
    }

    fn observe(&mut self, pages: &mut impl Pages, access: &Access) {
        let keys = access.keys();
        let end = core::mem::replace(&mut self.end, keys.end);
        if access.stream_class.bypasses() {
            return;
        }
        // A sequential pass through a region counts as one access, however many requests it consists of.
        let continues = keys.start == end || keys.start.wrapping_add(1) == end && keys.end > end;
        let first = match continues {
            true => (end.wrapping_sub(1) >> self.shift) + 1,
            false => keys.start >> self.shift,
        };
        for region in first..=keys.end.wrapping_sub(1) >> self.shift {
            self.touch(pages, region);
        }
        self.misses += u64::from(access.missed != 0);
        if self.misses >= self.settings.trigger {
            self.misses = 0;
            self.consider_swap(pages);
        }
    }

    fn victim<S: Pages>(&mut self, pages: &mut S) -> Option<S::Page> {
        self.changed |= !core::mem::replace(&mut self.full, true);
        for _ in 0..pages.scan_limit() {
            let (page, queue) = first_of(pages, [Transient, Small, Main])?;
            if queue == Main {
                match self.inherited.as_mut() {
                    Some(left @ 1..) => *left -= 1,
                    _ => return Some(page),
                }
            }
            if self.queue_for(pages.key(page)) != Main {
                return Some(page);
            }
            pages.requeue(page, Main, 0);
        }
        first_of(pages, [Transient, Small, Main]).map(|(page, _)| page)
    }

    fn footprint(&self) -> usize {
        self.heat.footprint() + self.residents.footprint() + self.unsorted.footprint()
    }
}
