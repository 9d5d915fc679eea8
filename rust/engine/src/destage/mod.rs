// SPDX-License-Identifier: GPL-2.0

//! Writing dirty data to the backing device.
//!
//! A writer that dirties a clean page *announces* it on its CPU's ring while it still holds the
//! page. The destager keeps the announcements in the order of their age, and retires one only after
//! it has held those pages itself, written them and flushed the disk. So every dirty page has an
//! announcement waiting, and a flush costs as much as there is dirty data.

mod batch;
mod group;
mod thread;

use crate::error::{Error, IoError, IoResult, Kind, Result};
use crate::fencing::fenced_write;
use crate::mem::Arc;
use crate::platform::{Disk, Platform};
use crate::store::{Rules, Store};
use crate::sync::atomic::{fence, AtomicBool, AtomicU64, AtomicU8, AtomicUsize, Ordering};
use crate::sync::{Lock, Padded, PerCpu, Ring, Section, Tickets};
use crate::task::Worker;
use crate::units::{Extent, Nanos, SECOND};
use core::future::Future;

pub(crate) const CANNOT_DESTAGE: Error =
    Kind::Io.because("dirty data cannot be written to the backing device; it is kept");

const RING_RECORDS: usize = 512;

/// Announcements are waiting.
const BUSY: u8 = 0;
/// The destager has none, and is looking at the rings once more.
const DOZING: u8 = 1;
/// Nothing is dirty, and the destager has no timer.
const IDLE: u8 = 2;

/// Adjacent pages, at most 511, in one word that sorts by position.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Run(u64);

impl Run {
    const COUNT_BITS: u32 = 9;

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

/// What the destager's owner does when the disk has shrunk. The destager calls it between two
/// batches, so that none of them writes beyond the new end.
pub(crate) trait Truncate: Send + Sync + 'static {
    /// Forgets all that lies beyond the end of the disk. Returns whether the disk had shrunk.
    fn truncate(&self) -> impl Future<Output = bool> + Send;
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
    flushes: Tickets<P>,
    /// The last ticket whose flush succeeded, and the last error.
    outcome: Lock<P, (u64, IoError)>,
    /// The bytes of the thread's own tables; a statistic.
    bytes: AtomicUsize,
}

impl<P: Platform> Destager<P> {
    pub(crate) fn new(store: &Arc<P, Store<P>>) -> Result<Arc<P, Self>> {
        Arc::new(Self {
            store: store.clone(),
            rings: PerCpu::new(|| Ring::new(RING_RECORDS))?,
            phase: AtomicU8::new(IDLE),
            expiry: AtomicU64::new(30 * SECOND),
            failing: AtomicBool::new(false),
            retry: AtomicBool::new(false),
            repeat: AtomicBool::new(false),
            worker: Padded::default(),
            flushes: Tickets::default(),
            outcome: Lock::new((0, IoError::Failed)),
            bytes: AtomicUsize::new(0),
        })
    }

    /// Announces that the held pages of `extent` are about to be dirty. If it fails, they must not.
    #[inline]
    pub(crate) fn announce(&self, section: &Section<P>, extent: Extent) -> bool {
        let Some(backlog) = self.rings.local(section).push([Run::new(extent.pages()).0]) else {
            return false;
        };
        fence(Ordering::SeqCst);
        if self.phase.load(Ordering::Relaxed) != BUSY {
            self.phase.store(BUSY, Ordering::Relaxed);
            self.worker.ring();
        } else if backlog >= RING_RECORDS / 2 {
            self.worker.nudge();
        }
        true
    }

    /// Whether this CPU's ring has room just now.
    pub(crate) fn can_announce(&self) -> bool {
        self.rings.local(&Section::enter()).len() < RING_RECORDS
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
    pub(crate) fn urge(&self) {
        if self.is_making_room() {
            self.worker.ring();
        }
    }

    /// Makes it look at the size of the disk.
    pub(crate) fn wake(&self) {
        self.worker.ring();
    }

    /// Says that an unflushed page is about to be dirty again. That needs no announcement, for which
    /// there might be no room: the batch that wrote the page has not retired the old one yet.
    pub(crate) fn repeat_batch(&self) {
        self.repeat.store(true, Ordering::Relaxed);
    }

    /// Has everything destaged, without waiting for that.
    pub(crate) fn start_flush(&self) {
        if self.is_making_room() {
            self.flushes.issue();
            self.worker.ring();
        }
    }

    pub(crate) fn retry(&self) {
        self.retry.store(true, Ordering::Relaxed);
        self.worker.ring();
    }

    /// Makes every completed write durable on the backing device.
    pub(crate) async fn flush_to_backing(&self) -> IoResult {
        match self.is_idle() {
            true if self.store.gate.rules().has(Rules::REFUSE_WRITES) => Ok(()),
            true if self.store.gate.rules().has(Rules::FENCED) => Err(IoError::Conflict),
            true => self
                .store
                .note_result(fenced_write!(self.store, self.store.disk.flush())),
            false => self.flush().await,
        }
    }

    /// The same for an operator, who may give up. The destager does all the work, because a future
    /// that has sent a flush of its own cannot be dropped before the disk has answered.
    pub(crate) async fn flush_cancellably(&self) -> IoResult {
        match self.store.gate.rules().has(Rules::REFUSE_WRITES) {
            true => Ok(()),
            false => self.flush().await,
        }
    }

    /// Has the thread destage every completed write, and flush the backing device.
    async fn flush(&self) -> IoResult {
        let ticket = self.flushes.ask(|| self.worker.ring()).await;
        let (succeeded, error) = *self.outcome.lock();
        // A later flush covers all that this one had to.
        if succeeded >= ticket {
            Ok(())
        } else {
            Err(error)
        }
    }

    pub(crate) fn expiry(&self) -> Nanos {
        self.expiry.load(Ordering::Relaxed)
    }

    pub(crate) fn set_expiry(&self, expiry: Nanos) {
        self.expiry.store(expiry, Ordering::Relaxed);
        self.urge();
    }

    pub(crate) async fn stop(&self) {
        self.worker.stop().await;
    }

    pub(crate) fn footprint(&self) -> usize {
        let records: usize = self.rings.iter().map(|ring| ring.footprint()).sum();
        Arc::<P, Self>::allocation()
            + self.rings.footprint()
            + records
            + self.bytes.load(Ordering::Relaxed)
    }
}
