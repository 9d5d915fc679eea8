// SPDX-License-Identifier: GPL-2.0

//! Which pools exist, and how much memory is left for more.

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

/// Pools leave this part of the machine's memory alone, and at least [`LEAST_MARGIN`] pages.
const MARGIN_DIVISOR: u64 = 32;
const MIN_MARGIN: u64 = 2048;

global_lock! {
    /// Never held over a wait for I/O, because the pools' managers take it.
    // SAFETY: `Runtime::start` initialises it.
    pub(crate) unsafe(uninit) static POOLS: Mutex<Pools> = Pools::new();
}

global_lock! {
    /// Keeps two new pools from taking one name, or from being promised the same memory.
    // SAFETY: `Runtime::start` initialises it.
    pub(crate) unsafe(uninit) static POOL_OPENING: Mutex<()> = ();
}

/// What [`POOLS`] guards.
pub(crate) struct Pools(KVec<Entry>);

impl Pools {
    pub(crate) const fn new() -> Self {
        Self(KVec::new())
    }
}

/// Dropping it, from top to bottom, closes the pool. That must not happen under the lock.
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

/// One cache's use of a pool. The last to be dropped closes the pool.
pub(crate) struct Membership(Arc<Kernel, Pool>);

impl Membership {
    /// Joins the pool `name`, or opens one of `size` bytes. A pool without a name is private.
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
        // A `push` that failed would drop the entry here and now.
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

/// Whether the machine has `pages` for pools, beyond what they have been promised. It may sleep.
fn can_spare(pages: u64) -> bool {
    // The system counts the pools' clean pages as available.
    let promised = POOLS
        .lock()
        .0
        .iter()
        .map(|entry| entry.pool.0.unallocated() + entry.pool.0.reported())
        .fold(0, u64::saturating_add);
    let margin = (memory::total_pages() / MARGIN_DIVISOR).max(MIN_MARGIN);
    pages.saturating_add(promised).saturating_add(margin) <= memory::available_pages()
}
