// SPDX-License-Identifier: GPL-2.0

//! A counting semaphore whose limit is passed in with each acquisition.

use super::atomic::{AtomicU64, Ordering::Relaxed};
use super::Event;
use crate::platform::Platform;

/// Bounds the share of a resource that one kind of task may hold.
pub(crate) struct Quota<P: Platform> {
    /// The total amount that is held. Relaxed ordering is enough: it protects no data, and `returned` is notified after
    /// each decrease.
    held: AtomicU64,
    returned: Event<P>,
}

/// An amount taken from a [`Quota`]. Dropping the share returns the amount.
pub(crate) struct Share<'a, P: Platform>(&'a Quota<P>, u64);

impl<P: Platform> Quota<P> {
    pub(crate) fn new() -> Self {
        Self {
            held: AtomicU64::new(0),
            returned: Event::default(),
        }
    }

    /// Takes `amount` if the total then stays within `limit`. If nothing is held, succeeds even if `amount` exceeds
    /// `limit`.
    pub(crate) fn try_take(&self, amount: u64, limit: u64) -> Option<Share<'_, P>> {
        let add = |held: u64| {
            held.checked_add(amount)
                .filter(|sum| held == 0 || *sum <= limit)
        };
        self.held.fetch_update(Relaxed, Relaxed, add).ok()?;
        Some(Share(self, amount))
    }

    /// Waits until [`Quota::try_take`] succeeds.
    pub(crate) async fn take(&self, amount: u64, limit: u64) -> Share<'_, P> {
        self.returned
            .until_some(0, || self.try_take(amount, limit))
            .await
    }
}

impl<P: Platform> Drop for Share<'_, P> {
    fn drop(&mut self) {
        self.0.held.fetch_sub(self.1, Relaxed);
        self.0.returned.notify();
    }
}
