// SPDX-License-Identifier: GPL-2.0

//! The kernel's C interface: bindgen's output, and the contents of `helpers.c`.
//!
//! bindgen generates each name that follows `bindings::` anywhere in the driver or in this crate, and the types
//! that those items need. An item that is declared in this file hides a generated item of the same name.

#[allow(warnings, unsafe_op_in_unsafe_fn, clippy::all, clippy::restriction)]
mod generated {
    include!(env!("RCACHE_BINDINGS"));
}

use crate::bindings;
use crate::ffi::{c_char, c_int, c_void};
pub use generated::*;

pub const GFP_KERNEL: gfp_t = bindings::RCACHE_GFP_KERNEL;
pub const GFP_NOWAIT: gfp_t = bindings::RCACHE_GFP_NOWAIT;
pub const __GFP_NOWARN: gfp_t = bindings::RCACHE_GFP_NOWARN;
pub const PAGE_SIZE: usize = bindings::RCACHE_PAGE_SIZE;

// Some of the kernel's structures contain empty structures, which this lint reports as not FFI-safe.
#[allow(improper_ctypes)]
unsafe extern "C" {
    #[link_name = "rcache_get_current"]
    pub fn get_current() -> *mut task_struct;
    #[link_name = "rcache_mutex_lock"]
    pub fn mutex_lock(lock: *mut mutex);
    #[link_name = "rcache_kvfree_atomic"]
    pub fn kvfree_atomic(memory: *const c_void);
    #[link_name = "rcache_alloc_pages"]
    pub fn alloc_pages(gfp: gfp_t, order: u32) -> *mut page;
    #[link_name = "rcache_hrtimer_setup"]
    pub fn hrtimer_setup(
        timer: *mut hrtimer,
        expired: Option<unsafe extern "C" fn(*mut hrtimer) -> hrtimer_restart>,
        clock: c_int,
        mode: hrtimer_mode,
    );
    #[link_name = "rcache_bdev_rw_virt"]
    pub fn bdev_rw_virt(
        bdev: *mut block_device,
        sector: sector_t,
        data: *mut c_void,
        length: usize,
        op: req_op,
    ) -> c_int;

    pub(crate) safe fn rcache_signal_pending() -> bool;
    pub(crate) fn rcache_rcu_read_lock();
    pub(crate) fn rcache_rcu_read_unlock();
    pub(crate) fn rcache_mutex_init(
        lock: *mut mutex,
        name: *const c_char,
        key: *mut lock_class_key,
    );
    pub(crate) fn rcache_krealloc(memory: *mut c_void, size: usize, gfp: gfp_t) -> *mut c_void;
    pub(crate) fn rcache_printk(level: c_int, text: *const c_char, length: c_int);
    pub(crate) safe fn rcache_bug() -> !;
}
