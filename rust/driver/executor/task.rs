// SPDX-License-Identifier: GPL-2.0

//! Runs the futures that have no thread of their own: requests, and the engine's background tasks.
//!
//! [`TaskState`] decides who owns a task's future. A task is *busy* while it has an owner, and *rests* while it
//! waits for a wake. The owner polls the future in its own context if that is allowed. Otherwise it passes the
//! task to one of two work items: one runs in a worker thread, and the other in a soft interrupt.

use super::thread::wait_for;
use crate::sys::{memory::NoIo, shim, workqueue::ANY_CPU};
use core::future::{poll_fn, Future};
use core::mem::{offset_of, ManuallyDrop};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::task::{Context, Poll, RawWaker, RawWakerVTable, Waker};
use core::{cell::Cell, pin::Pin, ptr};
use kernel::{bindings, types::Opaque};
use rcache_engine::platform::ExecContext;
use rcache_engine::task::{Resume, TaskState};

/// A task that keeps being woken is polled this many times in a row, and is then queued so that other work gets
/// a turn.
const POLLS_IN_A_ROW: usize = 4;

/// A function that polls a task's future with [`Task::run`], and finishes up if the future is ready.
pub(crate) type RunFn = unsafe fn(*const Task, ExecContext);

/// The workqueues that poll a woken task. `softirqs` is null for a task that must not run in a soft interrupt.
#[derive(Clone, Copy)]
pub(crate) struct Queues {
    pub(crate) threads: *mut bindings::workqueue_struct,
    pub(crate) softirqs: *mut bindings::workqueue_struct,
}

/// The part of a task that does not depend on its future's type. The task's wakers point to this.
#[repr(C)]
pub(crate) struct Task {
    in_thread: Opaque<bindings::work_struct>,
    in_softirq: Opaque<bindings::work_struct>,
    queues: Queues,
    run: RunFn,
    /// The CPU whose worker thread polls the task, or `ANY_CPU`. Only the task's owner accesses this.
    cpu: Cell<i32>,
    state: TaskState,
    /// The number of wakers, plus one for the owner. Each decrement releases, and the last acquires.
    references: AtomicU32,
}

impl Task {
    /// Initialises a task at `this`, in the busy state and without a future.
    ///
    /// # Safety
    ///
    /// `this` is valid for writes. `queues` are alive whenever the task has a future. The task stays in place
    /// until [`Task::wait_for_wakers`] has returned, unless it is at the start of a `kvmalloc` allocation that
    /// [`release`] may free.
    pub(crate) unsafe fn init(this: *mut Self, queues: Queues, run: RunFn) {
        // SAFETY: The caller guarantees that `this` is valid for writes.
        unsafe {
            this.write(Self {
                in_thread: Opaque::zeroed(),
                in_softirq: Opaque::zeroed(),
                queues,
                run,
                cpu: Cell::new(ANY_CPU),
                state: TaskState::busy(),
                references: AtomicU32::new(1),
            });
            shim::rcache_init_work((*this).in_thread.get(), Some(run_in_thread));
            shim::rcache_init_bh_work((*this).in_softirq.get(), Some(run_in_softirq));
        }
    }

    /// Waits until all wakers of the task have been dropped. Some may still have been in use when its last
    /// future ended.
    pub(crate) fn wait_for_wakers(&self) {
        wait_for(|| self.references.load(Acquire) == 1);
    }

    /// Makes the task run in a worker of `cpu` whenever it needs a thread.
    ///
    /// # Safety
    ///
    /// The caller owns the task.
    #[inline]
    pub(crate) unsafe fn bind(&self, cpu: u32) {
        self.cpu.set(cpu as i32);
    }

    /// Polls `future`, telling it that it runs in `exec_context`. If the future is ready, drops it and returns
    /// its output, and the caller still owns the busy task. After `None`, the caller owns neither the task nor
    /// the future.
    ///
    /// # Safety
    ///
    /// The caller owns the busy task, and `future` is the pinned future that the task's [`RunFn`] polls.
    #[inline(always)]
    pub(crate) unsafe fn run<F: Future>(
        this: *const Self,
        future: *mut F,
        exec_context: ExecContext,
    ) -> Option<F::Output> {
        // SAFETY: The caller owns the task and the future until the task rests or is queued. The waker borrows
        // the owner's reference, and is not dropped.
        unsafe {
            let waker = ManuallyDrop::new(Waker::new(this.cast(), waker_table(exec_context)));
            for _ in 0..POLLS_IN_A_ROW {
                (*this).state.begin_poll();
                let context = &mut Context::from_waker(&waker);
                if let Poll::Ready(output) = Pin::new_unchecked(&mut *future).poll(context) {
                    future.drop_in_place();
                    return Some(output);
                }
                if (*this).state.rest()? == Resume::InThread && exec_context != ExecContext::Thread
                {
                    break;
                }
            }
            Self::enqueue(this, Resume::InThread);
        }
        None
    }

    /// Passes ownership of the task to a work item: in a worker thread or in a soft interrupt, as `resume`
    /// says.
    ///
    /// # Safety
    ///
    /// The caller owns the busy task, and the task has a future.
    #[inline]
    pub(crate) unsafe fn enqueue(this: *const Self, resume: Resume) {
        // SAFETY: Only the owner queues a work item, so neither item is pending. The workqueues are alive
        // because the task has a future.
        unsafe {
            let Queues { threads, softirqs } = (*this).queues;
            match resume {
                Resume::InThread => {
                    bindings::queue_work_on((*this).cpu.get(), threads, (*this).in_thread.get())
                }
                Resume::Anywhere => {
                    bindings::queue_work_on(ANY_CPU, softirqs, (*this).in_softirq.get())
                }
            }
        };
    }
}

/// # Safety
///
/// `work` is the `in_thread` item of a busy [`Task`], which the caller now owns.
unsafe extern "C" fn run_in_thread(work: *mut bindings::work_struct) {
    let _no_io = NoIo::enter();
    // SAFETY: The work item is queued only while the task has a future.
    unsafe {
        let task = work.byte_sub(offset_of!(Task, in_thread)).cast::<Task>();
        ((*task).run)(task, ExecContext::Thread);
    }
}

/// # Safety
///
/// `work` is the `in_softirq` item of a busy [`Task`], which the caller now owns.
unsafe extern "C" fn run_in_softirq(work: *mut bindings::work_struct) {
    // SAFETY: The work item is queued only while the task has a future.
    unsafe {
        let task = work.byte_sub(offset_of!(Task, in_softirq)).cast::<Task>();
        ((*task).run)(task, ExecContext::Completion);
    }
}

/// One waker vtable for each of [`EXEC_CONTEXTS`]. The vtables are identical: the address of the one in a
/// poll's waker tells the future which context it runs in.
static WAKERS: [RawWakerVTable; EXEC_CONTEXTS.len()] =
    [RawWakerVTable::new(clone, wake, wake_by_ref, release); EXEC_CONTEXTS.len()];
const EXEC_CONTEXTS: [ExecContext; 4] = [
    ExecContext::Thread,
    ExecContext::Submitter,
    ExecContext::Dispatch,
    ExecContext::Completion,
];
const _: () = assert!(ExecContext::Completion as usize == EXEC_CONTEXTS.len() - 1);

#[inline]
fn waker_table(exec_context: ExecContext) -> &'static RawWakerVTable {
    WAKERS.get(exec_context as usize).unwrap_or(&WAKERS[0])
}

/// The task that `waker` wakes, and the context of the poll that was given `waker`. `None` for any other kind
/// of waker, such as that of `block_on`.
#[inline]
fn task_of(waker: &Waker) -> Option<(*const Task, ExecContext)> {
    let offset = ptr::from_ref(waker.vtable())
        .addr()
        .wrapping_sub(WAKERS.as_ptr().addr());
    let exec_context = EXEC_CONTEXTS.get(offset / size_of::<RawWakerVTable>())?;
    Some((waker.data().cast(), *exec_context))
}

#[inline]
pub(crate) fn exec_context(waker: &Waker) -> ExecContext {
    task_of(waker).map_or(ExecContext::Thread, |(_, exec_context)| exec_context)
}

#[inline]
pub(crate) fn allow_completion(waker: &Waker) {
    if let Some((task, _)) = task_of(waker) {
        // SAFETY: The waker keeps the task alive.
        let task = unsafe { &*task };
        if !task.queues.softirqs.is_null() {
            task.state.allow_completion();
        }
    }
}

/// Wakes a task, and polls it at once in `exec_context` if the task allows that. The caller runs in that
/// context with interrupts on: it is the completion of a bio, or another task that is not in a section.
#[inline]
pub(crate) fn wake_at(waker: Waker, exec_context: ExecContext) {
    let Some((task, _)) = task_of(&waker) else {
        return waker.wake();
    };
    // SAFETY: The waker keeps the task alive. After the waker is dropped, the task is used only if the wake
    // made us its owner, and then its future keeps it alive.
    unsafe {
        let resume = (*task).state.wake();
        drop(waker);
        match resume {
            Some(Resume::InThread) if exec_context == ExecContext::Completion => {
                Task::enqueue(task, Resume::InThread)
            }
            Some(_) => ((*task).run)(task, exec_context),
            None => {}
        }
    }
}

/// # Safety
///
/// `task` is a [`Task`] to which the caller has a reference.
unsafe fn clone(task: *const ()) -> RawWaker {
    // SAFETY: The caller's reference keeps the task alive.
    unsafe { (*task.cast::<Task>()).references.fetch_add(1, Relaxed) };
    RawWaker::new(task, waker_table(ExecContext::Thread))
}

/// # Safety
///
/// `task` is a [`Task`] to which the caller gives up a reference.
unsafe fn wake(task: *const ()) {
    // SAFETY: The reference lasts until `release`.
    unsafe {
        wake_by_ref(task);
        release(task);
    }
}

/// # Safety
///
/// `task` is a [`Task`] to which the caller has a reference.
unsafe fn wake_by_ref(task: *const ()) {
    let task = task.cast::<Task>();
    // SAFETY: The caller's reference keeps the task alive. If the task was resting, it has a future, and the
    // wake has made us its owner.
    unsafe {
        if let Some(resume) = (*task).state.wake() {
            Task::enqueue(task, resume);
        }
    }
}

/// # Safety
///
/// `task` is a [`Task`] to which the caller gives up a reference.
pub(crate) unsafe fn release(task: *const ()) {
    // SAFETY: The count reaches zero only for a spawned or untagged task, which is at the start of a `kvmalloc`
    // allocation. Its future has been dropped by then.
    unsafe {
        if (*task.cast::<Task>()).references.fetch_sub(1, AcqRel) == 1 {
            bindings::kvfree_atomic(task.cast());
        }
    }
}

/// Moves the calling task to a worker thread, unless it is in a thread already or `stays` accepts its current
/// context. Returns the context that the task then runs in.
#[inline]
pub(crate) fn move_unless(
    stays: impl Fn(ExecContext) -> bool + Send,
) -> impl Future<Output = ExecContext> + Send {
    poll_fn(move |context| match exec_context(context.waker()) {
        exec_context if exec_context == ExecContext::Thread || stays(exec_context) => {
            Poll::Ready(exec_context)
        }
        _ => {
            context.waker().wake_by_ref();
            Poll::Pending
        }
    })
}

/// Moves the calling task to a thread, where it may sleep until its next `await`.
#[inline]
pub(crate) async fn may_sleep() {
    move_unless(|_| false).await;
}
