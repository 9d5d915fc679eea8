// SPDX-License-Identifier: GPL-2.0

//! How many pages a pool may have: what the operator asked for, less what memory pressure took.

use super::{Pool, Watermarks};
use crate::error::{Kind, Result};
use crate::platform::Platform;
use crate::sync::atomic::Ordering::Relaxed;
use crate::text::choice;
use crate::units::{Nanos, PAGE_SIZE, SECOND};

const PAGE_BYTES: u64 = PAGE_SIZE as u64;
const MIN_PAGES: u64 = 256;
/// Far beyond any machine, and small enough to multiply.
const MAX_PAGES: u64 = 1 << 40;
/// A pool grows back once memory pressure has left it alone for this long.
const CALM: Nanos = 5 * SECOND;
/// After a page could not be had, no other is asked for until this much later. The attempt has been
/// through direct reclaim, and requests wait for the manager meanwhile.
const REST: Nanos = SECOND / 10;
/// The free pages that are kept ready: a 128th of the pool, from 32 KiB to 256 MiB.
const RESERVE: (u64, u64, u64) = (128, 8, 1 << 16);

choice! {
    /// What keeps a pool from growing to its size.
    pub(crate) enum Shortfall {
        None = "none",
        /// The system has asked for memory back.
        Pressure = "pressure",
        /// The system had no page to give.
        NoMemory = "no-memory",
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Sizes {
    /// The pages that the operator asked for.
    pub(crate) size: u64,
    /// The pages that the pool may have now.
    pub(crate) limit: u64,
    /// The pinned pages of all members.
    pub(crate) pinned: u64,
    pub(crate) watermarks: Watermarks,
    floor: Option<u64>,
    reserve: Option<u64>,
    last_pressure: Nanos,
    /// What the last pressure was, and the node that it was on if that is known.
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

    /// The operator's floor.
    pub(crate) fn floor(&self) -> u64 {
        self.floor.unwrap_or(self.size / 8).min(self.size)
    }

    pub(crate) fn shortfall<P: Platform>(&self) -> Shortfall {
        let is_recent =
            P::now() < self.resting_until.saturating_add(CALM) && self.resting_until != 0;
        match self.limit < self.size || is_recent {
            true => self.cause,
            false => Shortfall::None,
        }
    }

    /// The lowest limit: the floor, and room for the pins and a few requests.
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

/// Whether the machine can give this many more pages to pools, beyond those that they have been
/// promised and have yet to allocate. It may sleep.
pub type CanSpare = fn(pages: u64) -> bool;

pub(crate) fn check_memory(can_spare: CanSpare, pages: u64) -> Result {
    // Metadata takes up to a 64th more.
    match pages <= MAX_PAGES && can_spare(pages + pages / 64) {
        true => Ok(()),
        false => Err(Kind::NoMemory.because("the machine does not have that much memory to spare")),
    }
}

impl<P: Platform> Pool<P> {
    pub(crate) fn sizes(&self) -> Sizes {
        *self.sizes.lock()
    }

    /// Changes the sizes, and all that follows from them.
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

    /// Fixes the number of pages that are kept free. With none, nothing is evicted until a miss
    /// finds the pool full, and then at most a 512th of it more than that miss needs.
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

    /// Sets the size that the operator has asked for, and returns the old one.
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

    /// Goes back from `pages` to the `old` size, unless somebody has set another meanwhile.
    pub(crate) fn undo_size(&self, pages: u64, old: u64) {
        self.change_sizes(|sizes| {
            if sizes.size == pages {
                sizes.size = old.max(sizes.pinned);
                sizes.limit = sizes.size;
            }
        });
    }

    /// The pages that it has beyond its size.
    pub(crate) fn excess(&self) -> Option<u64> {
        let excess = self.frames.load(Relaxed).checked_sub(self.sizes().size);
        excess.filter(|excess| *excess != 0)
    }

    /// The bytes that the operator has given it.
    pub fn size(&self) -> u64 {
        self.sizes().size * PAGE_BYTES
    }

    /// About how many more pages it can take before it evicts any.
    pub(crate) fn room(&self) -> u64 {
        (self.growth() + self.supply.free_pages()).saturating_sub(self.supply.reserve())
    }

    /// The pages that it may allocate just now.
    pub(crate) fn growth(&self) -> u64 {
        let sizes = self.sizes();
        match sizes.limit.saturating_sub(self.frames.load(Relaxed)) {
            pages if pages != 0 && P::now() < sizes.resting_until => 0,
            pages => pages,
        }
    }

    /// The pages that it may yet allocate.
    pub fn unallocated(&self) -> u64 {
        self.sizes().size.saturating_sub(self.frames.load(Relaxed))
    }

    /// About how many pages it could give back to the system.
    pub fn reclaimable(&self) -> u64 {
        let kept = self.sizes().least().max(self.dirty.pages());
        self.frames.load(Relaxed).saturating_sub(kept)
    }

    /// The pages that it has beyond a floor that the operator has set, if there is one.
    pub(crate) fn above_set_floor(&self) -> Option<u64> {
        let sizes = self.sizes();
        let floor = sizes.floor.map(|_| sizes.floor()).filter(|it| *it != 0)?;
        Some(self.frames.load(Relaxed).saturating_sub(floor))
    }

    /// Says that a page could not be allocated.
    pub(crate) fn note_no_memory(&self) {
        self.sizes.lock().resting_until = P::now().saturating_add(REST);
        self.lower_limit(0, Shortfall::NoMemory, None);
    }

    /// Lowers the limit to `pages` below what the pool has.
    pub(crate) fn lower_limit(&self, pages: u64, cause: Shortfall, node: Option<usize>) {
        let (frames, now) = (self.frames.load(Relaxed), P::now());
        let wanted = frames.saturating_sub(pages);
        let lowers = {
            let mut sizes = self.sizes.lock();
            (sizes.last_pressure, sizes.cause, sizes.pressed_node) = (now, cause, node);
            wanted.max(sizes.least()) < sizes.limit
        };
        // A change rings the manager, which must not ring itself for each page that it cannot get.
        if lowers {
            self.change_sizes(|sizes| sizes.limit = sizes.limit.min(wanted));
        }
    }

    /// Raises the limit by a step, if pressure lowered it and has passed.
    pub(crate) fn regrow(&self) {
        let sizes = self.sizes();
        let calm = || P::now().saturating_sub(sizes.last_pressure) >= CALM;
        if sizes.limit < sizes.size && calm() {
            self.change_sizes(|sizes| sizes.limit += (sizes.size / 16).max(1));
        }
    }
}
