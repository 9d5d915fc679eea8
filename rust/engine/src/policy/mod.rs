// SPDX-License-Identifier: GPL-2.0

//! Replacement policies, which choose the page to evict when the pool is full.
//!
//! A policy sorts pages into the queues `Main`, `Small` and `Transient`. Every policy must handle pages in all three
//! queues, because it inherits the queues of the previous policy when the operator switches. A policy is not on the I/O
//! path and never sees page data. It runs only under the manager lock.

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

/// The most pages that a policy skips while it looks for one victim, so that the manager never stalls.
pub(crate) const MAX_SCAN: usize = 4096;

choice! {
    /// The replacement policies that the operator can choose from.
    pub enum Name {
        /// Least recently used.
        Lru = "lru",
        /// S3-FIFO: three FIFO queues, which keep pages that are used only once from displacing the others.
        S3Fifo = "s3fifo",
        /// Region LFU: caches the most frequently accessed regions of the disk.
        Hotspot = "hotspot",
        /// S3-FIFO, with queue lengths that adapt to the workload.
        Adaptive = "adaptive",
    }
}

/// The eviction queues that a policy works on: those of a real pool, or those of a miniature cache that simulates a
/// pool for the hit ratio curve.
pub(crate) trait Pages {
    type Page: Copy;

    fn len(&self, queue: Queue) -> u64;

    /// The page that has been in `queue` longest. `None` if the queue is empty, or if all its pages have been found to
    /// be in use during this round of eviction.
    fn oldest(&self, queue: Queue) -> Option<Self::Page>;

    fn key(&self, page: Self::Page) -> PageKey;

    /// The page's count of recent hits. The I/O path maintains this count without calling the policy.
    fn frequency(&self, page: Self::Page) -> u8;

    /// Moves `page` to the newest end of `queue`, and sets its hit count to `frequency`.
    fn requeue(&mut self, page: Self::Page, queue: Queue, frequency: u8);

    /// Moves the cached pages in `keys` to the newest end of `queue`, except for parked and pinned pages.
    fn requeue_all(&mut self, keys: Range<u64>, queue: Queue);

    /// The most pages that the policy may skip while it looks for the next victim.
    #[inline]
    fn scan_limit(&self) -> usize {
        MAX_SCAN
    }

    /// Like [`Pages::requeue_all`], but may stop early once it has used up `budget`, a count of pages. On return,
    /// `keys` is the range that remains to be done.
    fn requeue_some(&mut self, keys: &mut Range<u64>, queue: Queue, _budget: &mut u64) {
        self.requeue_all(core::mem::take(keys), queue);
    }
}

/// A replacement policy. Only [`Policy::observe`] may allocate.
pub(crate) trait Policy {
    /// Chooses the queue for a page that has just been added to the cache.
    fn place(&mut self, pages: &impl Pages, key: PageKey) -> Queue;

    /// Chooses the queue for a page that returns to the policy from the parked or pinned queue, or that belongs to a
    /// re-read stream which fits into the cache.
    fn readmit(&mut self, _key: PageKey) -> Queue {
        Queue::Main
    }

    /// Whether the policy needs [`Policy::observe`] to be called for requests. If not, it relies only on the hit counts
    /// in the pages.
    fn observes_hits(&self) -> bool {
        true
    }

    /// Updates the policy's state for one request.
    fn observe(&mut self, _pages: &mut impl Pages, _access: &Access) {}

    /// Chooses the page to evict next, without removing it from its queue.
    fn victim<S: Pages>(&mut self, pages: &mut S) -> Option<S::Page>;

    /// Tells the policy that the page `key` has been evicted from the queue `from`. Not called for a prefetched page
    /// that was never used.
    fn evicted(&mut self, _key: PageKey, _from: Queue) {}

    /// The memory of the policy's tables in bytes.
    fn footprint(&self) -> usize {
        0
    }
}

/// The policy and the policy settings that the operator has chosen.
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

/// The oldest page of the first of the three queues that has a page to offer, and that queue.
#[inline(always)]
fn first_of<S: Pages>(pages: &S, [first, second, third]: [Queue; 3]) -> Option<(S::Page, Queue)> {
    let oldest = |queue| Some((pages.oldest(queue)?, queue));
    oldest(first)
        .or_else(|| oldest(second))
        .or_else(|| oldest(third))
}
