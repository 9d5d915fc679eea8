// SPDX-License-Identifier: GPL-2.0

//! Drops clean data, mainly after a *break*: a period in which the disk may have changed without the cache seeing it.
//!
//! Once a break has been recorded, reads take only dirty and unflushed data from the cache. The destager thread then
//! drops the clean data. It does so between two batches, because a batch may write clean sectors along with dirty ones.

use super::Device;
use crate::access::AccessKind;
use crate::destage::Maintenance;
use crate::mem::Arc;
use crate::page::{GuardMode, State};
use crate::platform::Platform;
use crate::store::HeldPages;
use crate::sync::{Section, Sharing};
use crate::task::{yield_now, Finally};
use crate::units::{Extent, Mask, PageKey};
use core::pin::pin;

/// The number of sectors that are invalidated before yielding to other work: 16 MiB.
const STRETCH: u64 = 1 << 15;

impl<P: Platform> Maintenance for Arc<P, Device<P>> {
    async fn catch_up(&self) -> bool {
        let had_shrunk = self.truncate_if_shrunk().await;
        self.drop_stale_data().await;
        had_shrunk
    }
}

impl<P: Platform> Device<P> {
    /// Records that the disk may have changed without the cache seeing it, logs `cause`, and wakes the destager to drop
    /// the clean data. Does not sleep.
    pub fn note_break(&self, cause: &str) {
        self.store.note_break(cause);
        self.destager.wake();
    }

    async fn drop_stale_data(&self) {
        let breaks = self.store.io_state.get().breaks;
        if breaks == 0 {
            return;
        }
        self.pool.drop_clean(&self.store, true).await;
        self.empty_sectors(Extent::ALL, |held, state| held.without(state.newer()))
            .await;
        self.tier.clear().await;
        self.store.ranges.invalidate_watches();
        (self.store.io_state).change(|now| now.breaks = now.breaks.saturating_sub(breaks));
        self.fetcher.reload_pins();
    }

    /// Drops the clean pages that are not in use, and everything in the tier. Pinned pages are dropped only if
    /// `pinned_too` is set.
    pub(crate) async fn drop_clean(&self, pinned_too: bool) {
        let io_state = &self.store.io_state;
        io_state.change(|now| now.drops = now.drops.saturating_add(1));
        let _end = Finally(|| {
            // Reads that are still in flight may have fetched data as old as the dropped pages, so keep them from
            // caching it.
            self.store.ranges.invalidate_watches();
            io_state.change(|now| now.drops = now.drops.saturating_sub(1));
            self.fetcher.reload_pins();
        });
        self.store.ranges.invalidate_watches();
        self.pool.drop_clean(&self.store, pinned_too).await;
        self.tier.clear().await;
    }

    /// Drops all clean data, including pinned pages, and returns the freed memory to the system.
    pub(super) async fn empty(&self) {
        self.drop_clean(true).await;
        self.pool.release_free_pages().await;
    }

    /// Drops all clean data, including pinned pages, returns the freed memory to the system, and erases the tier
    /// devices that are backed by RAM.
    pub async fn wipe(&self) {
        self.empty().await;
        self.tier.erase_memory().await;
    }

    /// Invalidates sectors in each cached page of `extent`. `pick` receives the page's sectors within `extent` and the
    /// page's state, and returns the sectors to invalidate. Returns the number of pages that lost dirty sectors.
    pub(super) async fn empty_sectors(
        &self,
        mut extent: Extent,
        pick: impl Fn(Mask, State) -> Mask,
    ) -> u64 {
        let (store, mut dirty) = (&*self.store, 0);
        let first_cached = |extent| {
            let (key, _) = store.next_cached(&Section::enter(), store.keys(extent))?;
            Some(PageKey(key).page().extent().start())
        };
        while let Some(start) = first_cached(extent) {
            let part = Extent::between(start, start + STRETCH).within(extent);
            {
                let range = pin!(store.ranges.range(part.whole_pages(), Sharing::Exclusive));
                let mut locked = range.lock().await;
                let mut held_pages = HeldPages::new(store, locked.part(part), GuardMode::Hide);
                for (number, page) in held_pages.pages() {
                    let lost = page.map(|page| {
                        page.state()
                            .dirty()
                            .and(pick(part.mask(number), page.state()))
                    });
                    dirty += u64::from(lost.is_some_and(|lost| !lost.is_empty()));
                }
                held_pages.release(|_, held, state| state.emptied(pick(held, state)));
            }
            (store.pool).note(
                &Section::enter(),
                store.access(AccessKind::Invalidate, part),
            );
            extent = Extent::between(part.end(), extent.end());
            yield_now().await;
        }
        dirty
    }
}
