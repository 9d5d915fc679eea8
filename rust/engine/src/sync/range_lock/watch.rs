// SPDX-License-Identifier: GPL-2.0

//! Detects which pages may have changed while a read of the disk was in flight, without blocking writes. The read then
//! keeps its possibly stale data for those pages out of the cache.
//!
//! A *watch* is an entry in the range lock's shards for the pages being read. A page counts as changed if, at any time
//! during the watch, a range that touches the page is locked or queued, or another watch publishes the page (inserts it
//! into the cache). Write hits take no range lock, but they change only sectors that are already cached. A sector that
//! was not cached when the watch began can become cached only in one of those two ways, so the watch misses nothing.

use super::{pinned, queue, shard_of, turn, Entry, Place, RangeLock, REGION_SECTORS};
use crate::platform::Platform;
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use crate::sync::wait_list::Waiter;
use crate::units::{Extent, PageNo, PAGE_SECTORS};
use core::pin::Pin;

const REGION_PAGES: u64 = REGION_SECTORS / PAGE_SECTORS;
const WORD_BITS: u64 = u64::BITS as u64;

/// The kind of read that a watch belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Watcher {
    /// A read for a request, or a load that the operator asked for.
    Demand,
    /// A prefetch at idle I/O priority. Pages that another watch is already reading count as changed from the start, so
    /// the prefetch skips them.
    Prefetch,
    /// A prefetch at the default I/O priority, which a request may therefore wait for. Like `Prefetch`, it skips pages
    /// that another watch is already reading.
    UrgentPrefetch,
}

/// A bitmap of the pages of one 1 MiB region that may have changed.
///
/// The words are accessed with relaxed ordering. They are written under the spinlock of the region's shard, and code
/// that needs an exact answer reads them under that lock too.
#[derive(Default)]
pub struct Changed([AtomicU64; (REGION_PAGES / WORD_BITS) as usize]);

impl Changed {
    #[inline]
    fn word(&self, page: u64) -> Option<&AtomicU64> {
        self.0.get((page % REGION_PAGES / WORD_BITS) as usize)
    }

    /// Whether `page`, which must lie in the region, may have changed.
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
    /// Whether an idle-priority prefetch of any of these pages was in flight when the watch began. Relaxed, because
    /// only the task that owns the watch accesses it.
    meets_prefetch: AtomicBool,
}

impl Part {
    #[inline]
    pub(super) fn mark(&self, extent: Extent) {
        if self.pages.overlaps(extent) {
            (extent.within(self.pages).pages()).for_each(|page| self.changed.add(page));
        }
    }

    /// Called when this watch begins while the watch `other` is active in the same shard. If they overlap, a prefetch
    /// marks the common pages as changed, and a demand read notes that it has raced an idle-priority prefetch.
    #[inline]
    pub(super) fn meet(&self, other: &Self) {
        match (self.watcher, other.watcher) {
            _ if !self.pages.overlaps(other.pages) => {}
            (Watcher::Prefetch | Watcher::UrgentPrefetch, _) => self.mark(other.pages),
            (_, Watcher::Prefetch) => self.meets_prefetch.store(true, Relaxed),
            _ => {}
        }
    }

    /// Whether this watch may wait for `earlier`: true if this is a demand read and `earlier` is an urgent prefetch of
    /// overlapping pages.
    #[inline]
    pub(super) fn follows(&self, earlier: &Self) -> bool {
        earlier.watcher == Watcher::UrgentPrefetch
            && self.watcher == Watcher::Demand
            && self.pages.overlaps(earlier.pages)
    }
}

/// Watches pages in up to `N` regions, from the time that it is pinned and started until it is published or dropped.
pub struct Watch<'a, P: Platform, const N: usize = 2> {
    lock: &'a RangeLock<P>,
    places: [Option<Place<'a, P>>; N],
}

impl<P: Platform> RangeLock<P> {
    /// Creates the wait list entry, not yet queued, for watching `pages`, which lie in `region`.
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

    /// Prepares to watch the pages of `extent`, which must not be empty and must touch at most two regions.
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

    /// Marks every page of every active watch as changed.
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

    /// Starts the watch. The caller must not look up the pages in the cache or read the disk before this call. Returns
    /// whether an urgent prefetch of any watched page is in flight.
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

    /// Waits for the urgent prefetches that overlap this watch and began before it.
    pub async fn wait_for_prefetch(self: Pin<&Self>) {
        for index in 0..N {
            if let Some(place) = self.place(index) {
                turn(place).await;
            }
        }
    }

    /// Marks the watched pages that a wide range overlaps as changed. A wide range that has already visited this
    /// watch's shards has no entry in them any more, and can be found only in the wide list.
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

    /// Whether an idle-priority prefetch of any watched page was in flight when the watch started.
    #[inline]
    pub fn meets_prefetch(&self) -> bool {
        (self.parts()).any(|(_, part)| part.meets_prefetch.load(Relaxed))
    }

    /// Whether `page` is already marked as changed. This takes no lock, so it may miss a change that has just begun.
    #[inline]
    pub fn seems_changed(&self, page: PageNo) -> bool {
        let mut parts = self.parts();
        let part = parts.find(|(_, part)| part.pages.overlaps(page.extent()));
        part.is_none_or(|(_, part)| part.changed.has(page))
    }

    /// Whether `page` may have changed before this call. Unlike `seems_changed`, this takes the shards' spinlocks
    /// first, so it sees every earlier change.
    pub fn has_changed(&self, page: PageNo) -> bool {
        (self.parts()).for_each(|(place, _)| place.under_lock(|| ()));
        self.seems_changed(page)
    }

    /// Ends the watch. Calls `publish` once for each region, with the watched pages in that region and the bitmap of
    /// those that may have changed. `publish` may insert the unchanged pages into the cache.
    ///
    /// `publish` runs under the spinlock of the region's shard. No range that touches an unchanged page is locked at
    /// that point, and none can be locked until `publish` returns.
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
    /// Marks as changed the pages that the watch `publisher` may just have inserted into the cache.
    #[inline]
    fn mark_unchanged_of(&self, publisher: &Self) {
        if self.pages.overlaps(publisher.pages) {
            let shared = self.pages.within(publisher.pages).pages();
            let published = shared.filter(|page| !publisher.changed.has(PageNo(*page)));
            published.for_each(|page| self.changed.add(page));
        }
    }
}
