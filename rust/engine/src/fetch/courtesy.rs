// SPDX-License-Identifier: GPL-2.0

//! Keeps background loads from holding up reads.
//!
//! Loads go at idle priority, so a disk that is busy with others may leave one waiting for seconds.
//! A read that needs the same pages therefore waits only briefly, and then goes to the disk itself.
//! Guessing pauses after that, for longer each time that it happens again.

use crate::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use crate::task::Finally;
use crate::units::{Nanos, MILLISECOND, SECOND};

/// How long a read waits for its range while loads are in flight.
const WAIT: Nanos = 50 * MILLISECOND;
const FIRST_PAUSE: Nanos = 100 * MILLISECOND;
const LONGEST_PAUSE: Nanos = 10 * SECOND;
/// Guessing that goes well for this long after a pause starts again from the first.
const PROBATION: Nanos = 2 * SECOND;

/// All of it is relaxed: it decides only when to guess and how long to wait.
#[derive(Default)]
pub(super) struct Courtesy {
    loads: AtomicUsize,
    /// The length of the last pause, and its end.
    pause: AtomicU64,
    resume_at: AtomicU64,
}

impl Courtesy {
    /// Counts a load until the result is dropped.
    pub(super) fn begin_load(&self) -> Finally<impl FnMut() + '_> {
        self.loads.fetch_add(1, Relaxed);
        Finally(|| _ = self.loads.fetch_sub(1, Relaxed))
    }

    /// When a read that starts to wait `now` should give up.
    pub(super) fn deadline(&self, now: Nanos) -> Option<Nanos> {
        (self.loads.load(Relaxed) != 0).then(|| now.saturating_add(WAIT))
    }

    /// A read has given up.
    pub(super) fn note_overtaken(&self, now: Nanos) {
        let pause = match now.checked_sub(self.resume_at.load(Relaxed)) {
            None => return,
            Some(..PROBATION) => self.pause.load(Relaxed).saturating_mul(2),
            Some(_) => 0,
        }
        .clamp(FIRST_PAUSE, LONGEST_PAUSE);
        self.pause.store(pause, Relaxed);
        self.resume_at.store(now.saturating_add(pause), Relaxed);
    }

    pub(super) fn allows_guesses(&self, now: Nanos) -> bool {
        now >= self.resume_at.load(Relaxed)
    }
}
