// SPDX-License-Identifier: GPL-2.0

//! Which caches exist, and their numbers.

use crate::cache::{Cache, NO_SUCH_CACHE};
use crate::sys::{block_on_interruptible, Kernel, NoIo, CACHES};
use kernel::alloc::{flags::GFP_KERNEL, KVec};
use rcache_engine::units::MILLISECOND;
use rcache_engine::{control::Options, mem::Arc, task::sleep, Error, Kind, Result};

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
    Cache::create(id.0, options, |cache| id.publish(cache))?;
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
pub(crate) fn find_where(wanted: impl Fn(&Cache) -> bool) -> Option<Arc<Kernel, Cache>> {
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

/// Tells each engine whether its backing device is there.
pub(crate) fn note_backing_changes() {
    CACHES
        .lock()
        .caches()
        .for_each(|cache| cache.note_backing());
}
