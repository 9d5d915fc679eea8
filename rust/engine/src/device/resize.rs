// SPDX-License-Identifier: GPL-2.0

//! Following the size of the backing device.
//!
//! Growth needs no work. After a shrink the cache *truncates*: it forgets all that lies beyond the
//! new end, as the disk has. The destager does that, since it must never try to write such pages.
//! Until it is done the cached device does not grow again, or old pages would show in the new space.

use super::Device;
use crate::access::AccessKind;
use crate::destage::Truncate;
use crate::mem::Arc;
use crate::page::GuardMode;
use crate::platform::{Disk, Level, Platform};
use crate::range_set::RangeSet;
use crate::store::Claim;
use crate::sync::{Section, Sharing};
use crate::task::yield_now;
use crate::units::{Extent, Key, MAX_SECTORS, PAGE_SECTORS, SECTOR_SIZE};
use core::{future::Future, pin::pin};

/// The sectors that are forgotten before other work has its turn: 16 MiB.
const STRETCH: u64 = 1 << 15;

/// The size of the cached device.
pub(super) struct Capacity {
    sectors: u64,
    /// Whether anything may still be cached beyond `sectors`.
    truncating: bool,
}

impl Capacity {
    pub(super) fn new(sectors: u64) -> Self {
        Self {
            sectors,
            truncating: false,
        }
    }

    /// Takes the disk's size, and returns whether that is a shrink.
    fn follow(&mut self, disk: u64) -> bool {
        let shrunk = disk < self.sectors;
        if shrunk || !self.truncating {
            (self.sectors, self.truncating) = (disk, shrunk);
        }
        shrunk
    }
}

impl<P: Platform> Truncate for Arc<P, Device<P>> {
    fn truncate(&self) -> impl Future<Output = bool> + Send {
        self.truncate_if_shrunk()
    }
}

impl<P: Platform> Device<P> {
    /// Looks at the disk's size, and returns the sectors that the cached device has now.
    pub(super) fn follow_size(&self) -> u64 {
        let (shrunk, sectors) = {
            let mut capacity = self.capacity.lock();
            (capacity.follow(self.store.disk.sectors()), capacity.sectors)
        };
        if shrunk {
            self.destager.wake();
        }
        sectors
    }

    /// Truncates if the disk has shrunk, and returns whether it had.
    async fn truncate_if_shrunk(&self) -> bool {
        self.follow_size();
        let Capacity {
            sectors: end,
            truncating: true,
        } = *self.capacity.lock()
        else {
            return false;
        };
        let beyond = Extent::between(end, MAX_SECTORS);
        let dirty = self.forget_all(beyond).await;
        self.unpin_all(beyond).await;
        self.mirror.note_shrink();
        let level = match dirty {
            0 => Level::Notice,
            _ => Level::Warning,
        };
        let bytes = end.saturating_mul(SECTOR_SIZE as u64);
        self.store.log(
            level,
            format_args!("the backing device has shrunk to {bytes} bytes; dropping {dirty} dirty pages beyond its end"),
        );
        // If it has shrunk once more meanwhile, the destager has been woken for that.
        let mut capacity = self.capacity.lock();
        capacity.truncating = capacity.sectors != end;
        true
    }

    /// Empties the cached sectors of `extent`, and returns how many pages had dirty ones there.
    async fn forget_all(&self, mut extent: Extent) -> u64 {
        let range = pin!(self
            .store
            .ranges
            .range(extent.whole_pages(), Sharing::Exclusive));
        let (mut locked, mut dirty) = (range.lock().await, 0);
        let first_cached = |extent| {
            let (key, _) = self
                .store
                .next_cached(&Section::enter(), self.store.keys(extent))?;
            Some(Key(key).page().extent().start())
        };
        while let Some(start) = first_cached(extent) {
            let part = Extent::between(start, start + STRETCH).within(extent);
            let mut claim = Claim::new(&self.store, locked.part(part), GuardMode::Hide);
            for (number, page) in claim.pages() {
                let lost = page.map(|page| page.state().dirty().and(part.mask(number)));
                dirty += u64::from(lost.is_some_and(|lost| !lost.is_empty()));
            }
            claim.release(|_, held, state| state.emptied(held));
            self.store.pool.note(
                &Section::enter(),
                self.store.access(AccessKind::Invalidate, part),
            );
            extent = Extent::between(part.end(), extent.end());
            yield_now().await;
        }
        // The tier's index is a hash table, so it cannot tell its pages within a range.
        self.tier.clear().await;
        dirty
    }

    async fn unpin_all(&self, extent: Extent) {
        let pages = extent.start().div_ceil(PAGE_SECTORS)..extent.pages().end;
        if self.store.next_pin(pages.start).is_none() {
            return;
        }
        // Without memory the pins stay, and only take from the pool's allowance.
        if let Ok(pages) = RangeSet::of(core::iter::once(pages)) {
            let _ = self.unpin(&pages).await;
        }
    }
}
