// SPDX-License-Identifier: GPL-2.0

//! What a failed flush of the disk may have lost.
//!
//! A disk reports a lost write once, to whichever flush comes next. The destager can write its own pages
//! again. But of a write that has gone straight to the disk, the cache has no copy that it keeps for
//! that. Such a write is *exposed* until a flush succeeds. If one fails first, the error is kept for the
//! next flush of a user.

use crate::error::IoError;
use crate::platform::Platform;
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use crate::sync::Lock;

/// Who is told of a loss.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReportTo {
    /// The sender of a flush. After that, the operator need not be.
    User,
    Operator,
}

#[derive(Default)]
struct LossState {
    /// Rises whenever a flush finds that there have been new exposed writes.
    exposures: u64,
    /// The last of those that a flush has made durable, or reported.
    settled: u64,
    for_user: Option<IoError>,
    for_operator: Option<IoError>,
    /// Whether the cache may have clean data that the disk has lost.
    is_suspect: bool,
}

/// The exposures that were settled when a flush began, and those that it covers.
pub(super) struct Coverage(u64, u64);

pub(crate) struct Losses<P: Platform> {
    /// Whether a write has been exposed that the ledger does not know of.
    ///
    /// A writer sets this and then reads `failed_flushes`, and a flush that has failed does the reverse.
    /// Both are sequentially consistent, so at least one of them sees the other.
    exposed: AtomicBool,
    failed_flushes: AtomicU64,
    /// A disk without FUA flushes instead, so such a write may have been told of the destager's loss.
    /// Relaxed: the write's own user gets the error in any case.
    failed_fua: AtomicU64,
    /// Rises when the disk refuses dirty data for the first time. Relaxed: only the destager uses it.
    pub(crate) refusals: AtomicU64,
    /// Whether a write has succeeded since the destager cleared this. Relaxed: it orders nothing.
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

    /// What a write notes before it is sent.
    #[inline]
    pub(crate) fn failed_flushes(&self) -> u64 {
        self.failed_flushes.load(SeqCst)
    }

    /// Changes whenever the disk may have told somebody of a loss.
    pub(crate) fn failures(&self) -> u64 {
        (self.failed_flushes()).wrapping_add(self.failed_fua.load(Relaxed))
    }

    pub(crate) fn note_failed_fua(&self) {
        self.failed_fua.fetch_add(1, Relaxed);
    }

    /// Notes an exposed write. Returns whether a flush has failed since it noted `failed_flushes`.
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

    /// Returns whether this is the first success since a loss.
    pub(super) fn end_flush(&self, Coverage(_, covered): Coverage) -> bool {
        let mut state = self.state.lock();
        state.settled = state.settled.max(covered);
        core::mem::take(&mut state.is_suspect)
    }

    /// Returns whether any write was exposed while that flush was under way.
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

    /// Whether the next flush of a user has to fail.
    pub(crate) fn is_unreported(&self) -> bool {
        self.state.lock().for_user.is_some()
    }

    /// The error that `report_to` has yet to be told.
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
