// SPDX-License-Identifier: GPL-2.0

//! The manager's part in the admission of long sequential streams. It publishes how much space the pool has, which
//! requests need to classify a stream, and moves the pages that streams have cached to the right eviction queue.
//! `store/admission.rs` has the admission rules.

use super::Manager;
use crate::access::Access;
use crate::page::{Page, Queue};
use crate::platform::Platform;
use crate::policy::{Policy, StreamHistory};
use crate::units::{PageKey, MAX_TRANSFER_PAGES};
use crate::{pool::Pool, sync::Section};

impl<P: Platform> Manager<P> {
    /// Updates the pool's `StreamHistory` with the space that is available now. Returns false if the pool has no
    /// history, or its history was built for a different size.
    ///
    /// A pass calls this before it refills the free lists, so that pages which were evicted for misses do not count as
    /// unused space.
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

    /// Replaces the pool's `StreamHistory` with an empty one for the current size. If the allocation fails, the old
    /// history stays in use until a later attempt succeeds.
    pub(super) async fn replace_stream_history(&mut self, pool: &Pool<P>) {
        let stream_history =
            (self.stream_history_backoff).attempt::<P, _>(|| StreamHistory::new(pool.sizes().size));
        if let Ok(stream_history) = stream_history {
            if pool.stream_history.set(stream_history).await.is_ok() {
                self.update_stream_history(pool);
            }
        }
    }

    /// Whether any cached page of the request is not on an eviction queue yet.
    fn has_unqueued(&self, access: &Access) -> bool {
        let section = Section::enter();
        self.members.get(access.key.member()).is_some_and(|member| {
            let finger = member.store.tree.finger(&section);
            let mut pages = access.keys().filter_map(|key| finger.get(key));
            pages.any(|page| self.queues.queue_of(page).is_none())
        })
    }

    /// If the request belongs to a long stream and was cached, moves its pages to the right queue and returns whether
    /// the stream fits into the pool. Returns `None` for any other request.
    #[inline]
    pub(super) fn place_stream(&mut self, pool: &Pool<P>, access: &Access) -> Option<bool> {
        (access.stream_class.is_classified() && !access.stream_class.bypasses()).then(|| {
            let fits = (pool.stream_history.get(&Section::enter()))
                .is_some_and(|it| it.fits(access.stream_class));
            self.move_stream(pool, access, fits);
            fits
        })
    }

    /// Moves the pages of a long stream's request to the policy's queue for reused pages if the stream `fits`, and
    /// otherwise to the transient queue. Pages that have been hit, and parked or pinned pages, stay where they are.
    fn move_stream(&mut self, pool: &Pool<P>, access: &Access, fits: bool) {
        // The request may have added its pages after this pass enqueued the new pages. Check first, because `enqueue`
        // visits every CPU's list.
        if self.has_unqueued(access) {
            self.enqueue(pool);
        }
        let Some(member) = self.members.get(access.key.member()) else {
            return;
        };
        let (store, section) = (&member.store, Section::enter());
        let finger = store.tree.finger(&section);
        // When a stream's requests are unaligned or smaller than a page, consecutive requests hit the page on their
        // boundary. That is not reuse, so reset the page's hit count.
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
