// SPDX-License-Identifier: GPL-2.0

//! A page of the cache: its header, its state word, and the guards and lists through which it is used.
//!
//! # Life of a page
//!
//! A [`FreePage`] is given a key, inserted into its device's tree, and then marked *live*. Only the holder of the
//! manager lock *kills* a page (marks it dead) and removes it from the tree. A dead page may be reused at once, but is
//! returned to the system only after an RCU grace period, as with `SLAB_TYPESAFE_BY_RCU`. A pointer that was looked up
//! in a section therefore always points to a valid page, but possibly to one with a different key, so the key must be
//! checked again after taking a guard.
//!
//! Inserting a page and marking it live happen within one section, and so do marking it dead and removing it. A page
//! that is in the tree but not live is therefore in that state only briefly, and callers may busy-wait for it.
//!
//! # Transitions
//!
//! *Empty*, *clean* and *dirty* describe each of the eight sectors. *Dead*, *unflushed* and *shared*
//! describe the page. Each row is one atomic change of its [`State`].
//!
//! | From | To | When | By whom |
//! |---|---|---|---|
//! | dead | live, empty | A write adds the page | `HeldPages` |
//! | dead, empty | live, clean | The data has been read from the disk or the tier | `Fill` |
//! | empty, clean, dirty | clean | A write has been written through to the disk | `HeldPages` |
//! | clean, dirty | dirty | A write hit, in write-back mode | A [`Writer`] |
//! | empty, clean, dirty | dirty | Any other write that stays in the cache | `HeldPages` |
//! | dirty | clean, unflushed | The data has been destaged to a disk with a volatile write cache | The destager |
//! | dirty | clean | The data has been destaged to any other disk | The destager |
//! | dirty | clean, unflushed | The data has been copied, and will be destaged from the copy | The destager |
//! | unflushed | not unflushed | The flush succeeded, or the copy reached a disk that needs no flush | The destager |
//! | clean, unflushed | dirty | The disk's flush failed, or the write of the copy failed | The destager |
//! | clean, dirty | empty | A discard, a write-zeroes, a write that bypasses the cache, or a shrink | `HeldPages` |
//! | clean | empty | A write to the disk failed, so the disk may hold the old or the new data | `HeldPages` |
//! | clean, unflushed | dirty, unflushed | A disk write failed, and the old data is not yet durable | `HeldPages` |
//! | live | shared | A read hit finds the page hot, fully valid and not held | A [`Reader`] |
//! | shared | live | The page is about to be written or evicted | `HeldPages`, the manager |
//! | live | dead | The page is evicted: it is not in use, not dirty and not unflushed | The manager |
//! | live | dead | An evictable page is migrated: a copy with its state replaces it in the tree | The manager |
//! | live | dead | The page's device is removed, whatever the page holds | The manager |

mod blocks;
mod buffer;
mod data;
mod guard;
mod hazard;
mod list;
mod queues;
mod scratch;
mod state;

pub use crate::platform::Page;
pub(crate) use blocks::{Blocks, Leaving};
pub(crate) use buffer::Buffer;
pub use data::Touch;
pub use guard::{GuardMode, Held, Reader, Writer};
pub use hazard::HazardPointers;
pub(crate) use list::FrameMut;
pub use list::{Frame, FreePage, List, NewPage};
pub use queues::{Queue, Queues};
pub(crate) use scratch::ScratchArrays;
pub use state::{Flags, State, Tally};

use crate::sync::atomic::Ordering;
use crate::{tree::Keyed, units::PageKey};

impl Page {
    /// The page's key. It is stable while the caller holds a guard on the page, or owns the [`Queues`] that the page is
    /// in.
    #[inline]
    pub fn key(&self) -> PageKey {
        PageKey(self.key.load(Ordering::Relaxed))
    }

    /// A snapshot of the page's state.
    #[inline]
    pub fn state(&self) -> State {
        State(self.state.load(Ordering::Acquire))
    }

    /// Atomically applies `change` to the state, and returns the old and the new state. If `change` returns `None`,
    /// leaves the state unchanged and returns it as the error.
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

    /// Sets the count of recent hits, which must be at most [`State::MAX_FREQUENCY`]. Also clears `RECALLED`, so that
    /// the page may be shared through hazard pointers again.
    #[inline]
    pub fn set_frequency(&self, frequency: u8) {
        self.update(|state| state.with_frequency(frequency).without(Flags::RECALLED));
    }

    /// Records that the kernel's page cache holds the same data. The caller holds the manager lock, so the page cannot
    /// be evicted meanwhile.
    #[inline]
    pub(crate) fn mark_double_cached(&self) {
        let is_unmarked = |state: State| state.has(Flags::LIVE) && !state.has(Flags::DOUBLE_CACHED);
        let _ =
            self.try_update(|state| is_unmarked(state).then(|| state.with(Flags::DOUBLE_CACHED)));
    }

    /// Applies the result of the disk flush that follows a destage, if the page is unflushed. If the flush failed, the
    /// disk may have lost the contents of its write cache, so all valid sectors of the page become dirty again.
    pub(crate) fn end_flush(&self, flushed: bool, tally: &mut Tally) {
        let ended = |state: State| match flushed {
            true => state.without(Flags::UNFLUSHED),
            false => state.without(Flags::UNFLUSHED).dirtied(state.valid()),
        };
        let change = |state: State| state.has(Flags::UNFLUSHED).then(|| ended(state));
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
