// SPDX-License-Identifier: GPL-2.0

//! How the manager learns of requests: through a ring on each CPU, which drops records when full.

use crate::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use crate::sync::{PerCpu, Ring, Section};
use crate::{error::Result, platform::Platform, units::Key};
use core::ops::Range;

const RING_RECORDS: usize = 1024;

/// What a request did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessKind {
    /// It read.
    Read,
    /// It wrote.
    Write,
    /// It emptied cached pages, by a discard or a write around the cache.
    Invalidate,
}

/// One request, as the manager sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// Its first page.
    pub key: Key,
    /// The pages that it touched; fewer than 2^24.
    pub pages: u32,
    /// What it did.
    pub kind: AccessKind,
    /// Whether it belongs to a stream beyond the sequential cutoff.
    pub streaming: bool,
    /// The pages that missed.
    pub missed: u16,
    /// The prefetched pages that it used.
    pub prefetch_used: u16,
}

impl Access {
    /// A request that hit all its pages.
    #[inline]
    pub fn new(kind: AccessKind, key: Key, pages: u64) -> Self {
        Self {
            key,
            pages: pages as u32,
            kind,
            streaming: false,
            missed: 0,
            prefetch_used: 0,
        }
    }

    /// The keys of its pages.
    #[inline]
    pub fn keys(&self) -> Range<u64> {
        self.key.0..self.key.0.wrapping_add(self.pages.into())
    }

    #[inline(always)]
    fn pack(self) -> Record {
        let rest = u64::from(self.pages)
            | (self.kind as u64) << 24
            | u64::from(self.streaming) << 26
            | u64::from(self.missed) << 32
            | u64::from(self.prefetch_used) << 48;
        Record(self.key.0, rest)
    }
}

/// An [`Access`] as it travels: its key, and the rest.
#[derive(Clone, Copy)]
pub(super) struct Record(u64, u64);

impl Record {
    const PAGES: u64 = 0xff_ffff;

    /// The keys of a read or write that is nothing but a hit.
    #[inline]
    pub(super) fn plain_hit(self) -> Option<Range<u64>> {
        let Self(key, rest) = self;
        let is_plain = rest < (AccessKind::Invalidate as u64) << 24;
        is_plain.then(|| key..key.wrapping_add(rest & Self::PAGES))
    }

    #[inline]
    pub(super) fn unpack(self) -> Access {
        let Self(key, rest) = self;
        Access {
            key: Key(key),
            pages: (rest & Self::PAGES) as u32,
            kind: match (rest >> 24) & 3 {
                0 => AccessKind::Read,
                1 => AccessKind::Write,
                _ => AccessKind::Invalidate,
            },
            streaming: rest & (1 << 26) != 0,
            missed: (rest >> 32) as u16,
            prefetch_used: (rest >> 48) as u16,
        }
    }
}

/// The rings, and when a record is worth waking the manager.
///
/// Both hints are relaxed: a stale one makes a record wait for the next request or tick.
pub(crate) struct AccessLog<P: Platform> {
    rings: PerCpu<P, Ring<P, 2>>,
    /// The backlog of one ring that wakes the manager.
    wake_at: AtomicUsize,
    /// Whether a read miss wakes it at once, because it may have something to prefetch.
    eager: AtomicBool,
}

impl<P: Platform> AccessLog<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            rings: PerCpu::new(|| Ring::new(RING_RECORDS))?,
            wake_at: AtomicUsize::new(1),
            eager: AtomicBool::new(false),
        })
    }

    /// Records `access`, and returns whether to wake the manager.
    #[inline(always)]
    pub(super) fn push(&self, section: &Section<P>, access: Access) -> bool {
        let Record(key, rest) = access.pack();
        let backlog = self.rings.local(section).push([key, rest]);
        let missed_read = access.missed != 0 && access.kind == AccessKind::Read;
        backlog.is_none_or(|backlog| backlog >= self.wake_at.load(Relaxed))
            || access.prefetch_used != 0
            || missed_read && self.eager.load(Relaxed)
    }

    /// Passes the waiting records to `observe`, and returns whether there were any.
    ///
    /// It starts with the CPU that had the `last` records, which keeps those of a task in order when
    /// it has moved to another CPU.
    #[inline]
    pub(super) fn drain(&self, last: &mut usize, mut observe: impl FnMut(Record)) -> bool {
        let (rings, mut any) = (self.rings.iter().enumerate(), false);
        for (cpu, ring) in rings.clone().skip(*last).chain(rings.take(*last)) {
            if !ring.is_empty() {
                (*last, any) = (cpu, true);
                ring.drain(|[key, rest]| {
                    observe(Record(key, rest));
                    true
                });
            }
        }
        any
    }

    /// Says whether the manager has a tick coming, so that records can wait for it.
    pub(super) fn set_ticking(&self, ticking: bool) {
        let wake_at = if ticking { RING_RECORDS / 2 } else { 1 };
        if self.wake_at.load(Relaxed) != wake_at {
            self.wake_at.store(wake_at, Relaxed);
        }
    }

    pub(super) fn set_eager(&self, eager: bool) {
        if self.eager.load(Relaxed) != eager {
            self.eager.store(eager, Relaxed);
        }
    }

    pub(super) fn footprint(&self) -> usize {
        let records = self.rings.iter().map(|ring| ring.footprint());
        self.rings.footprint() + records.sum::<usize>()
    }
}
