// SPDX-License-Identifier: GPL-2.0

//! Hazard pointers: reading a hot page without writing to it, so that its header stays in every
//! CPU's cache.
//!
//! A normal read counts itself in the page's state. A page that is read often and not written
//! becomes *shared* instead: one reader stays counted, on behalf of all that follow. Those only
//! publish the page's address in the hazard pointer of their own CPU while they copy.
//!
//! Whoever needs the readers gone, to write or evict the page, *recalls* it. That ends the sharing,
//! waits until no hazard pointer names the page, and takes the one counted reader away. A recall
//! looks at every CPU, so a recalled page is not shared again before the policy has next seen it.

use super::{data::bytes, Flags, Page, State, Touch};
use crate::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use crate::sync::atomic::{fence, AtomicPtr};
use crate::sync::{PerCpu, Section};
use crate::units::{Mask, PageKey};
use crate::{error::Result, platform::Platform};
use core::ptr;

/// For each CPU, the page of one pool that it is copying from, or null.
///
/// A reader publishes the page and then reads its state. A recall changes the state and then reads
/// the pointers. All four steps are sequentially consistent, so either the reader sees that the
/// sharing has ended and backs off, or the recall sees the pointer and waits. Clearing the pointer
/// releases and the recall acquires, so the copy is over before the page changes.
pub struct HazardPointers<P: Platform>(PerCpu<P, AtomicPtr<Page>>);

impl<P: Platform> HazardPointers<P> {
    /// Null for each CPU.
    pub fn new() -> Result<Self> {
        PerCpu::new(|| Ok(AtomicPtr::new(ptr::null_mut()))).map(Self)
    }

    /// Passes all of the page `key` to `copy`, which must not read another page this way. It declines unless the
    /// page is shared and `touch` would leave no mark on it.
    #[inline(always)]
    pub fn read(
        &self,
        section: &Section<P>,
        (page, key): (&Page, PageKey),
        touch: Touch,
        copy: impl FnOnce(&[u8]),
    ) -> bool {
        if !page.state().allows_hazard_read(touch.0) {
            return false;
        }
        let at = self.0.local(section);
        at.swap(ptr::from_ref(page).cast_mut(), SeqCst);
        let welcome =
            State(page.state.load(SeqCst)).allows_hazard_read(touch.0) && page.key() == key;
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
