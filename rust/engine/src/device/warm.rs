// SPDX-License-Identifier: GPL-2.0

//! Lists the cached extents, and warms the cache by loading such a list.

use super::Device;
use crate::error::{Error, Kind, Result};
use crate::fetch::{LoadReason, LOAD_PAGES};
use crate::platform::Platform;
use crate::pool::Shortfall;
use crate::store::IoFlags;
use crate::sync::{Lock, Section};
use crate::task::{yield_now, IoSlots};
use crate::units::{Extent, PageKey, PageNo};
use core::{ops::Range, pin::pin};

/// The number of loads in flight at once.
const IO_SLOTS: usize = 16;
/// A listing yields to other work after this many pages.
const STRETCH: u64 = 4096;
const FULL: Error = Kind::NoSpace.because("the pool is full");

impl<P: Platform> Device<P> {
    /// The first run of consecutive pages, at or after `page`, that hold cached data.
    pub(crate) async fn next_extent(&self, page: PageNo) -> Option<Range<u64>> {
        let mut keys = self
            .store
            .keys(Extent::between(page.extent().start(), u64::MAX));
        let mut run: Option<Range<u64>> = None;
        loop {
            for _ in 0..STRETCH {
                let section = Section::enter();
                let Some((key, page)) = self.store.next_cached(&section, keys.clone()) else {
                    return run;
                };
                keys.start = key + 1;
                let (number, has_data) = (PageKey(key).page().0, !page.state().valid().is_empty());
                match &mut run {
                    Some(run) if has_data && run.end == number => run.end += 1,
                    Some(_) => return run,
                    None => run = has_data.then_some(number..number + 1),
                }
            }
            yield_now().await;
        }
    }

    /// Loads `ranges` of page numbers into the cache in the order given. Stops with an error when loading more would
    /// require an eviction.
    pub(crate) async fn warm(&self, mut ranges: impl Iterator<Item = Range<u64>>) -> Result {
        if !self.store.io_state.flags().has(IoFlags::KEEP_READS) {
            return Err(Kind::Invalid
                .because("nothing is cached in passthrough, or while the cache is being emptied"));
        }
        // Distinguish a full pool from one that is below its configured size because the system has no memory for it.
        let no_room = || match self.store.pool.sizes().shortfall::<P>() {
            Shortfall::None => FULL,
            _ => Kind::NoMemory.because("the machine has no memory for the pool to grow"),
        };
        let outcome = &Lock::<P, Result>::new(Ok(()));
        let load = |pages| async move {
            let result = self
                .fetcher
                .load(Extent::of_pages(pages), LoadReason::Operator)
                .await;
            *outcome.lock() = match result {
                Ok(0) => return,
                Ok(_) => Err(no_room()),
                Err(_) => Err(Kind::Io.because("the backing device could not be read")),
            };
        };
        let (mut range, mut room, mut full) = (0..0, self.store.pool.room(), false);
        let next = || {
            if full || outcome.lock().is_err() {
                return None;
            }
            if range.is_empty() {
                range = ranges.next()?;
            }
            // Concurrent requests also use up free pages, so check the pool's room again.
            room = room.min(self.store.pool.room());
            let (start, section) = (range.start, Section::enter());
            while range.start < range.end.min(start + LOAD_PAGES) {
                let absent = self
                    .store
                    .tree
                    .get(&section, self.store.key(PageNo(range.start)).0)
                    .is_none();
                let Some(left) = room.checked_sub(absent.into()) else {
                    full = true;
                    break;
                };
                (room, range.start) = (left, range.start + 1);
            }
            Some(load(start..range.start))
        };
        pin!(IoSlots::<P, _>::new(IO_SLOTS)?).run(next).await;
        let outcome = *outcome.lock();
        outcome.and(if full { Err(no_room()) } else { Ok(()) })
    }
}
