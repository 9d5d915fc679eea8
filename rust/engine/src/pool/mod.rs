// SPDX-License-Identifier: GPL-2.0

//! The pages that one or more devices share.
//!
//! Requests take free pages from the [`supply`] and report through the [`access`] log. All else is
//! left to the [`manager`].

mod access;
mod cached;
mod dirty;
mod manager;
mod reclaim;
mod retention;
mod size;
mod supply;

pub use access::{Access, AccessKind};
pub(crate) use dirty::Watermarks;
pub(crate) use manager::Manager;

use crate::error::{Kind, Result};
use crate::page::{Glances, List, Spare, Stash};
use crate::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use crate::sync::{Lock, Mutex, Padded, PerCpu, RcuCell, Section, Tickets};
use crate::{mem::Arc, platform::Platform, range_set::RangeSet, task::Worker};
use core::ops::Range;

pub(crate) const MAX_NAME: usize = 31;

/// A pool of pages, with its manager thread.
pub struct Pool<P: Platform> {
    name: ([u8; MAX_NAME], usize),
    pub(crate) stashes: PerCpu<P, Stash>,
    pub(crate) glances: Glances<P>,
    accesses: access::AccessLog<P>,
    pub(crate) supply: supply::Supply<P>,
    pub(crate) dirty: dirty::DirtyBudget<P>,
    /// The keys that misses may cache, if the policy does not take all.
    pub(crate) admission: RcuCell<P, RangeSet<P>>,
    worker: Padded<Worker<P>>,
    /// Requests that wait for free pages.
    passes: Tickets<P>,
    sizes: Lock<P, size::Sizes>,
    /// Pages allocated from the system. Changed under the manager lock; relaxed for other readers.
    frames: AtomicU64,
    /// The bytes of the manager's own tables after a recent pass; a statistic.
    manager_bytes: AtomicUsize,
    pub(crate) manager: Padded<Mutex<P, Manager<P>>>,
}

impl<P: Platform> Pool<P> {
    /// Starts a pool of `size` bytes. A private one has an empty `name`.
    pub fn open(name: &str, size: u64) -> Result<Arc<P, Self>> {
        Self::with_pages(name, size::checked_pages(size)?)
    }

    /// Starts a pool of `pages`, however few, that keeps none of them free. It is for simulations.
    pub fn exact(pages: u64) -> Result<Arc<P, Self>> {
        Self::with_pages("", pages).inspect(|pool| pool.set_reserve(0))
    }

    fn with_pages(name: &str, pages: u64) -> Result<Arc<P, Self>> {
        size::check_memory::<P>(pages)?;
        let mut text = [0; MAX_NAME];
        text.get_mut(..name.len())
            .ok_or(Kind::Invalid.because("a pool's name has at most 31 characters"))?
            .copy_from_slice(name.as_bytes());
        let pool = Arc::new(Self {
            name: (text, name.len()),
            stashes: PerCpu::new(|| Ok(Stash::default()))?,
            glances: Glances::new()?,
            accesses: access::AccessLog::new()?,
            supply: supply::Supply::new()?,
            dirty: dirty::DirtyBudget::new()?,
            admission: RcuCell::empty(),
            worker: Padded::default(),
            passes: Tickets::default(),
            sizes: Lock::new(size::Sizes::new(pages)),
            frames: AtomicU64::new(0),
            manager_bytes: AtomicUsize::new(0),
            manager: Padded(Mutex::new(Manager::new(pages)?)),
        })?;
        pool.change_sizes(|_| ());
        let manager = || manager::run(pool.clone());
        pool.worker.start(format_args!("rcache-manager"), manager)?;
        Ok(pool)
    }

    /// Stops the manager and frees the pages, once every device of the pool is closed.
    pub async fn close(&self) {
        self.worker.stop().await;
        self.frames.store(0, Relaxed);
        self.supply.withdraw(u64::MAX).free().await;
    }

    /// Its name; empty if it is private.
    pub fn name(&self) -> &str {
        let bytes = self.name.0.get(..self.name.1).unwrap_or_default();
        core::str::from_utf8(bytes).unwrap_or_default()
    }

    /// Waits for a whole pass of the manager, which then has seen every request so far.
    pub async fn catch_up(&self) {
        self.passes.ask(|| self.worker.ring()).await;
    }

    /// Has the manager make a pass soon.
    pub(crate) fn wake(&self) {
        self.worker.ring();
    }

    /// Tells the manager of a request.
    #[inline(always)]
    pub(crate) fn note(&self, section: &Section<P>, access: Access) {
        if self.accesses.push(section, access) {
            self.worker.nudge();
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
    pub(crate) fn take_pages(&self, section: &Section<P>, count: u64) -> List<Spare<P>> {
        let (pages, low) = self.supply.take(section, count);
        if low {
            self.worker.nudge();
        }
        pages
    }

    /// Waits until the manager has tried to free `count` more pages.
    pub(crate) async fn wait_for_pages(&self, count: u64) {
        self.supply.want(count);
        self.catch_up().await;
    }

    /// Counts a change in the number of precious pages.
    #[inline]
    pub(crate) fn count_dirty(&self, section: &Section<P>, change: i64) {
        if change < 0 {
            self.dirty.subtract(change.unsigned_abs());
        } else if self.dirty.add(section, change.unsigned_abs()) {
            self.worker.ring();
        }
    }

    /// The bytes of everything but cached data.
    pub(crate) fn footprint(&self) -> usize {
        Arc::<P, Self>::allocation()
            + self.stashes.footprint()
            + self.glances.footprint()
            + self.accesses.footprint()
            + self.supply.footprint()
            + self.dirty.footprint()
            + self.manager_bytes.load(Relaxed)
    }
}
