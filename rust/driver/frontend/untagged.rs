// SPDX-License-Identifier: GPL-2.0

//! Serves a request's bios after ending the request itself, which frees its tag. `sys/block/tags.rs` says when
//! that is done, and why.

use crate::executor::task::{release, Queues, Task};
use crate::sys::block::{request::Request, tags::Tags};
use crate::sys::{errno, memory, shim};
use core::{future::Future, mem, ptr};
use kernel::bindings;
use rcache_engine::platform::{AllocMode, ExecContext};
use rcache_engine::IoResult;

/// The heap allocation of a request that has given its tag back.
#[repr(C)]
struct Untagged<F> {
    /// The first field, because dropping the task's last reference frees the allocation by the task's address.
    task: Task,
    tags: *const Tags,
    request: Request,
    future: F,
}

/// Takes the bios out of the blk-mq request `raw`, ends `raw`, and polls the future that `serve` makes for
/// those bios. Returns `false`, having changed nothing, if there is no memory for the future.
///
/// # Safety
///
/// `raw` is a started request with bios and without `end_io`, which the caller gives up if this returns `true`.
/// `queues` and `tags` outlive the requests that `tags` counts.
#[inline(never)]
pub(super) unsafe fn start<F: Future<Output = IoResult>>(
    (raw, request): (*mut bindings::request, Request),
    (queues, tags): (Queues, &'static Tags),
    serve: impl FnOnce(&'static Request) -> F,
    exec_context: ExecContext,
) -> bool {
    let gfp = memory::gfp(AllocMode::NoWait);
    let this = shim::rcache_kvmalloc(size_of::<Untagged<F>>(), gfp).cast::<Untagged<F>>();
    if this.is_null() {
        return false;
    }
    tags.begin_untagged();
    // SAFETY: The allocation is new, and aligned because its size is a multiple of the alignment. The bios
    // stay linked, and last until `resume` ends them, after it has dropped the future.
    unsafe {
        Task::init(this.cast(), queues, resume::<F>);
        (*this).task.bind(bindings::blk_mq_rq_cpu(raw));
        (&raw mut (*this).tags).write(tags);
        (&raw mut (*this).request).write(request.without_tag(tags));
        (&raw mut (*this).future).write(serve(&(*this).request));
        // Detach the bios by hand. `blk_steal_bios` is for bios that move to another queue, and would hide
        // their end from this queue's `rq_qos` policies.
        ((*raw).bio, (*raw).biotail, (*raw).__data_len) = (ptr::null_mut(), ptr::null_mut(), 0);
        bindings::blk_mq_end_request(raw, errno::STATUS_OK);
        resume::<F>(this.cast(), exec_context);
    }
    true
}

/// # Safety
///
/// `task` is the first field of an `Untagged<F>`. The task is busy, and the caller owns it.
unsafe fn resume<F: Future<Output = IoResult>>(task: *const Task, exec_context: ExecContext) {
    let this = task.cast::<Untagged<F>>().cast_mut();
    // SAFETY: The future ends only once. Each bio's `bi_next` is read before that bio is ended. `end_untagged`
    // comes last, because the cache may be freed after it.
    unsafe {
        let Some(result) = Task::run(task, &raw mut (*this).future, exec_context) else {
            return;
        };
        let (tags, mut next) = ((*this).tags, (*this).request.first_bio());
        (*this).request.flush_dcache();
        while !next.is_null() {
            let bio = next;
            next = mem::replace(&mut (*bio).bi_next, ptr::null_mut());
            if let Err(error) = result {
                (*bio).bi_status = errno::to_status(error);
            }
            bindings::bio_endio(bio);
        }
        release(this.cast());
        (*tags).end_untagged();
    }
}
