// SPDX-License-Identifier: GPL-2.0

//! Keeps the size, the block size and the read-only flag of `/dev/rcacheN` in step with its backing device, and
//! tells the block layer whether the cache needs flushes.
//!
//! The block layer does not tell a disk's holder of such changes. So the driver checks once a second, and also
//! at each open, after a thaw, and when the cache's `state` file is read. At each uevent it also checks whether
//! the disk has shrunk or has changed behind the cache, since a change that is undone within the second would
//! leave no trace.

use crate::platform::Device;
use crate::sys::{kernel::Kernel, memory::NoIo, shim, uevents::Listener, workqueue::ANY_CPU};
use core::mem::offset_of;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
use kernel::sync::{new_mutex, Mutex};
use kernel::{bindings, prelude::*, types::Opaque};
use rcache_engine::{mem::Arc, platform::Disk as _, units::PAGE_SIZE, Error, Health, Result};

/// The time between two periodic checks: one second, in jiffies.
const INTERVAL: usize = bindings::CONFIG_HZ as usize;

/// Checks the backing device of one cache for changes, and applies them to `/dev/rcacheN`.
pub(crate) struct Revalidator {
    /// Runs the periodic check. The work is deferrable, so it never wakes an idle CPU.
    timer: Opaque<bindings::delayed_work>,
    device: Arc<Kernel, Device>,
    /// The cache's gendisk between [`Revalidator::start`] and [`Revalidator::stop`], and otherwise null. The
    /// lock is held for a whole check, so that a stale result cannot overwrite a newer one. It nests inside the
    /// gendisk's `open_mutex`.
    disk: Pin<KBox<Mutex<DiskPointer>>>,
    /// The engine's last `mirror_status_code`, and the number of periodic checks that have seen that value.
    /// Only the timer uses these two fields.
    mirror_status: AtomicU8,
    mirror_status_age: AtomicU8,
}

struct DiskPointer(*mut bindings::gendisk);

// SAFETY: A gendisk may be changed from any thread.
unsafe impl Send for DiskPointer {}
// SAFETY: The work item has the kernel's own locking, and any thread may cancel it.
unsafe impl Send for Revalidator {}
// SAFETY: The kernel locks the work item, and the other fields are atomic, locked or `Sync`.
unsafe impl Sync for Revalidator {}

impl Revalidator {
    pub(super) fn new(device: &Arc<Kernel, Device>) -> Result<Arc<Kernel, Self>> {
        let disk = new_mutex!(DiskPointer(core::ptr::null_mut()));
        Arc::new(Self {
            timer: Opaque::zeroed(),
            device: device.clone(),
            mirror_status: AtomicU8::new(0),
            mirror_status_age: AtomicU8::new(u8::MAX),
            disk: KBox::pin_init(disk, GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?,
        })
    }

    /// Starts the periodic check of `disk`.
    ///
    /// # Safety
    ///
    /// This is called only once. `disk` has been added, and [`Revalidator::stop`] is called before `disk` is
    /// deleted and before `self` is dropped.
    pub(super) unsafe fn start(&self, disk: *mut bindings::gendisk) {
        self.disk.lock().0 = disk;
        // SAFETY: Nothing has used the work item, and it stays in place.
        unsafe { shim::rcache_init_deferrable_work(self.timer.get(), Some(tick)) };
        self.schedule();
    }

    /// Stops the periodic check, and waits for a check that is running.
    ///
    /// # Safety
    ///
    /// [`Revalidator::start`] has been called.
    pub(super) unsafe fn stop(&self) {
        // SAFETY: The work item is initialised.
        unsafe { bindings::cancel_delayed_work_sync(self.timer.get()) };
        self.disk.lock().0 = core::ptr::null_mut();
    }

    fn schedule(&self) {
        // SAFETY: The work item is initialised, and is cancelled before it is freed.
        unsafe {
            let queue = bindings::system_freezable_power_efficient_wq;
            bindings::queue_delayed_work_on(ANY_CPU, queue, self.timer.get(), INTERVAL);
        }
    }

    /// Sends a uevent with `RCACHE_MIRROR_CHANGED=1` when the mirror's state has changed. While the cache is
    /// unhealthy, repeats it 1, 3, 7 and so on up to 127 seconds later, in case the rcachectl that udev ran has
    /// failed.
    fn send_mirror_uevent(&self) {
        let (mirror_status, disk) = (self.device.mirror_status_code(), self.disk.lock().0);
        let age = match self.mirror_status.swap(mirror_status, Relaxed) == mirror_status {
            true => self.mirror_status_age.load(Relaxed).saturating_add(1),
            false => 1,
        };
        self.mirror_status_age.store(age, Relaxed);
        let is_due = age == 1 || age.is_power_of_two() && self.device.health() != Health::Ok;
        if is_due && mirror_status != 0 && !disk.is_null() {
            let _no_io = NoIo::enter();
            let mut variables = [
                c"RCACHE_MIRROR_CHANGED=1".as_char_ptr().cast_mut(),
                core::ptr::null_mut(),
            ];
            // SAFETY: `stop` waits for this call before the gendisk is deleted. The kernel only reads
            // `variables`.
            unsafe {
                let (kobject, change) = (
                    &raw mut (*(*disk).part0).bd_device.kobj,
                    bindings::kobject_action_KOBJ_CHANGE,
                );
                bindings::kobject_uevent_env(kobject, change, variables.as_mut_ptr());
            }
        }
    }

    /// Checks the backing device now, and applies any change to `/dev/rcacheN`. Waits for no I/O.
    pub(crate) fn revalidate(&self) {
        self.revalidate_at_open(false);
    }

    /// Checks the backing device and applies any change. `first` says that the caller is opening a cache that
    /// nobody else has open. The lock is held until the engine has been told of that, so that no other check
    /// changes in between whether the queue advertises a write cache.
    pub(super) fn revalidate_at_open(&self, first: bool) {
        let _no_io = NoIo::enter();
        let disk = self.disk.lock();
        if disk.0.is_null() {
            return;
        }
        self.on_uevent();
        let block_size = self.device.disk().bdev().block_size().min(PAGE_SIZE as u32);
        // SAFETY: The gendisk has been added. Each setter does nothing if its value has not changed.
        let applied = unsafe {
            let queue = (*disk.0).queue;
            let params = self.device.revalidate_disk();
            bindings::set_capacity_and_notify(disk.0, params.sectors);
            if !self.device.disk().is_absent() {
                shim::rcache_set_block_size(queue, block_size);
            }
            bindings::set_disk_ro(disk.0, params.read_only);
            shim::rcache_drop_flushes(queue, !params.needs_flushes)
        };
        if first && applied {
            self.device.note_first_open();
        }
    }
}

impl Listener for Revalidator {
    fn on_uevent(&self) {
        self.device.revalidate_size();
        if let Some(cause) = self.device.disk().look_for_break() {
            self.device.note_break(cause);
        }
    }
}

/// The work function of the periodic check.
///
/// # Safety
///
/// `work` is the `timer` of a [`Revalidator`].
unsafe extern "C" fn tick(work: *mut bindings::work_struct) {
    // SAFETY: A `delayed_work` starts with its `work_struct`, and `stop` waits for this call before the
    // revalidator is freed.
    let revalidator = unsafe {
        &*work
            .byte_sub(offset_of!(Revalidator, timer))
            .cast::<Revalidator>()
    };
    revalidator.revalidate();
    revalidator.send_mirror_uevent();
    revalidator.device.disk().drop_leftover_buffers();
    revalidator.schedule();
}
