// SPDX-License-Identifier: GPL-2.0

//! Holds the cached pages of a locked range for the duration of a write to that range.

use super::Store;
use crate::invariant::broken;
use crate::page::{GuardMode, Held, List, Page, State, Tally};
use crate::platform::Platform;
use crate::sync::{Locked, Section, Sharing};
use crate::tree::Rejection;
use crate::units::{Extent, Mask, PageKey, PageNo};
use core::ptr::NonNull;

/// How many times a request waits for the manager to free pages before it continues without them.
pub(crate) const MANAGER_WAITS: usize = 2;

/// Holds the sectors of `extent` in every page of the extent that is cached. Dropping the value releases them.
///
/// No list of the held pages is needed. A held page cannot leave the tree, and the range lock keeps two `HeldPages`
/// from overlapping, so only this value can add a page that lies wholly within `extent`. Looking up such a page again
/// therefore gives the same result. The first and last pages are different, because they may lie partly in a
/// neighbouring range. The owner of that range can add them to the tree at any time, and this value would not hold
/// them. So `ends` records which of those two pages are held.
///
/// # Invariants
///
/// The pages in `ends`, and every page in the tree between the extent's first and last page, are held in `mode`.
pub(crate) struct HeldPages<'a, P: Platform> {
    store: &'a Store<P>,
    extent: Extent,
    mode: GuardMode,
    /// The extent's first page, and its last page if that is a different one. `None` if the page is not held.
    ends: [Option<NonNull<Page>>; 2],
    /// The number of pages of the extent that are not held.
    absent: u64,
    /// Whether any of the pages was dirty or unflushed when it was taken.
    has_dirty: bool,
}

// SAFETY: Pages are `Sync`, and any thread may release them.
unsafe impl<P: Platform> Send for HeldPages<'_, P> {}
// SAFETY: A shared reference to `HeldPages` gives no access to the pages.
unsafe impl<P: Platform> Sync for HeldPages<'_, P> {}

impl<'a, P: Platform> HeldPages<'a, P> {
    /// Holds the cached pages of the `locked` range, which must be a non-empty range of `store`. The result cannot
    /// outlive the range lock.
    #[inline]
    pub(crate) fn new(store: &'a Store<P>, locked: Locked<'a, P>, mode: GuardMode) -> Self {
        let extent = match locked.range_in(&store.ranges) {
            Some((extent, Sharing::Update | Sharing::Exclusive)) => extent,
            _ => {
                broken!("a claim was given a shared lock, or that of another store");
                Extent::between(0, 0)
            }
        };
        let mut held_pages = Self {
            store,
            extent,
            mode,
            ends: [None; 2],
            absent: extent.page_count(),
            has_dirty: false,
        };
        if extent.page_count() == 1 {
            held_pages.hold(&Section::enter(), extent.first_page());
            return held_pages;
        }
        let mut from = extent.first_page();
        while let Some(number) = held_pages.next_candidate(from) {
            held_pages.hold(&Section::enter(), number);
            from = number.next();
        }
        held_pages
    }

    /// The first page at or after `from` that may be cached. If more than 4 pages remain, this searches the tree, so
    /// that a large discard does not look up every absent page individually.
    #[inline]
    fn next_candidate(&self, from: PageNo) -> Option<PageNo> {
        let (tree, keys) = (&self.store.tree, self.store.keys(self.extent));
        let first = self.store.key(from).0;
        match keys.end.checked_sub(first)? {
            0 => None,
            1..=4 => Some(from),
            _ => {
                let section = Section::enter();
                let found = tree.get(&section, first).map(|_| first);
                let found = found.or_else(|| Some(tree.first_in(&section, first, keys.end - 1)?.0));
                found.map(|key| PageKey(key).page())
            }
        }
    }

    /// Holds page `number` if it is in the tree. Returns whether it was.
    #[inline]
    fn hold(&mut self, section: &Section<P>, number: PageNo) -> bool {
        let (store, sectors) = (self.store, self.extent.mask(number));
        while let Some(page) = store.tree.get(section, store.key(number).0) {
            if page.try_hold(store.key(number), (sectors, self.mode), &store.pool.hazards) {
                self.has_dirty |= page.state().needs_writeback();
                self.note_held(number, NonNull::from(page));
                return true;
            }
            P::spin();
        }
        false
    }

    #[inline]
    fn end(&mut self, number: PageNo) -> Option<&mut Option<NonNull<Page>>> {
        let ([first, last], pages) = (&mut self.ends, self.extent.pages());
        match number.0 {
            number if number == pages.start => Some(first),
            _ if number.next().0 == pages.end => Some(last),
            _ => None,
        }
    }

    #[inline]
    fn note_held(&mut self, number: PageNo, page: NonNull<Page>) {
        self.absent = self.absent.wrapping_sub(1);
        if let Some(end) = self.end(number) {
            *end = Some(page);
        }
    }

    /// A handle for page `number` of the extent, or `None` if that page is not held.
    #[inline]
    pub(crate) fn page(&mut self, number: PageNo) -> Option<Held<'_, P>> {
        // SAFETY: The handle mutably borrows `self`, so it cannot outlive `self` or coexist with another handle.
        unsafe { self.find(number) }
    }

    /// # Safety
    ///
    /// The returned handle must be dropped before `self` is, and before another handle is made for the same page.
    #[inline]
    unsafe fn find<'h>(&mut self, number: PageNo) -> Option<Held<'h, P>> {
        let page = match self.end(number).copied() {
            Some(end) => end?,
            None if !self.extent.pages().contains(&number.0) => return None,
            None => NonNull::from(
                self.store
                    .tree
                    .get(&Section::enter(), self.store.key(number).0)?,
            ),
        };
        // SAFETY: By the type invariants the page is held in `self.mode`. The caller guarantees that the handle is the
        // only one for this page, and does not outlive `self`.
        Some(unsafe { Held::new(page, self.extent.mask(number), self.mode) })
    }

    /// Every page of the extent, with its handle if it is held.
    #[inline]
    pub(crate) fn pages(
        &mut self,
    ) -> impl Iterator<Item = (PageNo, Option<Held<'_, P>>)> + use<'_, 'a, P> {
        let numbers = self.extent.pages().map(PageNo);
        // SAFETY: The handles borrow `self`, and the iterator yields each page only once.
        numbers.map(|number| (number, unsafe { self.find(number) }))
    }

    pub(crate) fn extent(&self) -> Extent {
        self.extent
    }

    /// The number of pages of the extent that are not held.
    pub(crate) fn absent(&self) -> u64 {
        self.absent
    }

    /// Whether any held page was dirty or unflushed when taken, so that the destager or a flush may be waiting for it.
    pub(crate) fn has_dirty(&self) -> bool {
        self.has_dirty
    }

    /// Whether no page is held.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.absent == self.extent.page_count()
    }

    /// The number of held pages that have at least one valid sector.
    #[inline]
    pub(crate) fn pages_with_data(&mut self) -> u64 {
        if self.is_empty() {
            return 0;
        }
        let held = self.pages().filter_map(|(_, page)| page);
        held.filter(|page| !page.state().valid().is_empty()).count() as u64
    }

    /// Inserts and holds an empty page for each absent page for which `keeps` returns true, until the pool runs out of
    /// free pages. Returns how many more free pages were needed.
    fn try_populate(&mut self, keeps: impl Fn(&Section<P>, PageNo) -> bool) -> u64 {
        if self.absent == 0 {
            return 0;
        }
        let (store, section) = (self.store, Section::enter());
        let mut free = store.pool.take_pages(&section, self.absent);
        let (mut new, mut short) = (List::default(), 0);
        let all_absent = self.is_empty();
        for (number, sectors) in self.extent.masks() {
            if !all_absent && self.page(number).is_some() || !keeps(&section, number) {
                continue;
            }
            loop {
                let Some(page) = free.pop() else {
                    short += 1;
                    break;
                };
                match page.enter(
                    &store.tree,
                    &section,
                    store.key(number),
                    (sectors, self.mode),
                ) {
                    Ok(page) => {
                        self.note_held(number, page.address());
                        new.push(page);
                        break;
                    }
                    Err((page, rejection)) => {
                        free.push(page);
                        if rejection == Rejection::NoMemory || self.hold(&section, number) {
                            break;
                        }
                    }
                }
            }
        }
        store.pool.supply.put_back(&section, free, new);
        short
    }

    /// Calls [`HeldPages::try_populate`]. If free pages run short, waits for the manager to reclaim some and tries
    /// again, up to [`MANAGER_WAITS`] times.
    pub(crate) async fn populate(&mut self, keeps: impl Fn(&Section<P>, PageNo) -> bool) {
        let mut short = self.try_populate(&keeps);
        for _ in 0..MANAGER_WAITS {
            if short == 0 {
                break;
            }
            self.store.pool.wait_for_pages(short).await;
            short = self.try_populate(&keeps);
        }
    }

    /// Releases every held page. `change` computes a page's new state from its number, its held sectors and its current
    /// state, and may be called more than once for the same page.
    #[inline]
    pub(crate) fn release(mut self, change: impl FnMut(PageNo, Mask, State) -> State) {
        self.release_all(change);
        core::mem::forget(self);
    }

    #[inline]
    fn release_all(&mut self, mut change: impl FnMut(PageNo, Mask, State) -> State) {
        if self.is_empty() {
            return;
        }
        let (mut tally, mut from) = (Tally::default(), self.extent.first_page());
        // If every page of the extent is held, step through them without searching the tree.
        let (is_whole, end) = (self.absent == 0, self.extent.pages().end);
        while let Some(number) = match is_whole {
            true => Some(from).filter(|from| from.0 < end),
            false => self.next_candidate(from),
        } {
            let sectors = self.extent.mask(number);
            if let Some(page) = self.page(number) {
                page.release(&mut tally, |state| change(number, sectors, state));
            }
            from = number.next();
        }
        self.store.count_pages(&Section::enter(), tally);
    }
}

impl<P: Platform> Drop for HeldPages<'_, P> {
    fn drop(&mut self) {
        self.release_all(|_, _, state| state);
    }
}
