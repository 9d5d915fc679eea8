// SPDX-License-Identifier: GPL-2.0

//! Presents a pool's eviction queues to the replacement policy, through the `Pages` trait.

use super::members::PoolMembers;
use crate::page::{Page, Queue, Queues};
use crate::policy::{Pages, MAX_SCAN};
use crate::{platform::Platform, sync::Section, units::PageKey};
use core::ops::Range;

/// Once the policy has requeued this many pages during one batch of evictions, it may skip only `REDUCED_SCAN_LIMIT`
/// pages for each further victim. In a large cache whose pages have all been hit, the batch would otherwise take
/// seconds.
const MAX_REQUEUES: usize = 4 * MAX_SCAN;
const REDUCED_SCAN_LIMIT: usize = 4;

pub(super) struct Cached<'a, P: Platform> {
    queues: &'a Queues<P>,
    members: &'a PoolMembers<P>,
    /// For each queue, how many of its pages this batch of evictions has skipped because they were in use.
    in_use: [u64; Queue::ALL.len() + 1],
    requeues: usize,
}

impl<'a, P: Platform> Cached<'a, P> {
    #[inline]
    pub(super) fn new(queues: &'a Queues<P>, members: &'a PoolMembers<P>) -> Self {
        Self {
            queues,
            members,
            in_use: Default::default(),
            requeues: 0,
        }
    }

    /// Skips a victim that is in use, by moving it to the newest end of its queue.
    pub(super) fn pass_over(&mut self, page: &Page, queue: Queue) {
        self.queues.move_to(page, queue);
        if let Some(in_use) = self.in_use.get_mut(queue as usize) {
            *in_use += 1;
        }
    }
}

impl<'a, P: Platform> Pages for Cached<'a, P> {
    type Page = &'a Page;

    #[inline]
    fn len(&self, queue: Queue) -> u64 {
        self.queues.len(queue)
    }

    #[inline]
    fn oldest(&self, queue: Queue) -> Option<&'a Page> {
        let in_use = *self.in_use.get(queue as usize)?;
        self.queues
            .oldest(queue)
            .filter(|_| in_use < self.len(queue))
    }

    #[inline]
    fn key(&self, page: &Page) -> PageKey {
        page.key()
    }

    #[inline]
    fn frequency(&self, page: &Page) -> u8 {
        page.state().frequency()
    }

    #[inline]
    fn requeue(&mut self, page: &Page, queue: Queue, frequency: u8) {
        page.set_frequency(frequency);
        self.queues.move_to(page, queue);
        self.requeues += 1;
    }

    #[inline]
    fn scan_limit(&self) -> usize {
        match self.requeues < MAX_REQUEUES {
            true => MAX_SCAN,
            false => REDUCED_SCAN_LIMIT,
        }
    }

    fn requeue_all(&mut self, mut keys: Range<u64>, queue: Queue) {
        self.requeue_some(&mut keys, queue, &mut { u64::MAX });
    }

    #[inline]
    fn requeue_some(&mut self, keys: &mut Range<u64>, queue: Queue, budget: &mut u64) {
        let store = self
            .members
            .get(PageKey(keys.start).member())
            .map(|member| &member.store);
        while *budget != 0 {
            let section = Section::enter();
            let Some((key, page)) = store.and_then(|own| own.next_cached(&section, keys.clone()))
            else {
                keys.start = keys.end;
                return;
            };
            if !matches!(
                self.queues.queue_of(page),
                Some(Queue::Parked | Queue::Pinned)
            ) {
                self.queues.move_to(page, queue);
            }
            (keys.start, *budget) = (key + 1, *budget - 1);
        }
    }
}
