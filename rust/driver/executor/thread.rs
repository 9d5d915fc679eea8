// SPDX-License-Identifier: GPL-2.0

//! Runs a future on a thread that sleeps between polls: the caller's thread, or a new kernel thread.

use crate::sys::{memory::NoIo, shim, text::Name};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};
use core::task::{Context, Poll, RawWaker, RawWakerVTable, Waker};
use core::{fmt, future::Future, mem::ManuallyDrop, pin::pin, pin::Pin, ptr};
use kernel::{bindings, error::from_err_ptr, ffi::c_void, prelude::*};
use rcache_engine::{Error, Kind, Result};

/// Puts a thread to sleep between polls. It lives on that thread's stack, and the thread's wakers point to it.
struct Parker {
    thread: *mut bindings::task_struct,
    /// Whether there has been a wake since the last poll began. A wake releases and a poll acquires, so the
    /// poll sees the change that it was woken for.
    woken: AtomicBool,
    /// The number of wakers. Each releases when it is dropped, and the thread acquires before the parker leaves
    /// its stack.
    wakers: AtomicU32,
}

impl Parker {
    fn new() -> Self {
        Self {
            // SAFETY: `get_current` only reads the pointer to the running task.
            thread: unsafe { bindings::get_current() },
            woken: AtomicBool::new(false),
            wakers: AtomicU32::new(0),
        }
    }

    fn poll<F: Future>(&self, future: Pin<&mut F>) -> Poll<F::Output> {
        self.woken.swap(false, Acquire);
        // SAFETY: This waker is not counted in `wakers` and is never dropped. Dropping the parker waits for the
        // waker's clones.
        let waker = ManuallyDrop::new(unsafe { Waker::new(ptr::from_ref(self).cast(), &WAKER) });
        let _no_io = NoIo::enter();
        future.poll(&mut Context::from_waker(&waker))
    }

    /// Sleeps in `state`, unless there has been a wake since the last poll began.
    fn park(&self, state: u32) {
        // SAFETY: This is the kernel's usual wait. The barrier in `set_current_state` pairs with the one in
        // `wake_up_process`, so either this thread sees `woken`, or the waker sees the sleeping state.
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

/// Waits until `finished` returns `true`, checking every 50 to 200 µs. Meant for rare waits, such as for
/// another thread to finish a wake.
pub(crate) fn wait_for(finished: impl Fn() -> bool) {
    while !finished() {
        // SAFETY: Every caller is in a context that may sleep.
        unsafe { bindings::usleep_range_state(50, 200, bindings::TASK_UNINTERRUPTIBLE) };
    }
}

static WAKER: RawWakerVTable = RawWakerVTable::new(clone, wake, wake_by_ref, release);

/// # Safety
///
/// `parker` is a [`Parker`] for which the caller has a waker.
unsafe fn clone(parker: *const ()) -> RawWaker {
    // SAFETY: The caller's waker keeps the parker alive.
    unsafe { (*parker.cast::<Parker>()).wakers.fetch_add(1, Relaxed) };
    RawWaker::new(parker, &WAKER)
}

/// # Safety
///
/// `parker` is a [`Parker`] for which the caller gives up a waker.
unsafe fn wake(parker: *const ()) {
    // Release the waker before waking the thread. Otherwise the woken thread might preempt this one, and then
    // wait for this waker to be dropped.
    let _rcu = kernel::sync::rcu::read_lock();
    // SAFETY: The parker lives until `release`. Its thread was alive within this RCU read-side section, and a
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
/// `parker` is a [`Parker`] for which the caller has a waker.
unsafe fn wake_by_ref(parker: *const ()) {
    // SAFETY: The waker keeps the parker alive, and the parker's thread cannot exit while the parker exists.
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
    // SAFETY: The waker keeps the parker alive until this decrement.
    unsafe { (*parker.cast::<Parker>()).wakers.fetch_sub(1, Release) };
}

/// Runs `future` to its end on the calling thread. The thread sleeps in `TASK_IDLE`, so it neither adds to the
/// load average nor counts as a hung task.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    // Declared before the future, so that the future has dropped its wakers by the time the parker waits for
    // them.
    let parker = &Parker::new();
    let mut future = pin!(future);
    loop {
        match parker.poll(future.as_mut()) {
            Poll::Ready(output) => return output,
            Poll::Pending => parker.park(bindings::TASK_IDLE),
        }
    }
}

/// Runs `future` to its end on the calling thread. If a signal arrives first, drops the future and fails with
/// `Kind::Interrupted`.
pub(crate) fn block_on_interruptible<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    // Declared before the future, so that the future has dropped its wakers by the time the parker waits for
    // them.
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

/// A kernel thread that runs one future. Dropping this waits until the thread has exited, and so no longer runs
/// the module's code.
///
/// # Invariants
///
/// The `Thread` holds a reference to the `task_struct`.
pub(crate) struct Thread(*mut bindings::task_struct);

// SAFETY: Any thread may stop a kernel thread.
unsafe impl Send for Thread {}
// SAFETY: A shared reference to `Thread` has no methods.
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
        // SAFETY: The format takes one C string. If the thread is created, it takes over the box. The thread
        // cannot exit before it is woken, so it is alive when we take our reference.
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
        // SAFETY: By the type's invariants we hold a reference, so the thread can be stopped even after it has
        // exited.
        unsafe { bindings::kthread_stop_put(self.0) };
    }
}

/// # Safety
///
/// `future` came from `KBox::<F>::into_raw`, and this function takes it over.
unsafe extern "C" fn thread_main<F: Future<Output = ()>>(future: *mut c_void) -> i32 {
    // SAFETY: The caller hands over a `KBox<F>`.
    block_on(KBox::into_pin(unsafe {
        KBox::from_raw(future.cast::<F>())
    }));
    0
}
