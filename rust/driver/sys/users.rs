// SPDX-License-Identifier: GPL-2.0

//! The file systems on a disk and on its partitions: freezing them, syncing them, and telling
//! whether somebody else has frozen one.

use super::holder::{Holder, CALLBACKS};
use super::{bdev::Bdev, platform::Section, shim, Kernel, NoIo};
use core::sync::atomic::{AtomicPtr, Ordering::Acquire};
use core::{mem::offset_of, ptr, ptr::NonNull};
use kernel::{bindings, prelude::*};
use rcache_engine::{Error, Kind, Platform, Result};

/// A counted reference to a whole disk or a partition. It does not keep the device open.
pub(super) struct Part(NonNull<bindings::block_device>);

// SAFETY: Any thread may use a block device and put its reference.
unsafe impl Send for Part {}

impl Part {
    pub(super) fn bdev(&self) -> &Bdev {
        // SAFETY: The reference keeps it alive.
        unsafe { Bdev::from_raw(self.0.as_ptr()) }
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        // SAFETY: `parts` took this reference.
        unsafe { bindings::put_device(&raw mut (*self.0.as_ptr()).bd_device) };
    }
}

/// The whole disk that `bdev` is or is part of, and then its partitions.
pub(super) fn parts(bdev: &Bdev) -> impl Iterator<Item = Part> + '_ {
    let mut index = 0;
    core::iter::from_fn(move || loop {
        let _section = Kernel::enter();
        // SAFETY: `bdev` keeps its disk alive, and the section what is found in the disk's table.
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

/// Has the file systems on `disk` and its partitions write what they have buffered.
pub(super) fn sync(disk: &Bdev) {
    for part in parts(disk) {
        let bdev = part.0.as_ptr();
        // SAFETY: The device is alive. The lock keeps its holder, whose callback releases it.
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

/// The devices of one disk, frozen together with the file systems on them. Dropping it thaws them.
pub(crate) struct FrozenUsers(KVec<Part>);

impl FrozenUsers {
    /// Freezes `disk`, which is the topmost of `depth` caches, and its partitions.
    pub(super) fn freeze(disk: &Bdev, depth: u32) -> Result<Self> {
        let mut frozen = Self(KVec::new());
        for part in parts(disk) {
            {
                let _no_io = NoIo::enter();
                let reserved = frozen.0.reserve(1, GFP_KERNEL);
                reserved.map_err(|_| Error::NO_MEMORY)?;
            }
            let bdev = part.0.as_ptr();
            // SAFETY: The device is alive. The caller has the same mutex of each device below, which
            // lockdep would take for a recursion.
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
            // There is room for it.
            let _ = frozen.0.push(part, GFP_KERNEL);
        }
        Ok(frozen)
    }
}

impl Drop for FrozenUsers {
    fn drop(&mut self) {
        while let Some(part) = self.0.pop() {
            // SAFETY: The device is alive and frozen. A file system that fails to thaw says so itself.
            unsafe { bindings::bdev_thaw(part.0.as_ptr()) };
        }
    }
}

/// Whether a file system on `disk` or one of its partitions is frozen, or is being frozen.
///
/// # Safety
///
/// `disk` is not freed before the section ends.
pub(super) unsafe fn any_frozen(disk: *mut bindings::gendisk, _: &Section) -> bool {
    let mut index = 0;
    // SAFETY: The section keeps the disk, and what is found in its table, from being freed.
    unsafe {
        // Writes may ask, so the usual case is spared the search. A file system keeps its device open.
        if (&raw const (*disk).open_partitions).read_volatile() == 0 {
            return is_holder_frozen((*disk).part0);
        }
        while let Some(part) = NonNull::new(shim::rcache_find_part(disk, &mut index)) {
            if is_holder_frozen(part.as_ptr()) {
                return true;
            }
            index += 1;
        }
    }
    false
}

/// The kernel has no call that leads from a device to its superblock, and the locks on the way are held by the
/// very freeze that waits for the calling request. So this asks the device's holder, if its type is certain.
///
/// The callbacks tell a cache of ours from a file system, and those two from everybody else. A file system claims
/// a device either with its superblock, which is allocated, or with its `file_system_type`, which is static.
///
/// # Safety
///
/// The caller is in a section, which keeps `bdev`, a superblock and any holder's callbacks from being freed.
unsafe fn is_holder_frozen(bdev: *mut bindings::block_device) -> bool {
    const SUPERBLOCK: usize = offset_of!(bindings::super_block, s_writers.frozen);
    // SAFETY: By the caller's promise. The kernel writes each of these pointers whole. Acquire keeps the loads in order.
    let claim = || unsafe {
        let holder = AtomicPtr::from_ptr(&raw mut (*bdev).bd_holder).load(Acquire);
        let callbacks = AtomicPtr::from_ptr((&raw mut (*bdev).bd_holder_ops).cast());
        (
            holder,
            callbacks.load(Acquire) as *const bindings::blk_holder_ops,
        )
    };
    // A claim that changes between the two looks is a mount or an unmount, and no freeze.
    let (holder, callbacks) = claim();
    // SAFETY: By the caller's promise. The test of an address does not read from it.
    let offset = match unsafe { callbacks.as_ref() } {
        _ if claim() != (holder, callbacks) => return false,
        Some(callbacks) if ptr::eq(callbacks, &CALLBACKS.0) => Holder::FROZEN,
        // SAFETY: As above.
        Some(it) if it.freeze.is_some() && unsafe { shim::rcache_is_slab(holder) } => SUPERBLOCK,
        _ => return false,
    };
    let (word, mut frozen) = (holder.wrapping_byte_add(offset), 0u16);
    // SAFETY: This copy cannot fault, which matters because a cache of ours is freed without a grace period.
    let fetched = unsafe {
        bindings::copy_from_kernel_nofault((&raw mut frozen).cast(), word, size_of_val(&frozen))
    };
    fetched == 0 && u32::from(frozen) != bindings::SB_UNFROZEN
}
