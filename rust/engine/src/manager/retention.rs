// SPDX-License-Identifier: GPL-2.0

//! Keeps the policy in step with the operator's settings, the pool's size and the pins.

use crate::curve::Curve;
use crate::error::Result;
use crate::mem::Backoff;
use crate::platform::Platform;
use crate::policy::{self, Policy};
use crate::pool::Pool;
use crate::range_set::RangeSet;

/// A policy and its curve, made for one size.
pub(crate) struct Retention<P: Platform> {
    pub(crate) settings: policy::Settings,
    size: u64,
    pub(super) policy: policy::Any<P>,
    pub(crate) curve: Curve<P>,
    /// Whether the pool's `admission` may differ from what the policy wants.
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
