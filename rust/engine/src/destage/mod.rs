// SPDX-License-Identifier: GPL-2.0

//! Destaging: writing dirty data to the backing device.
//!
//! A writer that dirties a clean page queues it for write-back: it pushes the extent onto its CPU's ring buffer while
//! it still holds the page. The destager thread collects these dirty extents in order of age. It retires an extent only
//! after it has held those pages itself, written them and flushed the disk. So every dirty page is covered by a queued
//! extent, and the cost of a flush depends on the amount of dirty data, not on the size of the cache.

mod backlog;
mod bad_sectors;
mod barriers;
mod batch;
mod blocks;
mod cost;
mod flushes;
mod group;
mod pace;
mod thread;
mod traffic;
mod window;

pub(crate) use cost::fraction;

use crate::error::{Error, IoError, IoResult, Kind, Result};
use crate::mem::Arc;
use crate::platform::{Disk, Platform};
use crate::store::{IoFlags, Store};
use crate::sync::atomic::{fence, AtomicBool, AtomicU64, AtomicU8, AtomicUsize, Ordering};
use crate::sync::{Lock, Padded, PerCpu, Ring, Section};
use crate::task::Worker;
use crate::units::{Extent, Nanos, SECOND};
use core::future::Future;

pub(crate) const CANNOT_DESTAGE: Error =
    Kind::Io.because("dirty data cannot be written to the backing device; it is kept");

const DEFAULT_EXPIRY: Nanos = 30 * SECOND;
const RING_RECORDS: usize = 512;
/// A flag stored in the same word as a dirty extent's [`Run`]. No dirty sector was adjacent when the extent was queued,
/// so it needs a disk command of its own.
const STANDS_ALONE: u64 = 1 << 63;
/// The wait keys that writers use on the pool's `relief` event: `RING_ROOM` to wait for space in their CPU's ring, and
/// `POOL_ROOM` to wait for the pool to drop below its dirty limit.
const RING_ROOM: u64 = 0;
const POOL_ROOM: u64 = 1;

/// Destager phase: dirty extents are queued.
const BUSY: u8 = 0;
/// Destager phase: the backlog is empty, and the thread is checking the rings once more before it goes idle.
const DOZING: u8 = 1;
/// Destager phase: nothing is dirty, and the thread sleeps without a timer.
const IDLE: u8 = 2;

/// A range of at most 4,095 adjacent pages, packed into one word so that runs sort by their first page.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Run(u64);

impl Run {
    const COUNT_BITS: u32 = 12;

    #[inline]
    fn new(pages: core::ops::Range<u64>) -> Self {
        Self(pages.start << Self::COUNT_BITS | pages.end.wrapping_sub(pages.start))
    }

    fn len(self) -> u64 {
        self.0 & ((1 << Self::COUNT_BITS) - 1)
    }

    fn pages(self) -> core::ops::Range<u64> {
        let start = self.0 >> Self::COUNT_BITS;
        start..start + self.len()
    }
}

/// A callback by which the device drops cached data after the disk has shrunk or changed. The destager calls it between
/// batches, so that no batch writes beyond the new end of the disk or writes stale data.
pub(crate) trait Maintenance: Send + Sync + 'static {
    /// Drops cached data that is stale or lies beyond the end of the disk. Returns whether the disk had shrunk.
    fn catch_up(&self) -> impl Future<Output = bool> + Send;
}

/// The interface to a device's destager thread, and the state that the thread shares with the rest of the engine.
pub(crate) struct Destager<P: Platform> {
    store: Arc<P, Store<P>>,
    rings: PerCpu<P, Ring<P, 1>>,
    /// `BUSY`, `DOZING` or `IDLE`. In `IDLE` the thread may sleep without a timer, and a flush need not involve the
    /// thread.
    ///
    /// A writer could queue an extent just after the thread has found the rings empty. To close that race, a writer
    /// pushes its extent and then reads the phase, while the thread stores `DOZING` and then reads the rings again,
    /// each with a full fence in between. Either the thread sees the extent, or the writer sees `DOZING` and stores
    /// `BUSY`, which makes the thread's compare-and-exchange to `IDLE` fail. That exchange has release ordering, so a
    /// flush that sees `IDLE` also sees the effects of the last destage.
    phase: AtomicU8,
    /// The age at which dirty data is destaged (`dirty_expire_ms`). Relaxed ordering: the thread is woken after a
    /// change.
    expiry: AtomicU64,
    /// Set from a destage failure until all dirty data has been written. Relaxed ordering: the pool's `relief` event is
    /// notified after the flag is set.
    failing: AtomicBool,
    /// Asks a failing destager to retry now instead of waiting for its retry timer. Relaxed ordering: the thread is
    /// woken after the flag is set.
    retry: AtomicBool,
    /// Asks for the current batch to be written again. Set before a failed write makes an unflushed page dirty again,
    /// and read and cleared by the thread after the batch's flush. Relaxed ordering: both sides update the page's state
    /// between the store and the load, which orders the two.
    repeat: AtomicBool,
    worker: Padded<Worker<P>>,
    barriers: barriers::Barriers<P>,
    bad: Lock<P, bad_sectors::BadSectors>,
    costs: cost::Costs,
    pacer: pace::Pacer<P>,
    flushes: Padded<flushes::Flushes<P>>,
    /// The memory used by the thread's backlog, batch and I/O slots, in bytes. Used only for statistics.
    bytes: AtomicUsize,
}

impl<P: Platform> Destager<P> {
    pub(crate) fn new(store: &Arc<P, Store<P>>) -> Result<Arc<P, Self>> {
        Arc::new(Self {
            store: store.clone(),
            rings: PerCpu::new(|| Ring::new(RING_RECORDS))?,
            phase: AtomicU8::new(IDLE),
            expiry: AtomicU64::new(DEFAULT_EXPIRY),
            failing: AtomicBool::new(false),
            retry: AtomicBool::new(false),
            repeat: AtomicBool::new(false),
            worker: Padded::default(),
            barriers: barriers::Barriers::new(),
            bad: Lock::new(Default::default()),
            costs: cost::Costs::default(),
            pacer: pace::Pacer::new()?,
            flushes: Padded(Lock::new(Default::default())),
            bytes: AtomicUsize::new(0),
        })
    }

    /// Queues `extent` for write-back. The caller holds its pages and is about to dirty them. Returns `false` if this
    /// CPU's ring is full, in which case the caller must not dirty the pages.
    #[inline(never)]
    pub(crate) fn queue_for_writeback(&self, section: &Section<P>, extent: Extent) -> bool {
        let (commands, pages) = (
            self.stands_alone(section, extent).into(),
            extent.page_count(),
        );
        let word = Run::new(extent.pages()).0 | (commands * STANDS_ALONE);
        let Some(backlog) = self.rings.local(section).push([word]) else {
            return false;
        };
        self.charge(section, cost::Work { commands, pages });
        fence(Ordering::SeqCst);
        if self.phase.load(Ordering::Relaxed) != BUSY {
            self.phase.store(BUSY, Ordering::Relaxed);
            self.worker.wake();
        } else if backlog >= RING_RECORDS / 2 {
            self.worker.wake_lazy();
        }
        true
    }

    /// Makes a writer wait while the pool is at its dirty limit or this CPU's ring is full. Returns whether the write
    /// may stay dirty; if not, it must go through to the disk.
    pub(crate) async fn wait_for_room(&self) -> bool {
        let budget = &self.store.pool.dirty;
        let lack = || match budget.has_room() {
            true => {
                (self.rings.local(&Section::enter()).len() >= RING_RECORDS).then_some(RING_ROOM)
            }
            false => Some(POOL_ROOM),
        };
        while self.store.io_state.flags().has(IoFlags::WRITE_BACK) {
            let Some(wait_key) = lack() else {
                return true;
            };
            // Wait only while this device's own destager can make room. If it is idle or failing, write through
            // instead.
            if !self.is_making_room() {
                break;
            }
            let has_changed = || {
                self.kick();
                let waits =
                    self.store.io_state.flags().has(IoFlags::WRITE_BACK) && self.is_making_room();
                (!waits || lack() != Some(wait_key)).then_some(())
            };
            budget.relief.until_some(wait_key, has_changed).await;
        }
        false
    }

    /// The most pages in a batch if the disk has a volatile write cache: 1/8 of the pool. The limit is needed because a
    /// batch's pages count as dirty, and so keep writers waiting, until the flush at the end of the batch.
    fn volatile_batch(&self) -> Option<u64> {
        (self.store.disk.has_volatile_cache()).then(|| self.store.pool.dirty.pool_pages() / 8)
    }

    /// Whether every completed write has reached the backing device.
    pub(crate) fn is_idle(&self) -> bool {
        self.phase.load(Ordering::Acquire) == IDLE
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.failing.load(Ordering::Relaxed)
    }

    /// Whether the destager has dirty data and is able to write it. The pool's `relief` event is notified when this
    /// becomes false.
    pub(crate) fn is_making_room(&self) -> bool {
        !self.is_idle() && !self.is_failing()
    }

    /// Wakes the thread to check the rings and the dirty watermarks, unless it is idle or failing.
    pub(crate) fn kick(&self) {
        if self.is_making_room() {
            self.worker.wake();
        }
    }

    /// Wakes the thread unconditionally, so that it calls [`Maintenance::catch_up`].
    pub(crate) fn wake(&self) {
        self.worker.wake();
    }

    /// Makes the thread write the current batch again, because an unflushed page is about to become dirty again. The
    /// page need not be queued anew, which could fail on a full ring: the batch that wrote the page has not yet retired
    /// its dirty extent.
    pub(crate) fn repeat_batch(&self) {
        self.repeat.store(true, Ordering::Relaxed);
    }

    /// Starts destaging all dirty data, without waiting for it to finish.
    pub(crate) fn start_flush(&self) {
        if self.is_making_room() {
            self.barriers.want(self.barriers.issue());
            self.worker.wake();
        }
    }

    /// Starts destaging all dirty data of a cache that is no longer being written to. Does nothing if a flush is
    /// already waiting, or if the operator has raised `dirty_expire_ms` above the default of 30 s.
    pub(crate) fn start_idle_flush(&self) {
        if self.expiry() <= DEFAULT_EXPIRY && self.barriers.waiting().is_none() {
            self.start_flush();
        }
    }

    pub(crate) fn retry(&self) {
        self.retry.store(true, Ordering::Relaxed);
        self.worker.wake();
    }

    /// Issues a flush sequence number, which covers every write that has completed so far.
    pub(crate) fn flush_seq(&self) -> u64 {
        let flush_seq = self.barriers.issue();
        // Have the thread collect the rings now. The sooner it does, the fewer later writes are counted as belonging to
        // this flush sequence number.
        self.kick();
        flush_seq
    }

    /// Whether [`Destager::flush_up_to`] would have nothing to write.
    pub(crate) fn is_destaged(&self, flush_seq: u64) -> bool {
        self.is_idle() || self.barriers.is_destaged(flush_seq)
    }

    /// Whether the writes of `flush_seq` are known to be durable on the backing device.
    pub(crate) fn is_durable(&self, flush_seq: u64) -> bool {
        self.barriers.answer(flush_seq) == Some(Ok(()))
    }

    /// Makes the writes of `flush_seq` durable on the backing device.
    pub(crate) async fn flush_up_to(&self, flush_seq: u64) -> IoResult {
        match self.barriers.answer(flush_seq) {
            Some(Ok(())) => Ok(()),
            None if !self.is_idle() => self.await_flush_seq(flush_seq).await,
            // A flush sequence number keeps its failed result, so retry with a new one. If the destager is idle, this
            // only flushes the disk.
            _ => self.flush_to_backing().await,
        }
    }

    /// Makes every completed write durable on the backing device, except for writes to bad sectors that have already
    /// been reported to a user.
    pub(crate) async fn flush_to_backing(&self) -> IoResult {
        match self.is_idle() {
            true if self.store.io_state.flags().has(IoFlags::REFUSE_WRITES) => Ok(()),
            true => self.store.flush_disk().await,
            false => self.await_flush_seq(self.barriers.issue()).await,
        }
    }

    /// Makes every completed write durable on the backing device, for an operator's command. Unlike
    /// [`Destager::flush_to_backing`], it may be cancelled, and it fails whenever there are bad sectors, even reported
    /// ones. The destager thread sends all the I/O, because a future that has submitted its own flush cannot be dropped
    /// until the disk completes it.
    pub(crate) async fn flush_cancellably(&self) -> IoResult {
        if self.store.io_state.flags().has(IoFlags::REFUSE_WRITES) {
            return Ok(());
        }
        if self.is_failing() {
            self.retry.store(true, Ordering::Relaxed);
        }
        self.await_flush_seq(self.barriers.issue()).await?;
        match self.bad.lock().is_empty() {
            true => Ok(()),
            false => Err(IoError::Failed),
        }
    }

    /// Asks the thread to destage the writes of `flush_seq` and flush the backing device, and waits for the result.
    async fn await_flush_seq(&self, flush_seq: u64) -> IoResult {
        self.barriers.want(flush_seq);
        self.worker.wake();
        self.barriers.wait(flush_seq).await
    }

    pub(crate) fn expiry(&self) -> Nanos {
        self.expiry.load(Ordering::Relaxed)
    }

    pub(crate) fn set_expiry(&self, expiry: Nanos) {
        self.expiry.store(expiry, Ordering::Relaxed);
        self.kick();
    }

    pub(crate) async fn stop(&self) {
        self.worker.stop().await;
    }

    pub(crate) fn footprint(&self) -> usize {
        let records: usize = self.rings.iter().map(|ring| ring.footprint()).sum();
        Arc::<P, Self>::allocation()
            + self.rings.footprint()
            + records
            + self.pacer.footprint()
            + self.bytes.load(Ordering::Relaxed)
    }
}
