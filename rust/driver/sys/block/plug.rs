// SPDX-License-Identifier: GPL-2.0

//! Sending bios from within the block layer's dispatch.
//!
//! The caller of a blk-mq driver may hold anything, even a tag or a reference of the very disk below. So
//! what is sent from here never waits for that disk; see `backlog.rs`. Three more things stand in the way:
//!
//! - Within `submit_bio`, new bios would only join `current->bio_list`, and keep our tags while the task
//!   waits for one. In the flush of a plug, the plug is being walked, and must not get new requests. So both
//!   are set aside.
//! - A request with an `end_io` is another driver's clone. dm-multipath dispatches those under RCU, where
//!   not even `REQ_NOWAIT` allows a bio to be submitted.
//! - Sending recurses, once for each cache in a stack of them, so half of the task's stack must be left
//!   for the disk's driver.

use crate::sys::shim;
use core::{mem::MaybeUninit, ptr};
use kernel::bindings;
use rcache_engine::platform::ExecContext;

/// Calls `start` with the site at which requests can be started here.
///
/// # Safety
///
/// blk-mq is dispatching `request`, alone or as the first of a plug's.
#[inline(always)]
pub(crate) unsafe fn enter_dispatch(
    request: *mut bindings::request,
    start: impl FnOnce(ExecContext),
) {
    // SAFETY: Only a task itself uses its bio list and its plug, and both outlive this call.
    unsafe {
        let task = bindings::get_current();
        let (deferred, plug) = ((*task).bio_list, (*task).plug);
        let may_submit = (*request).end_io.is_none()
            && shim::rcache_stack_left() >= shim::RCACHE_THREAD_SIZE / 2;
        if may_submit {
            (*task).bio_list = ptr::null_mut();
            if !plug.is_null() {
                shim::rcache_set_plug_aside();
            }
        }
        start(if may_submit {
            ExecContext::Submitter
        } else {
            ExecContext::Dispatch
        });
        ((*task).bio_list, (*task).plug) = (deferred, plug);
    }
}

/// Calls `submit`, with its bios batched if that is `wanted`. A plug around a whole poll would hold the
/// destager's first writes back until it had prepared its last.
#[inline]
pub(crate) fn plugged_if(wanted: bool, submit: impl FnOnce()) {
    let mut plug = MaybeUninit::<bindings::blk_plug>::uninit();
    if wanted {
        // SAFETY: This initialises the plug, which stays in place until it is finished below.
        unsafe { bindings::blk_start_plug(plug.as_mut_ptr()) };
    }
    submit();
    if wanted {
        // SAFETY: This thread started it.
        unsafe { bindings::blk_finish_plug(plug.as_mut_ptr()) };
    }
}
