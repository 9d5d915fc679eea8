// SPDX-License-Identifier: GPL-2.0

//! Everything that the engine needs from its surroundings.
//!
//! # Contexts
//!
//! [`Device::try_serve`] and the first poll of [`Device::serve`] may run where sleeping is
//! forbidden. On those paths the engine allocates only with [`Patience::None`], and reaches
//! anything else that sleeps through a future. A future of the platform that has to sleep and is
//! polled there wakes its task and returns `Pending`. All other polls may sleep. Nothing in the
//! engine runs in an interrupt, except that wakers may be called from one.
//!
//! [`Device::try_serve`]: crate::Device::try_serve
//! [`Device::serve`]: crate::Device::serve

use crate::error::{IoResult, Result};
use crate::page::Page;
use crate::reservation::{self, Holder, Keys, Path, Paths};
use crate::units::{Extent, Nanos};
use core::{alloc::Layout, fmt, future::Future, ptr::NonNull};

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
    fn alloc(layout: Layout, patience: Patience) -> Option<NonNull<u8>>;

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
    fn alloc_page(patience: Patience) -> Option<NonNull<Page>>;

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

    /// Whether the machine can give `pages` more to pools, beyond what their
    /// [`Pool::unallocated`](crate::Pool::unallocated) already promises.
    fn can_spare(pages: u64) -> bool;

    /// Enters a section: an RCU read-side critical section in which no other task runs on this
    /// CPU. Sections nest, and never sleep.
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

    /// Runs `task` in the background; starting it may sleep. It may block in a [`Disk`] without
    /// holding up other tasks, and may outlive the device that started it.
    fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Result;

    /// Opens a tier or mirror device exclusively, for writing.
    fn open(path: &str) -> Result<Self::Disk>;

    /// Continues a CRC-32C (Castagnoli) over `data`, with no inversion before or after.
    fn crc32c(crc: u32, data: &[u8]) -> u32;

    /// An unpredictable number.
    fn random() -> u64;

    /// Logs one line.
    fn log(level: Level, line: fmt::Arguments<'_>);
}

/// How long an allocation may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// It must not sleep.
    None,
    /// It may sleep, but fails rather than wait for memory that only I/O can free.
    Sleep,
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

/// A spinlock. The engine moves one only before its first use, and never holds two.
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

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)] // A plain tag lets the compiler fold a platform's decoding into the engine's match.
pub enum Op {
    /// Read, at most [`MAX_TRANSFER_SECTORS`](crate::units::MAX_TRANSFER_SECTORS).
    Read,
    /// Write, at most as much.
    Write {
        /// The data must be durable when the request ends.
        fua: bool,
    },
    /// Write so that a crash leaves all of the data or none. The backing device can do that for this
    /// extent in one command.
    AtomicWrite {
        /// As for a write.
        fua: bool,
    },
    /// Make every completed write durable.
    Flush,
    /// Clear at most [`MAX_CLEAR_SECTORS`](crate::units::MAX_CLEAR_SECTORS), moving no data.
    Clear {
        /// What the sectors hold afterwards.
        how: Clear,
        /// As for a write.
        fua: bool,
    },
}

/// The ways to clear sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clear {
    /// Their contents become undefined.
    Discard,
    /// They read as zeroes.
    Zero,
    /// They read as zeroes and stay allocated.
    ZeroInPlace,
}

/// A request to the cached device.
pub trait Request: Sync {
    /// What it asks for.
    fn op(&self) -> Op;

    /// Its sectors, which lie within the disk. Not called for a flush.
    fn extent(&self) -> Extent;

    /// A cursor at the start of its data.
    fn cursor(&self) -> impl Cursor;
}

/// Walks a request's data. Each call moves on by whole sectors, and none sleeps.
pub trait Cursor {
    /// Copies `data` into a read.
    fn put(&mut self, data: &[u8]);

    /// Fills `data` from a write.
    fn get(&mut self, data: &mut [u8]);

    /// Passes over `bytes`.
    fn skip(&mut self, bytes: usize);
}

/// Which way a transfer goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the disk.
    Read,
    /// From the disk, on a guess. Nobody waits for it, and it may fail early.
    ReadAhead,
    /// To the disk.
    Write {
        /// The data is durable when the transfer ends.
        fua: bool,
    },
    /// To the disk, in one command that takes effect whole or not at all. The pieces follow each
    /// other, and are either all pages or all the request's.
    AtomicWrite {
        /// As for a write.
        fua: bool,
    },
}

impl Direction {
    /// Whether the data goes to the disk.
    #[inline]
    pub fn is_write(self) -> bool {
        matches!(self, Self::Write { .. } | Self::AtomicWrite { .. })
    }
}

/// Part of a transfer.
#[non_exhaustive]
pub struct Piece<'a, P: Platform> {
    /// Where on the disk; never empty.
    pub extent: Extent,
    /// Where in memory.
    pub memory: Memory<'a, P>,
}

/// The memory of a [`Piece`].
pub enum Memory<'a, P: Platform> {
    /// The data of one page, from this byte on.
    Page(&'a Page, usize),
    /// The request's own data for the piece's sectors. The pieces of one transfer ascend.
    Request(&'a P::Request),
}

/// Takes the pieces of a transfer. It may sleep.
pub type Sink<'s, 'a, P> = &'s mut dyn FnMut(Piece<'a, P>);

/// Text that tells a disk from any other, the same on every node; padded with zeroes.
pub type Identity = [u8; 128];

/// A block device below the cache.
///
/// Its futures may block their thread while they submit. One that is dropped unfinished waits for
/// its I/O, so memory is never touched after the borrow of it has ended.
pub trait Disk<P: Platform>: Send + Sync + 'static {
    /// Writes its node, such as `/dev/vda`.
    fn name(&self, out: &mut dyn fmt::Write) -> fmt::Result;

    /// Whether `path` leads to this disk, or did when it was opened.
    fn is_at(&self, path: &str) -> bool;

    /// Its present size, a multiple of its block size, which is at most a page. It may grow or shrink
    /// at any time. A disk that has gone keeps its last size.
    fn sectors(&self) -> u64;

    /// Whether it is marked read only. That may change at any time.
    fn is_read_only(&self) -> bool;

    /// Whether a file system that uses it through the cache is frozen, or is being frozen. It does
    /// not sleep.
    fn is_frozen(&self) -> bool {
        false
    }

    /// How long it has left commands waiting without answering any of their kind.
    fn silence(&self) -> Nanos {
        0
    }

    /// Drops what the system has buffered for those who read the disk directly. It may sleep.
    fn drop_buffers(&self) {}

    /// Whether completed writes need a flush to be durable.
    fn has_volatile_cache(&self) -> bool;

    /// See [`Identity`].
    fn identity(&self) -> Identity;

    /// Calls `pieces` once, where it may sleep, and transfers all that it names, in parallel.
    /// Pieces that follow each other on the disk are merged. Ends when all have, with any error
    /// among them. No pieces is no error. It must not fail for want of memory.
    fn transfer<'a>(
        &'a self,
        direction: Direction,
        pieces: impl FnOnce(Sink<'_, 'a, P>) + Send + 'a,
    ) -> impl Future<Output = IoResult> + Send + 'a;

    /// Makes every completed write durable.
    fn flush(&self) -> impl Future<Output = IoResult> + Send;

    /// Discards or zeroes `extent`.
    fn clear(&self, how: Clear, extent: Extent) -> impl Future<Output = IoResult> + Send;

    /// Its paths, and the type of reservation under which all of them can write. `Unsupported` if
    /// a reservation would cover more than this disk.
    fn paths(&self) -> impl Future<Output = IoResult<(Paths, reservation::Type)>> + Send;

    /// Its reservation. `Unsupported` only if the disk itself says that it has no such command.
    fn reservation_holder(
        &self,
        path: Path,
    ) -> impl Future<Output = IoResult<Option<Holder>>> + Send;

    /// The keys that are registered with it, as far as they fit.
    fn registered_keys(&self, path: Path) -> impl Future<Output = IoResult<Keys>> + Send;

    /// Sends a reservation command on one path.
    fn reserve(
        &self,
        path: Path,
        command: reservation::Command,
    ) -> impl Future<Output = IoResult> + Send;
}

/// [`Disk::transfer`], for a task that is spawned. Rust 1.85 cannot prove that the method's own
/// future is `Send` there.
#[inline]
pub(crate) fn transfer<'a, P: Platform>(
    disk: &'a P::Disk,
    direction: Direction,
    pieces: impl FnOnce(Sink<'_, 'a, P>) + Send + 'a,
) -> impl Future<Output = IoResult> + Send + 'a {
    disk.transfer(direction, pieces)
}
