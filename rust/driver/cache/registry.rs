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
    /// The registry of caches. This lock is never held during a wait for I/O.
    // SAFETY: `Runtime::start` initialises this lock before anything uses it.
    pub(crate) unsafe(uninit) static CACHES: Mutex<Registry> = Registry::new();
}

/// The caches that exist, guarded by [`CACHES`].
pub(crate) struct Registry {
    /// Oldest first, so a cache that is stacked on another comes after the lower one.
    entries: KVec<Entry>,
    /// How many entries have ever been added. Each entry gets the next value as its `serial`.
    serial: u64,
    /// Whether the machine is shutting down or going to sleep.
    closed: bool,
}

struct Entry {
    id: u32,
    serial: u64,
    /// `None` while the number is reserved but the cache's engine is still starting.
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

/// The reserved number N of `rcacheN`. Dropping it removes the cache's entry, which frees the number.
struct Id(u32);

impl Id {
    /// Reserves the number `wanted`, or the lowest free number if `wanted` is `None`.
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

    /// Stores `cache` in this number's entry, where lookups find it. Fails during a shutdown or on the way to
    /// sleep.
    fn publish(&self, cache: &Arc<Kernel, Cache>) -> Result {
        let mut registry = CACHES.lock();
        if registry.closed {
            return Err(Kind::Busy.because("the machine is shutting down or going to sleep"));
        }
        if let Some(entry) = registry.entries.iter_mut().find(|entry| entry.id == self.0) {
            entry.cache = Some(cache.clone());
        }
        // The backing device may have died before the cache was published, when the holder's callback could not
        // find the cache.
        cache.note_backing();
        Ok(())
    }
}

impl Drop for Id {
    fn drop(&mut self) {
        // Drop the entry after unlocking: the last reference to a cache closes its disk, which must not happen
        // while `CACHES` is held.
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

/// Removes the cache called `name` and frees its number. Of several concurrent callers, only one succeeds.
pub(crate) fn remove(name: &str, force: bool) -> Result {
    let cache = find(name)?;
    cache.remove(force)?;
    drop(Id(cache.id));
    wait_for_last_reference(&cache)
}

/// Waits until the caller has the only reference to the removed `cache`. Dropping the last reference releases
/// the backing device, which the user may want to mount at once. A freeze or a sync that was waiting for the
/// removal still has a reference, and drops it as soon as its task runs.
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

/// The oldest cache for which `wanted` returns `true`.
fn find_where(wanted: impl Fn(&Cache) -> bool) -> Option<Arc<Kernel, Cache>> {
    CACHES.lock().caches().find(|cache| wanted(cache)).cloned()
}

/// Refuses to publish new caches while `closed` is set.
pub(crate) fn set_closed(closed: bool) {
    CACHES.lock().closed = closed;
}

/// Iterates over all caches from the newest, so a stacked cache comes before the cache below it. Allocates
/// nothing, and holds no lock between two items.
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
