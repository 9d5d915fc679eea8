// SPDX-License-Identifier: GPL-2.0

//! How many pages a pool may have: what the operator asked for, less what memory pressure took.

use super::{Pool, Watermarks};
use crate::error::{Kind, Result};
use crate::sync::atomic::Ordering::Relaxed;
use crate::task::{sleep, Finally};
use crate::units::{Nanos, MILLISECOND, PAGE_SIZE, SECOND};
use crate::{device::Health, platform::Platform};

const PAGE_BYTES: u64 = PAGE_SIZE as u64;
const MIN_PAGES: u64 = 256;
/// Far beyond any machine, and small enough to multiply.
const MAX_PAGES: u64 = 1 << 40;
/// A pool grows back once memory pressure has left it alone for this long.
const CALM: Nanos = 5 * SECOND;

#[derive(Clone, Copy)]
pub(crate) struct Sizes {
    /// The pages that the operator asked for.
    pub(crate) size: u64,
    /// The pages that the pool may have now.
    pub(crate) limit: u64,
    /// The pinned pages of all members.
    pub(crate) pinned: u64,
    pub(crate) marks: Watermarks,
    floor: Option<u64>,
    reserve: Option<u64>,
    last_pressure: Nanos,
}

impl Sizes {
    pub(super) fn new(size: u64) -> Self {
        Self {
            size,
            limit: size,
            pinned: 0,
            marks: Watermarks { high: 40, low: 20 },
            floor: None,
            reserve: None,
            last_pressure: 0,
        }
    }

    /// The operator's floor.
    pub(crate) fn floor(&self) -> u64 {
        self.floor.unwrap_or(self.size / 8).min(self.size)
    }

    /// The lowest limit: the floor, and room for the pins and a few requests.
    fn least(&self) -> u64 {
        self.floor().max(self.pinned + MIN_PAGES).min(self.size)
    }
}

pub(super) fn checked_pages(bytes: u64) -> Result<u64> {
    match bytes / PAGE_BYTES {
        ..MIN_PAGES => Err(Kind::Range.because("size is at least 1M")),
        pages => Ok(pages),
    }
}

pub(super) fn check_memory<P: Platform>(pages: u64) -> Result {
    // Metadata takes up to a 64th more.
    match pages <= MAX_PAGES && P::can_spare(pages + pages / 64) {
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
            let reserve = sizes.reserve.unwrap_or((sizes.limit / 128).clamp(8, 4096));
            self.supply.set_reserve(reserve);
            self.dirty.set_limits(sizes.limit, sizes.marks);
            result
        };
        self.dirty.relief.notify();
        self.worker.ring();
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

    /// Grows at once, or shrinks and waits until the memory is back with the system.
    pub(crate) async fn resize(&self, bytes: u64) -> Result {
        let (pages, old) = (checked_pages(bytes)?, self.sizes().size);
        if pages > old {
            check_memory::<P>(pages - old)?;
        }
        let set = |sizes: &mut Sizes, pages| (sizes.size, sizes.limit) = (pages, pages);
        self.change_sizes(|sizes| match pages < sizes.pinned {
            true => Err(Kind::NoSpace.because("more than that is pinned")),
            false => {
                set(sizes, pages);
                Ok(())
            }
        })?;
        let undo = Finally(|| {
            self.change_sizes(|sizes| {
                if sizes.size == pages {
                    set(sizes, old.max(sizes.pinned));
                }
            })
        });
        let mut stalled = 0;
        while let Some(before) = self.excess() {
            self.catch_up().await;
            if self.excess().is_none_or(|after| after < before) {
                stalled = 0;
                continue;
            }
            stalled += 1;
            let stuck = |health| {
                matches!(
                    health,
                    Health::BackingGone | Health::Fenced | Health::DestageFailing
                )
            };
            if stalled > 10
                && self
                    .manager
                    .lock()
                    .await
                    .devices()
                    .any(|device| stuck(device.health()))
            {
                return Err(Kind::Io.because("dirty data that cannot be written is in the way"));
            }
            sleep::<P>(10 * MILLISECOND).await;
        }
        core::mem::forget(undo);
        // The last pages are freed within the pass that counted them out.
        self.catch_up().await;
        Ok(())
    }

    /// The pages that it has beyond its size.
    fn excess(&self) -> Option<u64> {
        let excess = self.frames.load(Relaxed).checked_sub(self.sizes().size);
        excess.filter(|excess| *excess != 0)
    }

    /// The bytes that the operator has given it.
    pub fn size(&self) -> u64 {
        self.sizes().size * PAGE_BYTES
    }

    /// The pages that it may yet allocate.
    pub fn unallocated(&self) -> u64 {
        self.sizes().size.saturating_sub(self.frames.load(Relaxed))
    }

    /// About how many pages [`Pool::give_back`] could free.
    pub fn reclaimable(&self) -> u64 {
        let kept = self.sizes().least().max(self.dirty.pages());
        self.frames.load(Relaxed).saturating_sub(kept)
    }

    /// Gives up to `pages` clean pages back to a system that is short of memory, and returns how
    /// many it freed. If the manager is busy, the manager frees them afterwards. It allocates
    /// nothing and waits for no I/O.
    pub async fn give_back(&self, pages: u64) -> u64 {
        self.yield_to_pressure(pages);
        match self.manager.try_lock() {
            Some(mut manager) => manager.trim(self).await,
            None => {
                self.worker.ring();
                0
            }
        }
    }

    /// Lowers the limit to `pages` below what the pool has.
    pub(super) fn yield_to_pressure(&self, pages: u64) {
        let (frames, now) = (self.frames.load(Relaxed), P::now());
        let wanted = frames.saturating_sub(pages);
        let lowers = {
            let mut sizes = self.sizes.lock();
            sizes.last_pressure = now;
            wanted.max(sizes.least()) < sizes.limit
        };
        // A change rings the manager, which must not ring itself for each page that it cannot get.
        if lowers {
            self.change_sizes(|sizes| sizes.limit = sizes.limit.min(wanted));
        }
    }

    /// Raises the limit by a step, if pressure lowered it and has passed.
    pub(super) fn regrow(&self) {
        let sizes = self.sizes();
        let calm = || P::now().saturating_sub(sizes.last_pressure) >= CALM;
        if sizes.limit < sizes.size && calm() {
            self.change_sizes(|sizes| sizes.limit += (sizes.size / 16).max(1));
        }
    }
}
