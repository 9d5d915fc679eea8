// SPDX-License-Identifier: GPL-2.0

//! Futures that are polled by a thread, which sleeps in between.

use crate::sys::{memory::NoIo, shim, text::Name};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};
use core::task::{Context, Poll, RawWaker, RawWakerVTable, Waker};
use core::{fmt, future::Future, mem::ManuallyDrop, pin::pin, pin::Pin, ptr};
use kernel::{bindings, error::from_err_ptr, ffi::c_void, prelude::*};
use rcache_engine::{Error, Kind, Result};

/// What a thread's wakers point to. It lives on that thread's stack.
struct Parker {
    thread: *mut bindings::task_struct,
    /// A wake releases and a poll acquires, so the poll sees what it was woken for.
    woken: AtomicBool,
    /// Each releases as it leaves, and the thread acquires before its stack moves on.
    wakers: AtomicU32,
}

impl Parker {
    fn new() -> Self {
        Self {
            // SAFETY: It only reads a register.
            thread: unsafe { bindings::get_current() },
            woken: AtomicBool::new(false),
            wakers: AtomicU32::new(0),
        }
    }

    fn poll<F: Future>(&self, future: Pin<&mut F>) -> Poll<F::Output> {
        self.woken.swap(false, Acquire);
        // SAFETY: This waker is not counted and not dropped, and `drop` waits for its clones.
        let waker = ManuallyDrop::new(unsafe { Waker::new(ptr::from_ref(self).cast(), &WAKER) });
        let _no_io = NoIo::enter();
        future.poll(&mut Context::from_waker(&waker))
    }

    /// Sleeps in `state`, unless there has been a wake since the last poll began.
    fn park(&self, state: u32) {
        // SAFETY: This is the usual wait: the barrier in `set_current_state` pairs with the one in
        // `wake_up_process`, so either the flag is seen here or the state is seen there.
        unsafe {
            shim::rcache_set_current_state(state);
            if !self.woken.load(Relaxed) {
                return bindings::schedule();
            }
            shim::rcache_set_current_state(bindings::TASK_RUNNING);
        }
        shim::rcache_cond_resched();
    }
}

impl Drop for Parker {
    fn drop(&mut self) {
        wait_for(|| self.wakers.load(Acquire) == 0);
    }
}

/// Waits for another thread to finish a wake. That is rare and short.
pub(crate) fn wait_for(finished: impl Fn() -> bool) {
    while !finished() {
        // SAFETY: The callers may sleep.
        unsafe { bindings::usleep_range_state(50, 200, bindings::TASK_UNINTERRUPTIBLE) };
    }
}

static WAKER: RawWakerVTable = RawWakerVTable::new(clone, wake, wake_by_ref, release);

/// # Safety
///
/// `parker` is a [`Parker`] for which the caller has a waker.
unsafe fn clone(parker: *const ()) -> RawWaker {
    // SAFETY: The waker keeps it alive.
    unsafe { (*parker.cast::<Parker>()).wakers.fetch_add(1, Relaxed) };
    RawWaker::new(parker, &WAKER)
}

/// # Safety
///
/// As for [`release`].
unsafe fn wake(parker: *const ()) {
    // The waker goes first, or the woken thread might preempt this one and then wait for it.
    let _rcu = kernel::sync::rcu::read_lock();
    // SAFETY: The parker lives until `release`. Its thread was alive within this read-side section, and a
    // `task_struct` is freed only after a grace period.
    unsafe {
        let thread = (*parker.cast::<Parker>()).thread;
        let was_woken = (*parker.cast::<Parker>()).woken.swap(true, AcqRel);
        release(parker);
        if !was_woken {
            bindings::wake_up_process(thread);
        }
    }
}

/// # Safety
///
/// As for [`clone`].
unsafe fn wake_by_ref(parker: *const ()) {
    // SAFETY: The waker keeps the parker alive, and the parker its thread.
    unsafe {
        let parker = &*parker.cast::<Parker>();
        if !parker.woken.swap(true, AcqRel) {
            bindings::wake_up_process(parker.thread);
        }
    }
}

/// # Safety
///
/// `parker` is a [`Parker`] for which the caller gives up a waker.
unsafe fn release(parker: *const ()) {
    // SAFETY: The waker keeps it alive up to this change.
    unsafe { (*parker.cast::<Parker>()).wakers.fetch_sub(1, Release) };
}

/// Runs `future` to its end. The wait counts neither as load nor as a hang.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    // Declared first, so that the future has dropped its wakers when the parker waits for them.
    let parker = &Parker::new();
    let mut future = pin!(future);
    loop {
        match parker.poll(future.as_mut()) {
            Poll::Ready(output) => return output,
            Poll::Pending => parker.park(bindings::TASK_IDLE),
        }
    }
}

/// Runs `future` to its end, or drops it at a signal.
pub(crate) fn block_on_interruptible<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    // Declared first, as in `block_on`.
    let parker = &Parker::new();
    let mut future = pin!(future);
    loop {
        match parker.poll(future.as_mut()) {
            Poll::Ready(output) => return output,
            Poll::Pending if current!().signal_pending() => {
                return Err(Kind::Interrupted.because("interrupted by a signal"))
            }
            Poll::Pending => parker.park(bindings::TASK_INTERRUPTIBLE),
        }
    }
}

/// A kernel thread that runs one future. Dropping it waits until the thread has left the module.
///
/// # Invariants
///
/// It holds a reference to the `task_struct`.
pub(crate) struct Thread(*mut bindings::task_struct);

// SAFETY: Any thread may stop a kernel thread.
unsafe impl Send for Thread {}
// SAFETY: A shared handle can do nothing.
unsafe impl Sync for Thread {}

impl Thread {
    pub(crate) fn start<F>(name: fmt::Arguments<'_>, future: F) -> Result<Self>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let _no_io = NoIo::enter();
        let future = KBox::into_raw(KBox::new(future, GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?);
        let (name, format) = (Name::of(name), c"%s".as_char_ptr());
        let node = bindings::NUMA_NO_NODE;
        // SAFETY: The format takes one C string. The box becomes the thread's, if there is one,
        // and the thread cannot exit before it is woken.
        unsafe {
            let thread = bindings::kthread_create_on_node(
                Some(thread_main::<F>),
                future.cast(),
                node,
                format,
                name.as_char_ptr(),
            );
            let Ok(thread) = from_err_ptr(thread) else {
                drop(KBox::from_raw(future));
                return Err(Kind::NoMemory.because("cannot start a kernel thread"));
            };
            shim::rcache_get_task_struct(thread);
            bindings::wake_up_process(thread);
            Ok(Self(thread))
        }
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // SAFETY: By the invariant the thread can be stopped even after it has exited.
        unsafe { bindings::kthread_stop_put(self.0) };
    }
}

/// # Safety
///
/// `future` is a `KBox<F>`, which is now the caller's.
unsafe extern "C" fn thread_main<F: Future<Output = ()>>(future: *mut c_void) -> i32 {
    // SAFETY: The caller vouches for it.
    block_on(KBox::into_pin(unsafe {
        KBox::from_raw(future.cast::<F>())
    }));
    0
}
