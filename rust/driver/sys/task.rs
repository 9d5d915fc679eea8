// SPDX-License-Identifier: GPL-2.0

//! Futures that are polled from work items: requests, and the engine's background tasks.
//!
//! A task is *busy* from the moment that its work item is to be queued until a poll has returned
//! `Pending` with no wake since it began. Whoever makes it busy owns the future. A wake of a busy
//! task only leaves a note, and a task without a future stays busy, so that a late wake does
//! nothing.

use super::workqueue::{Workqueue, ANY_CPU};
use super::{memory, memory::NoIo, runtime::ModulePin, shim};
use crate::text::Name;
use core::future::{poll_fn, Future};
use core::mem::{ManuallyDrop, MaybeUninit};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32};
use core::task::{Context, Poll, RawWaker, RawWakerVTable, Waker};
use core::{alloc::Layout, pin::Pin, ptr};
use kernel::{bindings, types::Opaque};
use rcache_engine::{platform::AllocMode, Error, Result};

const BUSY: u32 = 1;
const WOKEN: u32 = 2;

/// The polls that a task gets in a row before other work has its turn.
const POLLS_IN_A_ROW: usize = 4;

pub(super) type WorkFn = unsafe extern "C" fn(*mut bindings::work_struct);

/// What wakers point to.
#[repr(C)]
pub(super) struct Task {
    work: Opaque<bindings::work_struct>,
    queue: *mut bindings::workqueue_struct,
    /// [`BUSY`] and [`WOKEN`]. Every change is a read-modify-write. A wake releases and a poll
    /// acquires, so the poll sees what it was woken for; going idle releases the future.
    state: AtomicU32,
    /// The wakers, and one for the owner. Each releases as it leaves and the last acquires.
    references: AtomicU32,
}

impl Task {
    /// Makes a task that has no future. Its work item calls `run` with the task's address.
    ///
    /// # Safety
    ///
    /// `this` is valid for writes. `queue` lives whenever the task has a future. The task stays
    /// in place until [`Task::outwait_wakers`] has returned, unless it heads a `kvmalloc`
    /// allocation that [`release`] may free.
    pub(super) unsafe fn init(
        this: *mut Self,
        queue: *mut bindings::workqueue_struct,
        run: WorkFn,
    ) {
        // SAFETY: The caller provides the memory.
        unsafe {
            this.write(Self {
                work: Opaque::zeroed(),
                queue,
                state: AtomicU32::new(BUSY),
                references: AtomicU32::new(1),
            });
            shim::rcache_init_work((*this).work.get(), Some(run));
        }
    }

    /// Waits for the wakes that were under way when the last future ended.
    pub(super) fn outwait_wakers(&self) {
        super::thread::outwait(|| self.references.load(Acquire) == 1);
    }

    /// Polls `future` once, where sleeping is forbidden.
    ///
    /// # Safety
    ///
    /// As for [`Task::run`].
    #[inline]
    pub(super) unsafe fn start<F: Future>(this: *const Self, future: *mut F) -> Option<F::Output> {
        // SAFETY: The caller owns the busy task and its future, until `rest` or `enqueue`.
        unsafe {
            if let Poll::Ready(output) = Self::poll(this, future, &ATOMIC_WAKER) {
                return Some(output);
            }
            if !Self::rest(this) {
                Self::enqueue(this);
            }
        }
        None
    }

    /// Polls `future` from the work item. If it ends, it is dropped and the task stays busy.
    /// Otherwise neither is the caller's any longer.
    ///
    /// # Safety
    ///
    /// The caller owns the busy task, and `future` is the pinned future that its work item polls.
    #[inline]
    pub(super) unsafe fn run<F: Future>(this: *const Self, future: *mut F) -> Option<F::Output> {
        let _no_io = NoIo::enter();
        for _ in 0..POLLS_IN_A_ROW {
            // SAFETY: The task is still the caller's.
            if let Poll::Ready(output) = unsafe { Self::poll(this, future, &WAKER) } {
                return Some(output);
            }
            // SAFETY: As above.
            if unsafe { Self::rest(this) } {
                return None;
            }
        }
        // SAFETY: As above.
        unsafe { Self::enqueue(this) };
        None
    }

    /// # Safety
    ///
    /// As for [`Task::run`].
    #[inline]
    unsafe fn poll<F: Future>(
        this: *const Self,
        future: *mut F,
        kind: &'static RawWakerVTable,
    ) -> Poll<F::Output> {
        // SAFETY: The caller owns both. The waker borrows the owner's reference, and is not
        // dropped.
        unsafe {
            (*this).state.swap(BUSY, Acquire);
            let waker = ManuallyDrop::new(Waker::new(this.cast(), kind));
            let poll = Pin::new_unchecked(&mut *future).poll(&mut Context::from_waker(&waker));
            if poll.is_ready() {
                future.drop_in_place();
            }
            poll
        }
    }

    /// Gives the task up to its next wake. Fails if that has come already.
    ///
    /// # Safety
    ///
    /// The caller owns the busy task.
    #[inline]
    unsafe fn rest(this: *const Self) -> bool {
        // SAFETY: The task cannot end before this has taken effect.
        unsafe { (*this).state.compare_exchange(BUSY, 0, Release, Relaxed) }.is_ok()
    }

    /// Gives the task up to its work item.
    ///
    /// # Safety
    ///
    /// The caller owns the busy task, and it has a future.
    #[inline]
    unsafe fn enqueue(this: *const Self) {
        // SAFETY: Only the owner queues the item, so it is not pending, and the queue lives
        // because there is a future.
        unsafe { bindings::queue_work_on(ANY_CPU, (*this).queue, (*this).work.get()) };
    }
}

static WAKER: RawWakerVTable = RawWakerVTable::new(clone, wake, wake_by_ref, release);
/// The same, but its address tells [`may_sleep`] that this poll may not.
static ATOMIC_WAKER: RawWakerVTable = RawWakerVTable::new(clone, wake, wake_by_ref, release);

/// # Safety
///
/// `task` is a [`Task`] to which the caller has a reference.
unsafe fn clone(task: *const ()) -> RawWaker {
    // SAFETY: The reference keeps it alive.
    unsafe { (*task.cast::<Task>()).references.fetch_add(1, Relaxed) };
    RawWaker::new(task, &WAKER)
}

/// # Safety
///
/// As for [`release`].
unsafe fn wake(task: *const ()) {
    // SAFETY: The reference lasts until `release`.
    unsafe {
        wake_by_ref(task);
        release(task);
    }
}

/// # Safety
///
/// As for [`clone`].
unsafe fn wake_by_ref(task: *const ()) {
    let task = task.cast::<Task>();
    // SAFETY: The reference keeps it alive. If it was not busy it has a future, and is now ours.
    unsafe {
        if (*task).state.fetch_or(BUSY | WOKEN, AcqRel) & BUSY == 0 {
            Task::enqueue(task);
        }
    }
}

/// # Safety
///
/// `task` is a [`Task`] to which the caller gives up a reference.
unsafe fn release(task: *const ()) {
    // SAFETY: Only a spawned task loses its owner's reference, and its future has gone by then.
    unsafe {
        if (*task.cast::<Task>()).references.fetch_sub(1, AcqRel) == 1 {
            bindings::kvfree_atomic(task.cast());
        }
    }
}

/// Moves to the work item, if this is the poll from `queue_rq`.
#[inline]
pub(super) fn may_sleep() -> impl Future<Output = ()> + Send {
    poll_fn(|context| {
        if ptr::eq(context.waker().vtable(), &ATOMIC_WAKER) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    })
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

/// The workqueue of spawned tasks. Relaxed, because it is set before anything else runs.
static SPAWNED: AtomicPtr<bindings::workqueue_struct> = AtomicPtr::new(ptr::null_mut());

/// Owns [`SPAWNED`].
pub(super) struct Spawner {
    _queue: Workqueue,
}

impl Spawner {
    pub(super) fn start() -> Result<Self> {
        let queue = Workqueue::unbound(&Name::of(format_args!("rcache")))?;
        SPAWNED.store(queue.as_ptr(), Relaxed);
        Ok(Self { _queue: queue })
    }
}

#[repr(C)]
struct Spawned<F> {
    task: Task,
    module: ModulePin,
    future: F,
}

/// Runs `future` in the background. It may sleep.
pub(super) fn spawn<F: Future<Output = ()> + Send + 'static>(future: F) -> Result {
    const { assert!(align_of::<Spawned<F>>() <= bindings::PAGE_SIZE) };
    let module = ModulePin::new()?;
    let size = Layout::new::<Spawned<F>>().size();
    let this = shim::rcache_kvmalloc(size, memory::gfp(AllocMode::MaySleep)).cast::<Spawned<F>>();
    if this.is_null() {
        return Err(Error::NO_MEMORY);
    }
    // SAFETY: The allocation is new, and aligned because its size is a multiple of the alignment.
    // The queue lives while the module is pinned, and a new task is busy.
    unsafe {
        Task::init(this.cast(), SPAWNED.load(Relaxed), run_spawned::<F>);
        (&raw mut (*this).module).write(module);
        (&raw mut (*this).future).write(future);
        Task::enqueue(this.cast());
    }
    Ok(())
}

/// # Safety
///
/// `work` heads a busy `Spawned<F>`, which is now the caller's.
unsafe extern "C" fn run_spawned<F: Future<Output = ()>>(work: *mut bindings::work_struct) {
    let this = work.cast::<Spawned<F>>();
    // SAFETY: The future ends once, and the owner's reference goes last.
    unsafe {
        if Task::run(this.cast(), &raw mut (*this).future).is_some() {
            let _module = (&raw const (*this).module).read();
            release(this.cast());
        }
    }
}
