// SPDX-License-Identifier: GPL-2.0

//! The manager's thread, and what it does in one pass.

use super::members::{PoolMember, PoolMembers};
use super::{cached::Cached, retention::Retention, ManagedPool};
use crate::access::{AccessKind, Record};
use crate::mem::{Arc, Backoff};
use crate::page::Blocks;
use crate::policy::{self, Policy, StreamHistory};
use crate::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use crate::units::{Nanos, MILLISECOND};
use crate::{curve::Effect, error::Result, invariant::must, page::Queues};
use crate::{platform::Platform, pool::Pool, sync::Section, task::yield_now};

/// How long records may wait while requests keep coming.
const TICK: Nanos = 10 * MILLISECOND;

/// While requests keep coming, the memory of the tables is added up once in so many passes.
const PASSES_PER_COUNT: u32 = 32;

/// What the manager lock guards. The thread holds it for a pass, and control operations between.
pub(crate) struct Manager<P: Platform> {
    pub(super) members: PoolMembers<P>,
    pub(super) queues: Queues<P>,
    pub(super) blocks: Blocks<P>,
    /// Holds up the trading of pages between nodes after one has had no room.
    pub(super) trades: Backoff,
    pub(crate) retention: Retention<P>,
    /// How many parked pages are worth a look, given those that were cleaned.
    pub(super) parked_budget: u64,
    /// How many of the oldest pinned pages may have been unpinned.
    pub(super) pins_to_check: u64,
    /// The size that the predictors were fitted to; zero after a change of members.
    predictors_fit: u64,
    pub(super) stream_history_backoff: Backoff,
    pub(super) causes_backoff: Backoff,
    /// The CPU whose records were drained last.
    last_cpu: usize,
    passes: u32,
}

pub(super) async fn run<P: Platform>(pool: Arc<P, ManagedPool<P>>) {
    let mut deadline = None;
    loop {
        let woken = pool.worker.idle(deadline).await;
        if pool.worker.is_stopping() {
            return;
        }
        let ticket = pool.passes.waiting();
        let busy = pool
            .manager
            .lock()
            .await
            .pass(&pool, &pool.table_bytes)
            .await;
        if let Some(ticket) = ticket {
            pool.passes.serve(ticket);
        }
        // After a ring more requests are likely, even if this pass found none. So the timer stops only
        // after a pass that it started itself has found nothing.
        let ticking = busy || woken;
        pool.accesses.set_ticking(ticking);
        deadline = ticking.then(|| P::now().saturating_add(TICK));
        yield_now().await;
    }
}

impl<P: Platform> Manager<P> {
    pub(super) fn new(pages: u64) -> Result<Self> {
        Ok(Self {
            members: PoolMembers::new(),
            queues: Queues::default(),
            blocks: Blocks::new()?,
            trades: Backoff::default(),
            retention: Retention::new(policy::Settings::DEFAULT, pages)?,
            parked_budget: 0,
            pins_to_check: 0,
            predictors_fit: 0,
            stream_history_backoff: Backoff::default(),
            causes_backoff: Backoff::default(),
            last_cpu: 0,
            passes: 0,
        })
    }

    /// An index for a new member. It stays free for as long as the caller has the manager lock.
    pub(crate) fn free_index(&mut self) -> Result<usize> {
        self.members.free_index()
    }

    /// Adds a member that was made for [`Manager::free_index`].
    pub(crate) fn join(&mut self, member: PoolMember<P>) {
        let place = must!(self.members.place(member.store.member));
        *place = Some(member);
        self.predictors_fit = 0;
    }

    /// Removes a device that has no pages left.
    pub(super) async fn leave(&mut self, index: usize) {
        if let Some(member) = self.members.place(index).and_then(Option::take) {
            self.predictors_fit = 0;
            member.reclaimer.finish(&member.store.tree).await;
        }
    }

    /// Does all that has come up. Returns whether more is likely to.
    async fn pass(&mut self, pool: &Pool<P>, table_bytes: &AtomicUsize) -> bool {
        self.fit(pool.sizes().size);
        self.tend_policy(pool);
        self.enqueue(pool);
        let any_records = self.drain(pool);
        if any_records {
            pool.last_used.store(P::now(), Relaxed);
        }
        self.check_pins(pool);
        if self.trim(pool).await != 0 {
            pool.worker.wake();
        }
        self.evict_double_cached(pool).await;
        let has_stream_history = self.update_stream_history(pool);
        self.refill(pool);
        self.balance(pool).await;
        pool.report_reclaimable();
        self.tend_policy(pool);
        self.retention.publish(pool).await;
        if !has_stream_history {
            self.replace_stream_history(pool).await;
        }

        let pressing = pool.dirty.is_pressing();
        let (mut busy, mut eager) = (any_records, false);
        for member in self.members.iter_mut() {
            if pressing || member.store.write_behind.overdue().is_some() {
                member.destager.kick();
            }
            busy |= member.reclaimer.tend(&member.store.tree);
            eager |= member.predictor.is_eager(&*member.fetcher);
        }
        pool.accesses.set_eager(eager);
        self.passes = self.passes.wrapping_add(1);
        if !any_records || self.passes % PASSES_PER_COUNT == 0 {
            table_bytes.store(self.footprint(pool), Relaxed);
        }
        busy
    }

    fn footprint(&self, pool: &Pool<P>) -> usize {
        let stream_history =
            (pool.stream_history.get(&Section::enter())).map_or(0, StreamHistory::footprint);
        let tables = self
            .members
            .iter()
            .map(|member| member.predictor.footprint() + member.causes.footprint());
        self.blocks.footprint()
            + self.members.footprint()
            + self.retention.footprint()
            + stream_history
            + tables.sum::<usize>()
    }

    /// Follows a change of size or of members.
    pub(super) fn fit(&mut self, size: u64) {
        self.retention.fit(size);
        self.fit_causes(size);
        if core::mem::replace(&mut self.predictors_fit, size) != size {
            let members = self.members.iter().count() as u64;
            for member in self.members.iter_mut() {
                member.predictor.fit(size, members);
            }
        }
    }

    /// Hands the pages that misses have added to the policy.
    pub(super) fn enqueue(&mut self, pool: &Pool<P>) {
        let mut new = pool.supply.take_new();
        let (policy, pages) = (
            &mut self.retention.policy,
            Cached::new(&self.queues, &self.members),
        );
        while let Some(page) = new.pop() {
            self.queues
                .enqueue(page, |page| policy.place(&pages, page.key()));
        }
    }

    /// Learns of the waiting requests, and returns whether there were any.
    #[inline(never)]
    fn drain(&mut self, pool: &Pool<P>) -> bool {
        // Most of the time, only the curve has a use for a plain hit.
        let mut hits_matter = self.retention.policy.observes_hits()
            || self
                .members
                .iter()
                .any(|member| member.predictor.observes_hits());
        let mut last_cpu = self.last_cpu;
        let any = pool
            .accesses
            .drain(&mut last_cpu, |record| match record.plain_hit() {
                Some(keys) if !hits_matter => self.retention.curve.observe(keys, Effect::Cached),
                _ => {
                    hits_matter = true;
                    self.observe(pool, record);
                }
            });
        self.last_cpu = last_cpu;
        any
    }

    #[inline(never)]
    fn observe(&mut self, pool: &Pool<P>, record: Record) {
        let access = record.unpack();
        if access.kind == AccessKind::Invalidate {
            self.explain_invalidation(&access);
            return self.evict_empty(pool, access.keys());
        }
        if let Some(member) = self.members.get_mut(access.key.member()) {
            if access.buffered {
                member.mark_double_cached(&access);
            }
            if access.kind == AccessKind::Filled {
                self.place_stream(pool, &access);
                return;
            }
            member.predictor.observe(&*member.fetcher, &access);
            member.explain(&access, &self.retention.curve);
        }
        self.retention
            .curve
            .observe(access.keys(), Effect::of(&access));
        if self.place_stream(pool, &access) == Some(false) {
            // The policy would take the pages that were read ahead for hits.
            return;
        }
        if self.retention.policy.observes_hits() {
            let pages = &mut Cached::new(&self.queues, &self.members);
            self.retention.policy.observe(pages, &access);
        }
    }
}
