// SPDX-License-Identifier: GPL-2.0

//! Ranges that are loaded in the background and never evicted.

use super::Device;
use crate::error::{Kind, Result};
use crate::{platform::Platform, range_set::RangeSet, sync::Section};
use core::ops::Range;

impl<P: Platform> Device<P> {
    pub(crate) fn pinned_pages(&self) -> u64 {
        self.pins.get(&Section::enter()).map_or(0, RangeSet::count)
    }

    /// The first run of pinned pages from `page` on.
    pub(crate) fn next_pin(&self, page: u64) -> Option<Range<u64>> {
        self.pins.get(&Section::enter())?.first_in(page..u64::MAX)
    }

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
        // The manager lock serialises changes, and keeps evictions from seeing one half done.
        let mut manager = self.pool.manager.lock().await;
        // A section cannot allocate, so the change works on a copy.
        let runs = core::iter::successors(self.next_pin(0), |run| self.next_pin(run.end));
        let old = RangeSet::of(runs)?;
        let new = change(&old)?;
        let (before, after) = (old.count(), new.count());
        self.pool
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
            self.pins.clear().await;
        } else if let Err(error) = self.pins.set(new).await {
            self.pool
                .change_sizes(|sizes| sizes.pinned = sizes.pinned - after + before);
            return Err(error);
        }
        Ok(())
    }
}
