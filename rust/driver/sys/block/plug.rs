// SPDX-License-Identifier: GPL-2.0

//! Plugs, and the conditions under which `queue_rq` may submit bios.
//!
//! The caller of a blk-mq driver may hold anything, even a tag or a queue reference of the disk below the
//! cache. So a bio that is submitted from `queue_rq` must never wait for that disk, which `backend/backlog.rs`
//! ensures. There are three more problems:
//!
//! - Inside `submit_bio`, new bios would only be added to `current->bio_list`. Their requests would keep the
//!   cache's tags while the task waits for another tag. And while a plug is being flushed, it must not get new
//!   requests. So the task's bio list and plug are set aside.
//! - A request with an `end_io` is another driver's clone. dm-multipath dispatches those in an RCU read-side
//!   section, where submitting a bio is not allowed even with `REQ_NOWAIT`.
//! - Submitting recurses once for each cache in a stack of caches. So bios are submitted only while half of the
//!   task's stack is left for the disk's driver.

use crate::sys::shim;
use core::{mem::MaybeUninit, ptr};
use kernel::bindings;
use rcache_engine::platform::ExecContext;

/// Calls `start` with `ExecContext::Submitter` if bios may be submitted from this dispatch, and otherwise with
/// `ExecContext::Dispatch`.
///
/// # Safety
///
/// blk-mq is dispatching `request`, alone or as the first request of a plug.
#[inline(always)]
pub(crate) unsafe fn enter_dispatch(
    request: *mut bindings::request,
    start: impl FnOnce(ExecContext),
) {
    // SAFETY: Only the current task uses its own bio list and plug, and both outlive this call.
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

/// Calls `submit`, under a `blk_plug` if `wanted` is set. Callers plug a single transfer rather than a whole
/// poll, which would hold the destager's first writes back until it had prepared its last.
#[inline]
pub(crate) fn plugged_if(wanted: bool, submit: impl FnOnce()) {
    let mut plug = MaybeUninit::<bindings::blk_plug>::uninit();
    if wanted {
        // SAFETY: This initialises the plug, which stays in place until it is finished below.
        unsafe { bindings::blk_start_plug(plug.as_mut_ptr()) };
    }
    submit();
    if wanted {
        // SAFETY: This thread started the plug above.
        unsafe { bindings::blk_finish_plug(plug.as_mut_ptr()) };
    }
}
