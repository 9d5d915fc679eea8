// SPDX-License-Identifier: GPL-2.0

//! Gives a pool's clean pages back when the machine is short of memory.
//!
//! The kernel calls shrinkers whenever it reclaims, which on a busy server is always: any backup fills
//! the page cache. Somebody has asked for this cache, so the page cache pays first. The pool gives way
//! once little of that is left, or once it loses pages that it needs. A second backup also reads what
//! was evicted, so while the pool is in use only the pages of a working set count for that.
//!
//! A reservation of huge pages is different. It ends at the first reclaim that does not yield one, and the
//! kernel can neither move our pages nor count on them. So the pool answers it at once, with several blocks.
//!
//! What the pool holds for the page cache itself is another matter. The manager decides on that, and
//! is told of all refaults.

use crate::executor::thread::block_on;
use crate::platform::Pool;
use crate::sys::{kernel::Kernel, memory, shim};
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::{bindings, ffi::c_void, prelude::*, types::Opaque};
use rcache_engine::units::{Nanos, SECOND};
use rcache_engine::{mem::Arc, Error, Result};

/// The pages of one call. Each call waits for a grace period, so the default of 128 is too few.
const BATCH: usize = 1024;
/// The pages that one reclaim for a huge page gets: eight blocks, since some may hold other pages too.
const HUGE_BATCH: u64 = 4096;
/// The count that makes the kernel's gentlest reclaim scan a batch, which is a 2^12th of it times 4 / [`SEEKS`].
const URGENT_COUNT: usize = (BATCH * SEEKS as usize) << 12;
/// How much dearer a page is than one of the page cache, times two.
const SEEKS: i32 = 8;
/// The page cache counts as gone when it has less than this part of a node, beyond the free reserve.
const PAGE_CACHE_DIVISOR: usize = 32;
/// A pool is not in use after this long without a request.
const IDLE: Nanos = 10 * SECOND;
/// In place of a kill, the pool gives up this part of what it can.
const OOM_DIVISOR: u64 = 8;
/// How long a kill, or an allocation that tries hard, waits for the manager. That does not retry its own.
const MANAGER_TIMEOUT: Nanos = 5 * SECOND;

#[repr(C)]
struct Shared {
    /// First, so that its callback finds the rest.
    notifier: Opaque<bindings::notifier_block>,
    pool: Arc<Kernel, Pool>,
    /// The [`refaults`] when the pool last gave way. They order nothing.
    refaults: [AtomicUsize; 2],
    /// All refaults when the manager was last told. Whoever swaps it tells the next.
    reported: AtomicUsize,
}

/// The pages that the page cache has read again: those of a working set, and all.
fn refaults() -> [usize; 2] {
    [
        shim::rcache_working_set_refaults(),
        shim::rcache_file_refaults(),
    ]
}

/// Whether the allocation that reclaims with `flags` reserves a huge page. Transparent ones do not retry.
fn is_for_huge_page(flags: bindings::gfp_t) -> bool {
    flags & shim::RCACHE_GFP_HUGETLB == shim::RCACHE_GFP_HUGETLB
}

impl Shared {
    fn report_refaults(&self) {
        let now = shim::rcache_file_refaults();
        if now != self.reported.load(Relaxed) && shim::rcache_is_reclaiming() {
            // Another reclaimer may have seen a later count.
            let pages = now.wrapping_sub(self.reported.swap(now, Relaxed)) as isize;
            self.pool.report_refaults(pages.max(0) as u64);
        }
    }

    /// Whether the pool should give way on `node`, for an allocation with `flags`.
    fn is_under_pressure(&self, node: u32, flags: bindings::gfp_t) -> bool {
        let (mut clean, mut threshold) = (0usize, 0usize);
        for zone in memory::zones(node).take(shim::rcache_gfp_zone(flags) as usize + 1) {
            clean = clean.saturating_add(zone.file.saturating_sub(zone.write_pending));
            threshold =
                threshold.saturating_add(zone.high_watermark + zone.managed / PAGE_CACHE_DIVISOR);
        }
        let kinds = 1 + usize::from(self.pool.idle_time() >= IDLE);
        let mut counts = refaults().into_iter().zip(&self.refaults).take(kinds);
        // A task that is not reclaiming is the operator's, who has written to `drop_caches`.
        clean < threshold
            || counts.any(|(now, then)| now.wrapping_sub(then.load(Relaxed)) >= BATCH)
            || !shim::rcache_is_reclaiming()
    }
}

/// Dropping it waits for the calls that have begun.
pub(crate) struct Shrinker {
    shrinker: NonNull<bindings::shrinker>,
    shared: KBox<Shared>,
}

// SAFETY: Any thread may free a shrinker, and unregister a notifier.
unsafe impl Send for Shrinker {}

impl Shrinker {
    pub(crate) fn register(pool: &Arc<Kernel, Pool>) -> Result<Self> {
        let shared = Shared {
            notifier: Opaque::new(bindings::notifier_block {
                notifier_call: Some(on_oom),
                ..Default::default()
            }),
            pool: pool.clone(),
            refaults: refaults().map(AtomicUsize::new),
            reported: AtomicUsize::new(shim::rcache_file_refaults()),
        };
        let shared = KBox::new(shared, GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?;
        let flags = shim::RCACHE_SHRINKER_NUMA_AWARE;
        // SAFETY: The name is a format without arguments.
        let shrinker = unsafe { bindings::shrinker_alloc(flags, c"rcache".as_char_ptr()) };
        let this = Self {
            shrinker: NonNull::new(shrinker).ok_or(Error::NO_MEMORY)?,
            shared,
        };
        let shrinker = this.shrinker.as_ptr();
        // SAFETY: The shrinker is ours until it is registered, and the box outlives both registrations.
        unsafe {
            (*shrinker).count_objects = Some(count);
            (*shrinker).scan_objects = Some(scan);
            ((*shrinker).batch, (*shrinker).seeks) = (BATCH as isize, SEEKS);
            (*shrinker).private_data = ptr::from_ref::<Shared>(&this.shared).cast_mut().cast();
            bindings::shrinker_register(shrinker);
            shim::register_oom_notifier((*shrinker).private_data.cast());
        }
        Ok(this)
    }
}

impl Drop for Shrinker {
    fn drop(&mut self) {
        // SAFETY: Both are registered, and the shrinker came from `shrinker_alloc`.
        unsafe {
            shim::unregister_oom_notifier(self.shared.notifier.get());
            bindings::shrinker_free(self.shrinker.as_ptr());
        }
    }
}

/// # Safety
///
/// `shrinker` is that of a [`Shrinker`], and `control` is valid.
unsafe extern "C" fn count(
    shrinker: *mut bindings::shrinker,
    control: *mut bindings::shrink_control,
) -> usize {
    // SAFETY: The box outlives every call.
    let (shared, control) = unsafe { (&*(*shrinker).private_data.cast::<Shared>(), &*control) };
    shared.report_refaults();
    match shared.pool.reclaimable_on(control.nid as usize) {
        1.. if is_for_huge_page(control.gfp_mask) => URGENT_COUNT,
        pages if pages != 0 && shared.is_under_pressure(control.nid as u32, control.gfp_mask) => {
            pages as usize
        }
        _ => 0,
    }
}

/// # Safety
///
/// As for [`count`].
unsafe extern "C" fn scan(
    shrinker: *mut bindings::shrinker,
    control: *mut bindings::shrink_control,
) -> usize {
    // SAFETY: The box outlives every call.
    let (shared, control) = unsafe { (&*(*shrinker).private_data.cast::<Shared>(), &mut *control) };
    for (then, now) in shared.refaults.iter().zip(refaults()) {
        then.store(now, Relaxed);
    }
    let (mut wanted, node) = (control.nr_to_scan as u64, control.nid as usize);
    if is_for_huge_page(control.gfp_mask) {
        // That is all for this reclaim.
        (wanted, control.nr_scanned) = (HUGE_BATCH, 2 * URGENT_COUNT);
    }
    // An allocation that tries hard must not find nothing just because kswapd has the manager lock. The
    // pool's own allocations never have this flag.
    let timeout = match control.gfp_mask & shim::RCACHE_GFP_RETRY_MAYFAIL {
        0 => 0,
        _ => MANAGER_TIMEOUT,
    };
    match block_on(shared.pool.give_back(wanted, Some(node), timeout)) {
        0 => bindings::SHRINK_STOP as usize,
        freed => {
            shim::rcache_account_reclaimed_pages(freed as usize);
            freed as usize
        }
    }
}

/// The page cache may be one that the kernel cannot take, such as that of a cgroup with `memory.min`.
/// Nobody is killed while this adds to `freed`.
///
/// # Safety
///
/// `block` is that of a [`Shared`], and `freed` points to a count of pages.
unsafe extern "C" fn on_oom(
    block: *mut bindings::notifier_block,
    _event: usize,
    freed: *mut c_void,
) -> i32 {
    // SAFETY: The box outlives every call.
    let (pool, freed) = unsafe { (&(*block.cast::<Shared>()).pool, &mut *freed.cast::<usize>()) };
    let wanted = (pool.reclaimable() / OOM_DIVISOR).max(BATCH as u64);
    let pages = block_on(pool.give_back(wanted, None, MANAGER_TIMEOUT));
    *freed = freed.saturating_add(pages as usize);
    bindings::NOTIFY_DONE as i32
}
