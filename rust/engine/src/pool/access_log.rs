// SPDX-License-Identifier: GPL-2.0

//! How the manager learns of requests: through a ring on each CPU, which drops records when full.

use crate::access::{Access, AccessKind, Record};
use crate::error::Result;
use crate::platform::Platform;
use crate::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use crate::sync::{PerCpu, Ring, Section};

const RING_RECORDS: usize = 1024;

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
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            rings: PerCpu::new(|| Ring::new(RING_RECORDS))?,
            wake_at: AtomicUsize::new(1),
            eager: AtomicBool::new(false),
        })
    }

    /// Records `access`, and returns whether to wake the manager.
    #[inline(always)]
    pub(crate) fn push(&self, section: &Section<P>, access: Access) -> bool {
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
    pub(crate) fn drain(&self, last: &mut usize, mut observe: impl FnMut(Record)) -> bool {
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
    pub(crate) fn set_ticking(&self, ticking: bool) {
        let wake_at = if ticking { RING_RECORDS / 2 } else { 1 };
        if self.wake_at.load(Relaxed) != wake_at {
            self.wake_at.store(wake_at, Relaxed);
        }
    }

    pub(crate) fn set_eager(&self, eager: bool) {
        if self.eager.load(Relaxed) != eager {
            self.eager.store(eager, Relaxed);
        }
    }

    pub(crate) fn footprint(&self) -> usize {
        let records = self.rings.iter().map(|ring| ring.footprint());
        self.rings.footprint() + records.sum::<usize>()
    }
}
