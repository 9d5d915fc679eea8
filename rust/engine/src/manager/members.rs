// SPDX-License-Identifier: GPL-2.0

//! The devices of a pool, as its manager sees them.

use crate::curve::Causes;
use crate::error::{Kind, Result};
use crate::mem::{Arc, Vec};
use crate::units::Nanos;
use crate::{destage::Destager, fetch::Fetcher, store::Store, tier::Tier};
use crate::{platform::Platform, prefetch::Predictor, tree::Reclaimer, units::PageKey};

/// The manager's state for evicting one device's double-cached pages, which are also in the kernel's page cache.
#[derive(Default)]
pub(super) struct DoubleCached {
    /// The number of pages that the page cache has read from the backing device since refaults were last reported.
    pub(super) fetched: u64,
    /// The last time that refaults were frequent enough to act on, or zero if that was not within the last 60 s.
    pub(super) pressed_at: Nanos,
    /// The number of cached pages that the scan still has to examine. `cursor` is the key at which the scan continues.
    pub(super) looks: u64,
    pub(super) cursor: u64,
    /// How many more times the scan must reach the end of the tree before the tree is known to have no double-cached
    /// page.
    pub(super) laps: u8,
}

/// One device of a pool: the components that the manager works with, and the manager's own state for that device.
pub(crate) struct PoolMember<P: Platform> {
    pub(super) store: Arc<P, Store<P>>,
    pub(super) destager: Arc<P, Destager<P>>,
    pub(super) tier: Arc<P, Tier<P>>,
    pub(super) fetcher: Arc<P, Fetcher<P>>,
    pub(super) predictor: Predictor<P>,
    pub(super) causes: Causes<P>,
    pub(super) double_cached: DoubleCached,
    /// Frees the dead nodes of the device's tree.
    pub(super) reclaimer: Reclaimer<P>,
}

impl<P: Platform> PoolMember<P> {
    pub(crate) fn new(
        store: &Arc<P, Store<P>>,
        destager: &Arc<P, Destager<P>>,
        tier: &Arc<P, Tier<P>>,
        fetcher: &Arc<P, Fetcher<P>>,
    ) -> Result<Self> {
        Ok(Self {
            store: store.clone(),
            destager: destager.clone(),
            tier: tier.clone(),
            fetcher: fetcher.clone(),
            predictor: Predictor::new()?,
            causes: Causes::new(0)?,
            double_cached: DoubleCached::default(),
            reclaimer: Reclaimer::default(),
        })
    }

    /// Whether the device's dirty data cannot be written at present: the backing device is missing, this node is
    /// fenced, or destaging is failing.
    pub(super) fn is_stuck(&self) -> bool {
        let now = self.store.io_state.get();
        !now.backing_present || now.fenced || self.destager.is_failing()
    }
}

/// A pool's devices, indexed by the member index in their page keys.
pub(super) struct PoolMembers<P: Platform>(Vec<P, Option<PoolMember<P>>>);

impl<P: Platform> PoolMembers<P> {
    pub(super) fn new() -> Self {
        Self(Vec::new())
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> Option<&PoolMember<P>> {
        self.0.get(index)?.as_ref()
    }

    #[inline]
    pub(super) fn get_mut(&mut self, index: usize) -> Option<&mut PoolMember<P>> {
        self.0.get_mut(index)?.as_mut()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &PoolMember<P>> {
        self.0.iter().flatten()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut PoolMember<P>> {
        self.0.iter_mut().flatten()
    }

    /// The length of the array, including unused indexes. Every member index is less than this.
    pub(super) fn places(&self) -> usize {
        self.0.len()
    }

    pub(super) fn place(&mut self, index: usize) -> Option<&mut Option<PoolMember<P>>> {
        self.0.get_mut(index)
    }

    /// Returns an unused index, extending the array if necessary.
    pub(super) fn free_index(&mut self) -> Result<usize> {
        if self.0.iter().all(Option::is_some) && self.0.len() < PageKey::MEMBERS {
            self.0.push(None)?;
        }
        let free = self.0.iter().position(Option::is_none);
        free.ok_or(Kind::NoSpace.because("the pool has too many devices"))
    }

    pub(super) fn footprint(&self) -> usize {
        self.0.footprint()
    }
}
