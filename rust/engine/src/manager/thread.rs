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

/// The interval of the manager's timer while requests keep arriving, and so the longest that an access record waits.
const TICK: Nanos = 10 * MILLISECOND;

/// While requests keep arriving, the memory use of the manager's tables is recomputed only once in this many passes.
const PASSES_PER_COUNT: u32 = 32;

/// The state that the manager lock protects. The manager thread holds the lock for each pass, and control operations
/// take it between passes.
pub(crate) struct Manager<P: Platform> {
    pub(super) members: PoolMembers<P>,
    pub(super) queues: Queues<P>,
    pub(super) blocks: Blocks<P>,
    /// Pauses the exchange of free pages between NUMA nodes (`trade`) after an allocation on a node has failed.
    pub(super) trades: Backoff,
    pub(crate) retention: Retention<P>,
    /// How many pages of the parked queue the next eviction should examine. It grows by two for each page that has
    /// become clean.
    pub(super) parked_budget: u64,
    /// How many pages at the old end of the pinned queue still have to be checked, because they may have been unpinned.
    pub(super) pins_to_check: u64,
    /// The pool size for which the predictors were last sized. Reset to zero when a device joins or leaves, which
    /// forces a resize.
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
        // After a wake-up more requests are likely, even if this pass found no records. So stop the timer only when a
        // pass that the timer itself started has found nothing to do.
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

    /// Returns an unused index for a new pool member. The index stays unused for as long as the caller holds the
    /// manager lock.
    pub(crate) fn free_index(&mut self) -> Result<usize> {
        self.members.free_index()
    }

    /// Adds a device to the pool. Its store must have been created with the index from [`Manager::free_index`].
    pub(crate) fn join(&mut self, member: PoolMember<P>) {
        let place = must!(self.members.place(member.store.member));
        *place = Some(member);
        self.predictors_fit = 0;
    }

    /// Removes the device at `index` from the pool. The device must have no cached pages left.
    pub(super) async fn leave(&mut self, index: usize) {
        if let Some(member) = self.members.place(index).and_then(Option::take) {
            self.predictors_fit = 0;
            member.reclaimer.finish(&member.store.tree).await;
        }
    }

    /// Makes one pass over all pending work. Returns whether more work is likely soon, so that the timer should keep
    /// running.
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

        let pressing = pool.dirty.is_above_watermark();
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

    /// Resizes the policy's tables, the miss cause tables and the predictors if the pool's size or its set of devices
    /// has changed.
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

    /// Puts the pages that misses have added to the cache on the eviction queues that the policy chooses.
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

    /// Processes the queued access records, and returns whether there were any.
    #[inline(never)]
    fn drain(&mut self, pool: &Pool<P>) -> bool {
        // Fast path: usually only the hit ratio curve needs to see a plain hit, so such records need not be unpacked.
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
            // The request belongs to a stream that does not fit into the cache. Hide it from the policy, which would
            // mistake the use of read-ahead pages for reuse.
            return;
        }
        if self.retention.policy.observes_hits() {
            let pages = &mut Cached::new(&self.queues, &self.members);
            self.retention.policy.observe(pages, &access);
        }
    }
}
