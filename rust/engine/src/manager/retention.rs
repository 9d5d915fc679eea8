// SPDX-License-Identifier: GPL-2.0

//! Keeps the policy in step with the operator's settings, the pool's size and the pins.

use super::{cached::Cached, Manager};
use crate::curve::Curve;
use crate::error::Result;
use crate::mem::Backoff;
use crate::page::Queue;
use crate::platform::Platform;
use crate::policy::{self, Policy};
use crate::pool::Pool;
use crate::range_set::RangeSet;
use crate::sync::Section;

/// The most pinned pages that one pass looks at.
const PIN_CHECKS: u64 = 4096;

/// A policy and its curve, made for one size.
pub(crate) struct Retention<P: Platform> {
    pub(crate) settings: policy::Settings,
    size: u64,
    pub(super) policy: policy::Any<P>,
    pub(crate) curve: Curve<P>,
    /// Whether the pool's `admission` may differ from what the policy wants.
    unpublished: bool,
    refit: Backoff,
}

impl<P: Platform> Retention<P> {
    pub(super) fn new(settings: policy::Settings, size: u64) -> Result<Self> {
        Ok(Self {
            settings,
            size,
            policy: policy::Any::new(settings, size)?,
            curve: Curve::new(settings, size)?,
            unpublished: true,
            refit: Backoff::default(),
        })
    }

    pub(crate) fn restart_curve(&mut self) -> Result {
        self.curve = Curve::new(self.settings, self.size)?;
        Ok(())
    }

    /// Starts afresh if the size has changed. The old tables serve until there is memory for that.
    pub(super) fn fit(&mut self, size: u64) {
        if size != self.size {
            if let Ok(fitted) = self
                .refit
                .attempt::<P, _>(|| Self::new(self.settings, size))
            {
                *self = fitted;
            }
        }
    }

    /// Tells requests what the policy admits; everything, if there is no memory to say more.
    pub(super) async fn publish(&mut self, pool: &Pool<P>) {
        if !core::mem::take(&mut self.unpublished) {
            return;
        }
        let admitted = match &self.policy {
            policy::Any::Hotspot(hotspot) => hotspot.admitted().map(RangeSet::of),
            _ => None,
        };
        let published = match admitted {
            Some(Ok(keys)) => pool.admission.set(keys).await.is_ok(),
            Some(Err(_)) => false,
            None => return pool.admission.clear().await,
        };
        if !published {
            self.unpublished = true;
            pool.admission.clear().await;
        }
    }

    pub(super) fn footprint(&self) -> usize {
        self.policy.footprint() + self.curve.footprint()
    }
}

impl<P: Platform> Manager<P> {
    /// Changes the policy or its settings. The pages stay.
    pub(super) fn set_policy(&mut self, pool: &Pool<P>, settings: policy::Settings) -> Result {
        let old = self.retention.settings;
        if settings.name == old.name && old.name != policy::Name::Hotspot {
            self.retention.settings = settings;
        } else if settings != old {
            self.retention = Retention::new(settings, pool.sizes().size)?;
            pool.worker.wake();
        }
        Ok(())
    }

    /// Tells a policy that cares how many pages it has to work with.
    pub(super) fn tend_policy(&mut self, pool: &Pool<P>) {
        if let policy::Any::Hotspot(hotspot) = &mut self.retention.policy {
            let sizes = pool.sizes();
            let room = sizes
                .limit
                .saturating_sub(sizes.pinned + pool.supply.reserve());
            let pages = &mut Cached::new(&self.queues, &self.members);
            self.retention.unpublished |= hotspot.tend(pages, room);
            if !hotspot.is_sorted() {
                pool.worker.wake();
            }
        }
    }

    /// Has the next passes give the policy back the pages that are no longer pinned.
    pub(crate) fn recheck_pins(&mut self) {
        self.pins_to_check = self.queues.len(Queue::Pinned);
    }

    pub(super) fn check_pins(&mut self, pool: &Pool<P>) {
        let count = self.pins_to_check.min(PIN_CHECKS);
        for page in (0..count).map_while(|_| self.queues.oldest(Queue::Pinned)) {
            let (key, section) = (page.key(), Section::enter());
            let store = self.members.get(key.member()).map(|member| &member.store);
            let queue = match store.is_some_and(|one| one.is_pinned(&section, key.page().extent()))
            {
                true => Queue::Pinned,
                false => self.retention.policy.readmit(key),
            };
            self.queues.move_to(page, queue);
        }
        self.pins_to_check -= count;
        if self.pins_to_check != 0 {
            pool.worker.wake();
        }
    }
}
