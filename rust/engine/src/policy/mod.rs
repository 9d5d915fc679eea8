// SPDX-License-Identifier: GPL-2.0

//! Which page goes when the pool is full.
//!
//! A policy sorts pages into the queues `Main`, `Small` and `Transient`. It copes with pages in
//! all three, because it inherits them from the policy before. It sees neither requests nor data,
//! and runs only under the manager lock.

mod adaptive;
mod ghost;
mod heat;
pub(crate) mod hotspot;
mod lru;
mod s3fifo;
mod stream_history;

pub(crate) use ghost::Ghost;
pub(crate) use stream_history::StreamHistory;

use crate::access::Access;
use crate::error::Result;
use crate::page::Queue;
use crate::platform::Platform;
use crate::text::choice;
use crate::units::PageKey;
use core::ops::Range;
use {adaptive::Adaptive, hotspot::Hotspot, lru::Lru, s3fifo::S3Fifo};

/// The most pages that a policy passes over for one victim, so that the manager never stalls.
pub(crate) const MAX_SCAN: usize = 4096;

choice! {
    /// The policies.
    pub enum Name {
        /// Least recently used.
        Lru = "lru",
        /// Three FIFO queues, which keep pages that are used once away from the others.
        S3Fifo = "s3fifo",
        /// The most frequently used regions.
        Hotspot = "hotspot",
        /// S3-FIFO, with queues whose lengths follow the load.
        Adaptive = "adaptive",
    }
}

/// The pages that a policy sorts: a pool's, or those of a miniature that stands in for one.
pub(crate) trait Pages {
    type Page: Copy;

    fn len(&self, queue: Queue) -> u64;

    /// The page that has been in `queue` longest, unless all there have proved to be in use.
    fn oldest(&self, queue: Queue) -> Option<Self::Page>;

    fn key(&self, page: Self::Page) -> PageKey;

    /// Its recent hits, which are counted without the policy.
    fn frequency(&self, page: Self::Page) -> u8;

    /// Makes `page` the newest of `queue`, with this count of hits.
    fn requeue(&mut self, page: Self::Page, queue: Queue, frequency: u8);

    /// Makes the policy's pages among `keys` the newest of `queue`.
    fn requeue_all(&mut self, keys: Range<u64>, queue: Queue);

    /// The most pages to pass over for the next victim.
    #[inline]
    fn scan_limit(&self) -> usize {
        MAX_SCAN
    }

    /// As [`Pages::requeue_all`], but it may stop when it has used up a `budget` of pages. What is left stays in `keys`.
    fn requeue_some(&mut self, keys: &mut Range<u64>, queue: Queue, _budget: &mut u64) {
        self.requeue_all(core::mem::take(keys), queue);
    }
}

/// A replacement policy. Only [`Policy::observe`] may allocate.
pub(crate) trait Policy {
    /// The queue for a new page.
    fn place(&mut self, pages: &impl Pages, key: PageKey) -> Queue;

    /// The queue for a page that comes back from being parked or pinned, or with its stream.
    fn readmit(&mut self, _key: PageKey) -> Queue {
        Queue::Main
    }

    /// Whether it needs to [`Policy::observe`] requests, beyond the counts in the pages.
    fn observes_hits(&self) -> bool {
        true
    }

    /// Learns of a request.
    fn observe(&mut self, _pages: &mut impl Pages, _access: &Access) {}

    /// The page to evict next. It stays in its queue.
    fn victim<S: Pages>(&mut self, pages: &mut S) -> Option<S::Page>;

    /// Learns that a page which had been asked for is gone.
    fn evicted(&mut self, _key: PageKey, _from: Queue) {}

    /// The bytes of its tables.
    fn footprint(&self) -> usize {
        0
    }
}

/// What the operator has chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Settings {
    pub(crate) name: Name,
    pub(crate) hotspot: hotspot::Settings,
}

impl Settings {
    pub(crate) const DEFAULT: Self = Self {
        name: Name::Adaptive,
        hotspot: hotspot::Settings::DEFAULT,
    };
}

/// One of the policies.
#[allow(clippy::large_enum_variant, reason = "a pool has only a few")]
pub(crate) enum Any<P: Platform> {
    Lru(Lru),
    S3Fifo(S3Fifo<P>),
    Hotspot(Hotspot<P>),
    Adaptive(Adaptive<P>),
}

impl<P: Platform> Any<P> {
    /// A policy for a cache of `size` pages.
    pub(crate) fn new(settings: Settings, size: u64) -> Result<Self> {
        Ok(match settings.name {
            Name::Lru => Self::Lru(Lru),
            Name::S3Fifo => Self::S3Fifo(S3Fifo::new(size)?),
            Name::Hotspot => Self::Hotspot(Hotspot::new(settings.hotspot, size)?),
            Name::Adaptive => Self::Adaptive(Adaptive::new(size)?),
        })
    }
}

macro_rules! dispatch {
    ($any:ident.$method:ident($($argument:ident),*)) => {
        match $any {
            Any::Lru(policy) => policy.$method($($argument),*),
            Any::S3Fifo(policy) => policy.$method($($argument),*),
            Any::Hotspot(policy) => policy.$method($($argument),*),
            Any::Adaptive(policy) => policy.$method($($argument),*),
        }
    };
}

impl<P: Platform> Policy for Any<P> {
    #[inline]
    fn place(&mut self, pages: &impl Pages, key: PageKey) -> Queue {
        dispatch!(self.place(pages, key))
    }

    fn readmit(&mut self, key: PageKey) -> Queue {
        dispatch!(self.readmit(key))
    }

    #[inline]
    fn observes_hits(&self) -> bool {
        dispatch!(self.observes_hits())
    }

    #[inline]
    fn observe(&mut self, pages: &mut impl Pages, access: &Access) {
        dispatch!(self.observe(pages, access))
    }

    #[inline]
    fn victim<S: Pages>(&mut self, pages: &mut S) -> Option<S::Page> {
        dispatch!(self.victim(pages))
    }

    #[inline]
    fn evicted(&mut self, key: PageKey, from: Queue) {
        dispatch!(self.evicted(key, from))
    }

    fn footprint(&self) -> usize {
        dispatch!(self.footprint())
    }
}

/// The oldest page of the first queue that has one.
#[inline(always)]
fn first_of<S: Pages>(pages: &S, [first, second, third]: [Queue; 3]) -> Option<(S::Page, Queue)> {
    let oldest = |queue| Some((pages.oldest(queue)?, queue));
    oldest(first)
        .or_else(|| oldest(second))
        .or_else(|| oldest(third))
}
