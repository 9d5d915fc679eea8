// SPDX-License-Identifier: GPL-2.0

//! One page that a write adds to the cache: a [`HeldPages`](super::HeldPages) for the commonest case.

use super::Store;
use crate::page::{GuardMode, Held, Page, State, Tally};
use crate::platform::Platform;
use crate::sync::{Locked, Section, Sharing};
use crate::units::Mask;
use core::ptr::NonNull;

/// A page that was absent, and is hidden while it gets its data. Dropping it leaves it empty.
///
/// # Invariants
///
/// It holds all of `page`, in `mode`, which hides it.
pub(crate) struct UnpublishedPage<'a, P: Platform> {
    store: &'a Store<P>,
    page: NonNull<Page>,
    mode: GuardMode,
}

// SAFETY: Pages are `Sync`, and any thread may let go of them.
unsafe impl<P: Platform> Send for UnpublishedPage<'_, P> {}

impl<'a, P: Platform> UnpublishedPage<'a, P> {
    /// Adds the page that is `locked`, unless it is cached or that would need a wait. The lock is
    /// exclusive, since a read that shares it would busy-wait for a hidden page. Unless the page `stays`
    /// dirty, it is about to be written to the disk.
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
        // SAFETY: By the invariants, and the handle borrows `self`.
        unsafe { Held::new(self.page, Mask::ALL, self.mode) }
    }

    /// Lets go of the page, which now has its data. The disk lacks the `dirty` sectors.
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
