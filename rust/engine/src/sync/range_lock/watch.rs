// SPDX-License-Identifier: GPL-2.0

//! Finding out which pages may have changed during a read of the disk, without holding up a write.
//!
//! A watch sits in the shards of its pages. A page counts as changed if, at any moment of the watch, a
//! range that touches it is locked or queued, or another watch publishes it. Write hits take no range,
//! but they change only sectors that are cached. A sector that was not cached when the watch began can
//! become so only in one of those two ways.

use super::{pinned, queue, shard_of, turn, Entry, Place, RangeLock, REGION_SECTORS};
use crate::platform::Platform;
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use crate::sync::wait_list::Waiter;
use crate::units::{Extent, PageNo, PAGE_SECTORS};
use core::pin::Pin;

const REGION_PAGES: u64 = REGION_SECTORS / PAGE_SECTORS;
const WORD_BITS: u64 = u64::BITS as u64;

/// For whom the disk is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Watcher {
    /// A request, or the operator.
    Demand,
    /// A prefetch. The pages that others are reading already count as changed, so it leaves them out.
    Prefetch,
    /// The same at ordinary priority, so that a request may wait for it.
    UrgentPrefetch,
}

/// The pages of one region that may have changed.
///
/// The words are relaxed. They are written under the lock of the region's shard, and whoever relies on
/// them reads them under it too.
#[derive(Default)]
pub struct Changed([AtomicU64; (REGION_PAGES / WORD_BITS) as usize]);

impl Changed {
    #[inline]
    fn word(&self, page: u64) -> Option<&AtomicU64> {
        self.0.get((page % REGION_PAGES / WORD_BITS) as usize)
    }

    /// Whether `page`, which lies in the region, is among them.
    #[inline]
    pub fn has(&self, page: PageNo) -> bool {
        (self.word(page.0)).is_none_or(|word| word.load(Relaxed) >> (page.0 % WORD_BITS) & 1 != 0)
    }

    fn add(&self, page: u64) {
        if let Some(word) = self.word(page) {
            word.store(word.load(Relaxed) | 1 << (page % WORD_BITS), Relaxed);
        }
    }
}

/// The part of a watch that lies in one region.
pub(super) struct Part {
    pages: Extent,
    watcher: Watcher,
    changed: Changed,
    /// Whether an idle prefetch of its pages was in flight when it began. Relaxed: only its own task
    /// uses it.
    meets_prefetch: AtomicBool,
}

impl Part {
    #[inline]
    pub(super) fn mark(&self, extent: Extent) {
        if self.pages.overlaps(extent) {
            (extent.within(self.pages).pages()).for_each(|page| self.changed.add(page));
        }
    }

    /// Begins while `other` is in flight.
    #[inline]
    pub(super) fn meet(&self, other: &Self) {
        match (self.watcher, other.watcher) {
            _ if !self.pages.overlaps(other.pages) => {}
            (Watcher::Prefetch | Watcher::UrgentPrefetch, _) => self.mark(other.pages),
            (_, Watcher::Prefetch) => self.meets_prefetch.store(true, Relaxed),
            _ => {}
        }
    }

    /// Whether it may wait for the `earlier` one.
    #[inline]
    pub(super) fn follows(&self, earlier: &Self) -> bool {
        earlier.watcher == Watcher::UrgentPrefetch
            && self.watcher == Watcher::Demand
            && self.pages.overlaps(earlier.pages)
    }
}

/// Watches pages in up to `N` regions once it is pinned and started. Dropping it ends that.
pub struct Watch<'a, P: Platform, const N: usize = 2> {
    lock: &'a RangeLock<P>,
    places: [Option<Place<'a, P>>; N],
}

impl<P: Platform> RangeLock<P> {
    /// A place for watching `pages`, which lie in `region`.
    #[inline(always)]
    fn place_in(&self, region: u64, pages: Extent, watcher: Watcher) -> Option<Place<'_, P>> {
        let part = Part {
            pages,
            watcher,
            changed: Changed::default(),
            meets_prefetch: AtomicBool::new(false),
        };
        let shard = self.shards.get(shard_of(region))?;
        Some(Waiter::new(shard, Entry::Watch(part)))
    }

    /// Prepares to watch the pages of `extent`, which is not empty and touches at most two regions.
    #[inline(always)]
    pub fn watch(&self, extent: Extent, watcher: Watcher) -> Watch<'_, P> {
        let (pages, region) = (extent.whole_pages(), extent.start() / REGION_SECTORS);
        let border = (region + 1) * REGION_SECTORS;
        let head = Extent::between(pages.start(), pages.end().min(border));
        let tail = Some(Extent::between(border, pages.end())).filter(|tail| !tail.is_empty());
        Watch {
            lock: self,
            places: [
                self.place_in(region, head, watcher),
                tail.and_then(|tail| self.place_in(region + 1, tail, watcher)),
            ],
        }
    }

    /// Prepares to watch one page for a request.
    #[inline(always)]
    pub fn watch_page(&self, page: PageNo) -> Watch<'_, P, 1> {
        let (region, pages) = (page.0 / REGION_PAGES, Extent::of_whole_page(page));
        Watch {
            lock: self,
            places: [self.place_in(region, pages, Watcher::Demand)],
        }
    }

    /// Makes every page that is being watched count as changed.
    pub fn invalidate_watches(&self) {
        let everything = Entry::Lock(Extent::ALL, super::Sharing::Exclusive);
        for shard in self.shards.iter() {
            shard.with_all(|entry| everything.meet(entry));
        }
    }
}

impl<'a, P: Platform, const N: usize> Watch<'a, P, N> {
    #[inline]
    fn parts(&self) -> impl Iterator<Item = (&Place<'a, P>, &Part)> {
        (self.places.iter().flatten()).filter_map(|place| match place.turn() {
            Entry::Watch(part) => Some((place, part)),
            _ => None,
        })
    }

    #[inline]
    fn place(self: Pin<&Self>, index: usize) -> Option<Pin<&Place<'a, P>>> {
        // SAFETY: The places are pinned with the watch, which never moves them.
        pinned(unsafe { self.map_unchecked(|this| &this.places) }, index)
    }

    /// Begins to watch. The caller looks at the cache and the disk only afterwards. Returns whether an
    /// urgent prefetch of any of its pages is in flight.
    #[inline]
    pub fn start(self: Pin<&Self>) -> bool {
        let mut is_behind = false;
        for place in (0..N).map_while(|index| self.place(index)) {
            is_behind |= !queue(place, None);
        }
        if self.lock.wide.is_occupied() {
            self.meet_wide_ranges();
        }
        is_behind
    }

    /// Waits for the urgent prefetches of its pages that began before it did.
    pub async fn wait_for_prefetch(self: Pin<&Self>) {
        for index in 0..N {
            if let Some(place) = self.place(index) {
                turn(place).await;
            }
        }
    }

    /// The wide ranges that have already passed through its shards are only in their own list.
    #[cold]
    fn meet_wide_ranges(&self) {
        for (place, part) in self.parts() {
            let seen = Part {
                changed: Changed::default(),
                meets_prefetch: AtomicBool::new(false),
                ..*part
            };
            self.lock.wide.for_each(|wide| {
                if let Entry::Lock(extent, _) = wide {
                    seen.mark(*extent);
                }
            });
            place.under_lock(|| {
                let pages = part.pages.pages();
                let pages = pages.filter(|page| seen.changed.has(PageNo(*page)));
                pages.for_each(|page| part.changed.add(page));
            });
        }
    }

    /// Whether an idle prefetch of any of its pages was in flight at its start.
    #[inline]
    pub fn meets_prefetch(&self) -> bool {
        (self.parts()).any(|(_, part)| part.meets_prefetch.load(Relaxed))
    }

    /// Whether `page` is known to have changed. It may overlook a change that has just begun.
    #[inline]
    pub fn seems_changed(&self, page: PageNo) -> bool {
        let mut parts = self.parts();
        let part = parts.find(|(_, part)| part.pages.overlaps(page.extent()));
        part.is_none_or(|(_, part)| part.changed.has(page))
    }

    /// Whether `page` may have changed before this call.
    pub fn has_changed(&self, page: PageNo) -> bool {
        (self.parts()).for_each(|(place, _)| place.under_lock(|| ()));
        self.seems_changed(page)
    }

    /// Ends the watch. For each of its regions, `publish` gets the watched pages and those of them that
    /// may have changed, and may put the others into the cache.
    ///
    /// It runs under the spinlock of the region's shard. So no range that touches an unchanged page is
    /// locked, and none can be until it returns.
    #[inline(always)]
    pub fn publish(&self, mut publish: impl FnMut(Extent, &Changed)) {
        for (place, part) in self.parts() {
            place.leave_after(
                || publish(part.pages, &part.changed),
                |other| {
                    if let Entry::Watch(other) = other {
                        other.mark_unchanged_of(part);
                    }
                },
            );
        }
    }
}

impl Part {
    /// Marks the pages that `publisher` may have put into the cache.
    #[inline]
    fn mark_unchanged_of(&self, publisher: &Self) {
        if self.pages.overlaps(publisher.pages) {
            let shared = self.pages.within(publisher.pages).pages();
            let published = shared.filter(|page| !publisher.changed.has(PageNo(*page)));
            published.for_each(|page| self.changed.add(page));
        }
    }
}
