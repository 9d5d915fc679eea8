// SPDX-License-Identifier: GPL-2.0

//! How many pages a pool may have: the size that the operator has set, reduced temporarily under memory pressure.

use super::{Pool, Watermarks};
use crate::error::{Kind, Result};
use crate::platform::Platform;
use crate::sync::atomic::Ordering::Relaxed;
use crate::text::choice;
use crate::units::{Nanos, PAGE_SIZE, SECOND};

const PAGE_BYTES: u64 = PAGE_SIZE as u64;
const MIN_PAGES: u64 = 256;
/// The largest pool: 4 PiB. That is far beyond any machine, and small enough for products of sizes not to overflow.
const MAX_PAGES: u64 = 1 << 40;
/// A pool that has shrunk starts to grow again once there has been no memory pressure for this long.
const REGROW_DELAY: Nanos = 5 * SECOND;
/// After a page allocation has failed, the pool allocates no pages for this long. A failing attempt goes through direct
/// reclaim, and requests wait for the manager meanwhile.
const RETRY_DELAY: Nanos = SECOND / 10;
/// The default reserve of free pages, as divisor, minimum and maximum: 1/128 of the pool's current limit, but at least
/// 8 pages (32 KiB) and at most 65,536 (256 MiB).
const RESERVE: (u64, u64, u64) = (128, 8, 1 << 16);

choice! {
    /// The reason why a pool cannot grow to its configured size.
    pub(crate) enum Shortfall {
        None = "none",
        /// The system is reclaiming memory, and has asked the pool to shrink.
        Pressure = "pressure",
        /// A page allocation has failed.
        NoMemory = "no-memory",
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Sizes {
    /// The size that the operator has set, in pages.
    pub(crate) size: u64,
    /// The number of pages that the pool may have now. Memory pressure lowers it below `size`.
    pub(crate) limit: u64,
    /// The number of pinned pages of all devices in the pool.
    pub(crate) pinned: u64,
    pub(crate) watermarks: Watermarks,
    floor: Option<u64>,
    reserve: Option<u64>,
    last_pressure: Nanos,
    /// Why the limit was last lowered. `pressed_node` is the NUMA node that was short of memory, if known.
    cause: Shortfall,
    pub(crate) pressed_node: Option<usize>,
    /// The time before which no page is allocated.
    resting_until: Nanos,
}

impl Sizes {
    pub(crate) fn new(size: u64) -> Self {
        Self {
            size,
            limit: size,
            pinned: 0,
            watermarks: Watermarks { high: 40, low: 20 },
            floor: None,
            reserve: None,
            last_pressure: 0,
            cause: Shortfall::None,
            pressed_node: None,
            resting_until: 0,
        }
    }

    /// The `size_floor` setting in pages, below which memory pressure does not shrink the pool. The default is 1/8 of
    /// the size.
    pub(crate) fn floor(&self) -> u64 {
        self.floor.unwrap_or(self.size / 8).min(self.size)
    }

    pub(crate) fn shortfall<P: Platform>(&self) -> Shortfall {
        let is_recent =
            P::now() < self.resting_until.saturating_add(REGROW_DELAY) && self.resting_until != 0;
        match self.limit < self.size || is_recent {
            true => self.cause,
            false => Shortfall::None,
        }
    }

    /// The lowest value of `limit`: the floor, or the pinned pages plus 1 MiB for requests if that is more, but never
    /// more than `size`.
    fn least(&self) -> u64 {
        self.floor().max(self.pinned + MIN_PAGES).min(self.size)
    }
}

pub(crate) fn checked_pages(bytes: u64) -> Result<u64> {
    match bytes / PAGE_BYTES {
        ..MIN_PAGES => Err(Kind::Range.because("size is at least 1M")),
        pages => Ok(pages),
    }
}

/// A function that checks whether the machine can give `pages` more pages to pools, on top of the pages that existing
/// pools are entitled to but have not allocated yet. May sleep.
pub type CanSpare = fn(pages: u64) -> bool;

pub(crate) fn check_memory(can_spare: CanSpare, pages: u64) -> Result {
    // Metadata needs up to 1/64 on top of the data pages.
    match pages <= MAX_PAGES && can_spare(pages + pages / 64) {
        true => Ok(()),
        false => Err(Kind::NoMemory.because("the machine does not have that much memory to spare")),
    }
}

impl<P: Platform> Pool<P> {
    pub(crate) fn sizes(&self) -> Sizes {
        *self.sizes.lock()
    }

    /// Applies `change` to the sizes under their lock, and recomputes the limit, the reserve of free pages and the
    /// dirty thresholds. Then wakes throttled writers and the manager.
    pub(crate) fn change_sizes<T>(&self, change: impl FnOnce(&mut Sizes) -> T) -> T {
        let result = {
            let mut sizes = self.sizes.lock();
            let result = change(&mut sizes);
            sizes.limit = sizes.limit.clamp(sizes.least(), sizes.size);
            let (part, least, most) = RESERVE;
            let reserve = sizes
                .reserve
                .unwrap_or((sizes.limit / part).clamp(least, most));
            self.supply.set_reserve(reserve);
            self.dirty.set_limits(sizes.limit, sizes.watermarks);
            result
        };
        self.dirty.relief.notify();
        self.worker.wake();
        result
    }

    /// Sets a fixed reserve of free pages, at most half of the pool. With a reserve of zero, nothing is evicted until a
    /// miss finds the pool full, and then at most 1/512 of the pool beyond what that miss needs.
    pub fn set_reserve(&self, pages: u64) {
        self.change_sizes(|sizes| sizes.reserve = Some(pages.min(sizes.size / 2)));
    }

    pub(crate) fn set_floor(&self, bytes: u64) -> Result {
        self.change_sizes(|sizes| match bytes / PAGE_BYTES {
            pages if pages > sizes.size => Err(Kind::Range.because("the floor is above the size")),
            pages => {
                sizes.floor = Some(pages);
                Ok(())
            }
        })
    }

    /// Sets the pool's configured size in pages, and returns the previous size.
    pub(crate) fn set_size(&self, pages: u64) -> Result<u64> {
        let old = self.sizes().size;
        if pages > old {
            check_memory(self.can_spare, pages - old)?;
        }
        self.change_sizes(|sizes| match pages < sizes.pinned {
            true => Err(Kind::NoSpace.because("more than that is pinned")),
            false => {
                (sizes.size, sizes.limit, sizes.pressed_node) = (pages, pages, None);
                Ok(old)
            }
        })
    }

    /// Rolls back a resize to `pages` by restoring the `old` size, unless a different size has been set meanwhile.
    pub(crate) fn undo_size(&self, pages: u64, old: u64) {
        self.change_sizes(|sizes| {
            if sizes.size == pages {
                sizes.size = old.max(sizes.pinned);
                sizes.limit = sizes.size;
            }
        });
    }

    /// The number of pages that the pool has allocated beyond its configured size, or `None` if there are none.
    pub(crate) fn excess(&self) -> Option<u64> {
        let excess = self.frames.load(Relaxed).checked_sub(self.sizes().size);
        excess.filter(|excess| *excess != 0)
    }

    /// The pool's configured size in bytes.
    pub fn size(&self) -> u64 {
        self.sizes().size * PAGE_BYTES
    }

    /// Estimates how many more pages the pool can cache before it has to evict.
    pub(crate) fn room(&self) -> u64 {
        (self.growth() + self.supply.free_pages()).saturating_sub(self.supply.reserve())
    }

    /// The number of pages that the pool may allocate right now: up to its limit, but none for 100 ms after a failed
    /// allocation.
    pub(crate) fn growth(&self) -> u64 {
        let sizes = self.sizes();
        match sizes.limit.saturating_sub(self.frames.load(Relaxed)) {
            pages if pages != 0 && P::now() < sizes.resting_until => 0,
            pages => pages,
        }
    }

    /// The number of pages of the configured size that the pool has not allocated yet.
    pub fn unallocated(&self) -> u64 {
        self.sizes().size.saturating_sub(self.frames.load(Relaxed))
    }

    /// Estimates how many pages the pool could return to the system under memory pressure.
    pub fn reclaimable(&self) -> u64 {
        let kept = self.sizes().least().max(self.dirty.pages());
        self.frames.load(Relaxed).saturating_sub(kept)
    }

    /// The number of pages that the pool has above `size_floor`. `None` unless the operator has explicitly set a floor
    /// other than zero.
    pub(crate) fn above_set_floor(&self) -> Option<u64> {
        let sizes = self.sizes();
        let floor = sizes.floor.map(|_| sizes.floor()).filter(|it| *it != 0)?;
        Some(self.frames.load(Relaxed).saturating_sub(floor))
    }

    /// Records that a page allocation has failed: pauses allocations for 100 ms, and lowers the limit to the pages that
    /// the pool has.
    pub(crate) fn note_no_memory(&self) {
        self.sizes.lock().resting_until = P::now().saturating_add(RETRY_DELAY);
        self.lower_limit(0, Shortfall::NoMemory, None);
    }

    /// Lowers the limit to the number of allocated pages minus `pages`, but not below the floor, and records the cause.
    pub(crate) fn lower_limit(&self, pages: u64, cause: Shortfall, node: Option<usize>) {
        let (frames, now) = (self.frames.load(Relaxed), P::now());
        let wanted = frames.saturating_sub(pages);
        let lowers = {
            let mut sizes = self.sizes.lock();
            (sizes.last_pressure, sizes.cause, sizes.pressed_node) = (now, cause, node);
            wanted.max(sizes.least()) < sizes.limit
        };
        // `change_sizes` wakes the manager, so call it only if the limit really falls. Otherwise the manager would wake
        // itself after every failed allocation.
        if lowers {
            self.change_sizes(|sizes| sizes.limit = sizes.limit.min(wanted));
        }
    }

    /// Raises the limit by 1/16 of the configured size, if it is below that size and there has been no memory pressure
    /// for 5 s.
    pub(crate) fn regrow(&self) {
        let sizes = self.sizes();
        let calm = || P::now().saturating_sub(sizes.last_pressure) >= REGROW_DELAY;
        if sizes.limit < sizes.size && calm() {
            self.change_sizes(|sizes| sizes.limit += (sizes.size / 16).max(1));
        }
    }
}
