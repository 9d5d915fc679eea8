// SPDX-License-Identifier: GPL-2.0

//! The life of one cache: creation, reattachment, sleep and removal.

use crate::sys::{block_on, block_on_interruptible, Disk, GenDisk, Kernel, ModulePin};
use crate::{attributes::Attributes, pools::Membership, registry, text::Name, Device};
use core::future::Future;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use rcache_engine::task::{unless, Latch};
use rcache_engine::{control::Options, mem::Arc, mem::Boxed, sync::Mutex, Error, Kind, Result};

const OPEN: Error = Kind::Busy.because("the cache or one of its partitions is open");

/// A cached disk.
pub(crate) struct Cache {
    pub(crate) name: Name,
    pub(crate) device: Arc<Kernel, Device>,
    /// What exists until the removal. Its holder is the only one to change the cache's life. It is
    /// taken before any other lock, and a wait for it can be cancelled.
    parts: Mutex<Kernel, Option<Parts>>,
    /// Raised when the removal is certain. It ends the reads and writes that are waiting in sysfs.
    leaving: Latch<Kernel>,
    /// Whether it writes through because the machine is going to sleep. It orders nothing.
    asleep: AtomicBool,
}

/// Dropping these, from top to bottom, is the removal.
struct Parts {
    _attributes: Attributes,
    disk: GenDisk,
    _engine: Engine,
    _id: registry::Id,
    _module: ModulePin,
}

/// An open device, which is closed before it leaves its pool.
struct Engine {
    device: Arc<Kernel, Device>,
    _pool: Membership,
}

impl Engine {
    fn open(id: u32, options: &Options<'_>) -> Result<Self> {
        let disk = Disk::open_backing(options.backing)?;
        let pool = Membership::join(options.pool, options.size)?;
        let device = block_on(Boxed::<Kernel, _>::new(|| {
            Device::open(id, pool.pool(), disk, options)
        })?)?;
        Ok(Self {
            device,
            _pool: pool,
        })
    }
}

impl Drop for Engine {
    #[inline(never)]
    fn drop(&mut self) {
        block_on(self.device.close());
    }
}

impl Cache {
    /// Creates a cache. It holds no lock that another cache needs while it waits for a disk.
    pub(crate) fn create(options: &Options<'_>) -> Result {
        let _module = ModulePin::new()?;
        let id = registry::Id::reserve(options.id)?;
        let engine = Engine::open(id.number(), options)?;
        let cache = Arc::new(Self {
            name: Name::of(format_args!("rcache{}", id.number())),
            device: engine.device.clone(),
            parts: Mutex::new(None),
            leaving: Latch::default(),
            asleep: AtomicBool::new(false),
        })?;
        let mut parts = block_on(cache.parts.lock());
        // From here on a shutdown finds the cache. Nothing can have been written to it yet.
        id.publish(&cache)?;
        let mut disk = GenDisk::add(&cache.name, &cache.device)?;
        let attributes = Attributes::new(disk.kobject(), &cache)?;
        disk.link_write_cache(attributes.kobject())?;
        disk.link_backing();
        disk.unseal();
        *parts = Some(Parts {
            _attributes: attributes,
            disk,
            _engine: engine,
            _id: id,
            _module,
        });
        Ok(())
    }

    /// Destages and removes the cache. After an error it goes on as before.
    pub(crate) fn remove(&self, force: bool) -> Result {
        let mut parts = block_on_interruptible(async { Ok(self.parts.lock().await) })?;
        let disk = &parts.as_ref().ok_or(registry::NO_SUCH_CACHE)?.disk;
        if disk.is_open() {
            return Err(OPEN);
        }
        // It can still be opened meanwhile, so a removal that fails has disturbed nobody.
        let suspended = match block_on_interruptible(self.device.suspend()) {
            Ok(()) => true,
            Err(error) if force && error.kind != Kind::Interrupted => false,
            Err(error) => return Err(error),
        };
        if !disk.seal() {
            if suspended {
                self.device.resume();
            }
            return Err(OPEN);
        }
        self.leaving.raise();
        *parts = None;
        Ok(())
    }

    /// Runs what `operation` makes for a file in sysfs, until a signal or the cache's removal.
    pub(crate) fn control<F: Future<Output = Result>>(
        &self,
        operation: impl FnOnce() -> F,
    ) -> Result {
        const LEAVING: Error = Kind::NoDevice.because("the cache is being removed");
        let operation = Boxed::<Kernel, F>::new(operation)?;
        block_on_interruptible(async {
            unless(operation, self.leaving.wait())
                .await
                .ok_or(LEAVING)?
        })
    }

    /// Goes on with the backing device that has come back at `path`.
    pub(crate) fn reattach(&self, path: &str) -> Result {
        // The holder may be waiting for this very write to end.
        let mut parts = self
            .parts
            .try_lock()
            .ok_or(Kind::Busy.because("the cache is being created, drained or removed"))?;
        let disk = &mut parts.as_mut().ok_or(registry::NO_SUCH_CACHE)?.disk;
        self.device.disk().reattach(path)?;
        disk.link_backing();
        registry::note_backing_changes();
        Ok(())
    }

    /// Destages everything, and writes through until [`Cache::wake`]. It waits for a creation or a
    /// removal that is under way, and may be cancelled.
    pub(crate) async fn sleep(&self) -> Result {
        let parts = self.parts.lock().await;
        if parts.is_some() && !self.asleep.load(Relaxed) {
            self.device.suspend().await?;
            self.asleep.store(true, Relaxed);
        }
        Ok(())
    }

    /// Undoes [`Cache::sleep`], if that has succeeded. It does not wait.
    pub(crate) fn wake(&self) {
        if self.asleep.swap(false, Relaxed) {
            self.device.resume();
        }
    }
}
