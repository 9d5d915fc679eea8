// SPDX-License-Identifier: GPL-2.0

//! The cached pages of a locked range, held for as long as its I/O takes.

use super::Device;
use crate::page::{Grip, Held, List, Page, State, Tally};
use crate::sync::Section;
use crate::units::{Extent, Key, Mask, PageNo};
use crate::{platform::Platform, tree::Rejection};
use core::ptr::NonNull;

/// How often a request waits for the manager before it does without the pages that it lacks.
const PATIENCE: usize = 2;

/// Holds the sectors of `extent` in every page that is cached. Dropping it lets go.
///
/// It needs no list of its pages. A held page cannot leave the tree, and only the owner of the
/// range can add a page that lies wholly within it. The two at the ends may be shared with a
/// neighbour, who can add them at any time, so those are remembered.
///
/// # Invariants
///
/// It holds `ends`, and every page of the tree between them, with `grip`.
pub(crate) struct Claim<'a, P: Platform> {
    device: &'a Device<P>,
    extent: Extent,
    grip: Grip,
    /// The first page, and the last if it is another.
    ends: [Option<NonNull<Page>>; 2],
    /// The pages of the extent that it does not hold.
    absent: u64,
}

// SAFETY: Pages are `Sync`, and any thread may let go of them.
unsafe impl<P: Platform> Send for Claim<'_, P> {}
// SAFETY: A shared claim gives no access to its pages.
unsafe impl<P: Platform> Sync for Claim<'_, P> {}

impl<'a, P: Platform> Claim<'a, P> {
    /// Holds what is cached of `extent`, which is not empty. The caller has its range lock for as
    /// long as the claim lasts, exclusively unless it is the destager.
    #[inline]
    pub(crate) fn new(device: &'a Device<P>, extent: Extent, grip: Grip) -> Self {
        let mut claim = Self {
            device,
            extent,
            grip,
            ends: [None; 2],
            absent: extent.page_count(),
        };
        let mut from = extent.first_page();
        while let Some(number) = claim.next_candidate(from) {
            claim.hold(&Section::enter(), number);
            from = number.next();
        }
        claim
    }

    /// The next page that may be cached. It skips the gaps of a long extent.
    #[inline]
    fn next_candidate(&self, from: PageNo) -> Option<PageNo> {
        let (tree, keys) = (&self.device.tree, self.device.keys(self.extent));
        let first = self.device.key(from).0;
        match keys.end.checked_sub(first)? {
            0 => None,
            1..=4 => Some(from),
            _ => {
                let section = Section::enter();
                let found = tree.get(&section, first).map(|_| first);
                let found = found.or_else(|| Some(tree.first_in(&section, first, keys.end - 1)?.0));
                found.map(|key| Key(key).page())
            }
        }
    }

    /// Holds the page if it is in the tree.
    #[inline]
    fn hold(&mut self, section: &Section<P>, number: PageNo) -> bool {
        let (device, sectors) = (self.device, self.extent.mask(number));
        while let Some(page) = device.tree.get(section, device.key(number).0) {
            if page.try_hold(
                device.key(number),
                (sectors, self.grip),
                &device.pool.glances,
            ) {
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
                self.device
                    .tree
                    .get(&Section::enter(), self.device.key(number).0)?,
            ),
        };
        // SAFETY: By the invariants and the caller's promise.
        Some(unsafe { Held::new(page, self.extent.mask(number), self.grip) })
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

    /// Adds empty pages for the absent ones that `keeps` picks, as far as there are free pages.
    /// Returns how many more it would need.
    pub(crate) fn try_populate(&mut self, keeps: impl Fn(&Section<P>, PageNo) -> bool) -> u64 {
        if self.absent == 0 {
            return 0;
        }
        let (device, section) = (self.device, Section::enter());
        let mut spare = device.pool.take_pages(&section, self.absent);
        let (mut fresh, mut short) = (List::default(), 0);
        let all_absent = self.absent == self.extent.page_count();
        for (number, sectors) in self.extent.masks() {
            if !all_absent && self.page(number).is_some() || !keeps(&section, number) {
                continue;
            }
            loop {
                let Some(page) = spare.pop() else {
                    short += 1;
                    break;
                };
                match page.enter(
                    &device.tree,
                    &section,
                    device.key(number),
                    (sectors, self.grip),
                ) {
                    Ok(page) => {
                        self.note_held(number, page.address());
                        fresh.push(page);
                        break;
                    }
                    Err((page, rejection)) => {
                        spare.push(page);
                        if rejection == Rejection::NoMemory || self.hold(&section, number) {
                            break;
                        }
                    }
                }
            }
        }
        device.pool.supply.put_back(&section, spare, fresh);
        short
    }

    /// As [`Claim::try_populate`], but gives the manager its chance to free some pages.
    pub(crate) async fn populate(&mut self, keeps: impl Fn(&Section<P>, PageNo) -> bool) {
        let mut short = self.try_populate(&keeps);
        for _ in 0..PATIENCE {
            if short == 0 {
                break;
            }
            self.device.pool.wait_for_pages(short).await;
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
        let (mut tally, mut from) = (Tally::default(), self.extent.first_page());
        while let Some(number) = self.next_candidate(from) {
            let sectors = self.extent.mask(number);
            if let Some(page) = self.page(number) {
                page.release(&mut tally, |state| change(number, sectors, state));
            }
            from = number.next();
        }
        self.device.count_pages(&Section::enter(), tally);
    }
}

impl<P: Platform> Drop for Claim<'_, P> {
    fn drop(&mut self) {
        self.release_all(|_, _, state| state);
    }
}
