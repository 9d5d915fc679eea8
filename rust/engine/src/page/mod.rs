// SPDX-License-Identifier: GPL-2.0

//! A page of the cache: its header, its state and the ways to use it.
//!
//! # Life of a page
//!
//! A [`FreePage`] page is given a key, entered in its device's tree and made *live*. Only the holder
//! of the manager lock kills it and takes it out of the tree again. A killed page is reused at
//! once, but goes back to the system only after a grace period. So a pointer that a section has
//! found always leads to some page, and whoever takes hold of it checks the key afterwards.
//!
//! Both steps of making a page live, and both of killing it, happen within one section. A page
//! that is in the tree and not live is therefore worth a busy wait.
//!
//! # Transitions
//!
//! *Empty*, *clean* and *dirty* describe each of the eight sectors. *Dead*, *unflushed* and *shared*
//! describe the page. Each row is one atomic change of its [`State`].
//!
//! | From | To | When | By whom |
//! |---|---|---|---|
//! | dead | live, empty | A write adds the page | A claim |
//! | dead, empty | live, clean | It has been read from the disk or the tier | A fill |
//! | empty, clean, dirty | clean | A write has gone through the page to the disk | A claim |
//! | clean, dirty | dirty | A write hit, in write-back | A [`Writer`] |
//! | empty, clean, dirty | dirty | Any other write that stays in the cache | A claim |
//! | dirty | clean, unflushed | It has been destaged to a disk with a volatile cache | The destager |
//! | dirty | clean | It has been destaged to any other disk | The destager |
//! | dirty | clean, unflushed | It has been copied, to be destaged from the copy | The destager |
//! | unflushed | not unflushed | The disk's flush has succeeded, or that write to a disk which needs none | The destager |
//! | clean, unflushed | dirty | The disk's flush has failed, or the write of a copy | The destager |
//! | clean, dirty | empty | A discard, a zeroing, a write around the cache or a shrink | A claim |
//! | clean | empty | A write to the disk has failed, so the disk may hold either version | A claim |
//! | clean, unflushed | dirty, unflushed | The same, while the disk may yet lose the old version | A claim |
//! | live | shared | A read hit finds it hot, whole and not held | A [`Reader`] |
//! | shared | live | It is about to be written or evicted | A claim, the manager |
//! | live | dead | It is evicted: not in use, not dirty and not unflushed | The manager |
//! | live | dead | The same, but a copy with its state takes its place in the tree | The manager |
//! | live | dead | Its cache is removed, whatever it holds | The manager |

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
    /// Its name. Stable while the page is held, or in a [`Queues`] that the caller has.
    #[inline]
    pub fn key(&self) -> PageKey {
        PageKey(self.key.load(Ordering::Relaxed))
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

    /// Says that the page cache has the same data. The caller has the manager lock, so the page stays live.
    #[inline]
    pub(crate) fn mark_double_cached(&self) {
        let is_unmarked = |state: State| state.has(Flags::LIVE) && !state.has(Flags::DOUBLE_CACHED);
        let _ =
            self.try_update(|state| is_unmarked(state).then(|| state.with(Flags::DOUBLE_CACHED)));
    }

    /// Takes the result of the flush that follows a destage. If that failed, the disk may have lost
    /// its cache, so all that an unflushed page holds is dirty again.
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
