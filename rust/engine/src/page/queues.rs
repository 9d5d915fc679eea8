// SPDX-License-Identifier: GPL-2.0

//! The eviction queues, which hold a pool's live pages.

use super::list::Owner;
use super::{data::bytes, Flags, FreePage, HazardPointers, NewPage, Page, State};
use crate::sync::atomic::Ordering::Relaxed;
use crate::{platform::Platform, sync::Section, tree::Tree, units::Mask};
use core::{cell::Cell, marker::PhantomData, ptr, ptr::NonNull};

/// Identifies one of a pool's eviction queues. A page stores the number of its queue in the low three bits of its
/// `previous` link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// The policy's main queue. The `lru` policy uses no other.
    Main = 1,
    /// The policy's probationary queue, for new pages that have not been reused yet.
    Small,
    /// Pages that are evicted first, such as those of a sequential stream that is too large for the cache.
    Transient,
    /// Pages that were chosen for eviction while dirty or unflushed, and are waiting to be destaged.
    Parked,
    /// Pages in pinned ranges, which are never evicted.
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
/// The queue has `len` live pages, linked through `next` from `oldest` to `newest`, and through `previous` in the
/// opposite direction.
struct Ends {
    oldest: Cell<*mut Page>,
    newest: Cell<*mut Page>,
    len: Cell<u64>,
}

/// All eviction queues of a pool. Each page that the manager has enqueued is in exactly one [`Queue`]. Only the owner
/// of this structure may use those pages' links or evict the pages.
pub struct Queues<P: Platform> {
    ends: [Ends; Queue::ALL.len()],
    _platform: PhantomData<P>,
}

// SAFETY: Only the owner of the `Queues` accesses the pages' links.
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
        // SAFETY: Links point to live pages. A page is freed only after `evict` and an `await`, and the queues cannot
        // be borrowed across an `await` because they are not `Sync`.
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

    /// The queue that `page` is in, or `None` if it has not been enqueued yet. The page must belong to this pool.
    #[inline]
    pub fn queue_of(&self, page: &Page) -> Option<Queue> {
        let tag = page.previous.load(Relaxed).addr() & TAG;
        Queue::ALL.get(tag.checked_sub(1)?).copied()
    }

    /// Moves `page`, which must belong to this pool, to the newest end of `queue`. Does nothing if the page has not
    /// been enqueued yet.
    #[inline]
    pub fn move_to(&self, page: &Page, queue: Queue) {
        if self.unlink(page) {
            self.link(page, queue);
        }
    }

    /// Adds `new` at the newest end of the queue that `choose` returns.
    #[inline]
    pub(crate) fn enqueue(&self, new: NewPage<P>, choose: impl FnOnce(&Page) -> Queue) {
        // SAFETY: The page is live, and only `evict` changes that.
        let page = unsafe { new.into_page().as_ref() };
        self.link(page, choose(page));
    }

    /// Evicts `page` from `tree` and from its queue, provided that it is enqueued, is not in use, and `expendable`
    /// accepts its state. Calls `before_evict` with the state and the data before the page is removed from the tree.
    /// Returns the free page and its last state.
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
        // SAFETY: No task held a guard on the page when it was marked dead, and none can take a guard on a dead page.
        before_evict(state, unsafe { &*bytes::<P>(page, Mask::ALL) });
        tree.remove(&section, page.key().0);
        self.unlink(page);
        // SAFETY: The page is dead and in neither the tree nor a queue.
        Some((unsafe { FreePage::from_page(NonNull::from(page)) }, state))
    }

    /// Migrates `page` to the free page `home`, provided that it is enqueued, clean and not in use. The copy takes over
    /// the page's state, its slot in `tree` and its position in its queue. Returns the vacated page, or `home` as the
    /// error if the page cannot be migrated.
    ///
    /// # Safety
    ///
    /// The vacated page must be freed without being reused. Otherwise an RCU reader that had found it in the tree would
    /// see a different key, and wrongly conclude that the data is not cached.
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
        // SAFETY: `page` has just been marked dead in this section, and the new page stays live until it is evicted.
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

    /// Marks `page` dead if it is not in use and `expendable` accepts its state. Returns the state that it had before.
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
