// SPDX-License-Identifier: GPL-2.0

//! Writing dirty data to the backing device.
//!
//! A writer that dirties a clean page *announces* it on its CPU's ring while it still holds the
//! page. The destager keeps the announcements in the order of their age, and retires one only after
//! it has held those pages itself, written them and flushed the disk. So every dirty page has an
//! announcement waiting, and a flush costs as much as there is dirty data.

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
/// In an announcement, beside its [`Run`]: no dirty sector adjoined it, so it needs a command.
const STANDS_ALONE: u64 = 1 << 63;
/// The marks with which writers wait for the pool's `relief`: for room in a ring, and in the pool.
const RING_ROOM: u64 = 0;
const POOL_ROOM: u64 = 1;

/// Announcements are waiting.
const BUSY: u8 = 0;
/// The destager has none, and is looking at the rings once more.
const DOZING: u8 = 1;
/// Nothing is dirty, and the destager has no timer.
const IDLE: u8 = 2;

/// Adjacent pages, at most 4,095, in one word that sorts by position.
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

/// What the destager's owner does when the disk has shrunk or changed. The destager calls it between two
/// batches, so that none of them writes beyond the new end, or writes stale data.
pub(crate) trait Maintenance: Send + Sync + 'static {
    /// Forgets what the disk no longer has. Returns whether the disk had shrunk.
    fn catch_up(&self) -> impl Future<Output = bool> + Send;
}

/// A device's destager thread, as the rest of the engine sees it.
pub(crate) struct Destager<P: Platform> {
    store: Arc<P, Store<P>>,
    rings: PerCpu<P, Ring<P, 1>>,
    /// Whether the thread may sleep without a timer, and a flush may skip it.
    ///
    /// A writer could announce just after the thread has found the rings empty. So a writer announces
    /// and then reads this, and the thread writes `DOZING` and then reads the rings again, each with
    /// a full fence in between. Either the thread sees the announcement, or the writer sees `DOZING`
    /// and sets `BUSY`, which makes the thread's change to `IDLE` fail. That change releases, so a
    /// flush that sees `IDLE` also sees the last destage.
    phase: AtomicU8,
    /// The age at which dirty data is destaged. Relaxed, and followed by a ring.
    expiry: AtomicU64,
    /// Set from a failure until everything has been written. Relaxed; `relief` is notified.
    failing: AtomicBool,
    /// Asks a failing destager not to wait for its next attempt. Relaxed, and followed by a ring.
    retry: AtomicBool,
    /// Set before a failed write makes an unflushed page dirty again, and taken after the batch's
    /// flush. Relaxed: both sides change the page's state in between, which orders them.
    repeat: AtomicBool,
    worker: Padded<Worker<P>>,
    barriers: barriers::Barriers<P>,
    bad: Lock<P, bad_sectors::BadSectors>,
    costs: cost::Costs,
    pacer: pace::Pacer<P>,
    flushes: Padded<flushes::Flushes<P>>,
    /// The bytes of the thread's own tables; a statistic.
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

    /// Announces that the held pages of `extent` are about to be dirty. If it fails, they must not.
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

    /// Holds a writer while the pool or its CPU's ring has no room. Returns whether its data may stay
    /// dirty.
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
            // Waiting makes sense only while this device's own destager can end it.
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

    /// The most pages of a batch, if the disk has a volatile cache. No writer gets room before the
    /// flush at its end.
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

    /// Whether it has dirty data and can write it. The pool's `relief` is notified when that ends.
    pub(crate) fn is_making_room(&self) -> bool {
        !self.is_idle() && !self.is_failing()
    }

    /// Makes it look at the rings and the watermarks.
    pub(crate) fn kick(&self) {
        if self.is_making_room() {
            self.worker.wake();
        }
    }

    /// Makes it call [`Maintenance::catch_up`].
    pub(crate) fn wake(&self) {
        self.worker.wake();
    }

    /// Says that an unflushed page is about to be dirty again. That needs no announcement, for which
    /// there might be no room: the batch that wrote the page has not retired the old one yet.
    pub(crate) fn repeat_batch(&self) {
        self.repeat.store(true, Ordering::Relaxed);
    }

    /// Has everything destaged, without waiting for that.
    pub(crate) fn start_flush(&self) {
        if self.is_making_room() {
            self.barriers.want(self.barriers.issue());
            self.worker.wake();
        }
    }

    /// The same for a cache that nobody writes to, unless the operator wants dirty data to stay for longer.
    pub(crate) fn start_idle_flush(&self) {
        if self.expiry() <= DEFAULT_EXPIRY && self.barriers.waiting().is_none() {
            self.start_flush();
        }
    }

    pub(crate) fn retry(&self) {
        self.retry.store(true, Ordering::Relaxed);
        self.worker.wake();
    }

    /// Takes a stamp, which stands for every write that has completed.
    pub(crate) fn flush_seq(&self) -> u64 {
        let flush_seq = self.barriers.issue();
        // The sooner it collects, the fewer later writes are taken for the stamp's.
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
            // A stamp that has failed is not tried again, but a new one is.
            _ => self.flush_to_backing().await,
        }
    }

    /// Makes every completed write durable on the backing device, except on bad sectors that a user has
    /// been told of.
    pub(crate) async fn flush_to_backing(&self) -> IoResult {
        match self.is_idle() {
            true if self.store.io_state.flags().has(IoFlags::REFUSE_WRITES) => Ok(()),
            true => self.store.flush_disk().await,
            false => self.await_flush_seq(self.barriers.issue()).await,
        }
    }

    /// The same for an operator, who may give up, and who is told of bad sectors every time. The destager
    /// does all the work, because a future that has sent a flush of its own cannot be dropped before the disk has answered.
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

    /// Has the thread destage the writes of `flush_seq`, and flush the backing device.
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
