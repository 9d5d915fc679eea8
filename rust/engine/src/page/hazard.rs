// SPDX-License-Identifier: GPL-2.0

//! Hazard pointers, which let a hit read a hot page without writing to the page's header. The header's cache line then
//! does not bounce between CPUs.
//!
//! A normal read increments the reader count in the page's state. A page that is read often and not written becomes
//! *shared* instead: one reader reference stays in the count on behalf of all later readers. Those readers only store
//! the page's address in their CPU's hazard pointer while they copy.
//!
//! A task that needs the readers gone, to write or evict the page, *recalls* the page. A recall clears the `SHARED`
//! flag, waits until no hazard pointer points to the page, and drops the one reader reference. A recall has to check
//! every CPU, so a recalled page is not shared again until the replacement policy has next requeued it.

use super::{data::bytes, Flags, Page, State, Touch};
use crate::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use crate::sync::atomic::{fence, AtomicPtr};
use crate::sync::{PerCpu, Section};
use crate::units::{Mask, PageKey};
use crate::{error::Result, platform::Platform};
use core::ptr;

/// One hazard pointer for each CPU: the page of this pool that the CPU is copying from, or null.
///
/// A reader stores its hazard pointer and then loads the page's state. A recall changes the state and then loads the
/// hazard pointers. All four steps are sequentially consistent, so either the reader sees that the page is no longer
/// shared and backs off, or the recall sees the pointer and waits. Clearing the pointer is a release and the recall's
/// load is an acquire, so the copy is complete before the page changes.
pub struct HazardPointers<P: Platform>(PerCpu<P, AtomicPtr<Page>>);

impl<P: Platform> HazardPointers<P> {
    /// Allocates a null hazard pointer for each CPU.
    pub fn new() -> Result<Self> {
        PerCpu::new(|| Ok(AtomicPtr::new(ptr::null_mut()))).map(Self)
    }

    /// Calls `copy` with the whole data of `page` and returns true. Returns false instead if the page is not shared, no
    /// longer has `key`, or would need its state changed to record the hit and `touch`. `copy` must not read another
    /// page through the hazard pointer.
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
            // SAFETY: All sectors are valid, and the shared reader reference keeps writers out. A recall does not drop
            // that reference until this CPU has cleared its hazard pointer.
            copy(unsafe { &*bytes::<P>(page, Mask::ALL) });
        }
        at.store(ptr::null_mut(), Release);
        welcome
    }

    /// Ends the sharing of `page` and waits for its hazard pointer readers. If the page is not shared, returns at once,
    /// even though a recall by another task may still be in progress.
    #[cold]
    pub(super) fn recall(&self, page: &Page) {
        let end = |state: State| {
            let shared = state.has(Flags::SHARED);
            shared.then(|| state.without(Flags::SHARED).with(Flags::RECALLED))
        };
        // Other tasks busy-wait for the shared reader reference to be dropped, so this task must not be preempted.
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
