// SPDX-License-Identifier: GPL-2.0

//! Everything that the engine needs from its surroundings.
//!
//! # Contexts
//!
//! A request is served where it happens to be, so that it needs no context switch: it starts in its
//! submitter, and goes on in the completion of its I/O. [`ExecContext`] names these places. Only a thread
//! may sleep. Elsewhere the engine allocates only with [`AllocMode::NoWait`], and reaches anything
//! else that sleeps through a future. A future of the platform that has to sleep and is polled there
//! wakes its task and returns `Pending`, which moves the task to a thread.
//!
//! A task is polled in a completion only after a wait that allows it: one for a [`Disk`], or one
//! within [`eagerly`](crate::task::eagerly). Every other wait ends in a thread.
//!
//! A completion is a soft interrupt. Sections and locks keep those off their CPU, so a completion
//! may use both. Nothing in the engine runs in a hard interrupt, except that wakers may be called
//! from one.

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

/// The kernel, or a stand-in for it.
///
/// # Safety
///
/// The engine's memory safety rests on what the items below promise about allocations, sections
/// and grace periods.
pub unsafe trait Platform: Sized + Send + Sync + 'static {
    /// See [`RawLock`].
    type Lock: RawLock;
    /// See [`Platform::enter`]. Dropping it leaves the section.
    type Section;
    /// See [`Platform::start_grace`].
    type Grace: Copy + Send + Sync;
    /// See [`Platform::thread`]. Dropping it may wait for the thread's last instructions.
    type Thread: Send + Sync;
    /// See [`Disk`].
    type Disk: Disk<Self>;
    /// See [`Request`].
    type Request: Request;

    /// Allocates `layout`, whose size is not zero. Never starts I/O.
    fn alloc(layout: Layout, mode: AllocMode) -> Option<NonNull<u8>>;

    /// Frees an allocation, without sleeping: a request may be the last owner of anything.
    ///
    /// # Safety
    ///
    /// `ptr` came from [`Platform::alloc`] with this `layout` and is not used again.
    unsafe fn free(ptr: NonNull<u8>, layout: Layout);

    /// The bytes that an allocation of `layout` really takes.
    fn footprint(layout: Layout) -> usize;

    /// Allocates a page: 4 KiB of arbitrary data, and room for a [`Page`] that the engine
    /// initialises. It gives up rather than wake the OOM killer.
    fn alloc_page(mode: AllocMode) -> Option<NonNull<Page>>;

    /// As [`Platform::alloc_page`], from the memory of `node` while that has room.
    #[inline]
    fn alloc_page_on(_node: usize, mode: AllocMode) -> Option<NonNull<Page>> {
        Self::alloc_page(mode)
    }

    /// The number of NUMA nodes. It never changes.
    #[inline]
    fn nodes() -> usize {
        1
    }

    /// The node whose memory is nearest to `cpu`.
    #[inline]
    fn node_near(_cpu: usize) -> usize {
        0
    }

    /// The node of a page.
    ///
    /// # Safety
    ///
    /// `page` came from [`Platform::alloc_page`].
    #[inline]
    unsafe fn node_of(_page: NonNull<Page>) -> usize {
        0
    }

    /// The place of a page in physical memory, counted in pages, if the platform has such a thing.
    ///
    /// # Safety
    ///
    /// `page` came from [`Platform::alloc_page`].
    unsafe fn frame_number(_page: NonNull<Page>) -> Option<u64> {
        None
    }

    /// The page that has this [`Platform::frame_number`].
    ///
    /// # Safety
    ///
    /// That page is allocated.
    unsafe fn page_at(_frame_number: u64) -> Option<NonNull<Page>> {
        None
    }

    /// Says by how much the pages of `node` that pools would give back have changed. It does not sleep.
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

    /// Enters a section: an RCU read-side critical section in which no other task and no
    /// completion runs on this CPU. Sections nest, and never sleep.
    fn enter() -> Self::Section;

    /// The CPU that the section runs on; below [`Platform::cpus`].
    fn cpu(section: &Self::Section) -> usize;

    /// The number of possible CPUs. It never changes.
    fn cpus() -> usize;

    /// One turn of a busy wait for a section on another CPU.
    fn spin();

    /// Starts a grace period.
    fn start_grace() -> Self::Grace;

    /// Whether every section that was running at [`Platform::start_grace`] has ended.
    fn grace_passed(grace: Self::Grace) -> bool;

    /// Waits, promptly, until every section that is running now has ended. It blocks its thread for
    /// that, so a control operation is never cancelled here.
    fn synchronize() -> impl Future<Output = ()> + Send;

    /// The time on a monotonic clock.
    fn now() -> Nanos;

    /// Waits until `deadline`. Dropping the future cancels the timer.
    fn sleep_until(deadline: Nanos) -> impl Future<Output = ()> + Send;

    /// Runs `task` on a thread of its own, which the freezer leaves alone and whose allocations
    /// start no I/O.
    fn thread(
        name: fmt::Arguments<'_>,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Self::Thread>;

    /// Has the calling thread of ours run ahead of ordinary tasks.
    fn raise_priority() {}

    /// Runs `task` in the background; starting it may sleep. It may block in a [`Disk`] without
    /// holding up other tasks, and may outlive the device that started it.
    fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Result;

    /// As [`Platform::spawn`], for a task that may be polled at any [`ExecContext`], except after a
    /// [`yield_now`](crate::task::yield_now).
    fn spawn_eager(task: impl Future<Output = ()> + Send + 'static) -> Result {
        Self::spawn(task)
    }

    /// Wakes a task, and may poll it at once. The caller is in no section.
    ///
    /// As a [`ExecContext::Completion`], that is for any task whose wait allows it. As a [`ExecContext::Submitter`]
    /// that must not wait, it is for a task of [`Platform::spawn_eager`], from a submitter or a thread.
    #[inline]
    fn wake_here(waker: Waker, _exec_context: ExecContext) {
        waker.wake();
    }

    /// Where the poll that was given `waker` runs.
    #[inline]
    fn exec_context(_waker: &Waker) -> ExecContext {
        ExecContext::Thread
    }

    /// Lets the next poll after this one, which was given `waker`, run in a completion.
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

    /// Reports a bug of the engine, from any context. It may panic; if it returns, the engine goes on.
    fn broken_invariant(what: &'static str);
}

/// Where a task is polled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExecContext {
    /// A thread of ours, or a control operation's. It may sleep.
    Thread,
    /// The task that submitted the request. A [`Disk`] may send commands from here.
    Submitter,
    /// The block layer's dispatch, where not even that is safe.
    Dispatch,
    /// The completion of a command. It holds up other interrupts' work, so it is kept short.
    Completion,
}

/// Whether an allocation may sleep, as `GFP_NOWAIT` and `GFP_NOIO` say it in the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AllocMode {
    /// It must not sleep.
    NoWait,
    /// It may sleep, but fails rather than wait for memory that only I/O can free.
    MaySleep,
}

/// The weight of a log line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// Data is at risk, or I/O fails.
    Error,
    /// The cache goes on with less.
    Warning,
    /// A return to normal, or a recovery.
    Notice,
}

/// A spinlock that keeps completions off its CPU. The engine moves one only before its first use,
/// and never holds two.
///
/// # Safety
///
/// It excludes, and orders memory as a lock does.
pub unsafe trait RawLock: Send + Sync {
    /// An unlocked lock.
    fn new() -> Self;

    /// Takes the lock.
    fn lock(&self);

    /// Releases the lock.
    ///
    /// # Safety
    ///
    /// This thread holds it.
    unsafe fn unlock(&self);
}
