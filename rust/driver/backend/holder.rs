// SPDX-License-Identifier: GPL-2.0

//! The driver as the *holder* of a disk: the callbacks through which the block layer tells whoever has claimed
//! a device of a sync, a freeze or a removal. Also tells whether a file system on a cache is frozen, by
//! examining the holders of the cache's own block device.

use crate::sys::block::bdev::{Bdev, Handle};
use crate::sys::table::{table, Table};
use crate::sys::{errno, memory::NoIo, shim, sync::Section};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU16};
use core::{mem::offset_of, ptr, ptr::NonNull};
use kernel::{bindings, ffi::c_void, prelude::*, sync::Mutex};
use rcache_engine::{Error, Result};

/// The object whose address is `bd_holder` of every block device that one `Disk` has claimed.
#[derive(Default)]
pub(crate) struct Holder {
    /// The callbacks that the devices are claimed with. A tier device or a mirror has none.
    callbacks: Option<&'static Callbacks>,
    /// The block device in use. Stores release and loads acquire.
    bdev: AtomicPtr<bindings::block_device>,
    /// Whether `bdev` has died. A reattach clears the flag only after it has changed `bdev`, with a release
    /// that I/O acquires. So no I/O goes to the old device, which may have a different medium in it by now.
    gone: AtomicBool,
    /// The gendisk of `/dev/rcacheN`, or null. Stores release and loads acquire. A gendisk that is loaded
    /// within a [`Section`] is not freed before the section ends.
    cache_disk: AtomicPtr<bindings::gendisk>,
    /// Nonzero if a file system on `cache_disk` was frozen at the last call of [`Holder::is_frozen`]. If the
    /// backing device is another cache, that lower cache reads this field. Relaxed: the flush that makes the
    /// lower cache read it is submitted after the store.
    frozen: AtomicU16,
}

impl Holder {
    pub(super) fn new(callbacks: Option<&'static Callbacks>) -> Self {
        Self {
            callbacks,
            ..Self::default()
        }
    }

    /// The `blk_holder_ops` to claim a device with, or null.
    pub(super) fn callbacks(&self) -> *const bindings::blk_holder_ops {
        self.callbacks.map_or(ptr::null(), Callbacks::as_ptr)
    }

    pub(super) fn address(&self) -> *mut c_void {
        ptr::from_ref(self).cast_mut().cast()
    }

    #[inline]
    pub(super) fn bdev(&self) -> *mut bindings::block_device {
        self.bdev.load(Acquire)
    }

    #[inline]
    pub(super) fn is_gone(&self) -> bool {
        self.gone.load(Acquire)
    }

    /// Adds `handle` to `handles`, and makes its block device the one in use.
    pub(super) fn attach(&self, handles: &Mutex<KVec<Handle>>, handle: Handle) -> Result {
        let bdev = handle.bdev().as_ptr();
        let _no_io = NoIo::enter();
        handles
            .lock()
            .push(handle, GFP_KERNEL)
            .map_err(|_| Error::NO_MEMORY)?;
        // SAFETY: `handles` keeps the device open. `bd_holder_lock` orders this against `mark_dead`: either
        // that runs later and sets `gone`, or it has run and the device is no longer live.
        unsafe {
            bindings::mutex_lock(&raw mut (*bdev).bd_holder_lock);
            self.bdev.store(bdev, Release);
            self.gone.store(!Bdev::from_raw(bdev).is_live(), Release);
            bindings::mutex_unlock(&raw mut (*bdev).bd_holder_lock);
        }
        Ok(())
    }

    /// Sets the gendisk on which [`Holder::is_frozen`] looks for frozen file systems.
    ///
    /// # Safety
    ///
    /// `disk` is null, or is replaced by null before its last reference is put.
    pub(crate) unsafe fn set_cache_disk(&self, disk: *mut bindings::gendisk) {
        self.cache_disk.store(disk, Release);
    }

    /// Whether a file system on the cache is frozen or being frozen.
    pub(super) fn is_frozen(&self) -> bool {
        let section = Section::enter();
        let (disk, ours) = (self.cache_disk.load(Acquire), self.callbacks());
        // SAFETY: We are in a section, and a gendisk is freed only a grace period after its last reference has
        // gone.
        let frozen = !disk.is_null() && unsafe { any_frozen(disk, ours, &section) };
        if self.frozen.load(Relaxed) != u16::from(frozen) {
            self.frozen.store(frozen.into(), Relaxed);
        }
        frozen
    }
}

/// Whether a file system on `disk` or one of its partitions is frozen, or is being frozen. `ours` is the
/// address of the driver's own holder callbacks.
///
/// # Safety
///
/// `disk` is not freed before the section ends.
unsafe fn any_frozen(
    disk: *mut bindings::gendisk,
    ours: *const bindings::blk_holder_ops,
    _: &Section,
) -> bool {
    let mut index = 0;
    // SAFETY: The section keeps the disk, and any partition found in its table, from being freed.
    unsafe {
        // This may be called for writes, so skip the search if no partition is open. A mounted file system
        // keeps its device open.
        if (&raw const (*disk).open_partitions).read_volatile() == 0 {
            return is_holder_frozen((*disk).part0, ours);
        }
        while let Some(part) = NonNull::new(shim::rcache_find_part(disk, &mut index)) {
            if is_holder_frozen(part.as_ptr(), ours) {
                return true;
            }
            index += 1;
        }
    }
    false
}

/// Whether the holder of `bdev` is a frozen file system, or is another cache with a frozen file system on it.
///
/// The kernel has no call that leads from a device to its superblock, and the locks on the way there are held
/// by the very freeze that waits for the calling request. So this reads the state from `bd_holder` without a
/// lock, but only if the holder's type is certain.
///
/// The callbacks tell the type: `ours` belong to a cache, and any others with a `freeze` callback to a file
/// system. A file system claims a device either with its superblock, which is a slab object, or with its
/// `file_system_type`, which is static.
///
/// # Safety
///
/// The caller is in a section, which keeps `bdev`, a superblock and any holder's callbacks from being freed.
unsafe fn is_holder_frozen(
    bdev: *mut bindings::block_device,
    ours: *const bindings::blk_holder_ops,
) -> bool {
    const SUPERBLOCK: usize = offset_of!(bindings::super_block, s_writers.frozen);
    // SAFETY: The caller's section keeps `bdev` alive. The kernel writes each of these pointers whole.
    // `Acquire` keeps the loads in order.
    let claim = || unsafe {
        let holder = AtomicPtr::from_ptr(&raw mut (*bdev).bd_holder).load(Acquire);
        let callbacks: &AtomicPtr<bindings::blk_holder_ops> =
            AtomicPtr::from_ptr((&raw mut (*bdev).bd_holder_ops).cast());
        (holder, callbacks.load(Acquire).cast_const())
    };
    // The claim is read twice. If it changes in between, a mount or an unmount is under way, and not a freeze.
    let (holder, callbacks) = claim();
    // SAFETY: The caller's section keeps the callbacks from being freed.
    let offset = match unsafe { callbacks.as_ref() } {
        _ if claim() != (holder, callbacks) => return false,
        Some(callbacks) if ptr::eq(callbacks, ours) => offset_of!(Holder, frozen),
        // SAFETY: `rcache_is_slab` only classifies the address, and does not read from it.
        Some(it) if it.freeze.is_some() && unsafe { shim::rcache_is_slab(holder) } => SUPERBLOCK,
        _ => return false,
    };
    let (word, mut frozen) = (holder.wrapping_byte_add(offset), 0u16);
    // SAFETY: This copy cannot fault. That matters because another cache's `Holder` is freed without a grace
    // period.
    let fetched = unsafe {
        bindings::copy_from_kernel_nofault((&raw mut frozen).cast(), word, size_of_val(&frozen))
    };
    fetched == 0 && u32::from(frozen) != bindings::SB_UNFROZEN
}

/// What the driver does when the block layer calls the holder of a backing device. Every call may sleep.
pub(crate) trait HolderEvents {
    /// A counted reference to a cache. While one exists, the cache keeps its claim on its backing device.
    type Cache;

    /// The static that holds `Callbacks::of::<Self>()`.
    fn callbacks() -> &'static Callbacks;

    /// The cache whose backing device is `bdev`. The caller holds that device's `bd_holder_lock`.
    fn find(bdev: &Bdev) -> Option<Self::Cache>;

    /// Somebody has asked for the backing device to be synced.
    fn sync(cache: &Self::Cache);

    /// The backing device is about to be frozen. An error refuses the freeze.
    fn freeze(cache: &Self::Cache) -> Result;

    /// The backing device is being thawed.
    fn thaw(cache: &Self::Cache);

    /// The backing device is about to be deleted, and takes I/O until this returns.
    fn before_removal(cache: &Self::Cache);

    /// Some backing device has just been marked as gone. The caller holds that device's `bd_holder_lock`.
    fn device_gone();
}

/// The `blk_holder_ops` of a backing device. The block layer enters each callback with `bd_holder_lock` held, and the
/// callback has to release that lock.
///
/// # Invariants
///
/// A device that is claimed with these callbacks has a [`Holder`] as its `bd_holder`.
pub(crate) struct Callbacks(Table<bindings::blk_holder_ops>);

impl Callbacks {
    /// The callbacks that pass each event to `E`.
    #[allow(
        clippy::needless_update,
        reason = "a later kernel may have more of them"
    )]
    pub(crate) const fn of<E: HolderEvents>() -> Self {
        Self(table!(blk_holder_ops {
            mark_dead: Some(mark_dead::<E>),
            sync: Some(sync::<E>),
            freeze: Some(freeze::<E>),
            thaw: Some(thaw::<E>),
        }))
    }

    fn as_ptr(&self) -> *const bindings::blk_holder_ops {
        &self.0 .0
    }
}

/// Releases `bd_holder_lock`, and returns the cache whose backing device is `bdev`. The device stays claimed
/// for as long as the caller keeps that reference.
///
/// # Safety
///
/// `bdev` is claimed with a [`Holder`]. The caller holds its `bd_holder_lock`, and hands that lock over.
unsafe fn unlock_for_cache<E: HolderEvents>(bdev: *mut bindings::block_device) -> Option<E::Cache> {
    // SAFETY: The device is claimed, and so is open.
    let cache = E::find(unsafe { Bdev::from_raw(bdev) });
    // SAFETY: The caller has handed the lock over.
    unsafe { bindings::mutex_unlock(&raw mut (*bdev).bd_holder_lock) };
    cache
}

/// Called when `bdev` is deleted or loses its medium. Unless that is a `surprise`, the disk still takes I/O
/// until this returns, so the cache is drained first.
///
/// # Safety
///
/// `bdev` is claimed with a [`Holder`]. The caller holds its `bd_holder_lock`, and hands that lock over.
unsafe extern "C" fn mark_dead<E: HolderEvents>(bdev: *mut bindings::block_device, surprise: bool) {
    // SAFETY: The caller meets the conditions of `unlock_for_cache`.
    let cache = unsafe { unlock_for_cache::<E>(bdev) };
    if let Some(cache) = cache.as_ref().filter(|_| !surprise) {
        E::before_removal(cache);
    }
    // SAFETY: The caller keeps the device alive. While we hold `bd_holder_lock`, the claim cannot be released,
    // so its holder cannot be freed.
    unsafe {
        bindings::mutex_lock(&raw mut (*bdev).bd_holder_lock);
        if ptr::eq((*bdev).bd_holder_ops, E::callbacks().as_ptr()) {
            let holder = &*(*bdev).bd_holder.cast::<Holder>();
            if holder.bdev() == bdev {
                holder.gone.store(true, Relaxed);
                E::device_gone();
            }
        }
        bindings::mutex_unlock(&raw mut (*bdev).bd_holder_lock);
    }
}

/// Called for `blockdev --flushbufs` (`BLKFLSBUF`) on the backing device. The callback cannot report a failure.
///
/// # Safety
///
/// `bdev` is claimed with a [`Holder`]. The caller holds its `bd_holder_lock`, and hands that lock over.
unsafe extern "C" fn sync<E: HolderEvents>(bdev: *mut bindings::block_device) {
    // SAFETY: The caller meets the conditions of `unlock_for_cache`.
    if let Some(cache) = unsafe { unlock_for_cache::<E>(bdev) } {
        E::sync(&cache);
    }
}

/// # Safety
///
/// `bdev` is claimed with a [`Holder`]. The caller holds its `bd_holder_lock`, and hands that lock over.
unsafe extern "C" fn freeze<E: HolderEvents>(bdev: *mut bindings::block_device) -> i32 {
    // SAFETY: The caller meets the conditions of `unlock_for_cache`.
    match unsafe { unlock_for_cache::<E>(bdev) }.map(|cache| E::freeze(&cache)) {
        Some(Err(error)) => errno::from_kind(error.kind),
        Some(Ok(())) | None => 0,
    }
}

/// # Safety
///
/// `bdev` is claimed with a [`Holder`]. The caller holds its `bd_holder_lock`, and hands that lock over.
unsafe extern "C" fn thaw<E: HolderEvents>(bdev: *mut bindings::block_device) -> i32 {
    // SAFETY: The caller meets the conditions of `unlock_for_cache`.
    if let Some(cache) = unsafe { unlock_for_cache::<E>(bdev) } {
        E::thaw(&cache);
    }
    0
}
