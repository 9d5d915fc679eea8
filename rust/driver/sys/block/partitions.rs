// SPDX-License-Identifier: GPL-2.0

//! Lists a disk's partitions, and syncs or freezes the file systems on them.

use super::bdev::Bdev;
use crate::sys::{memory::NoIo, shim, sync::Section};
use core::ptr::NonNull;
use kernel::{bindings, prelude::*};
use rcache_engine::{Error, Kind, Result};

/// A counted reference to a whole disk or a partition. It does not keep the device open.
pub(crate) struct Part(NonNull<bindings::block_device>);

// SAFETY: Any thread may use a block device and put its reference.
unsafe impl Send for Part {}

impl Part {
    pub(crate) fn bdev(&self) -> &Bdev {
        // SAFETY: The counted reference keeps the device alive.
        unsafe { Bdev::from_raw(self.0.as_ptr()) }
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        // SAFETY: `all` took this reference.
        unsafe { bindings::put_device(&raw mut (*self.0.as_ptr()).bd_device) };
    }
}

/// Iterates over the whole disk that `bdev` belongs to, and then over that disk's partitions.
pub(crate) fn all(bdev: &Bdev) -> impl Iterator<Item = Part> + '_ {
    let mut index = 0;
    core::iter::from_fn(move || loop {
        let _section = Section::enter();
        // SAFETY: `bdev` keeps its disk alive, and the section keeps a partition that is found in the disk's
        // table from being freed.
        unsafe {
            let part = NonNull::new(shim::rcache_find_part(bdev.disk(), &mut index))?;
            index += 1;
            let kobject = &raw mut (*part.as_ptr()).bd_device.kobj;
            if !bindings::kobject_get_unless_zero(kobject).is_null() {
                return Some(Part(part));
            }
        }
    })
}

/// Makes the file systems on `disk` and its partitions write what they have buffered.
pub(crate) fn sync(disk: &Bdev) {
    for part in all(disk) {
        let bdev = part.0.as_ptr();
        // SAFETY: The device is alive. `bd_holder_lock` keeps its holder from going away, and the holder's
        // `sync` callback releases that lock.
        unsafe {
            bindings::mutex_lock(&raw mut (*bdev).bd_holder_lock);
            match (*bdev).bd_holder_ops.as_ref().and_then(|ops| ops.sync) {
                Some(sync) => sync(bdev),
                None => bindings::mutex_unlock(&raw mut (*bdev).bd_holder_lock),
            }
            bindings::sync_blockdev(bdev);
        }
    }
}

/// A disk and its partitions, frozen together with the file systems on them. Dropping this thaws them.
pub(crate) struct FrozenPartitions(KVec<Part>);

impl FrozenPartitions {
    /// Freezes `disk` and its partitions. `depth` is the number of caches in the stack, counting `disk` and
    /// those below it.
    pub(crate) fn freeze(disk: &Bdev, depth: u32) -> Result<Self> {
        let mut frozen = Self(KVec::new());
        for part in all(disk) {
            {
                let _no_io = NoIo::enter();
                let reserved = frozen.0.reserve(1, GFP_KERNEL);
                reserved.map_err(|_| Error::NO_MEMORY)?;
            }
            let bdev = part.0.as_ptr();
            // SAFETY: The device is alive. The caller holds the `bd_fsfreeze_mutex` of each device below this
            // one. Lockdep would take that for recursive locking, so each depth gets its own subclass.
            let status = unsafe {
                let subclass = depth.min(bindings::MAX_LOCKDEP_SUBCLASSES - 1);
                shim::rcache_lockdep_set_subclass(&raw mut (*bdev).bd_fsfreeze_mutex, subclass);
                bindings::bdev_freeze(bdev)
            };
            if status != 0 {
                let kind = match status.unsigned_abs() {
                    bindings::EBUSY => Kind::Busy,
                    bindings::ERESTARTSYS => Kind::Interrupted,
                    _ => Kind::Io,
                };
                return Err(kind.because("what is mounted on the cache does not freeze"));
            }
            // This cannot fail, because the space was reserved above.
            let _ = frozen.0.push(part, GFP_KERNEL);
        }
        Ok(frozen)
    }
}

impl Drop for FrozenPartitions {
    fn drop(&mut self) {
        while let Some(part) = self.0.pop() {
            // SAFETY: The device is alive and frozen. The result is ignored, because a file system that fails
            // to thaw logs that itself.
            unsafe { bindings::bdev_thaw(part.0.as_ptr()) };
        }
    }
}
