// SPDX-License-Identifier: GPL-2.0

//! `/dev/rcacheN`.

use super::sysfs::Kobject;
use super::{
    limits, queue::TagSet, shim, table, thread::outwait, workqueue::ANY_CPU, Kernel, Table,
};
use crate::{text::Name, Device};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use core::{mem::offset_of, ptr};
use kernel::error::{from_err_ptr, to_result};
use kernel::{bindings, prelude::*, static_lock_class, types::Opaque};
use rcache_engine::{mem::Arc, platform::Disk as _, Error, Kind, Result};

/// The value of [`Shared::openers`] while nobody can open the disk.
const SEALED: u32 = u32::MAX;
/// The time between two looks at the backing device's size, in jiffies.
const GROWTH_CHECK: usize = 2 * bindings::CONFIG_HZ as usize;

/// What the disk's callbacks see.
struct Shared {
    /// Deferrable, so it never wakes an idle CPU.
    growth_check: Opaque<bindings::delayed_work>,
    disk: *mut bindings::gendisk,
    device: Arc<Kernel, Device>,
    /// The opens of the disk and its partitions, or [`SEALED`]. Relaxed: the block layer changes it
    /// under `open_mutex`, which `del_gendisk` takes too.
    openers: AtomicU32,
}

/// A block device in front of a [`Device`]. Dropping it waits for the last request.
///
/// It starts out *sealed*: it exists, but nobody can open it.
///
/// # Invariants
///
/// The disk has been added, and its `private_data` is `shared`.
pub(crate) struct GenDisk {
    shared: KBox<Shared>,
    /// The backing device that has this disk among its holders, or null.
    linked: *mut bindings::block_device,
    _tags: TagSet,
}

// SAFETY: A disk may be used and deleted from any thread.
unsafe impl Send for GenDisk {}

impl GenDisk {
    /// Adds the disk `name`, sealed.
    pub(crate) fn add(name: &Name, device: &Arc<Kernel, Device>) -> Result<Self> {
        let tags = TagSet::new(name)?;
        let shared = KBox::new_uninit(GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?;
        let mut limits = limits::in_front_of(device.disk().bdev(), name);
        let queue_data = ptr::from_ref::<Device>(device).cast_mut().cast();
        // SAFETY: The tags and the device outlive the queue, as fields of the result.
        let disk = unsafe {
            bindings::__blk_mq_alloc_disk(
                tags.as_ptr(),
                &mut limits,
                queue_data,
                static_lock_class!().as_ptr(),
            )
        };
        let disk = from_err_ptr(disk).map_err(|error| match error == ENOMEM {
            true => Error::NO_MEMORY,
            false => Kind::Unsupported.because("the block layer rejects the disk's limits"),
        })?;
        let (growth_check, openers) = (Opaque::zeroed(), AtomicU32::new(SEALED));
        let shared = KBox::write(
            shared,
            Shared {
                growth_check,
                disk,
                device: device.clone(),
                openers,
            },
        );
        // SAFETY: The disk is ours alone until it is added, and `shared` stays in its box. With no
        // major of its own it gets `blkext`, which LVM knows.
        unsafe {
            shim::rcache_init_deferrable_work(shared.growth_check.get(), Some(check_growth));
            (*disk).fops = &OPERATIONS.0;
            (*disk).private_data = ptr::from_ref::<Shared>(&shared).cast_mut().cast();
            (*disk).disk_name = name.padded();
            bindings::blk_queue_flag_set(bindings::QUEUE_FLAG_NOMERGES, (*disk).queue);
            bindings::blk_queue_flag_set(bindings::QUEUE_FLAG_DISABLE_WBT_DEF, (*disk).queue);
            bindings::set_capacity(disk, device.disk().sectors());
            bindings::set_disk_ro(disk, device.disk().is_read_only());
            if bindings::device_add_disk(ptr::null_mut(), disk, ptr::null_mut()) != 0 {
                bindings::put_disk(disk);
                return Err(Kind::NoMemory.because("the block layer cannot add the disk"));
            }
        }
        shared.schedule_growth_check();
        Ok(Self {
            shared,
            linked: ptr::null_mut(),
            _tags: tags,
        })
    }

    /// `/sys/block/rcacheN`.
    pub(crate) fn kobject(&self) -> &Kobject {
        let disk = self.shared.disk;
        // SAFETY: By the invariants it is in sysfs.
        unsafe { Kobject::from_raw(&raw mut (*(*disk).part0).bd_device.kobj) }
    }

    /// Replaces `queue/write_cache` with a link to the file of that name in `directory`. The block
    /// layer's own file would make it drop flushes, whatever is dirty.
    pub(crate) fn link_write_cache(&self, directory: &Kobject) -> Result {
        let (disk, name) = (self.shared.disk, c"write_cache".as_char_ptr());
        // SAFETY: Both objects are in sysfs, where a file is removed by its name alone.
        let linked = unsafe {
            let queue = &raw mut (*disk).queue_kobj;
            bindings::sysfs_remove_file_ns(
                queue,
                &bindings::attribute {
                    name,
                    ..Default::default()
                },
                ptr::null(),
            );
            // A udev rule may have been quicker.
            to_result(shim::rcache_enable_write_cache((*disk).queue)).and_then(|()| {
                to_result(bindings::compat_only_sysfs_link_entry_to_kobj(
                    queue,
                    directory.as_ptr(),
                    name,
                    name,
                ))
            })
        };
        linked.map_err(|_| Error::NO_MEMORY)
    }

    /// Points `slaves/` at the present backing device, and its `holders/` back. Nothing depends on
    /// the links, so a failure only leaves them out.
    pub(crate) fn link_backing(&mut self) {
        self.unlink_backing();
        let bdev = self.shared.device.disk().bdev().as_ptr();
        // SAFETY: The disk has been added, and the device keeps all its backing devices claimed.
        if unsafe { shim::rcache_link_disk_holder(bdev, self.shared.disk) } == 0 {
            self.linked = bdev;
        }
    }

    fn unlink_backing(&mut self) {
        let bdev = core::mem::replace(&mut self.linked, ptr::null_mut());
        if !bdev.is_null() {
            // SAFETY: `link_backing` linked them.
            unsafe { shim::rcache_unlink_disk_holder(bdev, self.shared.disk) };
        }
    }

    /// Lets the disk be opened, reads its partition table and tells udev.
    pub(crate) fn unseal(&self) {
        let disk = self.shared.disk;
        // SAFETY: By the invariants. An open is what makes the block layer scan.
        unsafe {
            shim::rcache_need_partition_scan(disk);
            let _ = self
                .shared
                .openers
                .compare_exchange(SEALED, 0, Relaxed, Relaxed);
            let (number, mode) = ((*(*disk).part0).bd_dev, shim::RCACHE_OPEN_READ);
            if let Ok(file) = from_err_ptr(bindings::bdev_file_open_by_dev(
                number,
                mode,
                ptr::null_mut(),
                ptr::null(),
            )) {
                bindings::fput(file);
            }
            bindings::kobject_uevent(
                self.kobject().as_ptr(),
                bindings::kobject_action_KOBJ_CHANGE,
            );
        }
    }

    /// Whether the disk or one of its partitions is open.
    pub(crate) fn is_open(&self) -> bool {
        !matches!(self.shared.openers.load(Relaxed), 0 | SEALED)
    }

    /// Refuses all further opens. Fails if the disk is open.
    pub(crate) fn seal(&self) -> bool {
        matches!(
            self.shared
                .openers
                .compare_exchange(0, SEALED, Relaxed, Relaxed),
            Ok(_) | Err(SEALED)
        )
    }
}

impl Drop for GenDisk {
    fn drop(&mut self) {
        // Its owner has sealed it, but an opener would outlive `shared`, so make sure.
        outwait(|| self.seal());
        self.unlink_backing();
        // SAFETY: By the invariants. Afterwards no callback runs, and no request is left.
        unsafe {
            bindings::cancel_delayed_work_sync(self.shared.growth_check.get());
            bindings::del_gendisk(self.shared.disk);
            bindings::put_disk(self.shared.disk);
        }
    }
}

impl Shared {
    fn schedule_growth_check(&self) {
        // SAFETY: The work is initialised, and is cancelled before it is freed.
        unsafe {
            let queue = bindings::system_freezable_power_efficient_wq;
            bindings::queue_delayed_work_on(ANY_CPU, queue, self.growth_check.get(), GROWTH_CHECK);
        }
    }

    /// # Safety
    ///
    /// The caller holds the disk's `open_mutex`, which keeps an older size from coming last.
    unsafe fn follow_growth(&self) {
        // SAFETY: The disk has been added. This does nothing if the size is the same.
        unsafe { bindings::set_capacity_and_notify(self.disk, self.device.disk().follow_growth()) };
    }
}

/// # Safety
///
/// `work` is a [`Shared::growth_check`].
unsafe extern "C" fn check_growth(work: *mut bindings::work_struct) {
    // SAFETY: A delayed work starts with its work, and the disk is not deleted while it runs.
    unsafe {
        let shared = &*work
            .byte_sub(offset_of!(Shared, growth_check))
            .cast::<Shared>();
        let lock = &raw mut (*shared.disk).open_mutex;
        // A partition scan may hold it for long, and there is always a next time.
        if bindings::mutex_trylock(lock) != 0 {
            shared.follow_growth();
            bindings::mutex_unlock(lock);
        }
        shared.schedule_growth_check();
    }
}

static OPERATIONS: Table<bindings::block_device_operations> = table!(block_device_operations {
    owner: &raw mut shim::__this_module,
    open: Some(open),
    release: Some(release),
});

/// # Safety
///
/// `disk` is a live [`GenDisk`], and the caller holds its `open_mutex`.
unsafe extern "C" fn open(disk: *mut bindings::gendisk, _mode: bindings::blk_mode_t) -> i32 {
    // SAFETY: `del_gendisk` has yet to take the mutex.
    let shared = unsafe { &*(*disk).private_data.cast::<Shared>() };
    // Nothing can be added to `SEALED`.
    if shared
        .openers
        .fetch_update(Relaxed, Relaxed, |count| count.checked_add(1))
        .is_err()
    {
        return ENXIO.to_errno();
    }
    // SAFETY: The caller holds the mutex.
    unsafe { shared.follow_growth() };
    0
}

/// # Safety
///
/// `disk` is an open [`GenDisk`], and the caller holds its `open_mutex`.
unsafe extern "C" fn release(disk: *mut bindings::gendisk) {
    // SAFETY: An open disk cannot be sealed, and `del_gendisk` waits for the mutex.
    unsafe {
        (*(*disk).private_data.cast::<Shared>())
            .openers
            .fetch_sub(1, Relaxed)
    };
}
