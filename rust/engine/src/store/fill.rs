// SPDX-License-Identifier: GPL-2.0

//! Bringing sectors into the cache without holding anything that a request needs.
//!
//! A fill reads into free pages that nobody else knows of. Afterwards it *publishes* those that its
//! [`Watch`] has not seen change. However long the disk takes, writes and other reads go on meanwhile.

use super::{IoFlags, Stat, Store};
use crate::page::{Flags, FrameMut, FreePage, GuardMode, Held, List, NewPage, Tally};
use crate::page_set::PageSet;
use crate::platform::Platform;
use crate::sync::{Section, Watch};
use crate::tree::Rejection;
use crate::units::{Extent, Mask, PageNo, MAX_TRANSFER_PAGES};
use core::{mem::take, ptr::NonNull};

/// What a read of at most one transfer still lacks, and the free pages that it reads into.
pub(crate) struct Fill<'a, P: Platform> {
    store: &'a Store<P>,
    extent: Extent,
    /// For each page of the extent, the sectors that have to be read.
    wanted: [Mask; MAX_TRANSFER_PAGES],
    /// One for each page in `kept`, in their order.
    frames: List<FreePage<P>>,
    kept: PageSet,
    /// The kept pages whose data has come from the tier.
    from_tier: PageSet,
}

/// One page of a [`Fill`] that has sectors to be read.
pub(crate) struct Wanted<'f, P: Platform> {
    pub(crate) number: PageNo,
    pub(crate) sectors: Mask,
    /// Where they go, if the page is to be kept.
    pub(crate) frame: Option<FrameMut<'f, P>>,
    /// Whether the frame has them already.
    pub(crate) from_tier: bool,
}

/// What became of the pages of a [`Fill`].
#[derive(Clone, Copy, Default)]
pub(crate) struct Published {
    /// Those that are in the cache now.
    pub(crate) pages: u64,
    /// The first that was dropped because it may have changed.
    pub(crate) changed: Option<PageNo>,
}

impl<'a, P: Platform> Fill<'a, P> {
    /// Wants nothing yet of `extent`, which is at most one transfer.
    #[inline]
    pub(crate) fn new(store: &'a Store<P>, extent: Extent) -> Self {
        Self {
            store,
            extent,
            wanted: [Mask::NONE; MAX_TRANSFER_PAGES],
            frames: List::default(),
            kept: PageSet::default(),
            from_tier: PageSet::default(),
        }
    }

    pub(crate) fn extent(&self) -> Extent {
        self.extent
    }

    /// Each page, with its sectors in the extent and those that are wanted. It has no frames yet.
    #[inline]
    pub(crate) fn plan(&mut self) -> impl Iterator<Item = ((PageNo, Mask), &mut Mask)> {
        self.extent.masks().zip(&mut self.wanted)
    }

    /// Wants every sector of the extent. It has no frames yet.
    #[inline]
    pub(crate) fn want_all(&mut self) {
        self.plan().for_each(|((_, asked), wanted)| *wanted = asked);
    }

    /// The pages that have sectors to be read, in order.
    #[inline]
    pub(crate) fn wanted(&mut self) -> impl Iterator<Item = Wanted<'_, P>> {
        let (mut frames, kept, from_tier) = (self.frames.frames(), &self.kept, &self.from_tier);
        let pages = self.extent.pages().zip(&self.wanted).enumerate();
        (pages.filter(|(_, (_, sectors))| !sectors.is_empty())).map(
            move |(index, (number, sectors))| Wanted {
                number: PageNo(number),
                sectors: *sectors,
                frame: kept.has(index).then(|| frames.next()).flatten(),
                from_tier: from_tier.has(index),
            },
        )
    }

    /// Notes that the frame of `page` has got its data from the tier.
    pub(crate) fn note_from_tier(&mut self, page: PageNo) {
        (self.from_tier).add(page.0.wrapping_sub(self.extent.first_page().0) as usize);
    }

    /// The pages that it has frames for.
    #[inline]
    pub(crate) fn frames(&self) -> u64 {
        self.frames.len()
    }

    /// Gets frames for the wanted pages that `keeps` picks. While the pool has none, it waits for a pass
    /// of the manager as long as `waits_again` says so of the waits so far.
    #[inline]
    pub(crate) async fn take_frames(
        &mut self,
        keeps: impl Fn(&Section<P>, PageNo) -> bool,
        waits_again: impl Fn(usize) -> bool,
    ) {
        let (mut picked, mut count) = (PageSet::default(), 0u64);
        {
            let section = Section::enter();
            for (index, (number, sectors)) in self.extent.pages().zip(&self.wanted).enumerate() {
                if !sectors.is_empty() && keeps(&section, PageNo(number)) {
                    picked.add(index);
                    count += 1;
                }
            }
        }
        let mut waits = 0;
        while self.take_free_pages(count) != 0 && waits_again(waits) {
            let short = count - self.frames.len();
            self.store.pool.wait_for_pages(short).await;
            waits += 1;
        }
        if self.frames.len() == count {
            self.kept = picked;
        } else {
            let picked = (0..MAX_TRANSFER_PAGES).filter(|index| picked.has(*index));
            (picked.take(self.frames.len() as usize)).for_each(|index| self.kept.add(index));
        }
    }

    /// Takes free pages until it has `count`, and returns how many it still lacks.
    #[inline]
    fn take_free_pages(&mut self, count: u64) -> u64 {
        let short = count - self.frames.len();
        if short != 0 {
            let (pool, section) = (&self.store.pool, Section::enter());
            let mut pages = pool.take_pages(&section, short);
            self.frames.append(pages.split(short));
            pool.supply.put_back(&section, pages, List::default());
        }
        count - self.frames.len()
    }

    /// Gives its frames back unused.
    #[inline]
    pub(crate) fn drop_frames(&mut self) {
        (self.kept, self.from_tier) = Default::default();
        if !self.frames.is_empty() {
            let supply = &self.store.pool.supply;
            supply.put_back(&Section::enter(), take(&mut self.frames), List::default());
        }
    }

    /// Puts the frames, which now have their data, into the cache, and ends `watch`. That has covered
    /// the extent since before the wanted sectors were chosen. `flags` is told whether a page has come
    /// from the tier.
    #[inline]
    pub(crate) fn publish(
        &mut self,
        watch: &Watch<'_, P>,
        flags: impl Fn(bool) -> Flags,
    ) -> Published {
        let (store, section, first) = (self.store, Section::enter(), self.extent.first_page().0);
        let (mut done, mut batch) = (Published::default(), Batch::new(store, &section));
        watch.publish(|pages, changed| {
            let is_open = store.io_state.flags().has(IoFlags::KEEP_READS);
            for number in pages.pages().map(PageNo) {
                let index = number.0.wrapping_sub(first) as usize;
                let sectors = self.wanted.get(index).filter(|_| self.kept.has(index));
                let Some((sectors, frame)) = sectors.and_then(|it| Some((*it, self.frames.pop()?)))
                else {
                    continue;
                };
                if changed.has(number) || !is_open {
                    done.changed = done.changed.or(Some(number));
                    batch.unused.push(frame);
                } else {
                    let flags = flags(self.from_tier.has(index));
                    done.pages += u64::from(batch.add(frame, number, sectors, flags));
                }
            }
        });
        batch.end();
        self.drop_frames();
        done
    }
}

impl<P: Platform> Drop for Fill<'_, P> {
    #[inline]
    fn drop(&mut self) {
        self.drop_frames();
    }
}

/// Pages on their way into the tree. What needs a spinlock of its own is left to [`Batch::end`].
struct Batch<'s, P: Platform> {
    store: &'s Store<P>,
    section: &'s Section<P>,
    new: List<NewPage<P>>,
    unused: List<FreePage<P>>,
    tally: Tally,
}

impl<'s, P: Platform> Batch<'s, P> {
    #[inline]
    fn new(store: &'s Store<P>, section: &'s Section<P>) -> Self {
        Self {
            store,
            section,
            new: List::default(),
            unused: List::default(),
            tally: Tally::default(),
        }
    }

    /// Caches `sectors` of `frame` as those of the page `number`, which no range lock touches. Returns
    /// whether there was memory for that.
    #[inline]
    fn add(&mut self, mut frame: FreePage<P>, number: PageNo, sectors: Mask, flags: Flags) -> bool {
        let (tree, key) = (&self.store.tree, self.store.key(number));
        let is_cached = loop {
            let rejection;
            (frame, rejection) = match frame.enter_filled(tree, self.section, key, (sectors, flags))
            {
                Ok(page) => {
                    self.new.push(page);
                    self.tally.cached += 1;
                    return true;
                }
                Err(rejected) => rejected,
            };
            if rejection == Rejection::NoMemory {
                break false;
            }
            if self.merge(frame.frame(), number, sectors, flags) {
                break true;
            }
            P::spin();
        };
        self.unused.push(frame);
        is_cached
    }

    /// Copies into the page that is already in the tree. If it fails, look again.
    #[inline(never)]
    fn merge(
        &mut self,
        mut from: FrameMut<'_, P>,
        number: PageNo,
        sectors: Mask,
        flags: Flags,
    ) -> bool {
        let (store, key) = (self.store, self.store.key(number));
        let guard = (sectors, GuardMode::Hold);
        let page = store.tree.get(self.section, key.0);
        let Some(page) = page.filter(|page| page.try_hold(key, guard, &store.pool.hazards)) else {
            return false;
        };
        // SAFETY: The sectors have just been taken in this mode, and are released below.
        let mut page = unsafe { Held::<P>::new(NonNull::from(page), sectors, GuardMode::Hold) };
        for run in page.missing().runs() {
            page.data_mut(run).copy_from_slice(from.data(run));
        }
        page.release(&mut self.tally, |state| state.filled(sectors).with(flags));
        true
    }

    #[inline]
    fn end(self) {
        (self.store.pool.supply).put_back(self.section, self.unused, self.new);
        self.store.count_pages(self.section, self.tally);
    }
}

/// A [`Fill`] for the commonest case: one whole page that is not cached.
pub(crate) struct PageFill<'a, P: Platform> {
    store: &'a Store<P>,
    frame: Option<FreePage<P>>,
}

impl<'a, P: Platform> PageFill<'a, P> {
    /// `None` if the pool has no free page ready.
    #[inline(always)]
    pub(crate) fn new(store: &'a Store<P>, section: &Section<P>) -> Option<Self> {
        let frame = Some(store.pool.take_page(section)?);
        Some(Self { store, frame })
    }

    #[inline(always)]
    pub(crate) fn frame(&mut self) -> Option<FrameMut<'_, P>> {
        self.frame.as_mut().map(FreePage::frame)
    }

    /// Puts the frame, which now has its data, into the cache, and ends `watch`.
    #[inline(always)]
    pub(crate) fn publish(&mut self, watch: &Watch<'_, P, 1>, flags: impl Fn() -> Flags) {
        let (store, section, mut new) = (self.store, Section::enter(), None);
        watch.publish(|page, changed| {
            let number = page.first_page();
            let is_open = store.io_state.flags().has(IoFlags::KEEP_READS) && !changed.has(number);
            if let Some(frame) = self.frame.take_if(|_| is_open) {
                let (key, data) = (store.key(number), (Mask::ALL, flags()));
                match frame.enter_filled(&store.tree, &section, key, data) {
                    Ok(page) => new = Some(page),
                    Err((frame, _)) => self.frame = Some(frame),
                }
            }
        });
        if let Some(page) = new {
            store.pool.supply.add_new(&section, page);
            store.count(&section, Stat::CachedPages, 1);
        }
    }
}

impl<P: Platform> Drop for PageFill<'_, P> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(frame) = self.frame.take() {
            (self.store.pool.supply).put_back_one(&Section::enter(), frame);
        }
    }
}
