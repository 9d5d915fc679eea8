// SPDX-License-Identifier: GPL-2.0

//! `/dev/rcacheN`.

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

/// What the disk's callbacks see.
struct Shared {
    disk: *mut bindings::gendisk,
    device: Arc<Kernel, Device>,
    revalidator: Arc<Kernel, Revalidator>,
    /// The caches in its stack, from this one down.
    depth: u32,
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
    /// Declared first, since it uses the follower.
    _uevents: Uevents,
    shared: KBox<Shared>,
    /// The backing device that has this disk among its holders, or null.
    linked: *mut bindings::block_device,
    tags: TagSet,
    /// Declared last, since the disk and the tags use them.
    _classes: LockClasses,
}

// SAFETY: A disk may be used and deleted from any thread.
unsafe impl Send for GenDisk {}

impl GenDisk {
    /// Adds the disk `name`, sealed.
    pub(crate) fn add(name: &Name, device: &Arc<Kernel, Device>) -> Result<Self> {
        let classes = LockClasses::new()?;
        let tags = TagSet::new(name)?;
        let shared = KBox::new_uninit(GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?;
        let (revalidator, backing) = (Revalidator::new(device)?, device.disk().bdev());
        // SAFETY: The follower is on the heap, and is dropped later, here and as a field.
        let _uevents = unsafe { Uevents::listen::<Revalidator>(&revalidator) }?;
        let depth = match backing.is_cache() {
            // SAFETY: That cache is open.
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
        // SAFETY: The disk is ours alone until it is added, and `shared` stays in its box. With no
        // major of its own it gets `blkext`, which LVM knows.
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
        // SAFETY: The disk has been added, and dropping the result undoes both calls. Adding it
        // has derived a read-ahead from limits that are smaller than the backing device's.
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
        // SAFETY: By the invariants.
        unsafe { Bdev::from_raw((*self.shared.disk).part0) }
    }

    pub(crate) fn revalidator(&self) -> &Arc<Kernel, Revalidator> {
        &self.shared.revalidator
    }

    /// Freezes the file systems on the disk and its partitions, and keeps new ones from mounting.
    pub(crate) fn freeze_file_systems(&self) -> Result<FrozenPartitions> {
        FrozenPartitions::freeze(self.bdev(), self.shared.depth)
    }

    /// Has those file systems write what they have buffered.
    pub(crate) fn sync_file_systems(&self) {
        partitions::sync(self.bdev());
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
            to_result(bindings::compat_only_sysfs_link_entry_to_kobj(
                queue,
                directory.as_ptr(),
                name,
                name,
            ))
        };
        // A udev rule may have been quicker.
        self.shared.revalidator.revalidate();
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
        wait_for(|| self.seal());
        self.unlink_backing();
        // SAFETY: By the invariants. Afterwards no callback runs, and no request is left.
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
/// `disk` is that of a [`GenDisk`], which is not dropped during `'a`.
unsafe fn shared_of<'a>(disk: *mut bindings::gendisk) -> &'a Shared {
    // SAFETY: By the invariants of `GenDisk`.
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
    // SAFETY: `del_gendisk` has yet to take the mutex.
    let shared = unsafe { shared_of(disk) };
    // Nothing can be added to `SEALED`.
    let Ok(others) = (shared.openers).fetch_update(Relaxed, Relaxed, |count| count.checked_add(1))
    else {
        return ENXIO.to_errno();
    };
    // A program that has written to the backing device would have had that done at its close.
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
        // After a signal the destager goes on by itself.
        let _ = block_on_interruptible(async {
            shared.device.drain_at_close().await;
            Ok(())
        });
    }
    shared.device.disk().drop_leftover_buffers();
    shared.openers.fetch_sub(1, Relaxed);
}

/// The backing device's geometry, which old partitioning tools and boot loaders ask for.
///
/// # Safety
///
/// `disk` is an open [`GenDisk`], as whatever type this kernel passes, and `geometry` is valid.
unsafe extern "C" fn geometry<Disk>(disk: *mut Disk, geometry: *mut bindings::hd_geometry) -> i32 {
    // SAFETY: An open disk cannot be dropped.
    let shared = unsafe { shared_of(shim::rcache_getgeo_disk(disk.cast())) };
    let backing = shared.device.disk();
    // The cylinders of a partition's disk would not add up to the cache's size.
    if backing.is_gone() || backing.bdev().is_partition() {
        return ENOTTY.to_errno();
    }
    // SAFETY: The backing device is open.
    unsafe { shim::rcache_getgeo(backing.bdev().disk(), geometry) }
}
