// SPDX-License-Identifier: GPL-2.0

//! The devices of a pool, as its manager sees them.

use crate::curve::Causes;
use crate::error::{Kind, Result};
use crate::mem::{Arc, Vec};
use crate::units::Nanos;
use crate::{destage::Destager, fetch::Fetcher, store::Store, tier::Tier};
use crate::{platform::Platform, prefetch::Predictor, tree::Reclaimer, units::PageKey};

/// What the manager knows of one device's duplicates.
#[derive(Default)]
pub(super) struct DoubleCached {
    /// The pages that the page cache has read from the disk since the last report of refaults.
    pub(super) fetched: u64,
    /// When refaults last counted.
    pub(super) pressed_at: Nanos,
    /// The pages that are still to be looked at, and the key of the next.
    pub(super) looks: u64,
    pub(super) cursor: u64,
    /// The searches of the tree that must end before it is known to have no duplicate.
    pub(super) laps: u8,
}

/// The parts of one device that the manager works with, and what it keeps for that device.
pub(crate) struct PoolMember<P: Platform> {
    pub(super) store: Arc<P, Store<P>>,
    pub(super) destager: Arc<P, Destager<P>>,
    pub(super) tier: Arc<P, Tier<P>>,
    pub(super) fetcher: Arc<P, Fetcher<P>>,
    pub(super) predictor: Predictor<P>,
    pub(super) causes: Causes<P>,
    pub(super) double_cached: DoubleCached,
    /// Frees the dead nodes of its tree.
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

    /// Whether its dirty data cannot be written just now.
    pub(super) fn is_stuck(&self) -> bool {
        let now = self.store.io_state.get();
        !now.backing_present || now.fenced || self.destager.is_failing()
    }
}

/// A pool's devices, each at the index that its keys carry.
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

    /// All indexes are below this.
    pub(super) fn places(&self) -> usize {
        self.0.len()
    }

    pub(super) fn place(&mut self, index: usize) -> Option<&mut Option<PoolMember<P>>> {
        self.0.get_mut(index)
    }

    /// The index of an empty place, which it adds if there is none.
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
