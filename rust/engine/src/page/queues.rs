// SPDX-License-Identifier: GPL-2.0

//! The queues in which a pool's live pages wait for eviction.

use super::list::Owner;
use super::{data::bytes, Flags, FreePage, HazardPointers, NewPage, Page, State};
use crate::sync::atomic::Ordering::Relaxed;
use crate::{platform::Platform, sync::Section, tree::Tree, units::Mask};
use core::{cell::Cell, marker::PhantomData, ptr, ptr::NonNull};

/// One of a pool's queues. Its number lies in the low bits of a page's `previous` link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// The policy's main queue, and the only one of `lru`.
    Main = 1,
    /// The policy's queue for pages that have yet to prove themselves.
    Small,
    /// The policy's queue for pages that it would rather not have.
    Transient,
    /// Victims that wait for their destage.
    Parked,
    /// Pages that are never evicted.
    Pinned,
}

impl Queue {
    /// Every queue.
    pub const ALL: [Self; 5] = [
        Self::Main,
        Self::Small,
        Self::Transient,
        Self::Parked,
        Self::Pinned,
    ];
}

const TAG: usize = 7;

/// # Invariants
///
/// `len` live pages lead from `oldest` along `next` to `newest`, and back along `previous`.
struct Ends {
    oldest: Cell<*mut Page>,
    newest: Cell<*mut Page>,
    len: Cell<u64>,
}

/// A pool's adopted pages, each in one [`Queue`]. Whoever has this owns their links, and is the
/// only one who can evict them.
pub struct Queues<P: Platform> {
    ends: [Ends; Queue::ALL.len()],
    _platform: PhantomData<P>,
}

// SAFETY: The links belong to whoever has the queues.
unsafe impl<P: Platform> Send for Queues<P> {}

impl<P: Platform> Default for Queues<P> {
    fn default() -> Self {
        let empty = |_| Ends {
            oldest: Cell::new(ptr::null_mut()),
            newest: Cell::new(ptr::null_mut()),
            len: Cell::new(0),
        };
        Self {
            ends: Queue::ALL.map(empty),
            _platform: PhantomData,
        }
    }
}

impl<P: Platform> Queues<P> {
    #[inline]
    fn ends(&self, queue: Queue) -> &Ends {
        let [main, small, transient, parked, pinned] = &self.ends;
        match queue {
            Queue::Main => main,
            Queue::Small => small,
            Queue::Transient => transient,
            Queue::Parked => parked,
            Queue::Pinned => pinned,
        }
    }

    #[inline]
    fn follow(&self, link: *mut Page) -> Option<&Page> {
        // SAFETY: Links lead to live pages, which are freed only after `evict` and a wait, and
        // the queues cannot be borrowed across a wait because they are not `Sync`.
        unsafe { link.map_addr(|address| address & !TAG).as_ref() }
    }

    /// The number of pages in `queue`.
    #[inline]
    pub fn len(&self, queue: Queue) -> u64 {
        self.ends(queue).len.get()
    }

    /// The page that has been in `queue` longest.
    #[inline]
    pub fn oldest(&self, queue: Queue) -> Option<&Page> {
        self.follow(self.ends(queue).oldest.get())
    }

    /// The queue of a page of this pool; `None` until it is adopted.
    #[inline]
    pub fn queue_of(&self, page: &Page) -> Option<Queue> {
        let tag = page.previous.load(Relaxed).addr() & TAG;
        Queue::ALL.get(tag.checked_sub(1)?).copied()
    }

    /// Makes a page of this pool the newest of `queue`, if it has been adopted.
    #[inline]
    pub fn move_to(&self, page: &Page, queue: Queue) {
        if self.unlink(page) {
            self.link(page, queue);
        }
    }

    /// Makes `new` the newest page of the queue that `choose` names.
    #[inline]
    pub(crate) fn enqueue(&self, new: NewPage<P>, choose: impl FnOnce(&Page) -> Queue) {
        // SAFETY: The page is live, and only `evict` changes that.
        let page = unsafe { new.into_page().as_ref() };
        self.link(page, choose(page));
    }

    /// Kills an adopted page of `tree` if nobody uses it and its state is `expendable`. Before it
    /// leaves the tree, `before_evict` sees its state and data.
    #[inline]
    pub(crate) fn evict(
        &self,
        page: &Page,
        (tree, hazards): (&Tree<P, Page>, &HazardPointers<P>),
        expendable: impl Fn(State) -> bool,
        before_evict: impl FnOnce(State, &[u8]),
    ) -> Option<(FreePage<P>, State)> {
        self.queue_of(page)?;
        let section = Section::enter();
        let state = Self::kill(page, hazards, expendable)?;
        // SAFETY: Nobody had hold of the page, and now nobody can.
        before_evict(state, unsafe { &*bytes::<P>(page, Mask::ALL) });
        tree.remove(&section, page.key().0);
        self.unlink(page);
        // SAFETY: The page is dead and in neither the tree nor a queue.
        Some((unsafe { FreePage::from_page(NonNull::from(page)) }, state))
    }

    /// Moves an adopted page of `tree` that is clean and not in use to the memory of `home`. It keeps its
    /// state and its place in its queue. Returns the memory that it has left, or else `home`.
    ///
    /// # Safety
    ///
    /// The memory that it has left is freed without being used again. A section that found it in the
    /// tree would otherwise see another key, and take the page for absent.
    pub(super) unsafe fn relocate(
        &self,
        page: &Page,
        (tree, hazards): (&Tree<P, Page>, &HazardPointers<P>),
        home: FreePage<P>,
    ) -> Result<FreePage<P>, FreePage<P>> {
        let section = Section::enter();
        let kill = |queue| {
            Some((
                queue,
                Self::kill(page, hazards, |state| !state.needs_writeback())?,
            ))
        };
        let Some((queue, state)) = self.queue_of(page).and_then(kill) else {
            return Err(home);
        };
        // SAFETY: It has just been killed, and the new page is live until it is evicted.
        let new = unsafe {
            home.succeed((page, state), tree, &section)
                .into_page()
                .as_ref()
        };
        let (previous, next) = (
            page.previous.swap(ptr::null_mut(), Relaxed),
            page.next.load(Relaxed),
        );
        let (ends, this) = (self.ends(queue), ptr::from_ref(new).cast_mut());
        new.previous.store(previous, Relaxed);
        new.next.store(next, Relaxed);
        match self.follow(previous) {
            Some(previous) => previous.next.store(this, Relaxed),
            None => ends.oldest.set(this),
        }
        match self.follow(next) {
            Some(next) => next
                .previous
                .store(this.map_addr(|address| address | queue as usize), Relaxed),
            None => ends.newest.set(this),
        }
        // SAFETY: The page is dead and in neither the tree nor a queue.
        Ok(unsafe { FreePage::from_page(NonNull::from(page)) })
    }

    /// Kills `page` if nobody uses it and its state is `expendable`, and returns that state.
    #[inline]
    fn kill(
        page: &Page,
        hazards: &HazardPointers<P>,
        expendable: impl Fn(State) -> bool,
    ) -> Option<State> {
        let state = page.state();
        if state.has(Flags::SHARED) && expendable(state) {
            hazards.recall(page);
        }
        let kill = |state: State| (!state.is_busy() && expendable(state)).then_some(State::DEAD);
        page.try_update(kill).ok().map(|(state, _)| state)
    }

    #[inline]
    fn link(&self, page: &Page, queue: Queue) {
        let (ends, this) = (self.ends(queue), ptr::from_ref(page).cast_mut());
        let newest = ends.newest.replace(this);
        match self.follow(newest) {
            Some(newest) => newest.next.store(this, Relaxed),
            None => ends.oldest.set(this),
        }
        page.next.store(ptr::null_mut(), Relaxed);
        let tagged = newest.map_addr(|address| address | queue as usize);
        page.previous.store(tagged, Relaxed);
        ends.len.set(ends.len.get().wrapping_add(1));
    }

    #[inline]
    fn unlink(&self, page: &Page) -> bool {
        let Some(queue) = self.queue_of(page) else {
            return false;
        };
        let ends = self.ends(queue);
        let (previous, next) = (page.previous.load(Relaxed), page.next.load(Relaxed));
        match self.follow(previous) {
            Some(previous) => previous.next.store(next, Relaxed),
            None => ends.oldest.set(next),
        }
        match self.follow(next) {
            Some(next) => next.previous.store(previous, Relaxed),
            None => ends.newest.set(previous.map_addr(|address| address & !TAG)),
        }
        page.previous.store(ptr::null_mut(), Relaxed);
        ends.len.set(ends.len.get().wrapping_sub(1));
        true
    }
}
