// SPDX-License-Identifier: GPL-2.0

//! Gives a pool's clean pages back when the machine is short of memory.

use super::{block_on, shim, Kernel};
use crate::Pool;
use core::ptr::{self, NonNull};
use kernel::{bindings, prelude::*};
use rcache_engine::{mem::Arc, Error, Result};

/// The pages of one call. Each call waits for a grace period, so the default of 128 is too few.
const BATCH: isize = 1024;
/// How much dearer a page is than one of the page cache, times two. Somebody asked for this one.
const SEEKS: i32 = 8;

/// Dropping it waits for the calls that have begun.
pub(crate) struct Shrinker {
    shrinker: NonNull<bindings::shrinker>,
    _pool: Arc<Kernel, Pool>,
}

// SAFETY: Any thread may free a shrinker.
unsafe impl Send for Shrinker {}

impl Shrinker {
    pub(crate) fn register(pool: &Arc<Kernel, Pool>) -> Result<Self> {
        // SAFETY: The name is a format without arguments.
        let shrinker = unsafe { bindings::shrinker_alloc(0, c"rcache".as_char_ptr()) };
        let this = Self {
            shrinker: NonNull::new(shrinker).ok_or(Error::NO_MEMORY)?,
            _pool: pool.clone(),
        };
        let shrinker = this.shrinker.as_ptr();
        // SAFETY: The shrinker is ours until it is registered, and the pool outlives it.
        unsafe {
            (*shrinker).count_objects = Some(count);
            (*shrinker).scan_objects = Some(scan);
            ((*shrinker).batch, (*shrinker).seeks) = (BATCH, SEEKS);
            (*shrinker).private_data = ptr::from_ref::<Pool>(pool).cast_mut().cast();
            bindings::shrinker_register(shrinker);
        }
        Ok(this)
    }
}

impl Drop for Shrinker {
    fn drop(&mut self) {
        // SAFETY: It came from `shrinker_alloc`.
        unsafe { bindings::shrinker_free(self.shrinker.as_ptr()) };
    }
}

/// # Safety
///
/// `shrinker` is that of a [`Shrinker`].
unsafe extern "C" fn count(
    shrinker: *mut bindings::shrinker,
    _control: *mut bindings::shrink_control,
) -> usize {
    // SAFETY: The pool outlives every call.
    let pool = unsafe { &*(*shrinker).private_data.cast::<Pool>() };
    pool.reclaimable() as usize
}

/// # Safety
///
/// As for [`count`], and `control` is valid.
unsafe extern "C" fn scan(
    shrinker: *mut bindings::shrinker,
    control: *mut bindings::shrink_control,
) -> usize {
    // SAFETY: The pool outlives every call.
    let (pool, wanted) = unsafe {
        (
            &*(*shrinker).private_data.cast::<Pool>(),
            (*control).nr_to_scan,
        )
    };
    match block_on(pool.give_back(wanted as u64)) as usize {
        0 => bindings::SHRINK_STOP as usize,
        freed => {
            shim::rcache_account_reclaimed_pages(freed);
            freed
        }
    }
}
