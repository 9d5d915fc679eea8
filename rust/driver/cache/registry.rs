// SPDX-License-Identifier: GPL-2.0

//! Which caches exist, and their numbers.

use super::lifecycle::{Cache, NO_SUCH_CACHE};
use crate::backend::holder::{Callbacks, HolderEvents};
use crate::executor::thread::block_on_interruptible;
use crate::sys::block::bdev::Bdev;
use crate::sys::{kernel::Kernel, memory::NoIo};
#[allow(unused_imports, reason = "the kernel's own `global_lock!` needs it")]
use core::pin::Pin;
use kernel::alloc::{flags::GFP_KERNEL, KVec};
use kernel::sync::global_lock;
use rcache_engine::units::MILLISECOND;
use rcache_engine::{control::Options, mem::Arc, task::sleep, Error, Kind, Result};

global_lock! {
    /// Never held over a wait for I/O.
    // SAFETY: `Runtime::start` initialises it.
    pub(crate) unsafe(uninit) static CACHES: Mutex<Registry> = Registry::new();
}

/// What [`CACHES`] guards.
pub(crate) struct Registry {
    /// Oldest first, so each cache of a stack comes after the one below it.
    entries: KVec<Entry>,
    /// The entries that there have ever been.
    serial: u64,
    /// Whether the machine is shutting down or going to sleep.
    closed: bool,
}

struct Entry {
    id: u32,
    serial: u64,
    /// None while its engine is starting.
    cache: Option<Arc<Kernel, Cache>>,
}

impl Registry {
    pub(crate) const fn new() -> Self {
        Self {
            entries: KVec::new(),
            serial: 0,
            closed: false,
        }
    }

    fn caches(&self) -> impl Iterator<Item = &Arc<Kernel, Cache>> {
        self.entries.iter().filter_map(|entry| entry.cache.as_ref())
    }
}

/// The N of `rcacheN`. Dropping it frees the number, and forgets the cache.
struct Id(u32);

impl Id {
    /// Takes the `wanted` number, or else the lowest that is free.
    fn reserve(wanted: Option<u32>) -> Result<Self> {
        let (_no_io, mut registry) = (NoIo::enter(), CACHES.lock());
        let is_free = |id: &u32| registry.entries.iter().all(|entry| entry.id != *id);
        let id = match wanted {
            Some(id) => Some(id)
                .filter(is_free)
                .ok_or(Kind::Exists.because("that id is taken"))?,
            None => (0..=Options::MAX_ID)
                .find(is_free)
                .ok_or(Kind::Exists.because("every id is taken"))?,
        };
        registry.serial += 1;
        let entry = Entry {
            id,
            serial: registry.serial,
            cache: None,
        };
        registry
            .entries
            .push(entry, GFP_KERNEL)
            .map_err(|_| Error::NO_MEMORY)?;
        Ok(Self(id))
    }

    /// Makes `cache` known under this number.
    fn publish(&self, cache: &Arc<Kernel, Cache>) -> Result {
        let mut registry = CACHES.lock();
        if registry.closed {
            return Err(Kind::Busy.because("the machine is shutting down or going to sleep"));
        }
        if let Some(entry) = registry.entries.iter_mut().find(|entry| entry.id == self.0) {
            entry.cache = Some(cache.clone());
        }
        // The disk may have died while nobody could be told.
        cache.note_backing();
        Ok(())
    }
}

impl Drop for Id {
    fn drop(&mut self) {
        // The last reference to a cache closes its disk, which must not happen under the lock.
        let _entry = {
            let entries = &mut CACHES.lock().entries;
            let index = entries.iter().position(|entry| entry.id == self.0);
            index.map(|index| entries.remove(index))
        };
    }
}

/// Creates a cache, which keeps its number until [`remove`].
pub(crate) fn create(options: &Options<'_>) -> Result {
    let id = Id::reserve(options.id)?;
    Cache::create(id.0, options, &CALLBACKS, |cache| id.publish(cache))?;
    core::mem::forget(id);
    Ok(())
}

/// Removes the cache called `name`. Of several callers only one succeeds, and frees the number.
pub(crate) fn remove(name: &str, force: bool) -> Result {
    let cache = find(name)?;
    cache.remove(force)?;
    drop(Id(cache.id));
    wait_for_last_reference(&cache)
}

/// The last reference to a removed cache frees its disk, which the caller may want to mount at once.
/// A freeze or a sync that waited for the removal still has one, and only needs to be scheduled.
fn wait_for_last_reference(cache: &Arc<Kernel, Cache>) -> Result {
    let waited = block_on_interruptible(async {
        while !cache.is_unique() {
            sleep::<Kernel>(MILLISECOND).await;
        }
        Ok(())
    });
    waited.map_err(|_| {
        Kind::Interrupted.because("the cache is removed, but its disk is not free yet")
    })
}

/// The cache called `name`.
fn find(name: &str) -> Result<Arc<Kernel, Cache>> {
    if !name
        .strip_prefix("rcache")
        .is_some_and(|id| !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_digit()))
    {
        return Err(Kind::Invalid.because("a cache's name is \"rcache\" and a number"));
    }
    find_where(|cache| cache.name.as_str() == name).ok_or(NO_SUCH_CACHE)
}

/// The first cache that `wanted` picks.
fn find_where(wanted: impl Fn(&Cache) -> bool) -> Option<Arc<Kernel, Cache>> {
    CACHES.lock().caches().find(|cache| wanted(cache)).cloned()
}

/// Refuses new caches, or allows them again.
pub(crate) fn set_closed(closed: bool) {
    CACHES.lock().closed = closed;
}

/// Every cache, upper ones before those below them. It allocates nothing, and holds no lock
/// between two of them.
pub(crate) fn newest_first() -> impl Iterator<Item = Arc<Kernel, Cache>> {
    let mut before = u64::MAX;
    core::iter::from_fn(move || {
        let registry = CACHES.lock();
        let entry = registry
            .entries
            .iter()
            .rfind(|entry| entry.serial < before && entry.cache.is_some())?;
        before = entry.serial;
        entry.cache.clone()
    })
}

/// The holder's callbacks for every backing device. Its address also tells a cache from any other holder.
static CALLBACKS: Callbacks = Callbacks::of::<Registry>();

impl HolderEvents for Registry {
    type Cache = Arc<Kernel, Cache>;

    fn callbacks() -> &'static Callbacks {
        &CALLBACKS
    }

    fn find(bdev: &Bdev) -> Option<Self::Cache> {
        find_where(|cache| core::ptr::eq(cache.device.disk().bdev(), bdev))
    }

    fn sync(cache: &Self::Cache) {
        cache.sync();
    }

    fn freeze(cache: &Self::Cache) -> Result {
        cache.freeze()
    }

    fn thaw(cache: &Self::Cache) {
        cache.thaw();
    }

    fn before_removal(cache: &Self::Cache) {
        cache.sync_before_loss();
    }

    /// Tells the engine of every cache whether its backing device is still there.
    fn device_gone() {
        CACHES
            .lock()
            .caches()
            .for_each(|cache| cache.note_backing());
    }
}
