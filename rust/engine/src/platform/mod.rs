// SPDX-License-Identifier: GPL-2.0

//! The interface through which the engine uses the kernel, or a user-space substitute for it.
//!
//! # Execution contexts
//!
//! To avoid context switches, a request's future is polled in whichever context has just made progress: first in the
//! task that submitted the request, and then in the completion handler of its I/O. [`ExecContext`] lists these
//! contexts. Only [`ExecContext::Thread`] may sleep. In the other contexts the engine allocates only with
//! [`AllocMode::NoWait`], and does anything else that may sleep through a future of the platform. If such a future has
//! to sleep and is polled outside a thread, it wakes its own task and returns `Pending`, which moves the task to a
//! thread.
//!
//! A task is resumed in a completion handler only after a wait that permits it: a wait for a [`Disk`], or a wait that
//! is wrapped in [`eagerly`](crate::task::eagerly). After any other wait the task resumes in a thread.
//!
//! Completion handlers run in softirq context. Sections (see [`Platform::enter`]) and spinlocks disable softirqs on
//! their CPU, so a completion handler may use both. No engine code runs in hardirq context, but wakers may be called
//! from there.

#[cfg(feature = "loom")]
#[path = "weak_atomic.rs"]
pub mod atomic;
mod disk;
mod page;
mod request;

pub use crate::block::{Clear, Direction, Identity, Medium, Op, Stripe};
pub(crate) use disk::{clear, sent, transfer, DiskName};
pub use disk::{Disk, Memory, Origin, Piece, Sink};
pub use page::Page;
pub use request::{Cursor, Request};

/// The engine's atomics: the real ones, or those of a model checker.
#[cfg(not(any(feature = "shuttle", feature = "loom")))]
pub use core::sync::atomic;
#[cfg(feature = "shuttle")]
pub use shuttle::sync::atomic;

use crate::{error::Result, units::Nanos};
use core::{alloc::Layout, fmt, future::Future, ptr::NonNull, task::Waker};

/// The services that the engine needs, provided by the kernel or by a user-space substitute.
///
/// # Safety
///
/// The engine's memory safety depends on the guarantees that the items below give about allocations, RCU sections and
/// grace periods.
pub unsafe trait Platform: Sized + Send + Sync + 'static {
    /// See [`RawLock`].
    type Lock: RawLock;
    /// The guard that [`Platform::enter`] returns. Dropping it leaves the section.
    type Section;
    /// The cookie of an RCU grace period, from [`Platform::start_grace`].
    type Grace: Copy + Send + Sync;
    /// The handle that [`Platform::thread`] returns. Dropping it may wait for the thread to finish exiting.
    type Thread: Send + Sync;
    /// See [`Disk`].
    type Disk: Disk<Self>;
    /// See [`Request`].
    type Request: Request;

    /// Allocates memory for `layout`, whose size must not be zero. Never starts I/O to reclaim memory.
    fn alloc(layout: Layout, mode: AllocMode) -> Option<NonNull<u8>>;

    /// Frees an allocation. Must not sleep, because a request in any context may drop the last reference to an object.
    ///
    /// # Safety
    ///
    /// `ptr` came from [`Platform::alloc`] with this `layout` and is not used again.
    unsafe fn free(ptr: NonNull<u8>, layout: Layout);

    /// The bytes that an allocation of `layout` really uses, after the allocator's rounding.
    fn footprint(layout: Layout) -> usize;

    /// Allocates a page: 4 KiB of arbitrary data, and space for a [`Page`] header that the engine initialises. Fails
    /// rather than invoke the OOM killer.
    fn alloc_page(mode: AllocMode) -> Option<NonNull<Page>>;

    /// Like [`Platform::alloc_page`], but prefers the NUMA node `node`. Falls back to other nodes if that node is low
    /// on memory.
    #[inline]
    fn alloc_page_on(_node: usize, mode: AllocMode) -> Option<NonNull<Page>> {
        Self::alloc_page(mode)
    }

    /// The number of NUMA nodes. It never changes.
    #[inline]
    fn nodes() -> usize {
        1
    }

    /// The NUMA node whose memory is nearest to `cpu`.
    #[inline]
    fn node_near(_cpu: usize) -> usize {
        0
    }

    /// The NUMA node that `page` belongs to.
    ///
    /// # Safety
    ///
    /// `page` came from [`Platform::alloc_page`].
    #[inline]
    unsafe fn node_of(_page: NonNull<Page>) -> usize {
        0
    }

    /// The page frame number (PFN) of `page`, or `None` if the platform has no physical addresses.
    ///
    /// # Safety
    ///
    /// `page` came from [`Platform::alloc_page`].
    unsafe fn frame_number(_page: NonNull<Page>) -> Option<u64> {
        None
    }

    /// The page with this page frame number; the inverse of [`Platform::frame_number`].
    ///
    /// # Safety
    ///
    /// The page with this number is currently allocated.
    unsafe fn page_at(_frame_number: u64) -> Option<NonNull<Page>> {
        None
    }

    /// Adds `change` pages to the system's count of reclaimable memory on the NUMA node `node`. The pools report there
    /// the pages that they would free under memory pressure. Does not sleep.
    #[inline]
    fn count_reclaimable(_node: usize, _change: i64) {}

    /// Frees a page, without sleeping.
    ///
    /// # Safety
    ///
    /// `page` came from [`Platform::alloc_page`] and is not used again.
    unsafe fn free_page(page: NonNull<Page>);

    /// The 4 KiB of data that belong to `page`.
    ///
    /// # Safety
    ///
    /// `page` came from [`Platform::alloc_page`].
    unsafe fn page_data(page: NonNull<Page>) -> NonNull<u8>;

    /// Enters a *section*: an RCU read-side critical section during which no other task and no completion handler
    /// (softirq) runs on this CPU. Sections may nest. Code in a section must not sleep.
    fn enter() -> Self::Section;

    /// The number of the CPU that the section runs on; less than [`Platform::cpus`].
    fn cpu(section: &Self::Section) -> usize;

    /// The number of possible CPUs. It never changes.
    fn cpus() -> usize;

    /// One iteration of a busy-wait for a section on another CPU, like `cpu_relax()`.
    fn spin();

    /// Starts an RCU grace period without waiting for it, and returns a cookie for [`Platform::grace_passed`].
    fn start_grace() -> Self::Grace;

    /// Whether every section that was running at [`Platform::start_grace`] has ended.
    fn grace_passed(grace: Self::Grace) -> bool;

    /// Waits until every section that is running now has ended, like `synchronize_rcu_expedited()`. The future blocks
    /// its thread instead of returning `Pending` meanwhile, so a control operation is never cancelled during this wait.
    fn synchronize() -> impl Future<Output = ()> + Send;

    /// The time on a monotonic clock.
    fn now() -> Nanos;

    /// Waits until `deadline`. Dropping the future cancels the timer.
    fn sleep_until(deadline: Nanos) -> impl Future<Output = ()> + Send;

    /// Runs `task` on a dedicated thread. The thread is not freezable, and its allocations never start I/O.
    fn thread(
        name: fmt::Arguments<'_>,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Self::Thread>;

    /// Raises the scheduling priority of the calling thread above that of ordinary tasks. The caller is one of rcache's
    /// own threads.
    fn raise_priority() {}

    /// Runs `task` in the background. This call may sleep. The task may block in a [`Disk`] without delaying other
    /// tasks, and may outlive the device that started it.
    fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Result;

    /// Like [`Platform::spawn`], but the task may be polled in any [`ExecContext`]. After a
    /// [`yield_now`](crate::task::yield_now) it always resumes in a thread.
    fn spawn_eager(task: impl Future<Output = ()> + Send + 'static) -> Result {
        Self::spawn(task)
    }

    /// Wakes a task, and may poll it inline before returning. The caller must not be in a section.
    ///
    /// `exec_context` is the context that the inline poll runs in:
    ///
    /// - [`ExecContext::Completion`]: applies to any task whose current wait permits a completion handler.
    /// - [`ExecContext::Submitter`]: applies to a task from [`Platform::spawn_eager`], and the poll must not block. The
    ///   caller is a submitter or a thread.
    #[inline]
    fn wake_here(waker: Waker, _exec_context: ExecContext) {
        waker.wake();
    }

    /// The execution context of the current poll, which was given `waker`.
    #[inline]
    fn exec_context(_waker: &Waker) -> ExecContext {
        ExecContext::Thread
    }

    /// Permits the task's next poll to run in a completion handler. `waker` is the waker of the current poll.
    #[inline]
    fn allow_completion(_waker: &Waker) {}

    /// Opens a tier or mirror device exclusively, for writing.
    fn open(path: &str) -> Result<Self::Disk>;

    /// Continues a CRC-32C (Castagnoli) over `data`, with no inversion before or after.
    fn crc32c(crc: u32, data: &[u8]) -> u32;

    /// An unpredictable number.
    fn random() -> u64;

    /// Logs one line.
    fn log(level: Level, line: fmt::Arguments<'_>);

    /// Reports a bug in the engine, from any context. May panic; if it returns instead, the engine continues.
    fn broken_invariant(what: &'static str);
}

/// The execution context in which a task is polled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExecContext {
    /// One of rcache's threads or workers, or the thread of a control operation. Sleeping is allowed.
    Thread,
    /// The task that submitted the request. A [`Disk`] may submit commands from here.
    Submitter,
    /// Inside the block layer's dispatch (`queue_rq`), in a case where it is not safe for a [`Disk`] to submit
    /// commands.
    Dispatch,
    /// The completion handler of a command, in softirq context. It delays other softirq work, so it must be short.
    Completion,
}

/// Whether an allocation may sleep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AllocMode {
    /// The allocation must not sleep (`GFP_NOWAIT`).
    NoWait,
    /// The allocation may sleep, but fails rather than wait for memory that only I/O can free (`GFP_NOIO`).
    MaySleep,
}

/// The severity of a log message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// Data is at risk, or I/O fails.
    Error,
    /// The cache keeps working, but in a degraded state.
    Warning,
    /// A return to normal, or a recovery.
    Notice,
}

/// A spinlock that also disables softirqs, and so completion handlers, on its CPU while it is held. The engine moves a
/// lock in memory only before its first use, and never holds two of these locks at once.
///
/// # Safety
///
/// The implementation must provide mutual exclusion, with acquire ordering on lock and release ordering on unlock.
pub unsafe trait RawLock: Send + Sync {
    /// An unlocked lock.
    fn new() -> Self;

    /// Takes the lock.
    fn lock(&self);

    /// Releases the lock.
    ///
    /// # Safety
    ///
    /// The calling thread holds the lock.
    unsafe fn unlock(&self);
}
