// SPDX-License-Identifier: GPL-2.0

//! Region LFU (Yoshida, Kourai and Yamaguchi).
//!
//! A full cache takes pages only from its *resident* regions, and changes those seldom. A cache
//! below it then sees the same misses again and again, and can hold them.
//!
//! Pages of resident regions are in the main queue. Any others are transient: they use the room
//! that the residents leave, and go first.

use super::{first_of, heat::Heat, Pages, Policy};
use crate::access::Access;
use crate::error::Result;
use crate::mem::Vec;
use crate::page::Queue::{self, Main, Small, Transient};
use crate::platform::Platform;
use crate::units::PageKey;
use core::{mem::take, ops::Range};

/// The automatic size of a region makes at least this many, and fewer than twice as many.
const AUTOMATIC_REGIONS: u64 = 64;
/// Regions are widened so that no more fit into the pool, because a swap looks at them all.
const MAX_REGIONS: u64 = 4096;
/// The automatic history has this many accesses for each region that fits.
const HISTORY_PER_REGION: u64 = 64;
/// The most pages that change their queue between two calls of [`Hotspot::tend`]. A region may have
/// millions, and requests wait for the manager meanwhile.
const SORTED_AT_ONCE: u64 = 4096;

/// The `hotspot_*` attributes. Zero is automatic for the first two.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Settings {
    /// In pages; a power of two.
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
    /// A key's region is the key without this many low bits.
    shift: u32,
    heat: Heat<P>,
    residents: Vec<P, u64>,
    /// How many regions fit just now; at most the capacity of `residents`.
    slots: usize,
    /// The hottest absent region that has been accessed since the last swap.
    candidate: Option<u64>,
    /// The requests that have missed since a swap was last considered.
    misses: u64,
    /// The key after the last request.
    end: u64,
    /// The oldest pages of the main queue that an earlier policy put there; `None` until counted.
    inherited: Option<u64>,
    /// The keys of regions that have come or gone, and whose pages may be in the wrong queue. It has
    /// room for as many as can be resident.
    unsorted: Vec<P, Range<u64>>,
    /// What is left of [`SORTED_AT_ONCE`].
    budget: u64,
    /// Whether a new page would push another out.
    full: bool,
    /// Whether [`Hotspot::admitted`] has changed.
    changed: bool,
}

impl<P: Platform> Hotspot<P> {
    pub(super) fn new(settings: Settings, size: u64) -> Result<Self> {
        let region = match settings.region {
            0 => size / AUTOMATIC_REGIONS,
            pages => pages.max((size / MAX_REGIONS).next_power_of_two()),
        };
        // At least one region fits beside the free pages.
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

    /// Follows the `room` that pins and memory pressure leave. Returns whether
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

    /// Whether [`Hotspot::tend`] has nothing left to do.
    pub(crate) fn is_sorted(&self) -> bool {
        self.unsorted.is_empty()
    }

    /// Moves pages of the regions that have come or gone to their queues, as far as the budget goes.
    fn sort(&mut self, pages: &mut impl Pages) {
        while let Some(mut keys) = self.unsorted.pop() {
            let queue = self.queue_for(PageKey(keys.start));
            pages.requeue_some(&mut keys, queue, &mut self.budget);
            if !keys.is_empty() {
                // It has just made room for that.
                let _ = self.unsorted.push(keys);
                return;
            }
        }
    }

    fn set_resident(&mut self, pages: &mut impl Pages, region: u64, is_resident: bool) {
        self.heat.set_resident(region, is_resident);
        // Regions go only while all are sorted, so this has room.
        let _ = self.unsorted.push(self.keys(region));
        self.sort(pages);
        self.changed = true;
    }

    /// The keys that misses may cache, unless that is all.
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

    /// Whether `hot` leads `cold` by more than chance explains. If the two were equally popular,
    /// the variance of the difference of their counts would be the sum of their counts.
    fn leads(&self, hot: u64, cold: u64) -> bool {
        // A long silence is evidence too, even if the history is too short for a large count.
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
        // One sweep through a region is one access, into however many requests it is cut.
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
