// SPDX-License-Identifier: GPL-2.0

//! One disk and its cached pages: what requests and all the background threads work on.
//!
//! A store starts no thread, and decides nothing about when data moves.

mod admission;
mod fill;
mod gaps;
mod held_pages;
mod io;
mod io_state;
mod latency;
mod losses;
mod stats;
mod stream;
mod stripes;
mod unpublished_page;
mod write_behind;

pub(crate) use admission::Admission;
pub(crate) use fill::{Fill, PageFill, Wanted};
pub(crate) use gaps::{Gaps, MAX_GAP_SECTORS};
pub(crate) use held_pages::{HeldPages, MANAGER_WAITS};
pub(crate) use io::forward;
pub(crate) use io_state::{FlushElision, IoFlags, LogWait, Protection};
pub use io_state::{MirrorState, Mode};
pub(crate) use latency::Stopwatch;
pub(crate) use losses::ReportTo;
pub use stats::Stat;
pub(crate) use stream::ReadAhead;
pub(crate) use unpublished_page::UnpublishedPage;

use crate::access::{Access, AccessKind};
use crate::error::Result;
use crate::fencing::{Fencing, Reservations};
use crate::platform::{Disk, Level, Page, Platform};
use crate::sync::{atomic::AtomicBool, Latch, Mutex, PerCpu, Quota, RangeLock, RcuCell, Section};
use crate::units::{Extent, PageKey, PageNo};
use crate::{mem::Arc, pool::Pool, range_set::RangeSet, task::Finally, tree::Tree};
use core::{fmt, ops::Range};

/// What one CPU keeps for a store.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Local {
    pub(crate) stream: stream::LastStream,
    pub(crate) counters: stats::Counters,
}

/// A disk, its pages in RAM, and the locks and counters that go with them.
#[repr(C)] // What every hit reads comes first, in cache lines that are seldom written.
pub(crate) struct Store<P: Platform> {
    pub(crate) io_state: io_state::IoStateCell<P>,
    /// Its index in the pool, which the keys of its pages carry.
    pub(crate) member: usize,
    pub(crate) cpus: PerCpu<P, Local>,
    pub(crate) pool: Arc<P, Pool<P>>,
    pub(crate) tree: Tree<P, Page>,
    /// The N of `rcacheN`.
    pub(crate) id: u32,
    pub(crate) disk: P::Disk,
    pub(crate) spans: stripes::Spans,
    pub(crate) ranges: RangeLock<P>,
    pub(crate) streams: stream::Streams<P>,
    pub(crate) write_behind: write_behind::WriteBehind,
    /// Whether the page cache needs the memory that its duplicates would take. Relaxed: it is only advice.
    declines_double_caching: AtomicBool,
    /// The numbers of the pages that are never evicted.
    pub(crate) pins: RcuCell<P, RangeSet<P>>,
    /// The frames of reads that the disk may hold back.
    pub(crate) held_back: Quota<P>,
    pub(crate) losses: losses::Losses<P>,
    /// The disk's reservation.
    pub(crate) fencing: Fencing<P>,
    /// Raised after the gate has closed because another node has taken the disk.
    pub(crate) fenced: Latch<P>,
    /// Serialises the control operations that take several steps.
    pub(crate) control: Mutex<P, ()>,
}

impl<P: Platform> Store<P> {
    /// An empty store for `disk`, as the `member` of `pool` with that index.
    pub(crate) fn new(
        id: u32,
        (pool, member): (&Arc<P, Pool<P>>, usize),
        disk: P::Disk,
        mode: Mode,
        reservations: Reservations,
    ) -> Result<Arc<P, Self>> {
        Arc::new(Self {
            io_state: io_state::IoStateCell::new(mode, disk.is_read_only(), disk.sectors()),
            member,
            cpus: PerCpu::new(|| Ok(Local::default()))?,
            pool: pool.clone(),
            tree: Tree::default(),
            id,
            spans: stripes::Spans::of(disk.stripe()),
            disk,
            ranges: RangeLock::new()?,
            streams: stream::Streams::new()?,
            write_behind: Default::default(),
            declines_double_caching: AtomicBool::new(false),
            pins: RcuCell::empty(),
            held_back: Quota::new(),
            losses: losses::Losses::new(),
            fencing: Fencing::new(reservations),
            fenced: Latch::default(),
            control: Mutex::new(()),
        })
    }

    #[inline]
    pub(crate) fn key(&self, page: PageNo) -> PageKey {
        PageKey::new(self.member, page)
    }

    #[inline]
    pub(crate) fn keys(&self, extent: Extent) -> Range<u64> {
        let pages = extent.pages();
        self.key(PageNo(pages.start)).0..self.key(PageNo(pages.end)).0
    }

    #[inline]
    pub(crate) fn access(&self, kind: AccessKind, extent: Extent) -> Access {
        Access::new(kind, self.key(extent.first_page()), extent.page_count())
    }

    /// The first page of the tree among `keys`, with its key.
    #[inline]
    pub(crate) fn next_cached<'s>(
        &'s self,
        section: &'s Section<P>,
        keys: Range<u64>,
    ) -> Option<(u64, &'s Page)> {
        let last = keys.end.checked_sub(1).filter(|last| *last >= keys.start)?;
        match self.tree.get(section, keys.start) {
            Some(page) => Some((keys.start, page)),
            None if last == keys.start => None,
            None => self.tree.first_in(section, keys.start, last),
        }
    }

    pub(crate) fn pinned_pages(&self) -> u64 {
        self.pins.get(&Section::enter()).map_or(0, RangeSet::count)
    }

    /// The first run of pinned pages from `page` on.
    pub(crate) fn next_pin(&self, page: u64) -> Option<Range<u64>> {
        self.pins.get(&Section::enter())?.first_in(page..u64::MAX)
    }

    /// Whether any page of `extent` is pinned.
    #[inline]
    pub(crate) fn is_pinned(&self, section: &Section<P>, extent: Extent) -> bool {
        self.pins
            .get(section)
            .is_some_and(|pins| pins.overlaps(extent.pages()))
    }

    #[inline]
    fn is_passing_through(&self) -> bool {
        !self.io_state.flags().has(IoFlags::KEEP_READS)
    }

    /// Tells the manager of a request that was no hit, unless it could do nothing about it.
    #[inline]
    pub(crate) fn note_miss(&self, section: &Section<P>, access: Access) {
        if !self.is_passing_through() {
            self.pool.note(section, access);
        }
    }

    /// Waits for every change that may have acted on earlier rules. Other requests go on meanwhile.
    pub(crate) async fn quiesce_requests(&self) {
        P::synchronize().await;
        self.ranges.wait_for_holders(Extent::ALL).await;
    }

    /// Makes every write durable when it completes, from its return until its result is dropped.
    pub(crate) async fn pause(&self) -> Finally<impl FnMut() + '_> {
        self.io_state
            .change(|now| now.pauses = now.pauses.saturating_add(1));
        let pause = Finally(|| self.resume());
        self.pool.dirty.relief.notify();
        self.quiesce_requests().await;
        pause
    }

    /// Undoes one [`Store::pause`].
    pub(crate) fn resume(&self) {
        self.io_state
            .change(|now| now.pauses = now.pauses.saturating_sub(1));
    }

    pub(crate) fn log(&self, level: Level, line: fmt::Arguments<'_>) {
        P::log(level, format_args!("rcache{}: {line}", self.id));
    }
}
