// SPDX-License-Identifier: GPL-2.0

//! Taking memory from the system while the pool grows, and giving it back.

use super::{reclaim::CHUNK, Manager};
use crate::error::Error;
use crate::page::{Frame, FreePage, Leaving, List};
use crate::platform::{AllocMode, Platform};
use crate::pool::Pool;
use crate::sync::atomic::Ordering::Relaxed;

/// So many new pages are taken from one node before the next one's need is looked at.
const STRIDE: u64 = 64;

impl<P: Platform> Manager<P> {
    /// Brings the free list towards the reserve, and up to what requests are waiting for.
    pub(super) fn refill(&mut self, pool: &Pool<P>) {
        let (reserve, wanted) = (pool.supply.reserve(), pool.supply.take_wanted());
        if wanted == 0 && !pool.supply.is_low() {
            return;
        }
        if pool.frames.load(Relaxed) >= pool.sizes().limit {
            pool.regrow();
        }
        let (limit, free) = (pool.sizes().limit, pool.supply.free_pages());
        // A pass costs as much as dozens of evictions, so a small pool goes beyond its reserve. One
        // that has none is a simulation's, and must stay nearly full.
        let least = match reserve {
            0 => (limit / 512).min(32),
            _ => (limit / 32).min(128),
        };
        let lack = reserve
            .max(least)
            .saturating_add(wanted)
            .min(limit.div_ceil(2))
            .saturating_sub(free);
        // A large reserve takes several passes, so that no request waits for all of it.
        let short = lack.min((CHUNK / 4).max(wanted.saturating_sub(free)));
        let mut added = self.grow(pool, short);
        // The last pages of the pool are used up before anything is evicted for the reserve.
        if free + added < wanted || added == 0 && pool.supply.is_low() {
            let pages = self.evict(pool, short - added, true);
            added += pages.len();
            pool.supply.add(pages);
        }
        if free + added < wanted {
            // All else is pinned or in use, so the few pages that other CPUs keep ready matter.
            pool.supply.add(pool.supply.withdraw());
        } else if added == short && short < lack {
            pool.worker.wake();
        }
    }

    /// Allocates up to `count` free pages, and returns how many.
    fn grow(&mut self, pool: &Pool<P>, count: u64) -> u64 {
        let (count, mut added) = (count.min(pool.growth()), 0);
        while added < count {
            let (node, wanted) = (pool.supply.neediest(), STRIDE.min(count - added));
            let frames = (0..wanted).map_while(|_| Frame::alloc_on(node, AllocMode::MaySleep));
            let taken = self.take_in(pool, frames);
            added += taken;
            if taken < wanted {
                pool.note_no_memory();
                break;
            }
        }
        added
    }

    /// Makes `frames` free pages of the pool, and returns how many.
    fn take_in(&mut self, pool: &Pool<P>, frames: impl Iterator<Item = Frame<P>>) -> u64 {
        let mut pages = List::default();
        for frame in frames {
            pool.holdings.count(frame.node(), 1);
            pages.push(self.blocks.add(frame));
        }
        let count = pages.len();
        pool.frames.fetch_add(count, Relaxed);
        pool.supply.add(pages);
        count
    }

    /// Gives `count` pages back to the system.
    pub(super) async fn release(&mut self, pool: &Pool<P>, pages: Leaving<P>, count: u64) {
        pool.frames.fetch_sub(count, Relaxed);
        self.blocks
            .free(pages, |node| pool.holdings.count(node, -1))
            .await;
        pool.report_reclaimable();
    }

    /// Sees to the nodes that are low on free pages although the pool has some. Evictions alone would
    /// leave a full pool wherever it first grew.
    pub(super) async fn balance(&mut self, pool: &Pool<P>) {
        if P::nodes() == 1 {
            return;
        }
        let mut leaving = List::default();
        for (node, lack) in pool.supply.low_nodes() {
            leaving.append(self.trade(pool, node, lack.min(CHUNK)));
        }
        let mut low = pool.supply.low_nodes().peekable();
        for node in 0..P::nodes() {
            pool.supply
                .set_borrowing(node, low.next_if(|(low, _)| *low == node).is_some());
        }
        let count = leaving.len();
        self.release(pool, leaving.into(), count).await;
    }

    /// Allocates up to `count` pages on `node` while that has room, and returns as many of other nodes.
    fn trade(&mut self, pool: &Pool<P>, node: usize, count: u64) -> List<FreePage<P>> {
        let mut surplus = pool.supply.take_surplus(count);
        let local =
            |_| Frame::alloc_on(node, AllocMode::NoWait).filter(|frame| frame.node() == node);
        let mut trades = core::mem::take(&mut self.trades);
        let traded = trades.attempt::<P, _>(|| {
            match self.take_in(pool, (0..surplus.len()).map_while(local)) {
                0 if !surplus.is_empty() => Err(Error::NO_MEMORY),
                count => Ok(count),
            }
        });
        self.trades = trades;
        let leaving = surplus.split(traded.unwrap_or(0));
        pool.supply.add(surplus);
        leaving
    }

    /// Frees some of the pages that the pool has beyond its limit, and returns how many.
    pub(super) async fn trim(&mut self, pool: &Pool<P>) -> u64 {
        let excess = pool
            .frames
            .load(Relaxed)
            .saturating_sub(pool.sizes().limit)
            .min(CHUNK / 2);
        if excess == 0 {
            return 0;
        }
        self.enqueue(pool);
        let mut free = pool.supply.withdraw();
        free.append(self.evict(pool, excess.saturating_sub(free.len()), false));
        let count = excess.min(free.len());
        self.give_up(pool, free, count).await;
        count
    }

    /// Frees the memory of `count` of the `free` pages, in whole blocks, and keeps the others.
    pub(super) async fn give_up(
        &mut self,
        pool: &Pool<P>,
        mut free: List<FreePage<P>>,
        count: u64,
    ) {
        let leaving = self.blocks.gather(
            &mut free,
            (count, pool.sizes().pressed_node),
            (&self.queues, &pool.hazards),
            |page| Some(&self.members.get(page.key().member())?.store.tree),
        );
        pool.supply.add(free);
        self.release(pool, leaving, count).await;
    }
}
