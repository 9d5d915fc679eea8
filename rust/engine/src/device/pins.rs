// SPDX-License-Identifier: GPL-2.0

//! Pinned ranges, whose pages are loaded in the background and never evicted.

use super::Device;
use crate::error::{Kind, Result};
use crate::platform::Platform;
use crate::range_set::RangeSet;

impl<P: Platform> Device<P> {
    pub(crate) async fn pin(&self, pages: &RangeSet<P>) -> Result {
        self.change_pins(|pins| pins.union(pages)).await?;
        if let (Some(first), Some(last)) = (pages.ranges().first(), pages.ranges().last()) {
            self.fetcher.load_pins(first.start..last.end);
        }
        Ok(())
    }

    pub(crate) async fn unpin(&self, pages: &RangeSet<P>) -> Result {
        self.change_pins(|pins| pins.without(pages)).await
    }

    async fn change_pins(
        &self,
        change: impl FnOnce(&RangeSet<P>) -> Result<RangeSet<P>>,
    ) -> Result {
        // The manager's mutex serialises changes to the pins, and keeps eviction from seeing a change half done.
        let mut manager = self.pool.manager.lock().await;
        // The pins are read in an RCU read-side section, where allocation is not allowed. So copy them one run at a
        // time, and change the copy.
        let runs =
            core::iter::successors(self.store.next_pin(0), |run| self.store.next_pin(run.end));
        let old = RangeSet::of(runs)?;
        let new = change(&old)?;
        let (before, after) = (old.count(), new.count());
        self.store
            .pool
            .change_sizes(|sizes| match sizes.pinned - before + after {
                pinned if pinned > sizes.size => {
                    Err(Kind::NoSpace.because("the pins would exceed the pool's size"))
                }
                pinned => {
                    sizes.pinned = pinned;
                    Ok(())
                }
            })?;
        if after < before {
            manager.recheck_pins();
        }
        if after == 0 {
            self.store.pins.clear().await;
        } else if let Err(error) = self.store.pins.set(new).await {
            self.store
                .pool
                .change_sizes(|sizes| sizes.pinned = sizes.pinned - after + before);
            return Err(error);
        }
        Ok(())
    }
}
