// SPDX-License-Identifier: GPL-2.0

//! Which page goes when the pool is full. A policy never sees a request's data, and runs only
//! under the manager lock.

mod lru;

use crate::page::{Page, Queue, Queues, State};
use crate::{control::choice, error::Result, platform::Platform, units::Key, Access, Pool};
use core::marker::PhantomData;

choice! {
    /// The policies.
    pub enum Name {
        /// Least recently used.
        Lru = "lru",
    }
}

/// Calls its argument for each cached page of a request.
pub(crate) trait Visit: FnOnce(&mut dyn FnMut(&Page)) {}
impl<F: FnOnce(&mut dyn FnMut(&Page))> Visit for F {}

/// The policy in force.
pub(crate) struct Policies<P: Platform>(PhantomData<P>);

impl<P: Platform> Policies<P> {
    pub(crate) fn new(_pages: u64) -> Result<Self> {
        Ok(Self(PhantomData))
    }

    /// The queue for a new page.
    pub(crate) fn place(&mut self, _page: &Page) -> Queue {
        Queue::Main
    }

    /// The queue for a page that comes back from being parked or pinned.
    pub(crate) fn readmit(&mut self, _page: &Page) -> Queue {
        Queue::Main
    }

    /// Learns of a request.
    pub(crate) fn observe(&mut self, queues: &Queues<P>, _access: &Access, pages: impl Visit) {
        pages(&mut |page| lru::touch(queues, page));
    }

    /// The page to evict next. It stays in its queue.
    pub(crate) fn victim<'q>(&mut self, queues: &'q Queues<P>) -> Option<&'q Page> {
        queues.oldest(Queue::Main)
    }

    /// Learns of an eviction.
    pub(crate) fn evicted(&mut self, _key: Key, _from: Queue, _state: State) {}

    /// Catches up with the pool's size, and publishes what it admits.
    pub(crate) async fn tend(&mut self, _pool: &Pool<P>, _queues: &mut Queues<P>) {}

    pub(crate) fn footprint(&self) -> usize {
        0
    }
}
