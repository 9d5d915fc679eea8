// SPDX-License-Identifier: GPL-2.0

//! The gendisk `/dev/rcacheN`, and its `block_device_operations`.

use super::{limits, mq::TagSet, revalidate::Revalidator};
use crate::executor::thread::{block_on_interruptible, wait_for};
use crate::platform::Device;
use crate::sys::block::partitions::{self, FrozenPartitions};
use crate::sys::block::{bdev::Bdev, lockdep::LockClasses};
use crate::sys::table::{table, Table};
use crate::sys::{kernel::Kernel, shim, sysfs::Kobject, text::Name, uevents::Uevents};
use core::ptr;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use kernel::error::{from_err_ptr, to_result};
use kernel::{bindings, prelude::*, static_lock_class};
use rcache_engine::{mem::Arc, platform::Disk as _, Error, Kind, Result};

/// The value of [`Shared::openers`] while nobody can open the disk.
const SEALED: u32 = u32::MAX;

/// The gendisk's `private_data`, which its callbacks use.
struct Shared {
    disk: *mut bindings::gendisk,
    device: Arc<Kernel, Device>,
    revalidator: Arc<Kernel, Revalidator>,
    /// The number of caches in the stack, counting this cache and those directly below it.
    depth: u32,
    /// The number of opens of the disk and its partitions, or [`SEALED`]. Relaxed: opens and closes change it
    /// under `open_mutex`, which `del_gendisk` takes too.
    openers: AtomicU32,
}

/// The block device in front of a [`Device`]. Dropping it deletes the device, and waits for the last request.
///
/// The device starts out *sealed*: it exists, but every open fails with `ENXIO`.
///
/// # Invariants
///
/// The disk has been added, and its `private_data` is `shared`.
pub(crate) struct GenDisk {
    /// Declared first, so that it is dropped before the revalidator that it calls.
    _uevents: Uevents,
    shared: KBox<Shared>,
    /// The backing device whose `holders/` directory links to this disk, or null.
    linked: *mut bindings::block_device,
    tags: TagSet,
    /// Declared last, because the queue and the tag set use these lock classes until they are freed.
    _classes: LockClasses,
}

// SAFETY: A disk may be used and deleted from any thread.
unsafe impl Send for GenDisk {}

impl GenDisk {
    /// Adds the disk `name`. Every open of it fails until [`GenDisk::unseal`].
    pub(crate) fn add(name: &Name, device: &Arc<Kernel, Device>) -> Result<Self> {
        let classes = LockClasses::new()?;
        let tags = TagSet::new(name)?;
        let shared = KBox::new_uninit(GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?;
        let (revalidator, backing) = (Revalidator::new(device)?, device.disk().bdev());
        // SAFETY: The revalidator is on the heap, and is dropped after `_uevents`, both here and as a field of
        // the result.
        let _uevents = unsafe { Uevents::listen::<Revalidator>(&revalidator) }?;
        let depth = match backing.is_cache() {
            // SAFETY: The lower cache is open as our backing device, so its `GenDisk` cannot be dropped.
            true => unsafe { shared_of(backing.disk()) }.depth.saturating_add(1),
            false => 1,
        };
        let mut limits = limits::in_front_of(backing, name, device.max_request_sectors() as u32);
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
        let shared = KBox::write(
            shared,
            Shared {
                disk,
                device: device.clone(),
                revalidator: revalidator.clone(),
                depth,
                openers: AtomicU32::new(SEALED),
            },
        );
        // SAFETY: Nobody else sees the disk until it is added, and `shared` stays in its box. The disk has no
        // major number of its own, so it gets that of `blkext`, which LVM accepts.
        unsafe {
            classes.assign((*disk).queue);
            (*disk).fops = &OPERATIONS.0;
            (*disk).private_data = ptr::from_ref::<Shared>(&shared).cast_mut().cast();
            (*disk).disk_name = name.padded();
            bindings::set_capacity(disk, device.disk().sectors());
            bindings::set_disk_ro(disk, device.disk().is_read_only());
            if shim::rcache_add_unthrottled_disk(disk) != 0 {
                bindings::put_disk(disk);
                return Err(Kind::NoMemory.because("the block layer cannot add the disk"));
            }
        }
        // SAFETY: The disk has been added, and dropping the result undoes `set_cache_disk` and `start`. The
        // read-ahead is copied from the backing device, because `add_disk` has derived one from the cache's
        // smaller limits.
        unsafe {
            (&raw mut (*(*disk).bdi).ra_pages).write_volatile(backing.read_ahead());
            device.disk().holder.set_cache_disk(disk);
            shared.revalidator.start(disk);
        }
        Ok(Self {
            _uevents,
            shared,
            linked: ptr::null_mut(),
            tags,
            _classes: classes,
        })
    }

    fn bdev(&self) -> &Bdev {
        // SAFETY: By the type's invariants, the disk has been added.
        unsafe { Bdev::from_raw((*self.shared.disk).part0) }
    }

    pub(crate) fn revalidator(&self) -> &Arc<Kernel, Revalidator> {
        &self.shared.revalidator
    }

    /// Freezes the file systems on the disk and its partitions, and keeps new ones from mounting.
    pub(crate) fn freeze_file_systems(&self) -> Result<FrozenPartitions> {
        FrozenPartitions::freeze(self.bdev(), self.shared.depth)
    }

    /// Makes the file systems on the disk and its partitions write what they have buffered.
    pub(crate) fn sync_file_systems(&self) {
        partitions::sync(self.bdev());
    }

    /// The kobject of `/sys/block/rcacheN`.
    pub(crate) fn kobject(&self) -> &Kobject {
        let disk = self.shared.disk;
        // SAFETY: By the type's invariants the disk has been added, so it is in sysfs.
        unsafe { Kobject::from_raw(&raw mut (*(*disk).part0).bd_device.kobj) }
    }

    /// Replaces `queue/write_cache` with a link to the file of that name in `directory`. Writing
    /// `write through` to the block layer's own file would make it drop flushes even while the cache has dirty
    /// data.
    pub(crate) fn link_write_cache(&self, directory: &Kobject) -> Result {
        let (disk, name) = (self.shared.disk, c"write_cache".as_char_ptr());
        // SAFETY: Both kobjects are in sysfs. sysfs removes a file by its name alone, so a temporary attribute
        // will do.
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
            to_result(bindings::compat_only_sysfs_link_entry_to_kobj(
                queue,
                directory.as_ptr(),
                name,
                name,
            ))
        };
        // A udev rule may already have written to the block layer's file. Set the queue's flag again.
        self.shared.revalidator.revalidate();
        linked.map_err(|_| Error::NO_MEMORY)
    }

    /// Links this disk's `slaves/` to the current backing device, and that device's `holders/` to this disk. A
    /// failure is ignored, because the driver works without the links.
    pub(crate) fn link_backing(&mut self) {
        self.unlink_backing();
        let bdev = self.shared.device.disk().bdev().as_ptr();
        // SAFETY: The disk has been added, and the engine's `Disk` keeps every backing device that it has had
        // claimed.
        if unsafe { shim::rcache_link_disk_holder(bdev, self.shared.disk) } == 0 {
            self.linked = bdev;
        }
    }

    fn unlink_backing(&mut self) {
        let bdev = core::mem::replace(&mut self.linked, ptr::null_mut());
        if !bdev.is_null() {
            // SAFETY: `link_backing` linked this device and this disk.
            unsafe { shim::rcache_unlink_disk_holder(bdev, self.shared.disk) };
        }
    }

    /// Allows opens of the disk, reads its partition table, and sends a `change` uevent.
    pub(crate) fn unseal(&self) {
        let disk = self.shared.disk;
        // SAFETY: By the type's invariants, the disk has been added. The block layer scans for partitions at
        // the next open, so open the disk once.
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

    /// Makes all further opens fail. Returns `false`, and changes nothing, if the disk is open.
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
        // The caller should have sealed the disk. Make sure, because an opener would use `shared` after it is
        // freed.
        wait_for(|| self.seal());
        self.unlink_backing();
        // SAFETY: By the type's invariants, the disk has been added. After these calls no callback runs, and no
        // request is left.
        unsafe {
            self.shared.revalidator.stop();
            bindings::del_gendisk(self.shared.disk);
            self.tags.wait_for_untagged();
            self.shared
                .device
                .disk()
                .holder
                .set_cache_disk(ptr::null_mut());
            bindings::put_disk(self.shared.disk);
        }
    }
}

/// # Safety
///
/// `disk` belongs to a [`GenDisk`] that is not dropped during `'a`.
unsafe fn shared_of<'a>(disk: *mut bindings::gendisk) -> &'a Shared {
    // SAFETY: By the invariants of `GenDisk`, `private_data` points to its `Shared`.
    unsafe { &*(*disk).private_data.cast::<Shared>() }
}

static OPERATIONS: Table<bindings::block_device_operations> = table!(block_device_operations {
    owner: &raw mut shim::__this_module,
    open: Some(open),
    release: Some(release),
    getgeo: Some(geometry),
});

/// # Safety
///
/// `disk` is a live [`GenDisk`], and the caller holds its `open_mutex`.
unsafe extern "C" fn open(disk: *mut bindings::gendisk, _mode: bindings::blk_mode_t) -> i32 {
    // SAFETY: The caller holds `open_mutex`, so `del_gendisk` has not finished and the `GenDisk` still exists.
    let shared = unsafe { shared_of(disk) };
    // `SEALED` is `u32::MAX`, so the checked addition fails for a sealed disk.
    let Ok(others) = (shared.openers).fetch_update(Relaxed, Relaxed, |count| count.checked_add(1))
    else {
        return ENXIO.to_errno();
    };
    // Write back what programs have left in the backing device's page cache. Their last close would have done
    // that, had the driver not kept the device open.
    shared.device.disk().bdev().sync();
    shared.revalidator.revalidate_at_open(others == 0);
    0
}

/// # Safety
///
/// `disk` is an open [`GenDisk`], and the caller holds its `open_mutex`.
unsafe extern "C" fn release(disk: *mut bindings::gendisk) {
    // SAFETY: An open disk cannot be sealed, and `del_gendisk` waits for the mutex.
    let shared = unsafe { shared_of(disk) };
    if shared.openers.load(Relaxed) == 1 {
        // The last close waits for dirty data to be destaged. A signal ends the wait, and the destager then
        // goes on in the background.
        let _ = block_on_interruptible(async {
            shared.device.drain_at_close().await;
            Ok(())
        });
    }
    shared.device.disk().drop_leftover_buffers();
    shared.openers.fetch_sub(1, Relaxed);
}

/// Returns the backing device's geometry (`HDIO_GETGEO`), which old partitioning tools and boot loaders ask
/// for.
///
/// # Safety
///
/// `disk` is the gendisk of an open [`GenDisk`] or, on older kernels, a `block_device` of it. `geometry` is
/// valid.
unsafe extern "C" fn geometry<Disk>(disk: *mut Disk, geometry: *mut bindings::hd_geometry) -> i32 {
    // SAFETY: An open disk cannot be dropped.
    let shared = unsafe { shared_of(shim::rcache_getgeo_disk(disk.cast())) };
    let backing = shared.device.disk();
    // For a partition, the geometry would be that of its whole disk, and would not match the cache's size.
    if backing.is_gone() || backing.bdev().is_partition() {
        return ENOTTY.to_errno();
    }
    // SAFETY: The backing device is open.
    unsafe { shim::rcache_getgeo(backing.bdev().disk(), geometry) }
}
