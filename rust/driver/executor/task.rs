// SPDX-License-Identifier: GPL-2.0

//! Futures that no thread of their own polls: requests, and the engine's background tasks.
//!
//! [`TaskState`] decides who owns the future. The owner polls it where it is, if that is allowed, or
//! passes it to a work item: one in a worker thread, or one in a soft interrupt.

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

/// The polls that a task gets in a row before other work has its turn.
const POLLS_IN_A_ROW: usize = 4;

/// Polls the future of a task with [`Task::run`], and deals with its end.
pub(crate) type RunFn = unsafe fn(*const Task, ExecContext);

/// The workqueues that a task goes on from.
#[derive(Clone, Copy)]
pub(crate) struct Queues {
    pub(crate) threads: *mut bindings::workqueue_struct,
    pub(crate) softirqs: *mut bindings::workqueue_struct,
}

/// What wakers point to.
#[repr(C)]
pub(crate) struct Task {
    in_thread: Opaque<bindings::work_struct>,
    in_softirq: Opaque<bindings::work_struct>,
    queues: Queues,
    run: RunFn,
    /// The CPU whose worker polls it. It belongs to the owner.
    cpu: Cell<i32>,
    state: TaskState,
    /// The wakers, and one for the owner. Each releases as it leaves and the last acquires.
    references: AtomicU32,
}

impl Task {
    /// Makes a busy task that has no future.
    ///
    /// # Safety
    ///
    /// `this` is valid for writes. `queues` live whenever the task has a future. The task stays
    /// in place until [`Task::outwait_wakers`] has returned, unless it heads a `kvmalloc`
    /// allocation that [`release`] may free.
    pub(crate) unsafe fn init(this: *mut Self, queues: Queues, run: RunFn) {
        // SAFETY: The caller provides the memory.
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

    /// Waits for the wakes that were under way when the last future ended.
    pub(crate) fn wait_for_wakers(&self) {
        wait_for(|| self.references.load(Acquire) == 1);
    }

    /// Has its waits end on `cpu`.
    ///
    /// # Safety
    ///
    /// The caller owns the task.
    #[inline]
    pub(crate) unsafe fn bind(&self, cpu: u32) {
        self.cpu.set(cpu as i32);
    }

    /// Polls `future` at `exec_context`. If it ends, it is dropped and the task stays busy. Otherwise
    /// neither is the caller's any longer.
    ///
    /// # Safety
    ///
    /// The caller owns the busy task, and `future` is the pinned future that its [`RunFn`] polls.
    #[inline(always)]
    pub(crate) unsafe fn run<F: Future>(
        this: *const Self,
        future: *mut F,
        exec_context: ExecContext,
    ) -> Option<F::Output> {
        // SAFETY: The caller owns both until the task rests or is queued. The waker borrows the
        // owner's reference, and is not dropped.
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

    /// Gives the task up to a work item.
    ///
    /// # Safety
    ///
    /// The caller owns the busy task, and it has a future.
    #[inline]
    pub(crate) unsafe fn enqueue(this: *const Self, resume: Resume) {
        // SAFETY: Only the owner queues an item, so neither is pending, and the queues live because
        // there is a future.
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
/// `work` is that item of a busy [`Task`], which is now the caller's.
unsafe extern "C" fn run_in_thread(work: *mut bindings::work_struct) {
    let _no_io = NoIo::enter();
    // SAFETY: The item is queued only while the task has a future.
    unsafe {
        let task = work.byte_sub(offset_of!(Task, in_thread)).cast::<Task>();
        ((*task).run)(task, ExecContext::Thread);
    }
}

/// # Safety
///
/// As for [`run_in_thread`].
unsafe extern "C" fn run_in_softirq(work: *mut bindings::work_struct) {
    // SAFETY: As there.
    unsafe {
        let task = work.byte_sub(offset_of!(Task, in_softirq)).cast::<Task>();
        ((*task).run)(task, ExecContext::Completion);
    }
}

/// A waker's table for each of [`EXEC_CONTEXTS`]. They are all the same, but the address of the one that a
/// poll is given tells where it runs.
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

/// The task that `waker` wakes and the site of its poll, unless it is the waker of a thread.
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

/// Wakes a task, and polls it at once at `exec_context` if it allows that. The caller runs there with
/// interrupts on: it is the completion of a bio, or another task outside its sections.
#[inline]
pub(crate) fn wake_at(waker: Waker, exec_context: ExecContext) {
    let Some((task, _)) = task_of(&waker) else {
        return waker.wake();
    };
    // SAFETY: The waker keeps the task alive, and after that its future does, which is ours.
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
    // SAFETY: The reference keeps it alive.
    unsafe { (*task.cast::<Task>()).references.fetch_add(1, Relaxed) };
    RawWaker::new(task, waker_table(ExecContext::Thread))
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
        if let Some(resume) = (*task).state.wake() {
            Task::enqueue(task, resume);
        }
    }
}

/// # Safety
///
/// `task` is a [`Task`] to which the caller gives up a reference.
pub(crate) unsafe fn release(task: *const ()) {
    // SAFETY: Only a spawned task loses its owner's reference, and its future has gone by then.
    unsafe {
        if (*task.cast::<Task>()).references.fetch_sub(1, AcqRel) == 1 {
            bindings::kvfree_atomic(task.cast());
        }
    }
}

/// Moves to a thread, unless `stays` holds for the site of this poll. Returns where it then is.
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

/// Moves to a thread.
#[inline]
pub(crate) async fn may_sleep() {
    move_unless(|_| false).await;
}
