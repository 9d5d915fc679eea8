// SPDX-License-Identifier: GPL-2.0

//! The cached pages of a locked range, held for as long as its write takes.

use super::Store;
use crate::invariant::broken;
use crate::page::{GuardMode, Held, List, Page, State, Tally};
use crate::platform::Platform;
use crate::sync::{Locked, Section, Sharing};
use crate::tree::Rejection;
use crate::units::{Extent, Mask, PageKey, PageNo};
use core::ptr::NonNull;

/// How often a request waits for the manager before it does without the pages that it lacks.
pub(crate) const MANAGER_WAITS: usize = 2;

/// Holds the sectors of `extent` in every page that is cached. Dropping it lets go.
///
/// It needs no list of its pages. A held page cannot leave the tree, and claims exclude each
/// other, so only this one can add a page that lies wholly within it. Looking such a page up again
/// gives the same answer. The two pages at the ends may lie partly in a neighbour's range. The
/// neighbour can add them at any time, and this claim would not hold them, so it remembers those two.
///
/// # Invariants
///
/// It holds `ends`, and every page of the tree between them, in `mode`.
pub(crate) struct HeldPages<'a, P: Platform> {
    store: &'a Store<P>,
    extent: Extent,
    mode: GuardMode,
    /// The first page, and the last if it is another.
    ends: [Option<NonNull<Page>>; 2],
    /// The pages of the extent that it does not hold.
    absent: u64,
    /// Whether one of its pages needed write-back when it was taken.
    has_dirty: bool,
}

// SAFETY: Pages are `Sync`, and any thread may let go of them.
unsafe impl<P: Platform> Send for HeldPages<'_, P> {}
// SAFETY: A shared claim gives no access to its pages.
unsafe impl<P: Platform> Sync for HeldPages<'_, P> {}

impl<'a, P: Platform> HeldPages<'a, P> {
    /// Holds what is cached of a range of `store` that is not empty. The claim cannot outlive the lock.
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

    /// The next page that may be cached. For more than a few pages it searches the tree, so that a
    /// large discard does not look up each page that is absent.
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

    /// Holds the page if it is in the tree.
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

    /// The page `number` of the extent, if it holds it.
    #[inline]
    pub(crate) fn page(&mut self, number: PageNo) -> Option<Held<'_, P>> {
        // SAFETY: The handle borrows the claim.
        unsafe { self.find(number) }
    }

    /// # Safety
    ///
    /// The handle ends before the claim does, and before another for this page is made.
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
        // SAFETY: By the invariants and the caller's promise.
        Some(unsafe { Held::new(page, self.extent.mask(number), self.mode) })
    }

    /// Every page of the extent, with its handle if it is held.
    #[inline]
    pub(crate) fn pages(
        &mut self,
    ) -> impl Iterator<Item = (PageNo, Option<Held<'_, P>>)> + use<'_, 'a, P> {
        let numbers = self.extent.pages().map(PageNo);
        // SAFETY: The handles borrow the claim, and each page comes once.
        numbers.map(|number| (number, unsafe { self.find(number) }))
    }

    pub(crate) fn extent(&self) -> Extent {
        self.extent
    }

    /// The pages of the extent that it does not hold.
    pub(crate) fn absent(&self) -> u64 {
        self.absent
    }

    /// Whether it holds a page that the destager or a flush may be waiting for.
    pub(crate) fn has_dirty(&self) -> bool {
        self.has_dirty
    }

    /// Whether it holds no page at all.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.absent == self.extent.page_count()
    }

    /// How many of its pages have a valid sector.
    #[inline]
    pub(crate) fn pages_with_data(&mut self) -> u64 {
        if self.is_empty() {
            return 0;
        }
        let held = self.pages().filter_map(|(_, page)| page);
        held.filter(|page| !page.state().valid().is_empty()).count() as u64
    }

    /// Adds empty pages for the absent ones that `keeps` picks, as far as there are free pages.
    /// Returns how many more it would need.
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

    /// As [`HeldPages::try_populate`], but gives the manager its chance to free some pages.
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

    /// Lets go of every page, with the state that `change` makes of its number, held sectors and
    /// present state. It may be called more than once for a page.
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
        // Where every page is held, there is nothing to search for.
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
