// SPDX-License-Identifier: GPL-2.0

//! Dropping clean data, above all after a *break*: a time in which the disk may have changed behind the cache.
//!
//! From the moment that a break is noted, reads take only dirty data from the cache. The destager then drops
//! the rest between two batches, since a batch may write clean sectors along with dirty ones.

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

/// The sectors that are emptied before other work has its turn: 16 MiB.
const STRETCH: u64 = 1 << 15;

impl<P: Platform> Maintenance for Arc<P, Device<P>> {
    async fn catch_up(&self) -> bool {
        let had_shrunk = self.truncate_if_shrunk().await;
        self.drop_stale_data().await;
        had_shrunk
    }
}

impl<P: Platform> Device<P> {
    /// Says that the disk may have changed behind the cache, and why. It does not sleep.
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

    /// Forgets the clean pages that nobody is using, and all that the tier has.
    pub(crate) async fn drop_clean(&self, pinned_too: bool) {
        let io_state = &self.store.io_state;
        io_state.change(|now| now.drops = now.drops.saturating_add(1));
        let _end = Finally(|| {
            // What reads in flight have got is as old as what was cached.
            self.store.ranges.invalidate_watches();
            io_state.change(|now| now.drops = now.drops.saturating_sub(1));
            self.fetcher.reload_pins();
        });
        self.store.ranges.invalidate_watches();
        self.pool.drop_clean(&self.store, pinned_too).await;
        self.tier.clear().await;
    }

    /// Drops all clean data, pins included, and gives its memory back.
    pub(super) async fn empty(&self) {
        self.drop_clean(true).await;
        self.pool.release_free_pages().await;
    }

    /// The same, and it discards what members of the tier hold in RAM.
    pub async fn wipe(&self) {
        self.empty().await;
        self.tier.erase_memory().await;
    }

    /// Empties those sectors of each cached page in `extent` that `pick` chooses from the ones within it.
    /// Returns how many pages have lost dirty ones.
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
