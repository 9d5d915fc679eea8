// SPDX-License-Identifier: GPL-2.0

//! Gives way to the page cache where both would hold the same data.
//!
//! What the page cache reads or writes through a device is in RAM twice. That does no harm while
//! memory is plentiful. Once the page cache has to read again what it has evicted, each *duplicate*
//! costs it a page, and two caches of half the size hit less often than a whole one. So while such
//! *refaults* reach a device's disk, its duplicates go back to the system and it makes no new ones,
//! except to hold dirty data.

use super::reclaim::{Purge, CHUNK};
use super::{Manager, PoolMember};
use crate::access::{Access, AccessKind};
use crate::page::List;
use crate::units::{Extent, Nanos, SECOND};
use crate::{platform::Platform, pool::Pool, store::Stat, sync::Section};

/// Refaults count once they are this part of what the page cache reads from a disk. Every server has a few.
const TELLING_SHARE: u64 = 16;
/// The pages that are looked at for each refault, so that a short burst of them takes only a few.
const LOOKS_PER_REFAULT: u64 = 16;
/// Giving memory back takes a grace period, so it waits for this much to do.
const LEAST_LOOKS: u64 = 512;
/// A device makes duplicates again this long after the last refaults.
const CALM: Nanos = 60 * SECOND;

impl<P: Platform> PoolMember<P> {
    /// Marks the pages of a request that came from the page cache.
    pub(super) fn mark_double_cached(&mut self, access: &Access) {
        if access.kind == AccessKind::Read {
            let fetched = &mut self.double_cached.fetched;
            *fetched = fetched.saturating_add(access.missed.into());
        }
        let section = Section::enter();
        let finger = self.store.tree.finger(&section);
        for page in access.keys().filter_map(|key| finger.get(key)) {
            page.mark_double_cached();
            // The present search may be past it.
            self.double_cached.laps = 2;
        }
    }

    /// Learns of the machine's `refaults`, which may have been on any disk.
    fn weigh_refaults(&mut self, refaults: u64, pool: &Pool<P>) {
        let own = &mut self.double_cached;
        if refaults != 0 {
            let fetched = core::mem::take(&mut own.fetched);
            if fetched != 0 && refaults >= fetched / TELLING_SHARE {
                let looks = refaults.min(fetched).saturating_mul(LOOKS_PER_REFAULT);
                own.looks = own.looks.saturating_add(looks).min(pool.sizes().size);
                own.pressed_at = P::now();
            }
        }
        let is_pressed = own.pressed_at != 0 && P::now().saturating_sub(own.pressed_at) < CALM;
        if !is_pressed {
            own.pressed_at = 0;
        }
        (self.store).set_declines_double_caching(is_pressed && pool.above_set_floor() != Some(0));
    }
}

impl<P: Platform> Manager<P> {
    /// Acts on the refaults that have been reported.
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
                // A dirty duplicate has been passed over, and will be clean some day.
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
