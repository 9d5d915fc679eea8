// SPDX-License-Identifier: GPL-2.0

//! Reading a hot page without writing to it, so that its header stays in every CPU's cache.
//!
//! A page that is read often and not written becomes *shared*: one of its readers stays counted, on
//! behalf of all that follow. These only say in a word of their own CPU which page they are at.
//! Whoever needs the readers gone *recalls* the page: it ends the sharing, waits until no CPU is at
//! the page, and takes that one reader away. A recall looks at every CPU, so a recalled page is not
//! shared again before the policy has next dealt with it.

use super::{grip::bytes, Flags, Page, State, Touch};
use crate::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use crate::sync::atomic::{fence, AtomicPtr};
use crate::sync::{PerCpu, Section};
use crate::units::{Key, Mask};
use crate::{error::Result, platform::Platform};
use core::ptr;

/// For each CPU, the page of one pool that it is copying from, or null.
///
/// A glance names its page and then reads the state; a recall changes the state and then reads the
/// names. Both are sequentially consistent, so at least one sees the other. The end of a glance
/// releases and the recall acquires, which orders the data.
pub(crate) struct Glances<P: Platform>(PerCpu<P, AtomicPtr<Page>>);

impl<P: Platform> Glances<P> {
    pub(crate) fn new() -> Result<Self> {
        PerCpu::new(|| Ok(AtomicPtr::new(ptr::null_mut()))).map(Self)
    }

    /// Passes all of the page `key` to `copy`, which does not glance itself. It declines unless the
    /// page is shared and `touch` would leave no mark on it.
    #[inline(always)]
    pub(crate) fn read(
        &self,
        section: &Section<P>,
        (page, key): (&Page, Key),
        touch: Touch,
        copy: impl FnOnce(&[u8]),
    ) -> bool {
        if !page.state().invites_glance(touch.0) {
            return false;
        }
        let at = self.0.local(section);
        at.swap(ptr::from_ref(page).cast_mut(), SeqCst);
        let welcome = State(page.state.load(SeqCst)).invites_glance(touch.0) && page.key() == key;
        if welcome {
            // SAFETY: The page is valid and has a reader, which stays until this CPU has left.
            copy(unsafe { &*bytes::<P>(page, Mask::ALL) });
        }
        at.store(ptr::null_mut(), Release);
        welcome
    }

    /// Ends the sharing of `page`, if it is shared. Another recall may still be under way afterwards.
    #[cold]
    pub(super) fn recall(&self, page: &Page) {
        let end = |state: State| {
            let shared = state.has(Flags::SHARED);
            shared.then(|| state.without(Flags::SHARED).with(Flags::RECALLED))
        };
        // Others busy-wait for the reader to go.
        let _section = Section::<P>::enter();
        if page.try_update(end).is_err() {
            return;
        }
        fence(SeqCst);
        for at in self.0.iter() {
            while ptr::eq(at.load(Acquire), page) {
                P::spin();
            }
        }
        page.update(State::without_reader);
    }

    pub(crate) fn footprint(&self) -> usize {
        self.0.footprint()
    }
}
