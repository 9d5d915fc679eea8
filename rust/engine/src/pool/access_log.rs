// SPDX-License-Identifier: GPL-2.0

//! Carries access records from requests to the manager, through one ring buffer for each CPU. A full ring drops new
//! records.

use crate::access::{Access, AccessKind, Record};
use crate::error::Result;
use crate::platform::Platform;
use crate::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use crate::sync::{PerCpu, Ring, Section};

const RING_RECORDS: usize = 1024;

/// The per-CPU ring buffers, and two hints that say when a new record should wake the manager.
///
/// Both hints are accessed with relaxed ordering. A stale value only delays a record until the next request or the
/// manager's next timer tick.
pub(crate) struct AccessLog<P: Platform> {
    rings: PerCpu<P, Ring<P, 2>>,
    /// The manager is woken once a ring holds this many records.
    wake_at: AtomicUsize,
    /// Whether a read miss wakes the manager at once, because a predictor may want to start a prefetch.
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

    /// Passes all queued records to `observe`, and returns whether there were any.
    ///
    /// `last` is the CPU whose ring was the last to have records, and is updated. Draining starts with that CPU, which
    /// keeps a task's records in order when the task has migrated to another CPU.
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

    /// Sets whether the manager's timer is running. If it is, records wait for the next tick unless a ring is half
    /// full. If not, the first record wakes the manager.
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
