// SPDX-License-Identifier: GPL-2.0

//! Sending bios from within the block layer's dispatch.
//!
//! A blk-mq driver is called from several places, and a bio is safe to send only where the task holds
//! nothing back that the disk might wait for:
//!
//! - Within `submit_bio`, new bios would only join `current->bio_list`. They would stay there while the
//!   task waits for a tag, and would then go in an order that deadlocks md. So the list is set aside,
//!   and must be empty.
//! - In the flush of a plug, the plug is being walked, and must not get new requests. So it is set
//!   aside too, and must hold nothing of another queue.
//! - With neither, the task is kblockd, which the disk may need in order to make progress, or it is
//!   dispatching for a scheduler, and the request is somebody else's.
//!
//! Sending recurses, once for each cache in a stack of them, so half of the task's stack must be left
//! for the disk's driver.

use super::shim;
use core::{mem::MaybeUninit, ptr};
use kernel::bindings;
use rcache_engine::platform::Site;

/// Calls `start` with the site at which requests of `queue` can be started here.
///
/// # Safety
///
/// blk-mq is dispatching to `queue`. If it does so `from_plug`, the caller has taken the plug's
/// requests for that queue.
#[inline(always)]
pub(super) unsafe fn enter(
    queue: *mut bindings::request_queue,
    from_plug: bool,
    start: impl FnOnce(Site),
) {
    // SAFETY: Only a task itself uses its bio list and its plug, and both outlive this call.
    unsafe {
        let task = bindings::get_current();
        let (deferred, plug) = ((*task).bio_list, (*task).plug);
        // The task has a pair of lists.
        let is_empty =
            |lists: &[bindings::bio_list; 2]| lists.iter().all(|list| list.head.is_null());
        let may_submit = deferred
            .cast::<[_; 2]>()
            .as_ref()
            .map_or(!plug.is_null(), is_empty)
            && plug
                .as_ref()
                .is_none_or(|plug| from_plug && holds_only(plug, queue))
            && shim::rcache_stack_left() >= shim::RCACHE_THREAD_SIZE / 2;
        if may_submit {
            (*task).bio_list = ptr::null_mut();
            if !plug.is_null() {
                shim::rcache_set_plug_aside();
            }
        }
        start(if may_submit {
            Site::Submitter
        } else {
            Site::Dispatch
        });
        ((*task).bio_list, (*task).plug) = (deferred, plug);
    }
}

/// Whether `plug` has no request left to dispatch, no callback, and spare requests only of `queue`.
#[inline]
fn holds_only(plug: &bindings::blk_plug, queue: *mut bindings::request_queue) -> bool {
    // SAFETY: The spare requests belong to the plug, and are all of one queue.
    let spare = unsafe { plug.cached_rqs.head.as_ref() };
    plug.mq_list.head.is_null()
        && ptr::eq(plug.cb_list.next, &plug.cb_list)
        && spare.is_none_or(|spare| spare.q == queue)
}

/// Calls `submit`, with its bios batched if that is `wanted`. A plug around a whole poll would hold the
/// destager's first writes back until it had prepared its last.
#[inline]
pub(super) fn plugged_if(wanted: bool, submit: impl FnOnce()) {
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
