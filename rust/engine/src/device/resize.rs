// SPDX-License-Identifier: GPL-2.0

//! Following the size of the backing device.
//!
//! Growth needs no work. After a shrink the cache *truncates*: it forgets all that lies beyond the
//! new end, as the disk has. The destager does that, since it must never try to write such pages.
//! Until it is done the cached device does not grow again, and uses no clean data, or old pages would show
//! in the new space.

use super::Device;
use crate::platform::{Disk, Level, Platform};
use crate::range_set::RangeSet;
use crate::units::{Extent, MAX_SECTORS, PAGE_SECTORS, SECTOR_SIZE};

impl<P: Platform> Device<P> {
    /// Looks at the disk's size, and returns the sectors that the cached device has now. It does not sleep.
    pub fn revalidate_size(&self) -> u64 {
        let (has_shrunk, sectors) = self.store.io_state.change(|now| {
            let disk = self.store.disk.sectors();
            let has_shrunk = disk < now.sectors;
            if has_shrunk || !now.truncating {
                (now.sectors, now.truncating) = (disk, has_shrunk);
            }
            (has_shrunk, now.sectors)
        });
        if has_shrunk {
            self.destager.wake();
        }
        sectors
    }

    /// Truncates if the disk has shrunk, and returns whether it had.
    pub(super) async fn truncate_if_shrunk(&self) -> bool {
        self.revalidate_size();
        let now = self.store.io_state.get();
        if !now.truncating {
            return false;
        }
        let (end, beyond) = (now.sectors, Extent::between(now.sectors, MAX_SECTORS));
        P::synchronize().await;
        self.store
            .ranges
            .wait_for_holders(beyond.whole_pages())
            .await;
        let dirty = self.empty_sectors(beyond, |held, _| held).await;
        self.tier.invalidate(beyond);
        self.store.ranges.invalidate_watches();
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
        (self.store.io_state).change(|now| now.truncating = now.sectors != end);
        self.fetcher.reload_pins();
        true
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
