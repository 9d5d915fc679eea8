// SPDX-License-Identifier: GPL-2.0

//! One page that a write adds to the cache. This is a cheaper [`HeldPages`](super::HeldPages) for the most common case:
//! a write of exactly one page that is not cached.

use super::Store;
use crate::page::{GuardMode, Held, Page, State, Tally};
use crate::platform::Platform;
use crate::sync::{Locked, Section, Sharing};
use crate::units::Mask;
use core::ptr::NonNull;

/// A page that has just been inserted into the tree, and is hidden from readers while a write fills it. Dropping the
/// value without publishing it leaves the page in the tree with no valid sectors.
///
/// # Invariants
///
/// All sectors of `page` are held in `mode`, which is a mode that hides them from readers.
pub(crate) struct UnpublishedPage<'a, P: Platform> {
    store: &'a Store<P>,
    page: NonNull<Page>,
    mode: GuardMode,
}

// SAFETY: Pages are `Sync`, and any thread may release them.
unsafe impl<P: Platform> Send for UnpublishedPage<'_, P> {}

impl<'a, P: Platform> UnpublishedPage<'a, P> {
    /// Inserts a hidden page for the `locked` range, which is exactly one page. Returns `None` if the page is already
    /// cached, or if inserting it would require waiting. The range lock must be exclusive, because a read that shared
    /// the lock would busy-wait for the hidden page. `stays` is true if the page will stay dirty, and false if it is
    /// about to be written to the disk.
    #[inline(always)]
    pub(crate) fn add(
        store: &'a Store<P>,
        section: &Section<P>,
        locked: Locked<'a, P>,
        stays: bool,
    ) -> Option<Self> {
        let (extent, Sharing::Exclusive) = locked.range_in(&store.ranges)? else {
            return None;
        };
        let mode = GuardMode::for_write(stays);
        let (key, guard) = (store.key(extent.as_page()?), (Mask::ALL, mode));
        match store
            .pool
            .take_page(section)?
            .enter(&store.tree, section, key, guard)
        {
            Ok(new) => {
                let page = new.address();
                store.pool.supply.add_new(section, new);
                Some(Self { store, page, mode })
            }
            Err((free, _)) => {
                store.pool.supply.put_back_one(section, free);
                None
            }
        }
    }

    #[inline(always)]
    pub(crate) fn held(&mut self) -> Held<'_, P> {
        // SAFETY: By the type invariants all sectors are held in `self.mode`, and the handle mutably borrows `self`.
        unsafe { Held::new(self.page, Mask::ALL, self.mode) }
    }

    /// Releases the page, which now holds its data, and makes it visible to readers. `dirty` is the sectors that have
    /// not been written to the disk.
    #[inline(always)]
    pub(crate) fn publish(mut self, dirty: Mask) {
        let mut tally = Tally::default();
        (self.held()).release(&mut tally, |state: State| {
            state.filled(Mask::ALL).dirtied(dirty)
        });
        self.store.count_pages(&Section::enter(), tally);
        core::mem::forget(self);
    }
}

impl<P: Platform> Drop for UnpublishedPage<'_, P> {
    fn drop(&mut self) {
        self.held().release(&mut Tally::default(), |state| state);
    }
}
