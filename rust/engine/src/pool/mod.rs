// SPDX-License-Identifier: GPL-2.0

//! The pages that one or more devices share.
//!
//! Requests take free pages from the [`supply`] and report through the [`access_log`]. All else is
//! left to the manager, which this module only rings.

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

/// The supply of pages that a pool has, and its budgets.
pub struct Pool<P: Platform> {
    name: ([u8; MAX_NAME], usize),
    pub(crate) scratch_arrays: ScratchArrays<P>,
    pub(crate) hazards: HazardPointers<P>,
    pub(crate) accesses: access_log::AccessLog<P>,
    pub(crate) supply: supply::Supply<P>,
    pub(crate) dirty: dirty::DirtyBudget<P>,
    /// The keys that misses may cache, if the policy does not take all.
    pub(crate) admission: RcuCell<P, RangeSet<P>>,
    /// What long streams are judged by. The manager makes it.
    pub(crate) stream_history: RcuCell<P, StreamHistory<P>>,
    /// The manager's thread.
    pub(crate) worker: Padded<Worker<P>>,
    /// Requests that wait for free pages.
    pub(crate) passes: Tickets<P>,
    sizes: Lock<P, size::Sizes>,
    /// Pages allocated from the system. Changed under the manager lock; relaxed for other readers.
    pub(crate) frames: AtomicU64,
    pub(crate) holdings: holdings::Holdings<P>,
    /// When the manager last learnt of a request; a statistic.
    pub(crate) last_used: AtomicU64,
    /// The refaults that the manager has yet to learn of. Relaxed: they only steer it.
    refaults: AtomicU64,
    /// Asked before the pool grows, and before a tier takes memory for its index.
    pub(crate) can_spare: CanSpare,
}

impl<P: Platform> Pool<P> {
    /// A pool that may grow to `pages`. A private one has an empty `name`.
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

    /// Its name; empty if it is private.
    pub fn name(&self) -> &str {
        let bytes = self.name.0.get(..self.name.1).unwrap_or_default();
        core::str::from_utf8(bytes).unwrap_or_default()
    }

    /// Waits for a whole pass of the manager, which then has seen every request so far.
    pub async fn catch_up(&self) {
        self.passes.ask(|| self.worker.wake()).await;
    }

    /// How long it has had no requests.
    pub fn idle_time(&self) -> Nanos {
        P::now().saturating_sub(self.last_used.load(Relaxed))
    }

    /// Says that the machine is short of memory, and that its page cache has had to read so many
    /// `pages` again which it had evicted.
    pub fn report_refaults(&self, pages: u64) {
        // A pool that gets no requests has no part in them. One that does has a pass coming.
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

    /// Has the manager make a pass soon.
    pub(crate) fn wake(&self) {
        self.worker.wake();
    }

    /// Tells the manager of a request.
    #[inline(always)]
    pub(crate) fn note(&self, section: &Section<P>, access: Access) {
        if self.accesses.push(section, access) {
            self.worker.wake_lazy();
        }
    }

    /// Whether the policy wants any of `keys` cached.
    #[inline]
    pub(crate) fn admits(&self, section: &Section<P>, keys: Range<u64>) -> bool {
        let admitted = self.admission.get(section);
        admitted.is_none_or(|admitted| admitted.overlaps(keys))
    }

    /// Takes about `count` free pages. What is not used goes back to the supply.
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

    /// Counts a change in the number of pages that need write-back.
    #[inline]
    pub(crate) fn count_dirty(&self, section: &Section<P>, change: i64) {
        if change < 0 {
            self.dirty.subtract(change.unsigned_abs());
        } else if self.dirty.add(section, change.unsigned_abs()) {
            self.worker.wake();
        }
    }

    /// The bytes of everything but cached data.
    pub(crate) fn footprint(&self) -> usize {
        Arc::<P, Self>::allocation()
            + self.scratch_arrays.footprint()
            + self.hazards.footprint()
            + self.accesses.footprint()
            + self.supply.footprint()
            + self.dirty.footprint()
    }
}
