// SPDX-License-Identifier: GPL-2.0

//! The list of pools, and the check of whether the machine has memory for more.

use super::shrinker::Shrinker;
use crate::executor::thread::block_on;
use crate::platform::Pool;
use crate::sys::kernel::Kernel;
use crate::sys::memory::{self, NoIo};
#[allow(unused_imports, reason = "the kernel's own `global_lock!` needs it")]
use core::pin::Pin;
use kernel::alloc::{flags::GFP_KERNEL, KVec};
use kernel::sync::global_lock;
use rcache_engine::{mem::Arc, units::PAGE_SIZE, Error, Kind, Result};

/// Pools must leave 1/32 of the machine's memory available, and at least [`MIN_MARGIN`] pages (8 MiB).
const MARGIN_DIVISOR: u64 = 32;
const MIN_MARGIN: u64 = 2048;

global_lock! {
    /// The list of pools. This lock is never held during a wait for I/O, because the pools' manager threads
    /// take it.
    // SAFETY: `Runtime::start` initialises this lock before anything uses it.
    pub(crate) unsafe(uninit) static POOLS: Mutex<Pools> = Pools::new();
}

global_lock! {
    /// Held while a pool is joined or opened, so that two new pools cannot take the same name or be promised
    /// the same memory.
    // SAFETY: `Runtime::start` initialises this lock before anything uses it.
    pub(crate) unsafe(uninit) static POOL_OPENING: Mutex<()> = ();
}

/// The pools that exist, guarded by [`POOLS`].
pub(crate) struct Pools(KVec<Entry>);

impl Pools {
    pub(crate) const fn new() -> Self {
        Self(KVec::new())
    }
}

/// A pool, with its shrinker and the number of caches that use it. Dropping the entry unregisters the shrinker
/// and then closes the pool, which must not happen while [`POOLS`] is held.
struct Entry {
    _shrinker: Shrinker,
    pool: OpenPool,
    members: u32,
}

struct OpenPool(Arc<Kernel, Pool>);

impl Drop for OpenPool {
    fn drop(&mut self) {
        block_on(self.0.close());
    }
}

/// One cache's use of a pool. Dropping a pool's last `Membership` closes the pool.
pub(crate) struct Membership(Arc<Kernel, Pool>);

impl Membership {
    /// Joins the pool `name`, or opens a new pool of `size` bytes if there is none. A pool without a name is
    /// private to one cache.
    #[inline(never)] // A new pool takes much stack, and so does what the caller does next.
    pub(crate) fn join(name: Option<&str>, size: Option<u64>) -> Result<Self> {
        let _opening = POOL_OPENING.lock();
        if let Some(entry) = POOLS
            .lock()
            .0
            .iter_mut()
            .find(|entry| Some(entry.pool.0.name()) == name)
        {
            let pages = |bytes| bytes / PAGE_SIZE as u64;
            if size.is_some_and(|size| pages(size) != pages(entry.pool.0.size())) {
                return Err(
                    Kind::Invalid.because("that pool exists with another size; leave size= out")
                );
            }
            entry.members += 1;
            return Ok(Self(entry.pool.0.clone()));
        }
        let size =
            size.ok_or(Kind::Invalid.because("size= is missing, and no such pool exists"))?;
        let pool = Pool::open(name.unwrap_or_default(), size, can_spare)?;
        let open = OpenPool(pool.clone());
        let entry = Entry {
            _shrinker: Shrinker::register(&pool)?,
            pool: open,
            members: 1,
        };
        let (_no_io, mut pools) = (NoIo::enter(), POOLS.lock());
        // Reserve first: a `push` that failed would drop the entry, and so close the pool, with `POOLS` held.
        pools
            .0
            .reserve(1, GFP_KERNEL)
            .map_err(|_| Error::NO_MEMORY)?;
        pools
            .0
            .push(entry, GFP_KERNEL)
            .map_err(|_| Error::NO_MEMORY)?;
        Ok(Self(pool))
    }

    pub(crate) fn pool(&self) -> &Arc<Kernel, Pool> {
        &self.0
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let _last = {
            let entries = &mut POOLS.lock().0;
            let unused = entries.iter_mut().position(|entry| {
                entry.members -= u32::from(entry.pool.0.ptr_eq(&self.0));
                entry.members == 0
            });
            unused.map(|index| entries.remove(index))
        };
    }
}

/// Whether the machine has `pages` more pages for pools, beyond the margin and what the existing pools may
/// still allocate. May sleep.
fn can_spare(pages: u64) -> bool {
    // `MemAvailable` includes the clean pages that pools have reported as reclaimable, so those count as
    // promised too.
    let promised = POOLS
        .lock()
        .0
        .iter()
        .map(|entry| entry.pool.0.unallocated() + entry.pool.0.reported())
        .fold(0, u64::saturating_add);
    let margin = (memory::total_pages() / MARGIN_DIVISOR).max(MIN_MARGIN);
    pages.saturating_add(promised).saturating_add(margin) <= memory::available_pages()
}
