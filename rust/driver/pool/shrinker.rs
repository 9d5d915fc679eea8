// SPDX-License-Identifier: GPL-2.0

//! Gives a pool's clean pages back when the machine is short of memory.
//!
//! The kernel calls shrinkers whenever it reclaims, and a busy server always does: any backup fills the page
//! cache. The operator has asked for this cache, so the page cache is reclaimed first. The pool frees pages
//! only when little clean page cache is left, or when the page cache refaults, which means that it reads pages
//! again that it had evicted. A repeated backup refaults too, so while the pool is in use, only refaults of
//! working-set pages count.
//!
//! Reserving hugetlb pages is an exception. The reservation stops at the first reclaim that yields no huge
//! page, and the kernel can neither migrate our pages nor count on getting them. So the pool frees 16 MiB at
//! once for such a reclaim.
//!
//! Pages that are both in the pool and in the page cache are handled separately. The pool's manager decides
//! when to evict those, and is told of all refaults for that purpose.

use crate::executor::thread::block_on;
use crate::platform::Pool;
use crate::sys::{kernel::Kernel, memory, shim};
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::{bindings, ffi::c_void, prelude::*, types::Opaque};
use rcache_engine::units::{Nanos, SECOND};
use rcache_engine::{mem::Arc, Error, Result};

/// The pages to free in one call of `scan`. Each call waits for an RCU grace period, so the kernel's default of
/// 128 is too few.
const BATCH: usize = 1024;
/// The pages to free in one reclaim for a huge page. That is eight 2 MiB blocks, since some blocks may also
/// contain pages that are not ours.
const HUGE_BATCH: u64 = 4096;
/// An object count so large that even the gentlest reclaim scans a batch. At that priority the kernel scans
/// `(count >> 12) * 4 / SEEKS` objects.
const URGENT_COUNT: usize = (BATCH * SEEKS as usize) << 12;
/// The shrinker's `seeks`: the cost of reading a page again, where the kernel's `DEFAULT_SEEKS` of 2 stands for
/// a page of the page cache.
const SEEKS: i32 = 8;
/// The page cache counts as nearly gone when its clean pages are fewer than the zones' high watermarks plus
/// 1/32 of their memory.
const PAGE_CACHE_DIVISOR: usize = 32;
/// A pool counts as idle after this long without a request.
const IDLE: Nanos = 10 * SECOND;
/// When the OOM killer is about to run, the pool frees 1/8 of its reclaimable pages, and at least [`BATCH`].
const OOM_DIVISOR: u64 = 8;
/// How long the OOM notifier, or an allocation with `__GFP_RETRY_MAYFAIL`, waits for the lock of the pool's
/// manager. The manager's own allocations have `__GFP_NORETRY`, so they do not keep it waiting for memory.
const MANAGER_TIMEOUT: Nanos = 5 * SECOND;

#[repr(C)]
struct Shared {
    /// The first field, so that [`on_oom`] can cast the notifier's address to the `Shared`.
    notifier: Opaque<bindings::notifier_block>,
    pool: Arc<Kernel, Pool>,
    /// The values of [`refaults`] at the last call of `scan`. Relaxed: they order no other memory.
    refaults: [AtomicUsize; 2],
    /// The count of all file refaults at the last report to the manager. The task that swaps in a new count
    /// reports the difference.
    reported: AtomicUsize,
}

/// The machine's two counts of pages that the page cache has read again after evicting them: those of a working
/// set, and all.
fn refaults() -> [usize; 2] {
    [
        shim::rcache_working_set_refaults(),
        shim::rcache_file_refaults(),
    ]
}

/// Whether an allocation with `flags` is reserving a hugetlb page. Transparent huge pages do not match, because
/// they lack `__GFP_RETRY_MAYFAIL`.
fn is_for_huge_page(flags: bindings::gfp_t) -> bool {
    flags & shim::RCACHE_GFP_HUGETLB == shim::RCACHE_GFP_HUGETLB
}

impl Shared {
    fn report_refaults(&self) {
        let now = shim::rcache_file_refaults();
        if now != self.reported.load(Relaxed) && shim::rcache_is_reclaiming() {
            // The difference is negative if another reclaiming task has just stored a later count.
            let pages = now.wrapping_sub(self.reported.swap(now, Relaxed)) as isize;
            self.pool.report_refaults(pages.max(0) as u64);
        }
    }

    /// Whether the pool should free pages on `node`, for an allocation with `flags`.
    fn is_under_pressure(&self, node: u32, flags: bindings::gfp_t) -> bool {
        let (mut clean, mut threshold) = (0usize, 0usize);
        for zone in memory::zones(node).take(shim::rcache_gfp_zone(flags) as usize + 1) {
            clean = clean.saturating_add(zone.file.saturating_sub(zone.write_pending));
            threshold =
                threshold.saturating_add(zone.high_watermark + zone.managed / PAGE_CACHE_DIVISOR);
        }
        let kinds = 1 + usize::from(self.pool.idle_time() >= IDLE);
        let mut counts = refaults().into_iter().zip(&self.refaults).take(kinds);
        // A task that calls shrinkers outside reclaim is writing to `drop_caches`, and always gets the pages.
        clean < threshold
            || counts.any(|(now, then)| now.wrapping_sub(then.load(Relaxed)) >= BATCH)
            || !shim::rcache_is_reclaiming()
    }
}

/// The shrinker and the OOM notifier of one pool. Dropping this unregisters both, and waits for calls that have
/// begun.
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
        // SAFETY: The name is a format string that takes no arguments.
        let shrinker = unsafe { bindings::shrinker_alloc(flags, c"rcache".as_char_ptr()) };
        let this = Self {
            shrinker: NonNull::new(shrinker).ok_or(Error::NO_MEMORY)?,
            shared,
        };
        let shrinker = this.shrinker.as_ptr();
        // SAFETY: Nobody else uses the shrinker until it is registered, and the `Shared` in its box outlives
        // both registrations.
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
        // SAFETY: The notifier and the shrinker are registered, and the shrinker came from `shrinker_alloc`.
        unsafe {
            shim::unregister_oom_notifier(self.shared.notifier.get());
            bindings::shrinker_free(self.shrinker.as_ptr());
        }
    }
}

/// The shrinker's `count_objects`. Returns zero unless the pool should free pages.
///
/// # Safety
///
/// `shrinker` belongs to a [`Shrinker`], and `control` is valid.
unsafe extern "C" fn count(
    shrinker: *mut bindings::shrinker,
    control: *mut bindings::shrink_control,
) -> usize {
    // SAFETY: The `Shared` is freed only after this callback has been unregistered and has returned.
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

/// The shrinker's `scan_objects`. Frees clean pages, and returns how many.
///
/// # Safety
///
/// `shrinker` belongs to a [`Shrinker`], and `control` is valid.
unsafe extern "C" fn scan(
    shrinker: *mut bindings::shrinker,
    control: *mut bindings::shrink_control,
) -> usize {
    // SAFETY: The `Shared` is freed only after this callback has been unregistered and has returned.
    let (shared, control) = unsafe { (&*(*shrinker).private_data.cast::<Shared>(), &mut *control) };
    for (then, now) in shared.refaults.iter().zip(refaults()) {
        then.store(now, Relaxed);
    }
    let (mut wanted, node) = (control.nr_to_scan as u64, control.nid as usize);
    if is_for_huge_page(control.gfp_mask) {
        // Report so many objects as scanned that the kernel does not call again in this reclaim.
        (wanted, control.nr_scanned) = (HUGE_BATCH, 2 * URGENT_COUNT);
    }
    // An allocation with `__GFP_RETRY_MAYFAIL` waits for the manager's lock, so that it does not fail just
    // because kswapd holds that lock. The pool's own allocations never have this flag, so the manager cannot
    // wait for itself.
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

/// The OOM notifier. The shrinker may have freed nothing because there is page cache that the kernel cannot
/// reclaim, such as that of a cgroup with `memory.min`. The kernel kills no process if this adds to `freed`.
///
/// # Safety
///
/// `block` is the first field of a [`Shared`], and `freed` points to a count of pages.
unsafe extern "C" fn on_oom(
    block: *mut bindings::notifier_block,
    _event: usize,
    freed: *mut c_void,
) -> i32 {
    // SAFETY: The `Shared` is freed only after this callback has been unregistered and has returned.
    let (pool, freed) = unsafe { (&(*block.cast::<Shared>()).pool, &mut *freed.cast::<usize>()) };
    let wanted = (pool.reclaimable() / OOM_DIVISOR).max(BATCH as u64);
    let pages = block_on(pool.give_back(wanted, None, MANAGER_TIMEOUT));
    *freed = freed.saturating_add(pages as usize);
    bindings::NOTIFY_DONE as i32
}
