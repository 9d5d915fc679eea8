// SPDX-License-Identifier: GPL-2.0

//! The life of one cache: creation, reattachment, freezing, sleep and removal.

use super::attributes::{AttributeTarget, Attributes};
use super::drain::while_progressing;
use crate::backend::{disk::Disk, holder::Callbacks, stack};
use crate::executor::thread::{block_on, block_on_interruptible};
use crate::frontend::{gendisk::GenDisk, mq::request_footprint};
use crate::platform::Device;
use crate::pool::list::Membership;
use crate::sys::block::partitions::FrozenPartitions;
use crate::sys::{kernel::Kernel, module_ref::ModulePin, text::Name};
use core::future::Future;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use rcache_engine::control::Options;
use rcache_engine::mem::{Arc, Boxed};
use rcache_engine::platform::Level;
use rcache_engine::sync::{Latch, Mutex};
use rcache_engine::task::{run_until, sleep};
use rcache_engine::units::MILLISECOND;
use rcache_engine::{Error, Health, Kind, Platform, Result};

pub(crate) const NO_SUCH_CACHE: Error = Kind::NoDevice.because("no such cache");
const OPEN: Error = Kind::Busy.because("the cache or one of its partitions is open");

/// A cached disk.
pub(crate) struct Cache {
    pub(crate) id: u32,
    pub(crate) name: Name,
    pub(crate) device: Arc<Kernel, Device>,
    /// The cache's resources, or `None` before creation has finished and after removal. Only the task that
    /// holds this lock creates, freezes, drains or removes the cache. The lock is taken before any other lock
    /// of the cache, and a wait for it can be cancelled.
    resources: Mutex<Kernel, Option<Resources>>,
    /// Raised once the removal can no longer fail. That cancels the sysfs reads and writes that are still
    /// waiting.
    removing: Latch<Kernel>,
    /// Whether the cache writes through because the machine is going to sleep. Relaxed: the flag orders no
    /// other memory.
    asleep: AtomicBool,
    /// Held from reading whether the backing device is gone until the engine has been told, so that a stale
    /// answer cannot overwrite a newer one. Only spinlocks are taken under this lock.
    presence: Mutex<Kernel, ()>,
}

/// What a cache owns while it exists. Dropping the fields, from top to bottom, removes the cache.
struct Resources {
    /// The frozen file systems on the cache. `Some` while the backing device is frozen, during which the engine
    /// is frozen too.
    frozen: Option<FrozenPartitions>,
    _attributes: Attributes<Cache>,
    disk: GenDisk,
    _engine: Engine,
    _module: ModulePin,
}

/// The engine's open `Device`. Dropping this closes the device first, and then leaves the pool.
struct Engine {
    device: Arc<Kernel, Device>,
    _pool: Membership,
}

impl Engine {
    fn open(id: u32, options: &Options<'_>, callbacks: &'static Callbacks) -> Result<Self> {
        let disk = Disk::open_backing(options.backing, callbacks)?;
        let pool = Membership::join(options.pool, options.size)?;
        let device = block_on(Boxed::<Kernel, _>::new(|| {
            Device::open(id, pool.pool(), disk, options, request_footprint())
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
    /// Creates `rcache<id>`, and calls `publish` before the block device exists. While this waits for a disk,
    /// it holds no lock that another cache needs.
    pub(crate) fn create(
        id: u32,
        options: &Options<'_>,
        callbacks: &'static Callbacks,
        publish: impl FnOnce(&Arc<Kernel, Self>) -> Result,
    ) -> Result {
        let _module = ModulePin::new()?;
        let engine = Engine::open(id, options, callbacks)?;
        let cache = Arc::new(Self {
            id,
            name: Name::of(format_args!("rcache{}", id)),
            device: engine.device.clone(),
            resources: Mutex::new(None),
            removing: Latch::default(),
            asleep: AtomicBool::new(false),
            presence: Mutex::new(()),
        })?;
        let mut resources = block_on(cache.resources.lock());
        // Once the cache is published, a shutdown finds and drains it. No write can have reached the cache
        // before that.
        publish(&cache)?;
        let mut disk = GenDisk::add(&cache.name, &cache.device)?;
        let attributes = Attributes::new(&disk, &cache)?;
        disk.link_write_cache(attributes.kobject())?;
        disk.link_backing();
        disk.unseal();
        *resources = Some(Resources {
            frozen: None,
            _attributes: attributes,
            disk,
            _engine: engine,
            _module,
        });
        Ok(())
    }

    /// Destages the dirty data and removes the cache. With `force`, a failure to destage does not stop the
    /// removal. After an error the cache keeps running as before.
    pub(crate) fn remove(&self, force: bool) -> Result {
        let mut resources = block_on_interruptible(async { Ok(self.resources.lock().await) })?;
        let Resources { disk, frozen, .. } = resources.as_ref().ok_or(NO_SUCH_CACHE)?;
        if disk.is_open() {
            return Err(OPEN);
        }
        // The cache's last flush would block until the backing device is resumed.
        if frozen.is_some() {
            return Err(Kind::Busy.because("the backing device is suspended; resume it first"));
        }
        // The block device can still be opened during this drain, so a removal that fails has not made any open
        // fail.
        let suspended = match block_on_interruptible(self.device.suspend()) {
            Ok(()) => true,
            Err(error) if force && error.kind != Kind::Interrupted => false,
            Err(error) => return Err(error),
        };
        let reported = if force {
            Ok(())
        } else {
            self.device.report_loss()
        };
        if let Err(error) = reported.and_then(|()| disk.seal().then_some(()).ok_or(OPEN)) {
            if suspended {
                self.device.resume();
            }
            return Err(error);
        }
        if force {
            self.device.note_forced_removal();
        }
        self.removing.raise();
        *resources = None;
        Ok(())
    }

    /// Tells the engine whether the backing device is still present.
    pub(crate) fn note_backing(&self) {
        let _turn = block_on(self.presence.lock());
        self.device
            .set_backing_present(!self.device.disk().is_gone());
    }

    /// Called when the backing device is about to be suspended, most likely for a snapshot. Freezes the file
    /// systems on the cache, and destages all dirty data. After an error nothing is left frozen.
    pub(crate) fn freeze(&self) -> Result {
        let result = self.try_freeze();
        self.log_failure(result, "the backing device cannot be frozen");
        result
    }

    fn try_freeze(&self) -> Result {
        let mut resources = block_on_interruptible(async { Ok(self.resources.lock().await) })?;
        let Some(resources) = resources
            .as_mut()
            .filter(|resources| resources.frozen.is_none())
        else {
            return Ok(());
        };
        // Freezing a file system makes it write. The freeze would hang if the cache holds writes for a lost
        // mirror, and the file system would abort its journal if they cannot reach the disk. Rule both out
        // first: check the mirror, and drain.
        if self.device.health() == Health::MirrorLost {
            return Err(Kind::Busy.because("writes are held for the lost mirror"));
        }
        self.destage(|| self.device.drain())?;
        let frozen = resources.disk.freeze_file_systems()?;
        self.destage(|| self.device.freeze())?;
        resources.frozen = Some(frozen);
        Ok(())
    }

    /// Undoes [`Cache::freeze`], if the cache is frozen.
    pub(crate) fn thaw(&self) {
        if let Some(resources) = block_on(self.resources.lock()).as_mut() {
            // The backing device may have been resized while it was suspended.
            resources.disk.revalidator().revalidate();
            if let Some(_frozen) = resources.frozen.take() {
                self.device.thaw();
            }
        }
    }

    /// Syncs the file systems on the cache, and then writes all dirty data to the backing device. A failure is
    /// only logged.
    pub(crate) fn sync(&self) {
        let result = block_on_interruptible(async { Ok(self.resources.lock().await) });
        let result = result.and_then(|resources| match resources.as_ref() {
            Some(resources) => {
                resources.disk.sync_file_systems();
                self.destage(|| self.device.sync())
            }
            None => Ok(()),
        });
        self.log_failure(result, "the cache cannot be synced");
    }

    /// Syncs the file systems and destages the dirty data of a cache whose backing device is being deleted. The
    /// deletion must not be held up, because it may be what ends the disk's hung commands. So this does nothing
    /// if the cache is locked or the disk has stalled.
    pub(crate) fn sync_before_loss(&self) {
        let resources = self.resources.try_lock();
        let Some(resources) = resources.as_ref().and_then(|resources| resources.as_ref()) else {
            return;
        };
        if self.device.health() == Health::BackingStalled {
            return;
        }
        if self.device.health() != Health::MirrorLost {
            resources.disk.sync_file_systems();
        }
        // Data that cannot be destaged stays in the cache, and is reported when the loss of the device is.
        let _ = self.destage(|| self.device.drain());
    }

    /// Runs the future that `operation` returns. Gives up at a signal, or when nothing has been destaged for
    /// 60 s.
    fn destage<F: Future<Output = Result>>(&self, operation: impl FnOnce() -> F) -> Result {
        block_on_interruptible(while_progressing(&self.device, operation))
    }

    fn log_failure(&self, result: Result, consequence: &str) {
        if let Some(error) = result.err().filter(|error| error.kind != Kind::Interrupted) {
            let name = self.name.as_str();
            Kernel::log(
                Level::Warning,
                format_args!("{name}: {consequence}: {error}"),
            );
        }
    }

    /// Destages all dirty data, and makes the cache write through until [`Cache::wake`]. First waits for any
    /// creation or removal that is under way. The future may be cancelled.
    pub(crate) async fn sleep(&self) -> Result {
        let resources = self.resources.lock().await;
        if resources.is_some() && !self.asleep.load(Relaxed) {
            self.device.suspend().await?;
            self.asleep.store(true, Relaxed);
        }
        Ok(())
    }

    /// Drops all cached data after [`Cache::sleep`]. The cache keeps nothing until [`Cache::wake`].
    pub(crate) async fn hibernate(&self) {
        if self.resources.lock().await.is_some() {
            self.device.hibernate().await;
        }
    }

    /// Empties the cache if the device mapper has suspended the backing device or a device below it, as
    /// `cryptsetup luksSuspend` does when it wipes the key.
    pub(crate) fn empty_if_locked(&self) {
        if stack::is_suspended(self.device.disk().kernel_name()) {
            let resources = self.resources.try_lock();
            match resources
                .as_ref()
                .is_some_and(|resources| resources.is_some())
            {
                true => block_on(self.device.wipe()),
                false => self.device.note_break("the backing device is locked"),
            }
        }
    }

    /// Undoes [`Cache::hibernate`] and [`Cache::sleep`], as far as they succeeded. Does not wait.
    pub(crate) fn wake(&self) {
        self.device.end_hibernation();
        if self.asleep.swap(false, Relaxed) {
            self.device.resume();
        }
    }
}

impl AttributeTarget for Cache {
    fn name(&self) -> &str {
        self.name.as_str()
    }

    fn device(&self) -> &Device {
        &self.device
    }

    fn control<F: Future<Output = Result>>(&self, operation: impl FnOnce() -> F) -> Result {
        const REMOVING: Error = Kind::NoDevice.because("the cache is being removed");
        let operation = Boxed::<Kernel, F>::new(operation)?;
        block_on_interruptible(async {
            run_until(operation, self.removing.wait())
                .await
                .ok_or(REMOVING)?
        })
    }

    fn reattach(&self, path: &str) -> Result {
        // Do not wait for the lock: a removal that holds it waits for this sysfs write to return.
        let mut resources = self
            .resources
            .try_lock()
            .ok_or(Kind::Busy.because("the cache is being created, drained or removed"))?;
        let disk = &mut resources.as_mut().ok_or(NO_SUCH_CACHE)?.disk;
        let backing = self.device.disk();
        if !backing.is_absent() {
            if !becomes_idle(backing) {
                return Err(Kind::Busy
                    .because("the backing device has requests outstanding; disconnect it first"));
            }
            if !block_on(Boxed::<Kernel, _>::new(|| self.device.fails_reads())?) {
                return Err(Kind::Busy.because("the backing device has not gone"));
            }
        }
        let result = backing.reattach(path, || {
            self.device.set_backing_present(false);
            self.device.note_break("the backing device has been away");
        });
        self.note_backing();
        result?;
        disk.link_backing();
        disk.revalidator().revalidate();
        Ok(())
    }
}

/// Checks every 10 ms, for one second, whether `disk` has no command outstanding. One check is not enough,
/// because the destager keeps retrying its failed writes.
fn becomes_idle(disk: &Disk) -> bool {
    (0..100).any(|_| {
        disk.is_idle()
            || block_on(async {
                sleep::<Kernel>(10 * MILLISECOND).await;
                false
            })
    })
}
