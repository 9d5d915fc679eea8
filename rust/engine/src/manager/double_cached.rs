// SPDX-License-Identifier: GPL-2.0

//! Under memory pressure, frees the pages whose data is also in the kernel's page cache.
//!
//! Data that the page cache reads or writes through a cached device is in RAM twice: it is *double-cached*. That does
//! no harm while memory is plentiful. But once the page cache *refaults* (reads again what it has evicted), each
//! double-cached page is memory that the page cache could have used, and two caches of half the size hit less often
//! than one of the full size. So while refaults reach a device's backing disk, the device returns its double-cached
//! pages to the system, and caches no more I/O of the page cache except to hold dirty data.

use super::reclaim::{Purge, CHUNK};
use super::{Manager, PoolMember};
use crate::access::{Access, AccessKind};
use crate::page::List;
use crate::units::{Extent, Nanos, SECOND};
use crate::{platform::Platform, pool::Pool, store::Stat, sync::Section};

/// Refaults are acted on only if they amount to at least 1/16 of the pages that the page cache has read from the
/// backing device. Every server has a few refaults.
const SIGNIFICANT_REFAULT_SHARE: u64 = 16;
/// The number of cached pages that are examined for each refault. A short burst of refaults thus evicts only a few
/// pages.
const SCAN_PER_REFAULT: u64 = 16;
/// Returning memory to the system costs an RCU grace period, so a scan starts only once this many pages are due to be
/// examined.
const LEAST_LOOKS: u64 = 512;
/// A device resumes caching the page cache's I/O this long after the last refaults that were acted on.
const RESUME_DELAY: Nanos = 60 * SECOND;

impl<P: Platform> PoolMember<P> {
    /// Marks the cached pages of a request from the page cache as double-cached, and counts the pages that a read
    /// missed.
    pub(super) fn mark_double_cached(&mut self, access: &Access) {
        if access.kind == AccessKind::Read {
            let fetched = &mut self.double_cached.fetched;
            *fetched = fetched.saturating_add(access.missed.into());
        }
        let section = Section::enter();
        let finger = self.store.tree.finger(&section);
        for page in access.keys().filter_map(|key| finger.get(key)) {
            page.mark_double_cached();
            // The current scan may already have passed this page, so one more full scan is needed after it.
            self.double_cached.laps = 2;
        }
    }

    /// Decides from `refaults` how many of this device's pages to examine, and whether to stop caching the page cache's
    /// I/O. The count is machine-wide, so the refaults may have been on any disk.
    fn weigh_refaults(&mut self, refaults: u64, pool: &Pool<P>) {
        let own = &mut self.double_cached;
        if refaults != 0 {
            let fetched = core::mem::take(&mut own.fetched);
            if fetched != 0 && refaults >= fetched / SIGNIFICANT_REFAULT_SHARE {
                let looks = refaults.min(fetched).saturating_mul(SCAN_PER_REFAULT);
                own.looks = own.looks.saturating_add(looks).min(pool.sizes().size);
                own.pressed_at = P::now();
            }
        }
        let is_pressed =
            own.pressed_at != 0 && P::now().saturating_sub(own.pressed_at) < RESUME_DELAY;
        if !is_pressed {
            own.pressed_at = 0;
        }
        (self.store).set_declines_double_caching(is_pressed && pool.above_set_floor() != Some(0));
    }
}

impl<P: Platform> Manager<P> {
    /// Processes the refaults reported since the last pass: evicts a batch of double-cached pages from each affected
    /// device, and returns their memory to the system.
    pub(super) async fn evict_double_cached(&mut self, pool: &Pool<P>) {
        let refaults = pool.take_refaults();
        let mut evicted = List::default();
        for index in 0..self.members.places() {
            let Some(member) = self.members.get_mut(index) else {
                continue;
            };
            member.weigh_refaults(refaults, pool);
            let own = &mut member.double_cached;
            if own.looks == 0 {
                continue;
            }
            let surplus = pool.above_set_floor().unwrap_or(u64::MAX);
            let allowed = surplus.saturating_sub(evicted.len());
            if own.laps == 0 || allowed == 0 {
                own.looks = 0;
            }
            if own.looks < LEAST_LOOKS.min(pool.sizes().size) {
                continue;
            }
            let looks = own.looks.min(allowed).min(CHUNK / 2);
            let (store, all) = (member.store.clone(), member.store.keys(Extent::ALL));
            let keys = own.cursor.max(all.start)..all.end;
            let (pages, next) = self.evict_among(&store, keys, Purge::DoubleCached, looks);
            evicted.append(pages);
            if let Some(PoolMember { double_cached, .. }) = self.members.get_mut(index) {
                double_cached.looks -= looks;
                double_cached.cursor = if next < all.end { next } else { 0 };
                // Count the scan as complete only if the device has no dirty pages. The scan skips a dirty
                // double-cached page, and has to find it again once it is clean.
                if next >= all.end && store.counted(Stat::DirtyPages) == 0 {
                    double_cached.laps -= 1;
                }
            }
            pool.worker.wake();
        }
        let count = evicted.len();
        if count != 0 {
            self.give_up(pool, evicted, count).await;
        }
    }
}
