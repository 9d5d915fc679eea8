// SPDX-License-Identifier: GPL-2.0

//! The three guards of a page. All access to cached data goes through one of them, or through a
//! [hazard pointer](super::hazard).
//!
//! Cache hits use a [`Reader`] or a [`Writer`], which lasts for one memory copy inside a section. A [`Held`] guard may
//! be kept across I/O, but only by a task that holds the range lock for those sectors.
//!
//! A task that holds the range lock can therefore be blocked only by hits. A hit ends after one copy, so the task
//! busy-waits for it. A hit, in contrast, may be blocked by a holder that is waiting for the disk, so a hit never
//! waits: it gives up, and its request takes the miss path.

use super::data::{bytes, Touch};
use super::{Flags, HazardPointers, Page, State, Tally};
use crate::platform::{Memory, Piece, Platform};
use crate::sync::Section;
use crate::units::{Mask, PageKey};
use core::{marker::PhantomData, ptr::NonNull};

/// A read guard on valid sectors of a page. No task changes those sectors while the guard exists.
pub struct Reader<'s, P: Platform> {
    page: &'s Page,
    sectors: Mask,
    _section: PhantomData<&'s Section<P>>,
}

impl<'s, P: Platform> Reader<'s, P> {
    /// Takes a read guard on `sectors` for a hit. Fails unless the page is live, has `key`, and all of `sectors` are
    /// valid. Also fails if a writer has hidden any sector of the page, because a steady flow of new readers could
    /// otherwise starve that writer.
    #[inline(always)]
    pub fn whole(page: &'s Page, key: PageKey, sectors: Mask) -> Option<Self> {
        let ready = |state: State| state.hidden().is_empty() && state.valid().covers(sectors);
        Self::new(page, key, ready, |_| sectors)
    }

    /// Takes a read guard on all sectors that are valid and not hidden. Fails if the page is no longer live under
    /// `key`, or if any of the `needed` sectors is [unreadable](State::unreadable).
    pub fn partial(page: &'s Page, key: PageKey, needed: Mask) -> Option<Self> {
        let ready = |state: State| state.unreadable().and(needed).is_empty();
        Self::new(page, key, ready, |state| {
            state.valid().without(state.hidden())
        })
    }

    #[inline(always)]
    fn new(
        page: &'s Page,
        key: PageKey,
        ready: impl Fn(State) -> bool,
        sectors: impl FnOnce(State) -> Mask,
    ) -> Option<Self> {
        let free = |state: State| state.has(Flags::LIVE) && ready(state);
        let (state, _) = page
            .try_update(|state| free(state).then(|| state.with_reader()))
            .ok()?;
        let reader = Self {
            page,
            sectors: sectors(state),
            _section: PhantomData,
        };
        (page.key() == key).then_some(reader)
    }

    /// The sectors that the guard covers.
    pub fn sectors(&self) -> Mask {
        self.sectors
    }

    /// The data of the first run of adjacent sectors that are both in `sectors` and covered by the guard.
    #[inline]
    pub fn data(&self, sectors: Mask) -> &[u8] {
        // SAFETY: The sectors are valid, so no read miss fills them. Any other writer hides them first, and then waits
        // for the readers to leave.
        unsafe { &*bytes::<P>(self.page, sectors.and(self.sectors)) }
    }

    /// Drops the guard and records the hit in the page's state. Returns whether this was the first use of a prefetched
    /// page.
    #[inline]
    pub fn finish(self, touch: Touch) -> bool {
        let page = core::mem::ManuallyDrop::new(self).page;
        let (old, _) = page.update(|state| state.without_reader().touched().with(touch.0));
        old.has(Flags::PREFETCHED)
    }

    /// Like [`Reader::finish`], but if the page is hot, marks it shared and leaves this guard's reader reference in
    /// place, so that later hits can use hazard pointers.
    #[inline]
    pub fn finish_or_share(self, touch: Touch) -> bool {
        let page = core::mem::ManuallyDrop::new(self).page;
        let leave = |state: State| match state.is_worth_sharing() {
            true => state.with(Flags::SHARED),
            false => state.without_reader(),
        };
        let (old, _) = page.update(|state| leave(state).touched().with(touch.0));
        old.has(Flags::PREFETCHED)
    }
}

impl<P: Platform> Drop for Reader<'_, P> {
    fn drop(&mut self) {
        self.page.update(State::without_reader);
    }
}

/// The guard of a write hit, which gives exclusive access to valid sectors of a page.
pub struct Writer<'s, P: Platform> {
    page: &'s Page,
    sectors: Mask,
    _section: PhantomData<&'s Section<P>>,
}

impl<'s, P: Platform> Writer<'s, P> {
    /// Takes a write guard on `sectors`. Fails unless the page is live, has `key` and has no readers, and the sectors
    /// are valid and not held. Also fails if the tier may have a copy of the page, which a write has to invalidate.
    #[inline(always)]
    pub fn new(page: &'s Page, key: PageKey, sectors: Mask) -> Option<Self> {
        let free = |state: State| {
            state.has(Flags::LIVE)
                && !state.has(Flags::TIERED)
                && state.valid().without(state.held()).covers(sectors)
                && !state.has_readers()
        };
        page.try_update(|state| free(state).then(|| state.holding(sectors, sectors)))
            .ok()?;
        let writer = Self {
            page,
            sectors,
            _section: PhantomData,
        };
        (page.key() == key).then_some(writer)
    }

    /// Whether the page has no dirty sector, in which case it may not be queued for write-back yet.
    #[inline]
    pub fn is_clean(&self) -> bool {
        self.page.state().dirty().is_empty()
    }

    /// The data of the guarded sectors.
    #[inline]
    pub fn data(&mut self) -> &mut [u8] {
        // SAFETY: The sectors are hidden, and the page had no reader when they were hidden.
        unsafe { &mut *bytes::<P>(self.page, self.sectors) }
    }

    /// Drops the guard and marks the sectors dirty. Returns true if the page was neither dirty nor unflushed before.
    #[inline]
    pub fn finish(self) -> bool {
        let this = core::mem::ManuallyDrop::new(self);
        let written = |state: State| state.released(this.sectors).dirtied(this.sectors).touched();
        !this.page.update(written).0.needs_writeback()
    }
}

impl<P: Platform> Drop for Writer<'_, P> {
    fn drop(&mut self) {
        self.page.update(|state| state.released(self.sectors));
    }
}

/// How a task that holds the range lock holds sectors of a page, and what other tasks may do with them meanwhile.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum GuardMode {
    /// Hits may still read the valid sectors. The holder writes only to sectors that are not valid.
    Hold,
    /// No other task may read or write the sectors, and the holder may make them dirty.
    Hide,
    /// No other task may read or write the sectors while a write to the disk replaces them. Meanwhile, reads of the
    /// clean sectors go to the disk, and the destager skips them.
    Overwrite,
}

impl GuardMode {
    /// The mode for a write. `stays` is true if the write should stay in the cache as dirty data where possible, and
    /// false if it goes to the disk.
    #[inline]
    pub(crate) fn for_write(stays: bool) -> Self {
        match stays {
            true => Self::Hide,
            false => Self::Overwrite,
        }
    }

    #[inline]
    pub(super) fn applied(self, state: State, sectors: Mask) -> State {
        match self {
            Self::Hold => state.holding(sectors, Mask::NONE),
            Self::Hide => state.holding(sectors, sectors),
            Self::Overwrite => state.holding(Mask::NONE, sectors),
        }
    }
}

impl Page {
    /// Holds `sectors` in `mode` until [`Held::release`]. Unless the mode is `Hold`, also busy-waits for the page's
    /// readers to leave. Returns false if the page is not live under `key` or a sector is already held; the caller
    /// should then look the page up again.
    #[inline]
    pub fn try_hold<P: Platform>(
        &self,
        key: PageKey,
        (sectors, mode): (Mask, GuardMode),
        hazards: &HazardPointers<P>,
    ) -> bool {
        let free = |state: State| state.has(Flags::LIVE) && state.held().and(sectors).is_empty();
        let change = |state| free(state).then(|| mode.applied(state, sectors));
        let Ok((mut state, _)) = self.try_update(change) else {
            return false;
        };
        if self.key() != key {
            self.update(|state| state.released(sectors));
            return false;
        }
        if mode != GuardMode::Hold && state.has(Flags::SHARED) {
            hazards.recall(self);
            state = self.state();
        }
        while mode != GuardMode::Hold && state.has_readers() {
            P::spin();
            state = self.state();
        }
        true
    }
}

/// Sectors of a page that a task holds under the range lock. The page cannot be evicted meanwhile.
pub struct Held<'a, P: Platform> {
    page: &'a Page,
    sectors: Mask,
    mode: GuardMode,
    _platform: PhantomData<P>,
}

impl<'a, P: Platform> Held<'a, P> {
    /// A handle for sectors that are already held.
    ///
    /// # Safety
    ///
    /// The caller holds `sectors` in `mode`, and the page outlives `'a` unless the sectors are released. This handle
    /// must not be used while another handle for these sectors, or a [`Piece`] of them, is in use.
    #[inline]
    pub unsafe fn new(page: NonNull<Page>, sectors: Mask, mode: GuardMode) -> Self {
        Self {
            // SAFETY: The caller guarantees that the page outlives `'a`.
            page: unsafe { page.as_ref() },
            sectors,
            mode,
            _platform: PhantomData,
        }
    }

    /// The page's state. No other task can change which of the held sectors are valid.
    #[inline]
    pub fn state(&self) -> State {
        self.page.state()
    }

    /// The held sectors that are not valid.
    #[inline]
    pub fn missing(&self) -> Mask {
        self.sectors.without(self.state().valid())
    }

    /// The data of the first run of adjacent sectors that are both in `sectors` and held.
    #[inline]
    pub fn data(&self, sectors: Mask) -> &[u8] {
        // SAFETY: Nobody else writes held sectors.
        unsafe { &*bytes::<P>(self.page, sectors.and(self.sectors)) }
    }

    /// The data of the first run of adjacent sectors in `sectors` that the guard's mode allows the holder to write.
    #[inline]
    pub fn data_mut(&mut self, sectors: Mask) -> &mut [u8] {
        let writable = match self.mode {
            GuardMode::Hold => self.missing(),
            GuardMode::Hide | GuardMode::Overwrite => self.sectors,
        };
        // SAFETY: Nobody else writes held sectors, and nobody reads hidden or invalid ones.
        unsafe { &mut *bytes::<P>(self.page, sectors.and(writable)) }
    }

    /// One transfer [`Piece`] for each run of held sectors in `sectors`. For a read from the disk, the caller must pass
    /// only sectors that the guard's mode allows it to write.
    #[inline]
    pub fn pieces(&self, sectors: Mask) -> impl Iterator<Item = Piece<'a, P>> {
        let page = self.page;
        sectors.and(self.sectors).runs().map(move |run| Piece {
            extent: run.extent(page.key().page()),
            memory: Memory::Page(page, run.bytes().start),
        })
    }

    /// Applies `change` to the page's state, and keeps holding the sectors.
    #[inline]
    pub fn update(&self, tally: &mut Tally, change: impl FnMut(State) -> State) {
        tally.count(self.page.update(change));
    }

    /// Applies `change` to the page's state and releases the sectors, in one atomic update.
    #[inline]
    pub fn release(self, tally: &mut Tally, mut change: impl FnMut(State) -> State) {
        self.update(tally, |state| change(state).released(self.sectors));
    }
}
