// SPDX-License-Identifier: GPL-2.0

//! The driver as the *holder* of a disk: what the block layer tells whoever has claimed one.

use super::bdev::{Bdev, Handle};
use super::{errno, table, users, NoIo, Table};
use crate::{cache::Cache, registry};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU16};
use core::{mem::offset_of, ptr};
use kernel::{bindings, ffi::c_void, prelude::*, sync::Mutex};
use rcache_engine::{mem::Arc, Error, Platform, Result};

/// What the block layer knows as the holder of a disk's devices.
#[derive(Default)]
pub(super) struct Holder {
    /// The device in use. Storing releases and loading acquires.
    bdev: AtomicPtr<bindings::block_device>,
    /// Whether that device has died. It is cleared after `bdev` has changed, with a release that
    /// I/O acquires, so no I/O goes to a medium that has taken the dead one's place.
    gone: AtomicBool,
    /// The cache's own disk, or null. Storing releases and loading acquires. A section keeps what
    /// it has loaded from being freed.
    front: AtomicPtr<bindings::gendisk>,
    /// Not zero if a file system on `front` was frozen at the last look, for a cache below this one
    /// to see. Relaxed: the flush that makes that cache look is submitted after the store.
    frozen: AtomicU16,
}

impl Holder {
    /// Where [`users`] finds `frozen`.
    pub(super) const FROZEN: usize = offset_of!(Self, frozen);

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

    /// Makes the device of `handle` the one in use.
    pub(super) fn attach(&self, handles: &Mutex<KVec<Handle>>, handle: Handle) -> Result {
        let bdev = handle.bdev().as_ptr();
        let _no_io = NoIo::enter();
        handles
            .lock()
            .push(handle, GFP_KERNEL)
            .map_err(|_| Error::NO_MEMORY)?;
        // SAFETY: `handles` keeps the device open. Its lock orders this against `mark_dead`, which
        // has either yet to come, or came after the device stopped being live.
        unsafe {
            bindings::mutex_lock(&raw mut (*bdev).bd_holder_lock);
            self.bdev.store(bdev, Release);
            self.gone.store(!Bdev::from_raw(bdev).is_live(), Release);
            bindings::mutex_unlock(&raw mut (*bdev).bd_holder_lock);
        }
        Ok(())
    }

    /// # Safety
    ///
    /// `disk` is null, or is replaced by null before its last reference is put.
    pub(super) unsafe fn set_front(&self, disk: *mut bindings::gendisk) {
        self.front.store(disk, Release);
    }

    /// Whether a file system on the cache is frozen or being frozen.
    pub(super) fn is_frozen(&self) -> bool {
        let section = super::Kernel::enter();
        let front = self.front.load(Acquire);
        // SAFETY: A disk is freed a grace period after its last reference has gone.
        let frozen = !front.is_null() && unsafe { users::any_frozen(front, &section) };
        if self.frozen.load(Relaxed) != u16::from(frozen) {
            self.frozen.store(frozen.into(), Relaxed);
        }
        frozen
    }
}

/// The callbacks of a backing device. Each is entered with `bd_holder_lock` and has to release it.
#[allow(
    clippy::needless_update,
    reason = "a later kernel may have more of them"
)]
pub(super) static CALLBACKS: Table<bindings::blk_holder_ops> = table!(blk_holder_ops {
    mark_dead: Some(mark_dead),
    sync: Some(sync),
    freeze: Some(freeze),
    thaw: Some(thaw),
});

/// Releases the lock, and returns the cache that uses `bdev`. While that is kept, so is the claim.
///
/// # Safety
///
/// A [`Holder`] holds `bdev`, and the caller passes on `bd_holder_lock`.
unsafe fn unlock_for_cache(bdev: *mut bindings::block_device) -> Option<Arc<super::Kernel, Cache>> {
    let cache = registry::find_where(|cache| cache.device.disk().bdev().as_ptr() == bdev);
    // SAFETY: The lock is ours to release.
    unsafe { bindings::mutex_unlock(&raw mut (*bdev).bd_holder_lock) };
    cache
}

/// Unless it is a `surprise`, the disk still takes I/O until this returns.
///
/// # Safety
///
/// As for [`unlock_for_cache`].
unsafe extern "C" fn mark_dead(bdev: *mut bindings::block_device, surprise: bool) {
    // SAFETY: By the caller's promise.
    let cache = unsafe { unlock_for_cache(bdev) };
    if let Some(cache) = cache.as_ref().filter(|_| !surprise) {
        cache.sync_before_loss();
    }
    // SAFETY: The caller keeps the device alive, and the lock keeps its claim, and so its holder,
    // from going.
    unsafe {
        bindings::mutex_lock(&raw mut (*bdev).bd_holder_lock);
        if ptr::eq((*bdev).bd_holder_ops, &CALLBACKS.0) {
            let holder = &*(*bdev).bd_holder.cast::<Holder>();
            if holder.bdev() == bdev {
                holder.gone.store(true, Relaxed);
                registry::note_backing_changes();
            }
        }
        bindings::mutex_unlock(&raw mut (*bdev).bd_holder_lock);
    }
}

/// `blockdev --flushbufs`, which has no way to report a failure.
///
/// # Safety
///
/// As for [`unlock_for_cache`].
unsafe extern "C" fn sync(bdev: *mut bindings::block_device) {
    // SAFETY: By the caller's promise.
    if let Some(cache) = unsafe { unlock_for_cache(bdev) } {
        cache.sync();
    }
}

/// # Safety
///
/// As for [`unlock_for_cache`].
unsafe extern "C" fn freeze(bdev: *mut bindings::block_device) -> i32 {
    // SAFETY: By the caller's promise.
    match unsafe { unlock_for_cache(bdev) }.map(|cache| cache.freeze()) {
        Some(Err(error)) => errno::from_kind(error.kind),
        Some(Ok(())) | None => 0,
    }
}

/// # Safety
///
/// As for [`unlock_for_cache`].
unsafe extern "C" fn thaw(bdev: *mut bindings::block_device) -> i32 {
    // SAFETY: By the caller's promise.
    if let Some(cache) = unsafe { unlock_for_cache(bdev) } {
        cache.thaw();
    }
    0
}
