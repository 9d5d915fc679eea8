// SPDX-License-Identifier: GPL-2.0

//! The three guards of a page. All access to cached data goes through one of them, or through a
//! [hazard pointer](super::hazard).
//!
//! A [`Reader`] and a [`Writer`] belong to hits, and last for one copy within a section. A [`Held`]
//! page may be kept across I/O, but only by a task that has the range lock for those sectors.
//!
//! A task with the range lock can therefore find only hits in its way. They end within one copy, so
//! it busy-waits for them. A hit may find a holder that waits for the disk, so it never waits: it
//! gives up, and its request goes the way of a miss.

use super::data::{bytes, Touch};
use super::{Flags, HazardPointers, Page, State, Tally};
use crate::platform::{Memory, Piece, Platform};
use crate::sync::Section;
use crate::units::{Mask, PageKey};
use core::{marker::PhantomData, ptr::NonNull};

/// Valid sectors that nobody changes for now.
pub struct Reader<'s, P: Platform> {
    page: &'s Page,
    sectors: Mask,
    _section: PhantomData<&'s Section<P>>,
}

impl<'s, P: Platform> Reader<'s, P> {
    /// Takes `sectors` of the page `key` for a hit. It gives way to a writer of any sector, which
    /// could otherwise wait for ever for the readers to leave.
    #[inline(always)]
    pub fn whole(page: &'s Page, key: PageKey, sectors: Mask) -> Option<Self> {
        let ready = |state: State| state.hidden().is_empty() && state.valid().covers(sectors);
        Self::new(page, key, ready, |_| sectors)
    }

    /// Takes all sectors that are valid and not hidden. It fails if the page is no longer `key`, or if
    /// any of the `needed` sectors is [unreadable](State::unreadable).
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

    /// The sectors that it has.
    pub fn sectors(&self) -> Mask {
        self.sectors
    }

    /// The data of the first run that it has of `sectors`.
    #[inline]
    pub fn data(&self, sectors: Mask) -> &[u8] {
        // SAFETY: The sectors are valid, so no fill writes them. Anyone else hides them first and
        // then waits for the readers.
        unsafe { &*bytes::<P>(self.page, sectors.and(self.sectors)) }
    }

    /// Lets go and notes the hit. Returns whether this was the use of a prefetched page.
    #[inline]
    pub fn finish(self, touch: Touch) -> bool {
        let page = core::mem::ManuallyDrop::new(self).page;
        let (old, _) = page.update(|state| state.without_reader().touched().with(touch.0));
        old.has(Flags::PREFETCHED)
    }

    /// The same, but it leaves a hot page shared.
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

/// Valid sectors that a write hit has to itself.
pub struct Writer<'s, P: Platform> {
    page: &'s Page,
    sectors: Mask,
    _section: PhantomData<&'s Section<P>>,
}

impl<'s, P: Platform> Writer<'s, P> {
    /// Takes `sectors` of the page `key`, unless the tier may have a copy.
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

    /// Whether the page has no dirty sector, so that the destager may not know of it.
    #[inline]
    pub fn is_clean(&self) -> bool {
        self.page.state().dirty().is_empty()
    }

    /// The data of its sectors.
    #[inline]
    pub fn data(&mut self) -> &mut [u8] {
        // SAFETY: The sectors are hidden, and there was no reader when they became so.
        unsafe { &mut *bytes::<P>(self.page, self.sectors) }
    }

    /// Lets go, with the sectors dirty. Returns whether the page needed no write-back before.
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

/// How firmly a task with the range lock holds sectors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum GuardMode {
    /// Hits may still read the valid ones. The holder writes only the others.
    Hold,
    /// Nobody else touches them, and the holder may leave them dirty.
    Hide,
    /// Nobody else touches them, while a write to the disk replaces them. Reads of those that are clean
    /// go to the disk meanwhile, and the destager passes them over.
    Overwrite,
}

impl GuardMode {
    /// For a write that `stays` dirty if it can, or else goes to the disk.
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
    /// Takes `sectors` of the page `key`, until [`Held::release`]. If it fails, look again.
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

/// Sectors that a task holds under the range lock. The page stays live meanwhile.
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
    /// The caller holds `sectors` in `mode`, and the page outlives `'a` unless it is released.
    /// While another handle of these sectors or a piece of them is in use, this one is not.
    #[inline]
    pub unsafe fn new(page: NonNull<Page>, sectors: Mask, mode: GuardMode) -> Self {
        Self {
            // SAFETY: By the caller's promise.
            page: unsafe { page.as_ref() },
            sectors,
            mode,
            _platform: PhantomData,
        }
    }

    /// The page's state. The held sectors stay as valid as they are now.
    #[inline]
    pub fn state(&self) -> State {
        self.page.state()
    }

    /// The held sectors that lack data.
    #[inline]
    pub fn missing(&self) -> Mask {
        self.sectors.without(self.state().valid())
    }

    /// The data of the first held run of `sectors`.
    #[inline]
    pub fn data(&self, sectors: Mask) -> &[u8] {
        // SAFETY: Nobody else writes held sectors.
        unsafe { &*bytes::<P>(self.page, sectors.and(self.sectors)) }
    }

    /// The data of the first run of `sectors` that the guard's mode allows writing.
    #[inline]
    pub fn data_mut(&mut self, sectors: Mask) -> &mut [u8] {
        let writable = match self.mode {
            GuardMode::Hold => self.missing(),
            GuardMode::Hide | GuardMode::Overwrite => self.sectors,
        };
        // SAFETY: Nobody else writes held sectors, and nobody reads hidden or invalid ones.
        unsafe { &mut *bytes::<P>(self.page, sectors.and(writable)) }
    }

    /// The runs of `sectors`, for a transfer. A read takes only sectors that it may write.
    #[inline]
    pub fn pieces(&self, sectors: Mask) -> impl Iterator<Item = Piece<'a, P>> {
        let page = self.page;
        sectors.and(self.sectors).runs().map(move |run| Piece {
            extent: run.extent(page.key().page()),
            memory: Memory::Page(page, run.bytes().start),
        })
    }

    /// Changes the state and keeps hold.
    #[inline]
    pub fn update(&self, tally: &mut Tally, change: impl FnMut(State) -> State) {
        tally.count(self.page.update(change));
    }

    /// Changes the state and lets go.
    #[inline]
    pub fn release(self, tally: &mut Tally, mut change: impl FnMut(State) -> State) {
        self.update(tally, |state| change(state).released(self.sectors));
    }
}
