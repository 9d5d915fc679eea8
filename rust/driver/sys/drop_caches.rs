// SPDX-License-Identifier: GPL-2.0

//! Calls a function when the operator writes 2 or 3 to `/proc/sys/vm/drop_caches`.

use super::shim;
use core::ptr::NonNull;
use kernel::{bindings, prelude::*};
use rcache_engine::{Error, Result};

/// A shrinker with no objects, which only notices being called outside memory reclaim. Dropping it waits for
/// calls that have begun.
pub(crate) struct DropCaches(NonNull<bindings::shrinker>);

// SAFETY: Any thread may free a shrinker.
unsafe impl Send for DropCaches {}
// SAFETY: A shared reference to `DropCaches` has no methods.
unsafe impl Sync for DropCaches {}

impl DropCaches {
    /// Registers `action`. It runs in the task that writes to `drop_caches`, before the write returns.
    pub(crate) fn register(action: fn()) -> Result<Self> {
        // SAFETY: The name is a format string that takes no arguments.
        let shrinker = unsafe { bindings::shrinker_alloc(0, c"rcache-locked".as_char_ptr()) };
        let this = Self(NonNull::new(shrinker).ok_or(Error::NO_MEMORY)?);
        // SAFETY: Nobody else uses the shrinker until it is registered. It needs no `scan_objects`, because its
        // count is always zero.
        unsafe {
            (*shrinker).count_objects = Some(count);
            (*shrinker).private_data = action as *mut _;
            bindings::shrinker_register(shrinker);
        }
        Ok(this)
    }
}

impl Drop for DropCaches {
    fn drop(&mut self) {
        // SAFETY: The shrinker came from `shrinker_alloc`.
        unsafe { bindings::shrinker_free(self.0.as_ptr()) };
    }
}

/// # Safety
///
/// `shrinker` belongs to a [`DropCaches`].
unsafe extern "C" fn count(
    shrinker: *mut bindings::shrinker,
    _: *mut bindings::shrink_control,
) -> usize {
    if !shim::rcache_is_reclaiming() {
        // SAFETY: `register` stored a `fn()` in `private_data`.
        unsafe {
            core::mem::transmute::<*mut kernel::ffi::c_void, fn()>((*shrinker).private_data)()
        };
    }
    0
}
