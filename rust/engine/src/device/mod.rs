// SPDX-License-Identifier: GPL-2.0

//! An rcache device: one backing disk with its cache, and the entry points for requests.

mod atomic;
mod breaks;
mod flush_elision;
mod freeze;
mod hit;
mod large;
mod lifecycle;
mod options;
mod page;
mod pins;
mod read;
mod resize;
mod revalidate;
mod stats;
mod verify;
mod warm;
mod write;

pub use options::Options;
pub use revalidate::DiskParams;
pub(crate) use verify::Report;

use crate::error::{IoError, IoResult};
use crate::platform::{Disk, Op, Platform, Request};
use crate::store::{Admission, IoFlags, MirrorState, Store};
use crate::sync::{atomic::AtomicU64, Mutex};
use crate::task::leave_completion_if_large;
use crate::units::{MAX_CLEAR_SECTORS, MAX_TRANSFER_SECTORS, PAGE_SECTORS};
use crate::{destage::Destager, fetch::Fetcher, manager::ManagedPool, mem::Arc};
use crate::{mirror::Change, mirror::Mirror, text::choice, tier::Tier};
use write::Durability;

choice! {
    /// The most serious problem that a device currently has, as shown in the `state` attribute.
    pub enum Health {
        /// No problem.
        Ok = "ok",
        /// The backing device has vanished.
        BackingGone = "backing-gone",
        /// Another node has taken the backing device.
        Fenced = "fenced",
        /// Dirty data cannot be written.
        DestageFailing = "destage-failing",
        /// The mirror has failed, and writes wait until it returns or is released.
        MirrorLost = "mirror-lost",
        /// The backing device has not completed a command for `stall_ms` (10 s by default).
        BackingStalled = "backing-stalled",
        /// The cache runs without its failed mirror, and writes go through to the disk.
        MirrorDegraded = "mirror-degraded",
        /// A tier device has failed.
        TierDegraded = "tier-degraded",
    }
}

/// A disk with a cache in front of it. Ties together the store, destager, tier, mirror and fetcher, and serves requests
/// with them.
///
/// Every hit reads the first fields. The 64-byte alignment keeps them out of the cache line that holds the `Arc`'s
/// reference count.
#[repr(C, align(64))]
pub struct Device<P: Platform> {
    pub(crate) store: Arc<P, Store<P>>,
    pub(crate) destager: Arc<P, Destager<P>>,
    pub(crate) tier: Arc<P, Tier<P>>,
    pub(crate) mirror: Arc<P, Mirror<P>>,
    fetcher: Arc<P, Fetcher<P>>,
    pool: Arc<P, ManagedPool<P>>,
    /// The page at which the `extents` attribute starts its listing. Relaxed ordering: no other data depends on it.
    pub(crate) extents_from: AtomicU64,
    /// The row index at which the `markov_rows` attribute starts its listing. Relaxed ordering: no other data depends
    /// on it.
    pub(crate) rows_from: AtomicU64,
    pub(crate) stall: revalidate::Stall,
    /// What the last verification found.
    pub(crate) verified: Mutex<P, Report<P>>,
    /// How many of the freezes in `IoState::freezes` the operator made through the `freeze` attribute. Relaxed
    /// ordering: no other data depends on it.
    pub(crate) operator_freezes: AtomicU64,
    /// Whether one of the freezes in `IoState::freezes` was made on behalf of a frozen file system.
    frozen_above: Mutex<P, bool>,
    /// The number of bytes that the driver preallocates for this device's requests.
    request_footprint: usize,
}

impl<P: Platform> Device<P> {
    /// Serves any request, hit or miss. The future must be polled to completion.
    pub async fn serve(&self, request: &P::Request) -> IoResult {
        match self.serve_whole::<false>(request).await {
            Err(IoError::Again) => self.serve_in_parts(request).await?,
            result => result?,
        }
        // Complete the request only under a valid lease. The lease proves that no other node has taken over and begun
        // to replay the log, so whatever the request has read or logged up to now is valid.
        if self.store.io_state.flags().has(IoFlags::LEASED) && !self.store.fencing.has_lease() {
            self.store.secure_lease().await?;
        }
        Ok(())
    }

    /// The longest read or write that the device accepts, in sectors.
    pub fn max_request_sectors(&self) -> u64 {
        self.store.spans.pages() * PAGE_SECTORS
    }

    /// Serves a request without splitting it. `IS_PART` says that the request is one part of a longer one. Fails with
    /// [`IoError::Again`], with nothing changed, if the request must be split into parts.
    #[inline]
    async fn serve_whole<const IS_PART: bool>(&self, request: &P::Request) -> IoResult {
        if IS_PART {
            // The previous part may have finished in I/O completion context, where a large copy must not run.
            leave_completion_if_large::<P>(request.extent()).await;
        }
        self.store.check_fence()?;
        let (change, fua, most) = match request.op() {
            Op::Flush => {
                self.track_freeze(true).await?;
                return self.flush().await;
            }
            _ if request.extent().is_empty() => return Ok(()),
            Op::Read if request.extent().sectors() > MAX_TRANSFER_SECTORS => {
                return Err(IoError::Again)
            }
            Op::Read => return self.read(request).await,
            Op::Write { fua } => (Change::Write(request), fua, self.max_request_sectors()),
            Op::AtomicWrite { fua } => (Change::AtomicWrite(request), fua, MAX_TRANSFER_SECTORS),
            Op::Clear { how, fua } => (Change::Clear(how), fua, MAX_CLEAR_SECTORS),
        };
        let io_flags = self.store.io_state.flags();
        if request.extent().sectors() > most || io_flags.has(IoFlags::REFUSE_WRITES) {
            return Err(IoError::Failed);
        }
        // While flushes are elided, treat every write as a barrier, because the block layer may have dropped its FLUSH
        // or FUA.
        let barrier = fua || io_flags.has(IoFlags::FLUSHES_ELIDED);
        if barrier || io_flags.has(IoFlags::FROZEN) {
            self.track_freeze(barrier).await?;
        }
        let mut class = match change {
            Change::Clear(_) => Admission::NONE,
            _ => self.classify(request, IoFlags::KEEP_WRITES),
        };
        if let (Change::Write(_), Some(number)) = (&change, request.extent().as_page()) {
            if !io_flags.has(page::SPECIAL) {
                if let Some(result) = self.write_new_page(request, number, class, fua).await {
                    return result;
                }
            }
        }
        let durability = match (fua, barrier) {
            (true, _) => Durability::Fua,
            (_, true) => Durability::FlushesElided,
            _ => Durability::Later,
        };
        let mut is_timed = false;
        let could_stay = io_flags.has(IoFlags::WRITE_BACK)
            && matches!(change, Change::Write(_))
            && (!barrier || io_flags.has(IoFlags::LOGGED));
        if could_stay && IS_PART {
            // Cache every part of a split write. If the parts bypassed the cache one by one, the disk would get partial
            // stripes; the destager merges them again.
            (class.keeps, class.stream_class) = (true, class.stream_class.kept());
        } else if could_stay && class.stream_class.is_classified() && !class.keeps {
            (self.store).consider_write_behind(request.extent(), &mut class);
            if !class.keeps && io_flags.has(IoFlags::LOGGED) && self.store.disk.has_volatile_cache()
            {
                // Cache the stream as write-behind. With a mirror log and a volatile disk cache, each write that
                // bypassed rcache would have to be sent with FUA.
                (class.keeps, class.behind, class.stream_class) =
                    (true, true, class.stream_class.kept());
            }
            is_timed = !class.keeps;
        }
        // A parity RAID takes a long time to write each stripe, so destage a stream of full-stripe writes as it
        // arrives.
        class.behind |= class.stream_class.is_classified()
            && self.store.spans.fills_stripe(request.extent().sectors());
        let stopwatch = is_timed.then(|| self.store.write_behind.latency.watch::<P>());
        let result = self.change(request, change, class, durability).await;
        if let Some(stopwatch) = stopwatch {
            stopwatch.end_request(request.extent().page_count());
        }
        result
    }

    #[inline(always)]
    fn classify(&self, request: &P::Request, io_flag: u16) -> Admission {
        let buffered = hit::double_caches(&self.tier, request);
        let mut admission = self.store.classify(request.extent(), io_flag, buffered);
        admission.keeps &= !request.should_bypass();
        admission
    }

    /// The backing device.
    pub fn disk(&self) -> &P::Disk {
        &self.store.disk
    }

    /// The pool that holds this device's pages.
    pub fn pool(&self) -> &Arc<P, ManagedPool<P>> {
        &self.pool
    }

    /// A code that changes when the mirror is attached, detached or lost, or responds again after a failure. Zero if
    /// there is no mirror.
    pub fn mirror_status_code(&self) -> u8 {
        match self.mirror.status() {
            (MirrorState::None, _) => 0,
            (state, answers) => (state as u8) << 2 | u8::from(answers) << 1 | 1,
        }
    }

    /// The most serious problem that the device currently has.
    pub fn health(&self) -> Health {
        let now = self.store.io_state.get();
        match now.mirror {
            _ if !now.backing_present => Health::BackingGone,
            _ if now.fenced => Health::Fenced,
            _ if self.destager.is_failing() => Health::DestageFailing,
            MirrorState::Lost => Health::MirrorLost,
            _ if self.is_stalled() => Health::BackingStalled,
            MirrorState::Degraded => Health::MirrorDegraded,
            _ if self.tier.is_degraded() => Health::TierDegraded,
            _ => Health::Ok,
        }
    }
}
