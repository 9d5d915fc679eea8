// SPDX-License-Identifier: GPL-2.0

//! Holds the replacement policy and its hit ratio curve, rebuilds both when the pool's size changes, and publishes
//! which keys the policy admits.

use crate::curve::Curve;
use crate::error::Result;
use crate::mem::Backoff;
use crate::platform::Platform;
use crate::policy::{self, Policy};
use crate::pool::Pool;
use crate::range_set::RangeSet;

/// A replacement policy and its hit ratio curve, both built for one pool size.
pub(crate) struct Retention<P: Platform> {
    pub(crate) settings: policy::Settings,
    size: u64,
    pub(super) policy: policy::Any<P>,
    pub(crate) curve: Curve<P>,
    /// Whether the pool's `admission` set may be out of date with respect to the policy.
    pub(super) unpublished: bool,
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

    /// Rebuilds the policy and the curve from scratch if the pool's size has changed. If the allocation fails, the old
    /// tables stay in use until a later attempt succeeds.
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

    /// Publishes the keys that the policy admits in `pool.admission`, where requests read them. If there is no memory
    /// for the set, admits every key and tries again in the next pass.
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
