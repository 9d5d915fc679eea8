// SPDX-License-Identifier: GPL-2.0

//! A pool's pages, as its policy sees them.

use super::members::Members;
use crate::page::{Page, Queue, Queues};
use crate::{platform::Platform, policy::Pages, sync::Section, units::Key};
use core::ops::Range;

pub(super) struct Cached<'a, P: Platform> {
    queues: &'a Queues<P>,
    members: &'a Members<P>,
    /// For each queue, how many of its pages have proved to be in use.
    in_use: [u64; Queue::ALL.len() + 1],
}

impl<'a, P: Platform> Cached<'a, P> {
    #[inline]
    pub(super) fn new(queues: &'a Queues<P>, members: &'a Members<P>) -> Self {
        Self {
            queues,
            members,
            in_use: Default::default(),
        }
    }

    /// Sends a victim that is in use to the back of its queue.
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
    fn key(&self, page: &Page) -> Key {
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
    }

    fn requeue_all(&mut self, mut keys: Range<u64>, queue: Queue) {
        let Some(member) = self.members.get(Key(keys.start).member()) else {
            return;
        };
        loop {
            let section = Section::enter();
            let Some((key, page)) = member.store.next_cached(&section, keys.clone()) else {
                return;
            };
            if !matches!(
                self.queues.queue_of(page),
                Some(Queue::Parked | Queue::Pinned)
            ) {
                self.queues.move_to(page, queue);
            }
            keys.start = key + 1;
        }
    }
}
