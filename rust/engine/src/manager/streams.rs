// SPDX-License-Identifier: GPL-2.0

//! The manager's part in judging long streams: it tells requests how much room there is, and puts
//! the pages that they kept in their place. `store/admission.rs` has the rules.

use super::Manager;
use crate::access::Access;
use crate::page::{Page, Queue};
use crate::platform::Platform;
use crate::policy::{Policy, StreamHistory};
use crate::units::{PageKey, MAX_TRANSFER_PAGES};
use crate::{pool::Pool, sync::Section};

impl<P: Platform> Manager<P> {
    /// Brings the pool's trail up to date. Returns false if it has none for its present size.
    ///
    /// This comes before the pass evicts, so that what is freed for misses does not count as room.
    pub(super) fn update_stream_history(&self, pool: &Pool<P>) -> bool {
        let (sizes, section) = (pool.sizes(), Section::enter());
        pool.stream_history
            .get(&section)
            .is_some_and(|stream_history| {
                let has_room = pool.room() > MAX_TRANSFER_PAGES as u64;
                stream_history.update(sizes.limit.saturating_sub(sizes.pinned), has_room);
                stream_history.size() == sizes.size
            })
    }

    /// Gives the pool a trail for its size. The old one serves until there is memory for that.
    pub(super) async fn replace_stream_history(&mut self, pool: &Pool<P>) {
        let stream_history =
            (self.stream_history_backoff).attempt::<P, _>(|| StreamHistory::new(pool.sizes().size));
        if let Ok(stream_history) = stream_history {
            if pool.stream_history.set(stream_history).await.is_ok() {
                self.update_stream_history(pool);
            }
        }
    }

    /// Whether a page of the request is on none of the queues yet.
    fn has_unqueued(&self, access: &Access) -> bool {
        let section = Section::enter();
        self.members.get(access.key.member()).is_some_and(|member| {
            let finger = member.store.tree.finger(&section);
            let mut pages = access.keys().filter_map(|key| finger.get(key));
            pages.any(|page| self.queues.queue_of(page).is_none())
        })
    }

    /// Moves the pages of a request, if that belongs to a long stream and was kept. It then returns
    /// whether the stream fits into the pool.
    #[inline]
    pub(super) fn place_stream(&mut self, pool: &Pool<P>, access: &Access) -> Option<bool> {
        (access.stream_class.is_classified() && !access.stream_class.bypasses()).then(|| {
            let fits = (pool.stream_history.get(&Section::enter()))
                .is_some_and(|it| it.fits(access.stream_class));
            self.move_stream(pool, access, fits);
            fits
        })
    }

    /// Moves the pages of a long stream's request, unless they have been hit.
    fn move_stream(&mut self, pool: &Pool<P>, access: &Access, fits: bool) {
        // The request may have added them since this pass began. Adopting visits every CPU.
        if self.has_unqueued(access) {
            self.enqueue(pool);
        }
        let Some(member) = self.members.get(access.key.member()) else {
            return;
        };
        let (store, section) = (&member.store, Section::enter());
        let finger = store.tree.finger(&section);
        // A stream of unaligned or tiny requests hits the page at their seam, which is no reuse.
        for key in [access.key.0.wrapping_sub(1), access.key.0] {
            let is_transient = |page: &&Page| self.queues.queue_of(page) == Some(Queue::Transient);
            if let Some(page) = finger.get(key).filter(is_transient) {
                page.set_frequency(0);
            }
        }
        for (key, page) in access
            .keys()
            .filter_map(|key| Some((key, finger.get(key)?)))
        {
            let queue = self.queues.queue_of(page);
            if page.state().frequency() == 0
                && !matches!(queue, Some(Queue::Parked | Queue::Pinned))
            {
                let queue = match fits {
                    true => self.retention.policy.readmit(PageKey(key)),
                    false => Queue::Transient,
                };
                self.queues.move_to(page, queue);
            }
        }
    }
}
