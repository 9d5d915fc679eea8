// SPDX-License-Identifier: GPL-2.0

//! Sending bios from within the block layer's dispatch.
//!
//! A blk-mq driver is called from several places, and only some are safe to submit from:
//!
//! - Within `submit_bio`, `current->bio_list` is set. New bios only join that list, and are sent when
//!   the driver has returned. If the list holds the rest of a split bio, that goes first, and could
//!   wait for the tags of the very requests whose bios lie behind it. So the list must be empty.
//! - In the flush of a plug, the plug is being walked, and must not get new requests. So it is set
//!   aside. Whatever else it holds then stays there even if the task sleeps, and the disk might wait
//!   for those tags. So it must hold nothing of another queue. This way recurses, once for each
//!   cache in a stack of them, so half of the task's stack must be left for the disk's driver.
//! - Anywhere else the task is kblockd, which the disk may need in order to make progress, or it is
//!   dispatching for a scheduler, and the request is somebody else's.

use super::shim;
use core::mem::MaybeUninit;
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
        let (may_submit, set_aside) = match deferred.as_ref() {
            Some(deferred) => (deferred.head.is_null(), false),
            None => {
                let is_safe = from_plug
                    && plug.as_ref().is_some_and(|plug| holds_only(plug, queue))
                    && shim::rcache_stack_left() >= shim::RCACHE_THREAD_SIZE / 2;
                (is_safe, is_safe)
            }
        };
        if set_aside {
            shim::rcache_set_plug_aside();
        }
        start(if may_submit {
            Site::Submitter
        } else {
            Site::Dispatch
        });
        (*task).plug = plug;
    }
}

/// Whether `plug` has no request left to dispatch, and spare ones only of `queue`.
#[inline]
fn holds_only(plug: &bindings::blk_plug, queue: *mut bindings::request_queue) -> bool {
    // SAFETY: The spare requests belong to the plug, and are all of one queue.
    let spare = unsafe { plug.cached_rqs.head.as_ref() };
    plug.mq_list.head.is_null() && spare.is_none_or(|spare| spare.q == queue)
}

/// Calls `submit` with its bios batched. A plug around a whole poll would hold the destager's first
/// writes back until it had prepared its last.
#[inline]
pub(super) fn plugged(submit: impl FnOnce()) {
    let mut plug = MaybeUninit::<bindings::blk_plug>::uninit();
    // SAFETY: This initialises the plug, which stays in place until it is finished below.
    unsafe { bindings::blk_start_plug(plug.as_mut_ptr()) };
    submit();
    // SAFETY: This thread started it.
    unsafe { bindings::blk_finish_plug(plug.as_mut_ptr()) };
}
