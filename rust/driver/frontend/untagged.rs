// SPDX-License-Identifier: GPL-2.0

//! Serving a request's bios after the request itself has ended. `tags.rs` says when.

use crate::executor::task::{release, Queues, Task};
use crate::sys::block::{request::Request, tags::Tags};
use crate::sys::{errno, memory, shim};
use core::{future::Future, mem, ptr};
use kernel::bindings;
use rcache_engine::platform::{AllocMode, ExecContext};
use rcache_engine::IoResult;

#[repr(C)]
struct Untagged<F> {
    /// First, because its last reference frees the allocation.
    task: Task,
    tags: *const Tags,
    request: Request,
    future: F,
}

/// Takes the bios of `raw`, ends it, and polls the future that `serve` makes for them. Returns `false`, and
/// has done nothing, if there is no memory.
///
/// # Safety
///
/// `raw` is a started request with bios and without `end_io`, which the caller gives up on success. `queues`
/// and `tags` outlive the requests that `tags` counts.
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
        // `blk_steal_bios` is for bios that move to another queue, and hides their end from this one's QoS.
        ((*raw).bio, (*raw).biotail, (*raw).__data_len) = (ptr::null_mut(), ptr::null_mut(), 0);
        bindings::blk_mq_end_request(raw, errno::STATUS_OK);
        resume::<F>(this.cast(), exec_context);
    }
    true
}

/// # Safety
///
/// `task` heads a busy `Untagged<F>`, which is now the caller's.
unsafe fn resume<F: Future<Output = IoResult>>(task: *const Task, exec_context: ExecContext) {
    let this = task.cast::<Untagged<F>>().cast_mut();
    // SAFETY: The future ends once. Each bio's link is taken before it ends, and the count goes last.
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
