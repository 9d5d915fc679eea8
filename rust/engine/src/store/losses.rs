// SPDX-License-Identifier: GPL-2.0

//! Tracks the writes that the disk may have lost when a flush fails.
//!
//! A disk reports a lost write only once, to whichever flush comes next, and that may be the destager's flush. The
//! destager can write its own pages again. But the cache keeps no copy for rewriting a write that went directly to the
//! disk. Such a write is called *exposed* until a flush succeeds. If a flush fails first, the error is saved and
//! returned by the next flush that a user sends.

use crate::error::IoError;
use crate::platform::Platform;
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use crate::sync::Lock;

/// Who receives the report of lost writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReportTo {
    /// The sender of a flush request. Reporting to a user also clears the pending report for the operator.
    User,
    Operator,
}

#[derive(Default)]
struct LossState {
    /// A sequence number, incremented whenever a flush finds that more writes have been exposed.
    exposures: u64,
    /// The highest value of `exposures` whose writes a flush has either made durable or reported as lost.
    settled: u64,
    for_user: Option<IoError>,
    for_operator: Option<IoError>,
    /// Whether the cache may hold clean copies of data that the disk has lost.
    is_suspect: bool,
}

/// The values of `settled` and `exposures` when a flush began. The flush covers the exposed writes up to the second.
pub(super) struct Coverage(u64, u64);

pub(crate) struct Losses<P: Platform> {
    /// Whether a write has been exposed that `LossState::exposures` does not count yet.
    ///
    /// A writer sets this flag and then reads `failed_flushes`. A failed flush increments `failed_flushes` and then
    /// reads this flag. All four accesses are sequentially consistent, so at least one side sees the other.
    exposed: AtomicBool,
    failed_flushes: AtomicU64,
    /// The number of failed FUA writes. On a disk without FUA the block layer sends a flush instead, so a FUA write may
    /// have consumed the error for data that the destager wrote. Relaxed ordering: the sender of the FUA write gets the
    /// error in any case.
    failed_fua: AtomicU64,
    /// Incremented each time the disk rejects a dirty page that is not yet marked `REFUSED`. Relaxed ordering: only the
    /// destager uses it.
    pub(crate) refusals: AtomicU64,
    /// Whether any write to the disk has succeeded since the destager cleared this flag. Relaxed ordering: no other
    /// data depends on it.
    pub(crate) takes_writes: AtomicBool,
    state: Lock<P, LossState>,
}

impl<P: Platform> Losses<P> {
    pub(super) fn new() -> Self {
        Self {
            exposed: AtomicBool::new(false),
            failed_flushes: AtomicU64::new(0),
            failed_fua: AtomicU64::new(0),
            refusals: AtomicU64::new(0),
            takes_writes: AtomicBool::new(true),
            state: Lock::new(LossState::default()),
        }
    }

    /// The number of failed flushes so far. A write reads this before it is submitted, and passes it to `expose`.
    #[inline]
    pub(crate) fn failed_flushes(&self) -> u64 {
        self.failed_flushes.load(SeqCst)
    }

    /// The number of failed flushes and failed FUA writes. It changes whenever the disk may have reported lost data to
    /// any caller.
    pub(crate) fn failures(&self) -> u64 {
        (self.failed_flushes()).wrapping_add(self.failed_fua.load(Relaxed))
    }

    pub(crate) fn note_failed_fua(&self) {
        self.failed_fua.fetch_add(1, Relaxed);
    }

    /// Records an exposed write. `failed_flushes` is the count that the caller read before submitting the write.
    /// Returns whether a flush has failed since then, in which case the write may already be lost.
    #[inline]
    pub(super) fn expose(&self, failed_flushes: u64) -> bool {
        if !self.exposed.load(SeqCst) {
            self.exposed.store(true, SeqCst);
        }
        self.failed_flushes() != failed_flushes
    }

    pub(super) fn begin_flush(&self) -> Coverage {
        let mut state = self.state.lock();
        state.exposures += u64::from(self.exposed.swap(false, SeqCst));
        Coverage(state.settled, state.exposures)
    }

    /// Records a successful flush. Returns whether it is the first one since writes may have been lost.
    pub(super) fn end_flush(&self, Coverage(_, covered): Coverage) -> bool {
        let mut state = self.state.lock();
        state.settled = state.settled.max(covered);
        core::mem::take(&mut state.is_suspect)
    }

    /// Records a failed flush. Returns whether any write was exposed at some time during that flush, and so may be
    /// lost.
    pub(super) fn fail_flush(&self, Coverage(settled, _): Coverage, error: IoError) -> bool {
        self.failed_flushes.fetch_add(1, SeqCst);
        let mut state = self.state.lock();
        state.exposures += u64::from(self.exposed.swap(false, SeqCst));
        state.settled = state.exposures;
        let is_lost = state.exposures > settled;
        if is_lost {
            state.record(error);
        }
        is_lost
    }

    pub(super) fn record(&self, error: IoError) {
        self.state.lock().record(error);
    }

    /// Whether a loss has yet to be reported, so that the next flush from a user must fail.
    pub(crate) fn is_unreported(&self) -> bool {
        self.state.lock().for_user.is_some()
    }

    /// Returns and clears the error that has not yet been reported to `report_to`.
    pub(crate) fn report(&self, report_to: ReportTo) -> Option<IoError> {
        let mut state = self.state.lock();
        let for_operator = state.for_operator.take();
        match report_to {
            ReportTo::User => state.for_user.take(),
            ReportTo::Operator => for_operator,
        }
    }
}

impl LossState {
    fn record(&mut self, error: IoError) {
        (self.for_user, self.for_operator, self.is_suspect) = (Some(error), Some(error), true);
    }
}
