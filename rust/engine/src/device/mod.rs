// SPDX-License-Identifier: GPL-2.0

//! One cached disk.

mod atomic;
mod claim;
mod follow;
mod freeze;
mod gate;
mod hit;
mod lifecycle;
mod load;
mod pins;
mod read;
mod resize;
mod stats;
mod stream;
mod verify;
mod warm;
mod write;

pub(crate) use claim::Claim;
pub use follow::Offer;
pub use gate::Mode;
pub(crate) use gate::{Protection, Rules};
pub use load::Motive;
pub(crate) use load::LOAD_PAGES;
pub use stats::Stat;
pub(crate) use verify::Report;

use crate::error::{Error, IoError, IoResult, Kind};
use crate::platform::{Disk, Level, Op, Platform, Request};
use crate::pool::{Access, AccessKind, Pool};
use crate::sync::{atomic::AtomicU64, Lock, Mutex, PerCpu, RangeLock, RcuCell, Section};
use crate::units::{Extent, Key, PageNo, MAX_CLEAR_SECTORS, MAX_TRANSFER_SECTORS};
use crate::{control::choice, destage::Destager, mem::Arc, mirror, page::Page};
use crate::{prefetch::Fetcher, range_set::RangeSet, tier::Tier, tree::Tree};
use core::{fmt, ops::Range};
use write::ChangeKind;

pub(crate) const CANNOT_DESTAGE: Error =
    Kind::Io.because("dirty data cannot be written to the backing device; it is kept");

choice! {
    /// The worst trouble that a device has.
    pub enum Health {
        /// None.
        Ok = "ok",
        /// The backing device has vanished.
        BackingGone = "backing-gone",
        /// Another node has taken the backing device.
        Fenced = "fenced",
        /// Dirty data cannot be written.
        DestageFailing = "destage-failing",
        /// Writes wait for the mirror or the operator.
        MirrorLost = "mirror-lost",
        /// The backing device has not answered for a long time.
        BackingStalled = "backing-stalled",
        /// Writes go through, without the mirror.
        MirrorDegraded = "mirror-degraded",
        /// A tier member has failed.
        TierDegraded = "tier-degraded",
    }
}

/// What one CPU keeps for a device.
#[derive(Default)]
#[repr(C)]
struct Local {
    stream: stream::LastStream,
    counters: stats::Counters,
}

/// A disk with a cache in front.
#[repr(C)] // What every hit reads comes first, in cache lines that are seldom written.
pub struct Device<P: Platform> {
    pub(crate) gate: gate::Gate<P>,
    /// Its index in the pool.
    member: usize,
    cpus: PerCpu<P, Local>,
    pub(crate) pool: Arc<P, Pool<P>>,
    pub(crate) tree: Tree<P, Page>,
    pub(crate) id: u32,
    pub(crate) disk: P::Disk,
    pub(crate) ranges: RangeLock<P>,
    pub(crate) streams: stream::Streams<P>,
    /// The numbers of the pages that are never evicted.
    pub(crate) pins: RcuCell<P, RangeSet<P>>,
    /// The page at which `extents` starts its list. It orders nothing.
    pub(crate) extents_from: AtomicU64,
    pub(crate) destager: Destager<P>,
    pub(crate) fetcher: Fetcher<P>,
    pub(crate) tier: Tier<P>,
    pub(crate) mirror: mirror::Mirror<P>,
    /// Serialises the control operations that take several steps.
    pub(crate) control: Mutex<P, ()>,
    /// Whether one of the gate's freezes is on behalf of a frozen file system.
    frozen_above: Mutex<P, bool>,
    capacity: Lock<P, resize::Capacity>,
    pub(crate) stall: follow::Stall,
    /// What the last verification found.
    pub(crate) verified: Mutex<P, Report<P>>,
}

impl<P: Platform> Device<P> {
    /// Serves any request. The future must run to its end.
    pub async fn serve(&self, request: &P::Request) -> IoResult {
        if self.gate.rules().has(Rules::FENCED) {
            return Err(IoError::Conflict);
        }
        let (kind, fua, most) = match request.op() {
            Op::Flush => {
                self.follow_freeze(true).await?;
                return self.flush().await;
            }
            _ if request.extent().is_empty() => return Ok(()),
            Op::Read if request.extent().sectors() > MAX_TRANSFER_SECTORS => {
                return Err(IoError::Failed)
            }
            Op::Read => return self.read(request).await,
            Op::Write { fua } => (ChangeKind::Write, fua, MAX_TRANSFER_SECTORS),
            Op::AtomicWrite { fua } => (ChangeKind::AtomicWrite, fua, MAX_TRANSFER_SECTORS),
            Op::Clear { how, fua } => (ChangeKind::Clear(how), fua, MAX_CLEAR_SECTORS),
        };
        let rules = self.gate.rules();
        if request.extent().sectors() > most || rules.has(Rules::REFUSE_WRITES) {
            return Err(IoError::Failed);
        }
        if fua || rules.has(Rules::FROZEN) {
            self.follow_freeze(fua).await?;
        }
        self.change(request, kind, fua).await
    }

    /// The backing device.
    pub fn disk(&self) -> &P::Disk {
        &self.disk
    }

    /// Its pool.
    pub fn pool(&self) -> &Arc<P, Pool<P>> {
        &self.pool
    }

    /// The worst trouble that it has.
    pub fn health(&self) -> Health {
        let now = self.gate.conditions();
        match now.mirror {
            _ if !now.backing_present => Health::BackingGone,
            _ if now.fenced => Health::Fenced,
            _ if self.destager.is_failing() => Health::DestageFailing,
            mirror::State::Lost => Health::MirrorLost,
            _ if self.is_stalled() => Health::BackingStalled,
            mirror::State::Degraded => Health::MirrorDegraded,
            _ if self.tier.is_degraded() => Health::TierDegraded,
            _ => Health::Ok,
        }
    }

    #[inline]
    pub(crate) fn key(&self, page: PageNo) -> Key {
        Key::new(self.member, page)
    }

    #[inline]
    pub(crate) fn keys(&self, extent: Extent) -> Range<u64> {
        let pages = extent.pages();
        self.key(PageNo(pages.start)).0..self.key(PageNo(pages.end)).0
    }

    #[inline]
    fn access(&self, kind: AccessKind, extent: Extent) -> Access {
        Access::new(kind, self.key(extent.first_page()), extent.page_count())
    }

    /// Whether any page of `extent` is pinned.
    #[inline]
    pub(crate) fn is_pinned(&self, section: &Section<P>, extent: Extent) -> bool {
        self.pins
            .get(section)
            .is_some_and(|pins| pins.overlaps(extent.pages()))
    }

    /// Whether any page of `extent` should be cached under `rule`. Pins overrule the policy and
    /// every mode but `passthrough`.
    #[inline]
    fn wants(&self, section: &Section<P>, extent: Extent, rule: u16, streaming: bool) -> bool {
        let rules = self.gate.rules();
        rules.has(rule) && !streaming && self.pool.admits(section, self.keys(extent))
            || rules.has(Rules::KEEP_READS) && self.is_pinned(section, extent)
    }

    #[inline]
    pub(crate) fn keeps(&self, section: &Section<P>, page: PageNo, rule: u16) -> bool {
        self.wants(section, page.extent(), rule, false)
    }

    /// Adds a miss to its stream. Returns the stream's sectors, and whether to cache the request.
    fn classify(&self, extent: Extent, rule: u16) -> (u64, bool) {
        let section = Section::enter();
        let stream = self
            .streams
            .advance(&self.cpus.local(&section).stream, extent);
        (
            stream,
            self.wants(&section, extent, rule, self.streams.is_cut_off(stream)),
        )
    }

    /// Makes every completed write durable on the backing device.
    pub(crate) async fn flush_to_backing(&self) -> IoResult {
        match self.destager.is_idle() {
            true if self.gate.rules().has(Rules::REFUSE_WRITES) => Ok(()),
            true if self.gate.rules().has(Rules::FENCED) => Err(IoError::Conflict),
            true => self.checked(mirror::fenced_write!(self, self.disk.flush())),
            false => self.destager.flush().await,
        }
    }

    /// The same for an operator, who may give up. The destager does all the work, because a future
    /// that has sent a flush of its own cannot be dropped before the disk has answered.
    pub(crate) async fn flush_cancellably(&self) -> IoResult {
        match self.gate.rules().has(Rules::REFUSE_WRITES) {
            true => Ok(()),
            false => self.destager.flush().await,
        }
    }

    /// Takes note of the result of I/O to the backing device.
    #[inline]
    pub(crate) fn checked(&self, result: IoResult) -> IoResult {
        if let Err(error) = result {
            self.count(&Section::enter(), Stat::IoErrors, 1);
            if error == IoError::Conflict {
                self.mirror.note_conflict(self);
            }
        }
        result
    }

    pub(crate) fn log(&self, level: Level, line: fmt::Arguments<'_>) {
        P::log(level, format_args!("rcache{}: {line}", self.id));
    }
}
