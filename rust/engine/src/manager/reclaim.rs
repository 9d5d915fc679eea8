// SPDX-License-Identifier: GPL-2.0

//! Where free pages come from: the system while the pool grows, and evictions afterwards.

use super::{cached::Cached, causes::shortage, ManagedPool, Manager};
use crate::invariant::broken;
use crate::page::{Flags, Frame, List, Page, Queue, Spare, State};
use crate::platform::{AllocMode, Platform};
use crate::policy::Policy;
use crate::pool::Pool;
use crate::store::{Stat, Store};
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::Section;
use crate::task::yield_now;
use crate::units::{Extent, Key};
use core::ops::Range;

/// The most pages that are freed or purged while the manager lock is held once.
const CHUNK: u64 = 4096;

/// Which of a device's pages [`ManagedPool::purge`] takes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purge {
    /// Those that hold nothing.
    Empty,
    /// The clean ones, unless they are pinned.
    Clean,
    /// The clean ones.
    CleanOrPinned,
    /// Dirty ones too.
    All,
}

impl<P: Platform> Manager<P> {
    /// Brings the free list up to the reserve and to what requests are waiting for.
    pub(super) fn refill(&mut self, pool: &Pool<P>) {
        let (reserve, wanted) = (pool.supply.reserve(), pool.supply.take_wanted());
        let free = pool.supply.free_pages();
        if wanted == 0 && free >= reserve / 2 {
            return;
        }
        if pool.frames.load(Relaxed) >= pool.sizes().limit {
            pool.regrow();
        }
        let limit = pool.sizes().limit;
        // A pass costs as much as dozens of evictions, so a small pool goes beyond its reserve. One
        // that has none is a simulation's, and must stay nearly full.
        let least = match reserve {
            0 => (limit / 512).min(32),
            _ => (limit / 32).min(128),
        };
        let short = reserve
            .max(least)
            .saturating_add(wanted)
            .min(limit.div_ceil(2))
            .saturating_sub(free);
        let mut pages = List::default();
        while pages.len() < short && pool.frames.load(Relaxed) < limit {
            let Some(frame) = Frame::alloc(AllocMode::MaySleep) else {
                pool.yield_to_pressure(0);
                break;
            };
            pool.frames.fetch_add(1, Relaxed);
            pages.push(frame.into());
        }
        // The last pages of the pool are used up before anything is evicted for the reserve.
        if free + pages.len() < wanted || pages.is_empty() && free < reserve / 2 {
            pages.append(self.evict(pool, short - pages.len(), true));
        }
        if free + pages.len() < wanted {
            // All else is pinned or in use, so the few pages that other CPUs keep ready matter.
            pages.append(pool.supply.withdraw(u64::MAX));
        }
        pool.supply.add(pages);
    }

    /// Frees some of the pages that the pool has beyond its limit, and returns how many.
    pub(super) async fn trim(&mut self, pool: &Pool<P>) -> u64 {
        let excess = pool
            .frames
            .load(Relaxed)
            .saturating_sub(pool.sizes().limit)
            .min(CHUNK);
        if excess == 0 {
            return 0;
        }
        self.adopt(pool);
        let mut pages = pool.supply.withdraw(excess);
        pages.append(self.evict(pool, excess - pages.len(), false));
        let freed = pages.len();
        pool.frames.fetch_sub(freed, Relaxed);
        pages.free().await;
        freed
    }

    /// Evicts up to `count` pages. With `demote`, the tier may keep them.
    fn evict(&mut self, pool: &Pool<P>, count: u64, demote: bool) -> List<Spare<P>> {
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
            } else if let Some((spare, state)) = self.queues.evict(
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
                pages.push(spare);
            } else {
                cached.pass_over(page, queue);
                skips_left = skips_left.saturating_sub(1);
            }
        }
        pages
    }

    /// Takes back the pages among `keys` that hold nothing any more.
    pub(super) fn evict_empty(&mut self, pool: &Pool<P>, mut keys: Range<u64>) {
        if let Some(member) = self.members.get(Key(keys.start).member()) {
            while !keys.is_empty() {
                keys.start = self.purge_some(pool, &member.store, keys.clone(), Purge::Empty);
            }
        }
    }

    /// Purges the first pages among `keys`, and returns the key at which to go on.
    fn purge_some(
        &self,
        pool: &Pool<P>,
        store: &Store<P>,
        mut keys: Range<u64>,
        which: Purge,
    ) -> u64 {
        let mut pages = List::default();
        for _ in 0..CHUNK {
            let section = Section::enter();
            let found = store
                .tree
                .first_in(&section, keys.start, keys.end.saturating_sub(1));
            let Some((key, page)) = found else {
                keys.start = keys.end;
                break;
            };
            keys.start = key + 1;
            let spared =
                which == Purge::Clean && store.is_pinned(&section, Key(key).page().extent());
            let expendable = |state: State| match which {
                Purge::Empty => state.valid().is_empty(),
                Purge::Clean | Purge::CleanOrPinned => !state.needs_writeback() && !spared,
                Purge::All => true,
            };
            if let Some((spare, state)) = self.evict_found(store, page, key, expendable) {
                store.count_gone(&section, state);
                pages.push(spare);
            }
        }
        pool.supply.add(pages);
        keys.start
    }

    /// Evicts a page that a lookup found under `key`.
    fn evict_found(
        &self,
        store: &Store<P>,
        page: &Page,
        key: u64,
        expendable: impl Fn(State) -> bool,
    ) -> Option<(Spare<P>, State)> {
        self.queues.queue_of(page).filter(|_| page.key().0 == key)?;
        let places = (&store.tree, &store.pool.hazards);
        self.queues.evict(page, places, expendable, |_, _| ())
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
            {
                let mut manager = self.manager.lock().await;
                manager.adopt(self);
                keys.start = manager.purge_some(self, store, keys.clone(), which);
            }
            yield_now().await;
        }
        // The removals have left dead nodes in the tree, which the manager frees.
        self.worker.ring();
    }
}
