// SPDX-License-Identifier: GPL-2.0

//! The cache's `blk_mq_ops` and tag set.
//!
//! A hit ends within `queue_rq`. Any other request becomes a future, which is stored in the driver's data
//! behind the `struct request`, so nothing is allocated. The future is first polled in `queue_rq`, and after
//! that in whichever context ends its wait.

use super::untagged;
use crate::executor::task::{Queues, RunFn, Task};
use crate::executor::thread::wait_for;
use crate::platform::Device;
use crate::sys::block::plug::{self, plugged_if};
use crate::sys::block::request::Request;
use crate::sys::block::tags::{Tags, DEPTH};
use crate::sys::table::{table, Table};
use crate::sys::{errno, shim, text::Name, workqueue::Workqueue};
use core::{future::Future, mem::offset_of, mem::MaybeUninit, ptr};
use kernel::{bindings, prelude::*, types::Opaque};
use rcache_engine::platform::ExecContext;
use rcache_engine::{Error, IoError, IoResult, Result};

/// Each CPU has one hardware queue for reads and one for all other requests. The dirty limit or a lost mirror
/// can hold writes for a long time, and in a shared queue those writes would take all the tags.
const QUEUES_PER_CPU: u32 = bindings::hctx_type_HCTX_TYPE_READ + 1;
/// With more CPUs than this, neighbouring CPUs share their hardware queues, because each queue's slots cost
/// memory.
const MAX_QUEUE_PAIRS: u32 = 32;

fn hardware_queues() -> u32 {
    QUEUES_PER_CPU * shim::rcache_nr_cpu_ids().min(MAX_QUEUE_PAIRS)
}

/// The bytes that all [`Slot`]s of one cache take. blk-mq adds one slot to each hardware queue, for its flush
/// request.
pub(crate) fn request_footprint() -> usize {
    let slot = (slot_type(serve).0).next_multiple_of(bindings::L1_CACHE_BYTES as usize);
    (hardware_queues() * (DEPTH + 1)) as usize * slot
}

/// A `struct request` followed by the driver's data for it, as blk-mq allocates them for each tag.
#[repr(C)]
struct Slot<F> {
    raw: Opaque<bindings::request>,
    task: Task,
    /// `request` and `future` are initialised from when the request misses until it ends.
    request: MaybeUninit<Request>,
    future: MaybeUninit<F>,
}

/// Makes the future that serves a request. The future's type has no name, so [`slot_type`] infers it from this
/// function.
fn serve(
    device: &'static Device,
    request: &'static Request,
) -> impl Future<Output = IoResult> + Send {
    device.serve(request)
}

/// The size of a [`Slot`], and the function that polls its future. The argument is always [`serve`], and only
/// supplies the future's type.
fn slot_type<F: Future<Output = IoResult>>(
    _: fn(&'static Device, &'static Request) -> F,
) -> (usize, RunFn) {
    // blk-mq aligns requests to cache lines.
    const { assert!(align_of::<Slot<F>>() <= bindings::L1_CACHE_BYTES as usize) };
    const { assert!(offset_of!(Slot<F>, task) == size_of::<bindings::request>()) };
    (size_of::<Slot<F>>(), resume::<F>)
}

fn task_of(request: *mut bindings::request) -> *mut Task {
    request.wrapping_add(1).cast()
}

/// The `driver_data` of a [`TagSet`].
struct Shared {
    queues: Queues,
    tags: Tags,
}

/// # Safety
///
/// `request` is the request of a [`Slot`], and has not ended.
#[inline]
unsafe fn shared_of(request: *mut bindings::request) -> &'static Shared {
    // SAFETY: The tag set outlives its requests, including those that have given their tags back.
    unsafe { &*(*(*(*request).q).tag_set).driver_data.cast::<Shared>() }
}

/// The tag set and the workqueues of one cache. A queue that uses this tag set must have a [`Device`] as its
/// `queuedata`.
pub(super) struct TagSet {
    set: KBox<Opaque<bindings::blk_mq_tag_set>>,
    shared: KBox<Shared>,
    _workqueues: [Workqueue; 2],
}

impl TagSet {
    pub(super) fn new(name: &Name) -> Result<Self> {
        let workqueues = [Workqueue::per_cpu(name)?, Workqueue::softirq(name)?];
        let [threads, softirqs] = workqueues.each_ref().map(Workqueue::as_ptr);
        let shared = Shared {
            queues: Queues { threads, softirqs },
            tags: Tags::new(hardware_queues())?,
        };
        let shared = KBox::new(shared, GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?;
        let set = bindings::blk_mq_tag_set {
            ops: &OPERATIONS.0,
            nr_maps: bindings::hctx_type_HCTX_MAX_TYPES,
            nr_hw_queues: hardware_queues(),
            queue_depth: DEPTH,
            cmd_size: (slot_type(serve).0 - size_of::<bindings::request>()) as u32,
            numa_node: bindings::NUMA_NO_NODE,
            flags: bindings::BLK_MQ_F_STACKING
                | bindings::BLK_MQ_F_BLOCKING
                | bindings::BLK_MQ_F_NO_SCHED_BY_DEFAULT,
            driver_data: ptr::from_ref(&*shared).cast_mut().cast(),
            ..Default::default()
        };
        let set = KBox::new(Opaque::new(set), GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?;
        // SAFETY: The set is filled in, and stays in its box.
        match unsafe { bindings::blk_mq_alloc_tag_set(set.get()) } {
            0 => Ok(Self {
                set,
                shared,
                _workqueues: workqueues,
            }),
            _ => Err(Error::NO_MEMORY),
        }
    }

    pub(super) fn as_ptr(&self) -> *mut bindings::blk_mq_tag_set {
        self.set.get()
    }

    /// Waits for the requests that have given their tags back. `del_gendisk` does not wait for those, because
    /// the block layer thinks that they have ended.
    pub(super) fn wait_for_untagged(&self) {
        wait_for(|| self.shared.tags.are_all_ended());
    }
}

impl Drop for TagSet {
    fn drop(&mut self) {
        // SAFETY: `new` allocated the tag set, and its owner has put the gendisk that used it.
        unsafe { bindings::blk_mq_free_tag_set(self.as_ptr()) };
    }
}

static OPERATIONS: Table<bindings::blk_mq_ops> = table!(blk_mq_ops {
    queue_rq: Some(queue_rq),
    queue_rqs: Some(queue_rqs),
    init_request: Some(init_request),
    exit_request: Some(exit_request),
    map_queues: Some(map_queues),
    poll: Some(poll),
});

/// Polled requests complete in the same way as all others, so there is nothing to reap here. A negative result
/// makes the block layer return to the polling task at once, which then checks whether its requests have ended.
extern "C" fn poll(
    _queue: *mut bindings::blk_mq_hw_ctx,
    _batch: *mut bindings::io_comp_batch,
) -> i32 {
    -1
}

/// Maps CPUs to hardware queues: the first half of the queues is for writes, and the second for reads.
///
/// # Safety
///
/// blk-mq is setting up the maps of `set`.
unsafe extern "C" fn map_queues(set: *mut bindings::blk_mq_tag_set) {
    // SAFETY: blk-mq gives us exclusive access to `set` during the call.
    let set = unsafe { &mut *set };
    let queues = set.nr_hw_queues / QUEUES_PER_CPU;
    for (kind, map) in (0..).zip(&mut set.map) {
        // Polled requests may be writes, so they use the write queues.
        let is_for_reads = kind == bindings::hctx_type_HCTX_TYPE_READ;
        (map.nr_queues, map.queue_offset) = (queues, u32::from(is_for_reads) * queues);
        // SAFETY: blk-mq has allocated each of the set's maps.
        unsafe { bindings::blk_mq_map_queues(map) };
    }
}

/// Initialises the [`Task`] of a new slot. `Node` is generic because the type of that argument differs between
/// kernels.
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
    // SAFETY: The workqueues outlive the tag set, and blk-mq calls `exit_request` before it frees a slot.
    unsafe {
        Task::init(
            task_of(request),
            (*(*set).driver_data.cast::<Shared>()).queues,
            slot_type(serve).1,
        )
    };
    0
}

/// # Safety
///
/// `request` is the request of a [`Slot`] that is not in use.
unsafe extern "C" fn exit_request(
    _set: *mut bindings::blk_mq_tag_set,
    request: *mut bindings::request,
    _queue: u32,
) {
    // SAFETY: `init_request` initialised the task.
    unsafe { (*task_of(request)).wait_for_wakers() };
}

/// # Safety
///
/// blk-mq is dispatching this request.
unsafe extern "C" fn queue_rq(
    _queue: *mut bindings::blk_mq_hw_ctx,
    data: *const bindings::blk_mq_queue_data,
) -> bindings::blk_status_t {
    // SAFETY: blk-mq has handed the request to the driver.
    unsafe {
        let request = (*data).rq;
        if try_hit(request) {
            SuccessBatch::default().add(request);
        } else {
            (*request).__bindgen_anon_1.rq_next = ptr::null_mut();
            start_misses(request);
        }
    }
    errno::STATUS_OK
}

/// # Safety
///
/// blk-mq is dispatching these requests.
unsafe extern "C" fn queue_rqs(list: *mut bindings::rq_list) {
    // Complete all hits before starting the misses, because submitting a miss's I/O takes longer.
    let (mut hits, mut misses) = (SuccessBatch::default(), ptr::null_mut());
    let mut tail = &raw mut misses;
    // SAFETY: Emptying the list hands its requests to the driver. Each request's `rq_next` is read before the
    // request is served.
    unsafe {
        let mut next = ptr::replace(list, bindings::rq_list::default()).head;
        while !next.is_null() {
            let request = next;
            next = (*request).__bindgen_anon_1.rq_next;
            if try_hit(request) {
                hits.add(request);
            } else {
                *tail = request;
                tail = &raw mut (*request).__bindgen_anon_1.rq_next;
                *tail = ptr::null_mut();
            }
        }
        drop(hits);
        if !misses.is_null() {
            start_misses(misses);
        }
    }
}

/// Successful requests, which `blk_mq_end_request_batch` ends together when this is dropped. Even for one
/// request, that takes fewer instructions than `blk_mq_end_request`.
#[derive(Default)]
struct SuccessBatch(bindings::io_comp_batch);

impl SuccessBatch {
    /// # Safety
    ///
    /// `request` is started and has no future, and the caller gives it up.
    #[inline]
    unsafe fn add(&mut self, request: *mut bindings::request) {
        // SAFETY: The caller gives up a started request that has no future.
        unsafe {
            Request::of(request).flush_dcache();
            if !shim::rcache_add_to_batch(request, &mut self.0) {
                bindings::blk_mq_end_request(request, errno::STATUS_OK);
            }
        }
    }
}

impl Drop for SuccessBatch {
    #[inline]
    fn drop(&mut self) {
        if !self.0.req_list.head.is_null() {
            // SAFETY: The batch owns the requests that `add` has put in it.
            unsafe { bindings::blk_mq_end_request_batch(&mut self.0) };
        }
    }
}

/// # Safety
///
/// `request` is the request of a [`Slot`], and has not ended.
#[inline(always)]
unsafe fn device_of(request: *mut bindings::request) -> &'static Device {
    // SAFETY: The `Device` outlives its queue's requests, and no borrow of it outlives this request.
    unsafe { &*(*(*request).q).queuedata.cast::<Device>() }
}

/// Starts `request`, and serves it if it is a hit. Returns whether it was, in which case the caller has to end
/// the request.
///
/// # Safety
///
/// `request` is a slot that blk-mq has just handed to the driver.
#[inline(always)]
unsafe fn try_hit(request: *mut bindings::request) -> bool {
    // SAFETY: blk-mq has handed the request to the driver.
    unsafe {
        bindings::blk_mq_start_request(request);
        device_of(request).try_serve(&Request::of(request))
    }
}

/// Creates and polls the future of each request in the list that starts at `first`. Several requests share one
/// plug.
///
/// # Safety
///
/// The requests are started [`Slot`]s that blk-mq is dispatching, linked by `rq_next`. The caller gives them
/// up.
#[inline(never)]
unsafe fn start_misses(first: *mut bindings::request) {
    // SAFETY: Each request's `rq_next` is read before the request can end.
    let start_all = |exec_context| unsafe {
        let mut next = first;
        while !next.is_null() {
            let request = next;
            next = (*request).__bindgen_anon_1.rq_next;
            start_miss(request, exec_context);
        }
    };
    // SAFETY: blk-mq is dispatching these requests, and the caller gives them up.
    unsafe {
        let is_alone = (*first).__bindgen_anon_1.rq_next.is_null();
        plug::enter_dispatch(first, |exec_context| match is_alone {
            true => start_miss(first, exec_context),
            false => plugged_if(true, || start_all(exec_context)),
        });
    }
}

/// # Safety
///
/// `request` is a started slot, and the caller gives it up.
#[inline(never)]
unsafe fn start_miss(request: *mut bindings::request, exec_context: ExecContext) {
    // SAFETY: The slot was sized for this future, which is dropped before the request ends.
    unsafe {
        let (device, own) = (device_of(request), Request::of(request).with_owner());
        if own.known_op().is_none() {
            return end(request, Err(IoError::Unsupported));
        }
        if own.is_in_cgroup() && try_start_untagged(request, own, exec_context) {
            return;
        }
        begin(request.cast(), own, |own| serve(device, own), exec_context);
    }
}

/// Handles a miss from a cgroup other than the root. If tags are scarce, gives the request's tag back, serves
/// its bios from the heap, and returns `true`. Otherwise counts the request as holding a tag.
///
/// # Safety
///
/// `request` is a started slot with bios. The caller gives it up if this returns `true`.
#[inline(never)]
unsafe fn try_start_untagged(
    request: *mut bindings::request,
    own: Request,
    exec_context: ExecContext,
) -> bool {
    // SAFETY: The caller passes a started slot with bios. The `Device` is kept until the requests without a tag
    // have ended.
    unsafe {
        let (device, Shared { queues, tags }) = (device_of(request), shared_of(request));
        let queue = (*(*request).mq_hctx).queue_num;
        // A request with `end_io` must keep its tag: whoever set that callback takes the end of the request for
        // the end of its I/O.
        let is_untagged = (*request).end_io.is_none()
            && tags.are_scarce(queue, || device.disk().backlog())
            && untagged::start(
                (request, own),
                (*queues, tags),
                |own| serve(device, own),
                exec_context,
            );
        if !is_untagged {
            tags.begin_tagged(queue);
        }
        is_untagged
    }
}

/// Stores `request` and its future in `slot`, and polls the future for the first time.
///
/// # Safety
///
/// `slot` is started and has no future, and the caller gives it up.
#[inline(always)]
unsafe fn begin<F: Future<Output = IoResult>>(
    slot: *mut Slot<F>,
    request: Request,
    serve: impl FnOnce(&'static Request) -> F,
    exec_context: ExecContext,
) {
    // SAFETY: A task without a future is in the busy state, and belongs to whoever owns the request.
    unsafe {
        let request = (*slot).request.write(request);
        (&raw mut (*slot).future).cast::<F>().write(serve(request));
        (*slot).task.bind(bindings::blk_mq_rq_cpu(slot.cast()));
        resume::<F>(task_of(slot.cast()), exec_context);
    }
}

/// Polls the future of a slot, and ends the request if the future is ready.
///
/// # Safety
///
/// `task` is the busy task of a `Slot<F>` that has a future, and the caller owns the task.
unsafe fn resume<F: Future<Output = IoResult>>(task: *const Task, exec_context: ExecContext) {
    // SAFETY: `task` is embedded in a `Slot<F>` whose request and future are initialised, and we own it.
    unsafe {
        let slot = task
            .byte_sub(offset_of!(Slot<F>, task))
            .cast::<Slot<F>>()
            .cast_mut();
        if let Some(result) = Task::run(task, (&raw mut (*slot).future).cast::<F>(), exec_context) {
            let request = (*slot).raw.get();
            if (*slot).request.assume_init_ref().is_in_cgroup() {
                (shared_of(request).tags).end_tagged((*(*request).mq_hctx).queue_num);
            }
            end(request, result);
        }
    }
}

/// # Safety
///
/// `request` is started and has no future, and the caller gives it up.
#[inline]
unsafe fn end(request: *mut bindings::request, result: IoResult) {
    // SAFETY: The caller gives up a started request that has no future.
    unsafe {
        match result {
            Ok(()) => SuccessBatch::default().add(request),
            Err(error) => bindings::blk_mq_end_request(request, errno::to_status(error)),
        }
    }
}
