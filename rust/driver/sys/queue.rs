// SPDX-License-Identifier: GPL-2.0

//! The blk-mq operations.
//!
//! A hit ends within the dispatch. Any other request becomes a future that lives behind its
//! `struct request`, is polled there once, and goes on from a work item. Nothing is allocated.

use super::task::{Task, WorkFn};
use super::{errno, request::Request, shim, table, workqueue::Workqueue, Table};
use crate::{text::Name, Device};
use core::{future::Future, mem::offset_of, mem::MaybeUninit, ptr};
use kernel::{bindings, prelude::*, types::Opaque};
use rcache_engine::platform::{Op, Request as _};
use rcache_engine::{Error, IoError, IoResult, Result};

/// Requests in each hardware queue.
const DEPTH: u32 = 128;
/// Each CPU has one hardware queue for reads and one for the rest. Writes can be held for long, by
/// the dirty limit or a lost mirror, and in one queue they would take all the tags.
const QUEUES_PER_CPU: u32 = bindings::hctx_type_HCTX_TYPE_READ + 1;

/// A request and the driver's data behind it.
#[repr(C)]
struct Slot<F> {
    request: Request,
    task: Task,
    /// Initialised from a miss until the request ends.
    future: MaybeUninit<F>,
}

/// The future of a request. Its type has no name, so the functions below infer it from here.
fn serve(
    device: &'static Device,
    request: &'static Request,
) -> impl Future<Output = IoResult> + Send {
    device.serve(request)
}

/// The size of a slot and the function of its work item, given [`serve`].
fn slot_type<F: Future<Output = IoResult>>(
    _: fn(&'static Device, &'static Request) -> F,
) -> (usize, WorkFn) {
    // blk-mq aligns requests to cache lines.
    const { assert!(align_of::<Slot<F>>() <= bindings::L1_CACHE_BYTES as usize) };
    const { assert!(offset_of!(Slot<F>, task) == size_of::<Request>()) };
    (size_of::<Slot<F>>(), resume::<F>)
}

fn task_of(request: *mut bindings::request) -> *mut Task {
    request.wrapping_add(1).cast()
}

/// The tags and the workqueue of one device. A queue on it has a [`Device`] as its `queuedata`.
pub(super) struct TagSet {
    set: KBox<Opaque<bindings::blk_mq_tag_set>>,
    _workers: Workqueue,
}

impl TagSet {
    pub(super) fn new(name: &Name) -> Result<Self> {
        let workers = Workqueue::per_cpu(name)?;
        let set = bindings::blk_mq_tag_set {
            ops: &OPERATIONS.0,
            nr_maps: QUEUES_PER_CPU,
            nr_hw_queues: QUEUES_PER_CPU * shim::rcache_nr_cpu_ids(),
            queue_depth: DEPTH,
            cmd_size: (slot_type(serve).0 - size_of::<Request>()) as u32,
            numa_node: bindings::NUMA_NO_NODE,
            flags: bindings::BLK_MQ_F_STACKING | bindings::BLK_MQ_F_NO_SCHED_BY_DEFAULT,
            driver_data: workers.as_ptr().cast(),
            ..Default::default()
        };
        let set = KBox::new(Opaque::new(set), GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?;
        // SAFETY: The set is filled in, and stays in its box.
        match unsafe { bindings::blk_mq_alloc_tag_set(set.get()) } {
            0 => Ok(Self {
                set,
                _workers: workers,
            }),
            _ => Err(Error::NO_MEMORY),
        }
    }

    pub(super) fn as_ptr(&self) -> *mut bindings::blk_mq_tag_set {
        self.set.get()
    }
}

impl Drop for TagSet {
    fn drop(&mut self) {
        // SAFETY: It was allocated, and its owner has put the disk.
        unsafe { bindings::blk_mq_free_tag_set(self.as_ptr()) };
    }
}

static OPERATIONS: Table<bindings::blk_mq_ops> = table!(blk_mq_ops {
    queue_rq: Some(queue_rq),
    queue_rqs: Some(queue_rqs),
    init_request: Some(init_request),
    exit_request: Some(exit_request),
    map_queues: Some(map_queues),
});

/// # Safety
///
/// blk-mq is setting up the maps of `set`.
unsafe extern "C" fn map_queues(set: *mut bindings::blk_mq_tag_set) {
    // SAFETY: By the caller's promise.
    let set = unsafe { &mut *set };
    let queues = set.nr_hw_queues / QUEUES_PER_CPU;
    for (kind, map) in (0..QUEUES_PER_CPU).zip(&mut set.map) {
        (map.nr_queues, map.queue_offset) = (queues, kind * queues);
        // SAFETY: blk-mq has allocated each of the set's maps.
        unsafe { bindings::blk_mq_map_queues(map) };
    }
}

/// The type of the node differs between kernels.
///
/// # Safety
///
/// `request` is a new slot of the [`TagSet`] `set`.
unsafe extern "C" fn init_request<Node>(
    set: *mut bindings::blk_mq_tag_set,
    request: *mut bindings::request,
    _queue: u32,
    _node: Node,
) -> i32 {
    // SAFETY: The workqueue outlives the tags, and blk-mq calls `exit_request` before it frees one.
    unsafe {
        Task::init(
            task_of(request),
            (*set).driver_data.cast(),
            slot_type(serve).1,
        )
    };
    0
}

/// # Safety
///
/// `request` is an idle slot.
unsafe extern "C" fn exit_request(
    _set: *mut bindings::blk_mq_tag_set,
    request: *mut bindings::request,
    _queue: u32,
) {
    // SAFETY: `init_request` made the task.
    unsafe { (*task_of(request)).outwait_wakers() };
}

/// # Safety
///
/// blk-mq is dispatching this request.
unsafe extern "C" fn queue_rq(
    _queue: *mut bindings::blk_mq_hw_ctx,
    data: *const bindings::blk_mq_queue_data,
) -> bindings::blk_status_t {
    // SAFETY: The request is ours.
    unsafe {
        let request = (*data).rq;
        if dispatch(request) {
            Successes::default().add(request);
        }
    }
    errno::STATUS_OK
}

/// # Safety
///
/// blk-mq is dispatching these requests.
unsafe extern "C" fn queue_rqs(list: *mut bindings::rq_list) {
    let mut hits = Successes::default();
    // SAFETY: Emptying the list makes its requests ours. Each one's link is read before it is used.
    unsafe {
        let mut next = ptr::replace(list, bindings::rq_list::default()).head;
        while !next.is_null() {
            let request = next;
            next = (*request).__bindgen_anon_1.rq_next;
            if dispatch(request) {
                hits.add(request);
            }
        }
    }
}

/// Requests that end together when this is dropped. Even for one, that is the shorter way through
/// the block layer.
#[derive(Default)]
struct Successes(bindings::io_comp_batch);

impl Successes {
    /// # Safety
    ///
    /// `request` is started and has no future, and the caller gives it up.
    #[inline]
    unsafe fn add(&mut self, request: *mut bindings::request) {
        // SAFETY: The caller vouches for it.
        unsafe {
            publish(request);
            if !shim::rcache_add_to_batch(request, &mut self.0) {
                bindings::blk_mq_end_request(request, errno::STATUS_OK);
            }
        }
    }
}

impl Drop for Successes {
    #[inline]
    fn drop(&mut self) {
        if !self.0.req_list.head.is_null() {
            // SAFETY: The requests were given up to the batch.
            unsafe { bindings::blk_mq_end_request_batch(&mut self.0) };
        }
    }
}

/// Starts `request`. Returns whether it was a hit, which the caller has to end.
///
/// # Safety
///
/// `request` is a slot that blk-mq has just handed to the driver.
#[inline(always)]
unsafe fn dispatch(request: *mut bindings::request) -> bool {
    // SAFETY: The device outlives its queue's requests, and no borrow outlives this request.
    unsafe {
        bindings::blk_mq_start_request(request);
        let device = &*(*(*request).q).queuedata.cast::<Device>();
        let hit = device.try_serve(Request::from_raw(request));
        if !hit {
            miss(device, request);
        }
        hit
    }
}

/// # Safety
///
/// `request` is a started slot of `device`, and the caller gives it up.
#[inline(never)]
unsafe fn miss(device: &'static Device, request: *mut bindings::request) {
    // SAFETY: The slot was sized for this future, which is dropped before the request ends.
    unsafe {
        match Request::from_raw(request).known_op() {
            Some(_) => begin(request.cast(), serve(device, Request::from_raw(request))),
            None => end(request, Err(IoError::Unsupported)),
        }
    }
}

/// # Safety
///
/// `slot` is started and has no future, and the caller gives it up.
#[inline(always)]
unsafe fn begin<F: Future<Output = IoResult>>(slot: *mut Slot<F>, future: F) {
    // SAFETY: A task without a future is busy, and belongs to whoever has the request.
    unsafe {
        let place = (&raw mut (*slot).future).cast::<F>();
        place.write(future);
        if let Some(result) = Task::start(task_of(slot.cast()), place) {
            end(slot.cast(), result);
        }
    }
}

/// # Safety
///
/// `work` heads the busy task of a `Slot<F>`, which is now the caller's.
unsafe extern "C" fn resume<F: Future<Output = IoResult>>(work: *mut bindings::work_struct) {
    // SAFETY: The item is queued only while the slot has a future.
    unsafe {
        let slot = work.byte_sub(offset_of!(Slot<F>, task)).cast::<Slot<F>>();
        if let Some(result) = Task::run(work.cast(), (&raw mut (*slot).future).cast::<F>()) {
            end(slot.cast(), result);
        }
    }
}

/// # Safety
///
/// `request` is started and has no future, and the caller gives it up.
#[inline]
unsafe fn end(request: *mut bindings::request, result: IoResult) {
    // SAFETY: The caller vouches for it.
    unsafe {
        match result {
            Ok(()) => Successes::default().add(request),
            Err(error) => bindings::blk_mq_end_request(request, errno::to_status(error)),
        }
    }
}

/// Makes what was copied into a read visible through every mapping, which on x86 it is already.
///
/// # Safety
///
/// `request` is started.
#[inline(always)]
unsafe fn publish(request: *mut bindings::request) {
    // SAFETY: The caller vouches for it, and a read has data.
    unsafe {
        if !cfg!(CONFIG_X86) && Request::from_raw(request).op() == Op::Read {
            shim::rcache_flush_dcache(request);
        }
    }
}
