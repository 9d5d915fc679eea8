// SPDX-License-Identifier: GPL-2.0

//! Free pages on their way from the manager to a miss, and new pages on their way back.

use crate::page::{Fresh, List, Spare};
use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};
use crate::sync::{Lock, Padded, PerCpu, Section};
use crate::{error::Result, platform::Platform};
use core::mem::take;

/// The most pages that a CPU takes from the free list beyond its need.
const MAX_BATCH: u64 = 32;

/// One CPU's pages. Only the manager ever contends for its lock.
struct Shelf<P: Platform> {
    spare: List<Spare<P>>,
    fresh: List<Fresh<P>>,
}

/// The numbers are relaxed: they steer the manager, and the locks guard the pages.
pub(crate) struct Supply<P: Platform> {
    shelves: PerCpu<P, Lock<P, Shelf<P>>>,
    /// The free pages that the manager keeps ready.
    reserve: AtomicU64,
    batch: AtomicU64,
    /// The one lock that all CPUs share on the I/O path.
    free: Padded<Lock<P, List<Spare<P>>>>,
    /// Pages that requests are waiting for, on top of the reserve.
    wanted: AtomicU64,
}

impl<P: Platform> Supply<P> {
    pub(crate) fn new() -> Result<Self> {
        let shelf = || {
            let (spare, fresh) = (List::default(), List::default());
            Ok(Lock::new(Shelf { spare, fresh }))
        };
        Ok(Self {
            shelves: PerCpu::new(shelf)?,
            reserve: AtomicU64::new(0),
            batch: AtomicU64::new(0),
            free: Padded(Lock::new(List::default())),
            wanted: AtomicU64::new(0),
        })
    }

    pub(crate) fn reserve(&self) -> u64 {
        self.reserve.load(Relaxed)
    }

    pub(crate) fn set_reserve(&self, pages: u64) {
        self.reserve.store(pages, Relaxed);
        let share = (pages / 4).checked_div(P::cpus() as u64).unwrap_or(0);
        self.batch.store(share.min(MAX_BATCH), Relaxed);
    }

    /// Takes `count` pages, or more, or all that are left. Also returns whether the reserve is
    /// running low.
    #[inline]
    pub(crate) fn take(&self, section: &Section<P>, count: u64) -> (List<Spare<P>>, bool) {
        let mut pages = take(&mut self.shelves.local(section).lock().spare);
        let Some(short) = count.checked_sub(pages.len()).filter(|short| *short != 0) else {
            return (pages, false);
        };
        let mut free = self.free.lock();
        pages.append(free.split(short.saturating_add(self.batch.load(Relaxed))));
        (pages, free.len() < self.reserve() / 2)
    }

    /// Takes a page that this CPU has ready.
    #[inline(always)]
    pub(crate) fn take_ready(&self, section: &Section<P>) -> Option<Spare<P>> {
        self.shelves.local(section).lock().spare.pop()
    }

    /// Takes back one unused page.
    pub(crate) fn put_back_one(&self, section: &Section<P>, page: Spare<P>) {
        self.shelves.local(section).lock().spare.push(page);
    }

    /// Takes one fresh page for the manager.
    #[inline(always)]
    pub(crate) fn add_fresh(&self, section: &Section<P>, page: Fresh<P>) {
        self.shelves.local(section).lock().fresh.push(page);
    }

    /// Takes back the `unused` pages, and the `fresh` ones for the manager.
    #[inline]
    pub(crate) fn put_back(
        &self,
        section: &Section<P>,
        unused: List<Spare<P>>,
        fresh: List<Fresh<P>>,
    ) {
        let mut shelf = self.shelves.local(section).lock();
        shelf.fresh.append(fresh);
        if unused.len() <= self.batch.load(Relaxed) {
            shelf.spare.append(unused);
        } else {
            drop(shelf);
            self.add(unused);
        }
    }

    pub(crate) fn add(&self, pages: List<Spare<P>>) {
        self.free.lock().append(pages);
    }

    pub(crate) fn free_pages(&self) -> u64 {
        self.free.lock().len()
    }

    /// Takes up to `count` free pages out of use, from the shelves too.
    pub(crate) fn withdraw(&self, count: u64) -> List<Spare<P>> {
        for shelf in self.shelves.iter() {
            let spare = take(&mut shelf.lock().spare);
            self.add(spare);
        }
        let mut free = take(&mut *self.free.lock());
        let withdrawn = free.split(count);
        self.add(free);
        withdrawn
    }

    pub(crate) fn take_fresh(&self) -> List<Fresh<P>> {
        let mut fresh = List::default();
        for shelf in self.shelves.iter() {
            fresh.append(take(&mut shelf.lock().fresh));
        }
        fresh
    }

    pub(crate) fn want(&self, pages: u64) {
        self.wanted.fetch_add(pages, Relaxed);
    }

    pub(crate) fn take_wanted(&self) -> u64 {
        self.wanted.swap(0, Relaxed)
    }

    pub(crate) fn footprint(&self) -> usize {
        self.shelves.footprint()
    }
}
