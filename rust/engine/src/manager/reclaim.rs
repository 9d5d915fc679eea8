// SPDX-License-Identifier: GPL-2.0

//! Taking pages out of the cache: the policy's victims, and all those of one device.

use super::{cached::Cached, causes::shortage, ManagedPool, Manager};
use crate::invariant::broken;
use crate::page::{Flags, FreePage, List, Page, Queue, State};
use crate::platform::Platform;
use crate::policy::Policy;
use crate::pool::Pool;
use crate::store::{Stat, Store};
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::Section;
use crate::task::yield_now;
use crate::tier::Tier;
use crate::units::{Extent, Nanos, PageKey, SECOND};
use core::ops::Range;

/// The most pages that are freed or purged while the manager lock is held once.
pub(super) const CHUNK: u64 = 4096;
/// How long a stop spends on moving pages to a persistent tier.
const DEMOTE_TIMEOUT: Nanos = 20 * SECOND;

/// Which of a device's pages [`ManagedPool::purge`] takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purge {
    /// Those that hold nothing.
    Empty,
    /// The clean ones, unless they are pinned.
    Clean,
    /// Of those, the ones that the page cache has had, and guesses that nobody has asked for.
    DoubleCached,
    /// The clean ones.
    CleanOrPinned,
    /// The clean ones, which the tier may keep.
    Demote,
    /// Dirty ones too.
    All,
}

impl<P: Platform> Manager<P> {
    /// Evicts up to `count` pages. With `demote`, the tier may keep them.
    pub(super) fn evict(&mut self, pool: &Pool<P>, count: u64, demote: bool) -> List<FreePage<P>> {
        let mut pages = List::default();
        let parked = self.queues.len(Queue::Parked);
        let cleaned = pool.dirty.take_cleaned().saturating_mul(2);
        self.parked_budget = self.parked_budget.saturating_add(cleaned).min(parked);
        // Pages in use are passed over, but not for ever.
        let mut skips_left = count.saturating_add(CHUNK).min(pool.frames.load(Relaxed));
        let mut last_resort = true;
        let cause = shortage(pool);
        let (policy, mut cached) = (
            &mut self.retention.policy,
            Cached::new(&self.queues, &self.members),
        );
        while pages.len() < count {
            let victim = match self.parked_budget.checked_sub(1) {
                Some(left) => {
                    self.parked_budget = left;
                    self.queues.oldest(Queue::Parked)
                }
                None if skips_left == 0 => None,
                None => policy.victim(&mut cached),
            };
            let Some(page) = victim else {
                if !core::mem::take(&mut last_resort) {
                    break;
                }
                self.parked_budget = self.queues.len(Queue::Parked).min(CHUNK);
                continue;
            };
            let (key, state) = (page.key(), page.state());
            let (Some(member), Some(queue)) =
                (self.members.get(key.member()), self.queues.queue_of(page))
            else {
                broken!("a victim belongs to no member, or is in no queue");
                break;
            };
            let store = &*member.store;
            let section = Section::enter();
            if store.is_pinned(&section, key.page().extent()) {
                self.queues.move_to(page, Queue::Pinned);
            } else if queue == Queue::Parked && state.frequency() != 0 {
                self.queues.move_to(page, policy.readmit(key));
            } else if state.needs_writeback() {
                page.set_frequency(0);
                self.queues.move_to(page, Queue::Parked);
            } else if let Some((free, state)) = self.queues.evict(
                page,
                (&store.tree, &pool.hazards),
                |state| !state.needs_writeback(),
                |state, data| {
                    if demote {
                        member.tier.demote(key.page(), state, data);
                    }
                },
            ) {
                if !state.valid().is_empty() {
                    store.count(&section, Stat::Evictions, 1);
                }
                if state.has(Flags::PREFETCHED) {
                    member.predictor.wasted();
                } else if !state.valid().is_empty() {
                    policy.evicted(key, queue);
                    member.causes.evicted(key, cause);
                }
                store.count_gone(&section, state);
                pages.push(free);
            } else {
                cached.pass_over(page, queue);
                skips_left = skips_left.saturating_sub(1);
            }
        }
        pages
    }

    /// Takes back the pages among `keys` that hold nothing any more.
    pub(super) fn evict_empty(&mut self, pool: &Pool<P>, mut keys: Range<u64>) {
        if let Some(member) = self.members.get(PageKey(keys.start).member()) {
            while !keys.is_empty() {
                keys.start = self.purge_some(pool, &member.store, keys.clone(), Purge::Empty);
            }
        }
    }

    /// Purges the first pages among `keys`, and returns the key at which to go on.
    fn purge_some(&self, pool: &Pool<P>, store: &Store<P>, keys: Range<u64>, which: Purge) -> u64 {
        let (pages, next) = self.evict_among(store, keys, which, CHUNK);
        pool.supply.add(pages);
        next
    }

    /// Looks at the first `count` pages among `keys`. Returns those that it evicted, and the key at
    /// which to go on.
    pub(super) fn evict_among(
        &self,
        store: &Store<P>,
        mut keys: Range<u64>,
        which: Purge,
        count: u64,
    ) -> (List<FreePage<P>>, u64) {
        let mut pages = List::default();
        for _ in 0..count {
            let section = Section::enter();
            let found = store
                .tree
                .first_in(&section, keys.start, keys.end.saturating_sub(1));
            let Some((key, page)) = found else {
                keys.start = keys.end;
                break;
            };
            keys.start = key + 1;
            let spared = matches!(which, Purge::Clean | Purge::DoubleCached)
                && store.is_pinned(&section, PageKey(key).page().extent());
            let expendable = |state: State| match which {
                Purge::Empty => state.valid().is_empty(),
                Purge::All => true,
                Purge::DoubleCached if !state.has(Flags::DOUBLE_CACHED | Flags::PREFETCHED) => {
                    false
                }
                _ => !state.needs_writeback() && !spared,
            };
            let target = self
                .members
                .get(store.member)
                .filter(|_| which == Purge::Demote);
            let before_evict = |state, data: &[u8]| {
                target.inspect(|member| member.tier.demote(PageKey(key).page(), state, data));
            };
            if let Some((free, state)) =
                self.evict_found(store, page, key, expendable, before_evict)
            {
                store.count_gone(&section, state);
                pages.push(free);
            }
        }
        (pages, keys.start)
    }

    /// Evicts a page that a lookup found under `key`.
    fn evict_found(
        &self,
        store: &Store<P>,
        page: &Page,
        key: u64,
        expendable: impl Fn(State) -> bool,
        before_evict: impl FnOnce(State, &[u8]),
    ) -> Option<(FreePage<P>, State)> {
        self.queues.queue_of(page).filter(|_| page.key().0 == key)?;
        let places = (&store.tree, &store.pool.hazards);
        self.queues.evict(page, places, expendable, before_evict)
    }
}

impl<P: Platform> ManagedPool<P> {
    /// Forgets the clean pages of `store` that nobody is using.
    pub(crate) async fn drop_clean(&self, store: &Store<P>, pinned_too: bool) {
        let which = if pinned_too {
            Purge::CleanOrPinned
        } else {
            Purge::Clean
        };
        self.purge(store, which).await;
    }

    /// Offers the pages of a device that serves no more requests to its tier, for as long as a stop can wait.
    pub(crate) async fn demote_all(&self, store: &Store<P>, tier: &Tier<P>) {
        let (mut keys, deadline) = (
            store.keys(Extent::ALL),
            P::now().saturating_add(DEMOTE_TIMEOUT),
        );
        while tier.catch_up(deadline).await && !keys.is_empty() {
            keys.start = self.purge_chunk(store, keys.clone(), Purge::Demote).await;
        }
    }

    /// Takes a device that serves no more requests out of the pool, with all its pages.
    pub(crate) async fn dismiss(&self, store: &Store<P>) {
        let keys = store.keys(Extent::ALL);
        // One purge may not be enough. A hit on another member may have found a page just before it
        // was evicted and reused here. That hit holds the page until it has seen the wrong key.
        while store
            .tree
            .first_in(&Section::enter(), keys.start, keys.end)
            .is_some()
        {
            self.purge(store, Purge::All).await;
        }
        self.manager.lock().await.leave(store.member).await;
    }

    async fn purge(&self, store: &Store<P>, which: Purge) {
        let mut keys = store.keys(Extent::ALL);
        while !keys.is_empty() {
            keys.start = self.purge_chunk(store, keys.clone(), which).await;
        }
        // The removals have left dead nodes in the tree, which the manager frees.
        self.worker.wake();
    }

    async fn purge_chunk(&self, store: &Store<P>, keys: Range<u64>, which: Purge) -> u64 {
        let next = {
            let mut manager = self.manager.lock().await;
            manager.enqueue(self);
            manager.purge_some(self, store, keys, which)
        };
        yield_now().await;
        next
    }
}
