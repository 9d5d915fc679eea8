// SPDX-License-Identifier: GPL-2.0

//! A page of the cache: its header, its state and the ways to use it.
//!
//! # Life of a page
//!
//! A [`Spare`] page is given a key, entered in its device's tree and made *live*. Only the holder
//! of the manager lock kills it and takes it out of the tree again. A killed page is reused at
//! once, but goes back to the system only after a grace period. So a pointer that a section has
//! found always leads to some page, and whoever takes hold of it checks the key afterwards.
//!
//! Both steps of making a page live, and both of killing it, happen within one section. A page
//! that is in the tree and not live is therefore worth a busy wait.

mod glance;
mod grip;
mod list;
mod queues;
mod state;

pub(crate) use glance::Glances;
pub use grip::{Grip, Held, Reader, Stash, Touch, Writer};
pub use list::{Frame, Fresh, List, Spare};
pub use queues::{Queue, Queues};
pub use state::{Flags, State, Tally};

use crate::sync::atomic::{AtomicPtr, AtomicU64, Ordering};
use crate::{tree::Keyed, units::Key};
use core::{cell::UnsafeCell, mem::MaybeUninit};

/// The header of a page. In the kernel it lies over the words of `struct page` that belong to the
/// page's owner, so it takes no memory, and no two headers share a cache line.
#[repr(C)]
pub struct Page {
    /// The links of whichever list the page is on. They belong to that list's owner, and the lock
    /// that hands the list over orders them.
    next: AtomicPtr<Page>,
    previous: AtomicPtr<Page>,
    /// `page->mapping`, which the engine never touches.
    _foreign: UnsafeCell<MaybeUninit<usize>>,
    /// Changes only while the page is not live; making it live releases it.
    key: AtomicU64,
    /// A [`State`]. Taking hold of the page acquires and letting go releases, which orders its
    /// data.
    state: AtomicU64,
}

// SAFETY: Every field that is ever touched is atomic.
unsafe impl Sync for Page {}

impl Page {
    /// Its name. Stable while the page is held, or in a [`Queues`] that the caller has.
    #[inline]
    pub fn key(&self) -> Key {
        Key(self.key.load(Ordering::Relaxed))
    }

    /// Its state just now.
    #[inline]
    pub fn state(&self) -> State {
        State(self.state.load(Ordering::Acquire))
    }

    /// Changes the state, unless `change` declines. Returns the states before and after.
    #[inline(always)]
    fn try_update(
        &self,
        mut change: impl FnMut(State) -> Option<State>,
    ) -> Result<(State, State), State> {
        let mut old = self.state();
        loop {
            let new = change(old).ok_or(old)?;
            let state = &self.state;
            match state.compare_exchange(old.0, new.0, Ordering::AcqRel, Ordering::Acquire) {
                Ok(_) => return Ok((old, new)),
                Err(seen) => old = State(seen),
            }
        }
    }

    #[inline(always)]
    fn update(&self, mut change: impl FnMut(State) -> State) -> (State, State) {
        self.try_update(|state| Some(change(state)))
            .unwrap_or_else(|state| (state, state))
    }

    /// Changes the count of recent hits, which is at most [`State::MAX_FREQUENCY`]. The page may be
    /// shared again.
    #[inline]
    pub fn set_frequency(&self, frequency: u8) {
        self.update(|state| state.with_frequency(frequency).without(Flags::RECALLED));
    }

    /// Ends the settling of a page, which cannot be evicted meanwhile. If the flush failed, all
    /// that the page holds is dirty again.
    pub(crate) fn settle(&self, flushed: bool, tally: &mut Tally) {
        let settled = |state: State| match flushed {
            true => state.without(Flags::SETTLING),
            false => state.without(Flags::SETTLING).dirtied(state.valid()),
        };
        let change = |state: State| state.has(Flags::SETTLING).then(|| settled(state));
        if let Ok(change) = self.try_update(change) {
            tally.count(change);
        }
    }
}

impl Keyed for Page {
    #[inline]
    fn tree_key(&self) -> u64 {
        self.key().0
    }
}
