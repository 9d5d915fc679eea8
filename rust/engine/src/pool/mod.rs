// SPDX-License-Identifier: GPL-2.0

//! A pool: the cache memory that one or more devices share.
//!
//! Requests take free pages from the [`supply`] and record their accesses in the [`access_log`]. All other work is left
//! to the manager thread, which this module only wakes.

mod access_log;
mod dirty;
mod holdings;
mod size;
mod supply;

pub(crate) use dirty::Watermarks;
pub use size::CanSpare;
pub(crate) use size::{checked_pages, Shortfall};

use crate::access::Access;
use crate::error::{Kind, Result};
use crate::mem::Arc;
use crate::page::{FreePage, HazardPointers, List, ScratchArrays};
use crate::platform::Platform;
use crate::policy::StreamHistory;
use crate::range_set::RangeSet;
use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};
use crate::sync::{Lock, Padded, RcuCell, Section, Tickets};
use crate::task::Worker;
use crate::units::{Nanos, SECOND};
use core::ops::Range;

pub(crate) const MAX_NAME: usize = 31;

/// The part of a pool that requests use: its free pages, its size limits and its budget for dirty data.
pub struct Pool<P: Platform> {
    name: ([u8; MAX_NAME], usize),
    pub(crate) scratch_arrays: ScratchArrays<P>,
    pub(crate) hazards: HazardPointers<P>,
    pub(crate) accesses: access_log::AccessLog<P>,
    pub(crate) supply: supply::Supply<P>,
    pub(crate) dirty: dirty::DirtyBudget<P>,
    /// The page keys that a miss may add to the cache. Empty (no value) if the policy admits every key.
    pub(crate) admission: RcuCell<P, RangeSet<P>>,
    /// The history from which requests estimate the reuse distance of long streams. The manager allocates it.
    pub(crate) stream_history: RcuCell<P, StreamHistory<P>>,
    /// The manager's thread.
    pub(crate) worker: Padded<Worker<P>>,
    /// Lets a task, such as a request that needs free pages, wait for a complete pass of the manager.
    pub(crate) passes: Tickets<P>,
    sizes: Lock<P, size::Sizes>,
    /// The number of pages allocated from the system. Changed under the manager lock; other tasks read it with relaxed
    /// ordering.
    pub(crate) frames: AtomicU64,
    pub(crate) holdings: holdings::Holdings<P>,
    /// The time at which the manager last drained an access record. It is only a statistic.
    pub(crate) last_used: AtomicU64,
    /// The page cache refaults that have been reported and that the manager has not processed yet. Relaxed, because the
    /// count is only a hint.
    refaults: AtomicU64,
    /// Checks that the machine has enough memory. Called before the pool's size is raised, and before a tier allocates
    /// its index.
    pub(crate) can_spare: CanSpare,
}

impl<P: Platform> Pool<P> {
    /// Creates a pool that may grow to `pages`. A pool that is private to one device has an empty `name`.
    pub(crate) fn new(name: &str, pages: u64, can_spare: CanSpare) -> Result<Arc<P, Self>> {
        size::check_memory(can_spare, pages)?;
        let mut text = [0; MAX_NAME];
        text.get_mut(..name.len())
            .ok_or(Kind::Invalid.because("a pool's name has at most 31 characters"))?
            .copy_from_slice(name.as_bytes());
        let pool = Arc::new(Self {
            name: (text, name.len()),
            scratch_arrays: ScratchArrays::new()?,
            hazards: HazardPointers::new()?,
            accesses: access_log::AccessLog::new()?,
            supply: supply::Supply::new()?,
            dirty: dirty::DirtyBudget::new()?,
            admission: RcuCell::empty(),
            stream_history: RcuCell::empty(),
            worker: Padded::default(),
            passes: Tickets::default(),
            sizes: Lock::new(size::Sizes::new(pages)),
            frames: AtomicU64::new(0),
            holdings: holdings::Holdings::new()?,
            last_used: AtomicU64::new(0),
            refaults: AtomicU64::new(0),
            can_spare,
        })?;
        pool.change_sizes(|_| ());
        Ok(pool)
    }

    /// The pool's name; empty if the pool is private to one device.
    pub fn name(&self) -> &str {
        let bytes = self.name.0.get(..self.name.1).unwrap_or_default();
        core::str::from_utf8(bytes).unwrap_or_default()
    }

    /// Wakes the manager and waits for a complete pass, after which the manager has processed all earlier access
    /// records.
    pub async fn catch_up(&self) {
        self.passes.ask(|| self.worker.wake()).await;
    }

    /// The time since the manager last saw a request to any device of the pool.
    pub fn idle_time(&self) -> Nanos {
        P::now().saturating_sub(self.last_used.load(Relaxed))
    }

    /// Reports page cache refaults under memory pressure: the kernel has had to read `pages` pages again that it had
    /// evicted from its page cache.
    pub fn report_refaults(&self, pages: u64) {
        // Ignore the refaults if the pool has been idle for a second, because they cannot have been on its devices. If
        // the pool is active, a pass of the manager is due anyway, so no wake-up is needed.
        if self.idle_time() < SECOND {
            self.refaults.fetch_add(pages, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn take_refaults(&self) -> u64 {
        match self.refaults.load(Relaxed) {
            0 => 0,
            _ => self.refaults.swap(0, Relaxed),
        }
    }

    /// Wakes the manager thread, so that it makes a pass soon.
    pub(crate) fn wake(&self) {
        self.worker.wake();
    }

    /// Records `access` for the manager, and wakes the manager if necessary.
    #[inline(always)]
    pub(crate) fn note(&self, section: &Section<P>, access: Access) {
        if self.accesses.push(section, access) {
            self.worker.wake_lazy();
        }
    }

    /// Whether the replacement policy admits any of `keys` into the cache.
    #[inline]
    pub(crate) fn admits(&self, section: &Section<P>, keys: Range<u64>) -> bool {
        let admitted = self.admission.get(section);
        admitted.is_none_or(|admitted| admitted.overlaps(keys))
    }

    /// Takes free pages for a request that needs `count`. The list may be longer than that, or shorter if the pool runs
    /// out. The caller must return unused pages to the supply.
    #[inline]
    pub(crate) fn take_pages(&self, section: &Section<P>, count: u64) -> List<FreePage<P>> {
        let (pages, low) = self.supply.take(section, count);
        if low {
            self.worker.wake_lazy();
        }
        pages
    }

    /// Takes one free page.
    #[inline(always)]
    pub(crate) fn take_page(&self, section: &Section<P>) -> Option<FreePage<P>> {
        self.supply
            .take_ready(section)
            .or_else(|| self.take_page_from_batch(section))
    }

    #[inline(never)]
    fn take_page_from_batch(&self, section: &Section<P>) -> Option<FreePage<P>> {
        let mut pages = self.take_pages(section, 1);
        let page = pages.pop();
        self.supply.put_back(section, pages, List::default());
        page
    }

    /// Waits until the manager has tried to free `count` more pages.
    pub(crate) async fn wait_for_pages(&self, count: u64) {
        self.supply.want(&Section::enter(), count);
        self.catch_up().await;
    }

    /// Adds `change` to the count of dirty and unflushed pages, and wakes the manager if the count crosses the high
    /// watermark.
    #[inline]
    pub(crate) fn count_dirty(&self, section: &Section<P>, change: i64) {
        if change < 0 {
            self.dirty.subtract(change.unsigned_abs());
        } else if self.dirty.add(section, change.unsigned_abs()) {
            self.worker.wake();
        }
    }

    /// The memory of the pool's own structures in bytes, excluding cached data.
    pub(crate) fn footprint(&self) -> usize {
        Arc::<P, Self>::allocation()
            + self.scratch_arrays.footprint()
            + self.hazards.footprint()
            + self.accesses.footprint()
            + self.supply.footprint()
            + self.dirty.footprint()
    }
}
