// SPDX-License-Identifier: GPL-2.0

//! Applies changes of the policy's settings, of the pool's size and of the pins to the cached pages.

use super::{cached::Cached, retention::Retention, Manager};
use crate::error::Result;
use crate::page::Queue;
use crate::platform::Platform;
use crate::policy::{self, Policy};
use crate::pool::Pool;
use crate::sync::Section;

/// The most pinned pages that one pass looks at.
const PIN_CHECKS: u64 = 4096;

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
