// SPDX-License-Identifier: GPL-2.0

//! Calls back when the operator writes 2 or 3 to `drop_caches`.

use super::shim;
use core::ptr::NonNull;
use kernel::{bindings, prelude::*};
use rcache_engine::{Error, Result};

/// A shrinker that holds nothing, and only notices that it is asked. Dropping it waits for the calls that have begun.
pub(crate) struct DropCaches(NonNull<bindings::shrinker>);

// SAFETY: Any thread may free a shrinker.
unsafe impl Send for DropCaches {}
// SAFETY: It has no methods.
unsafe impl Sync for DropCaches {}

impl DropCaches {
    /// Has `action` called in the operator's task, before the write returns.
    pub(crate) fn register(action: fn()) -> Result<Self> {
        // SAFETY: The name is a format without arguments.
        let shrinker = unsafe { bindings::shrinker_alloc(0, c"rcache-locked".as_char_ptr()) };
        let this = Self(NonNull::new(shrinker).ok_or(Error::NO_MEMORY)?);
        // SAFETY: The shrinker is ours until it is registered. With a count of zero it is never scanned.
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
        // SAFETY: It came from `shrinker_alloc`.
        unsafe { bindings::shrinker_free(self.0.as_ptr()) };
    }
}

/// # Safety
///
/// `shrinker` is that of a [`DropCaches`].
unsafe extern "C" fn count(
    shrinker: *mut bindings::shrinker,
    _: *mut bindings::shrink_control,
) -> usize {
    if !shim::rcache_is_reclaiming() {
        // SAFETY: `register` stored such a function.
        unsafe {
            core::mem::transmute::<*mut kernel::ffi::c_void, fn()>((*shrinker).private_data)()
        };
    }
    0
}
