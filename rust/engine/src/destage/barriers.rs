// SPDX-License-Identifier: GPL-2.0

//! Points in time that somebody wants destaged.
//!
//! A *stamp* is a number that stands for every write that had completed when it was taken. A flush
//! takes one and waits for it. The mirror takes some as its log grows, and mostly lets the destager
//! get to them in its own time.

use crate::error::{IoError, IoResult};
use crate::platform::Platform;
use crate::sync::atomic::{AtomicU64, Ordering};
use crate::sync::{Event, Lock};

#[derive(Clone, Copy)]
struct FlushResults {
    /// The last stamp whose writes are durable on the backing device.
    durable: u64,
    /// The last stamp that has failed, and why.
    failed: (u64, IoError),
}

pub(super) struct Barriers<P: Platform> {
    /// The last stamp. Taking one releases, and the destager acquires before it collects, so it finds
    /// the announcements of all those writes.
    issued: AtomicU64,
    /// The last stamp that somebody waits for. It releases like `issued`, and is followed by a ring.
    wanted: AtomicU64,
    /// The last stamp that needs nothing but a flush of the disk. Relaxed: it is only advice.
    destaged: AtomicU64,
    answers: Lock<P, FlushResults>,
    answered: Event<P>,
}

impl<P: Platform> Barriers<P> {
    pub(super) fn new() -> Self {
        Self {
            issued: AtomicU64::new(0),
            wanted: AtomicU64::new(0),
            destaged: AtomicU64::new(0),
            answers: Lock::new(FlushResults {
                durable: 0,
                failed: (0, IoError::Failed),
            }),
            answered: Event::default(),
        }
    }

    pub(super) fn issue(&self) -> u64 {
        self.issued.fetch_add(1, Ordering::AcqRel).wrapping_add(1)
    }

    pub(super) fn last_issued(&self) -> u64 {
        self.issued.load(Ordering::Acquire)
    }

    /// Asks for `flush_seq`. The caller rings the destager.
    pub(super) fn want(&self, flush_seq: u64) {
        self.wanted.fetch_max(flush_seq, Ordering::AcqRel);
    }

    /// The last stamp that is wanted, unless it has had its answer.
    pub(super) fn waiting(&self) -> Option<u64> {
        let wanted = self.wanted.load(Ordering::Acquire);
        self.answer(wanted).is_none().then_some(wanted)
    }

    /// A later success covers all that an earlier stamp stands for.
    pub(super) fn answer(&self, flush_seq: u64) -> Option<IoResult> {
        let FlushResults { durable, failed } = *self.answers.lock();
        match flush_seq <= durable {
            true => Some(Ok(())),
            false => (flush_seq <= failed.0).then_some(Err(failed.1)),
        }
    }

    pub(super) async fn wait(&self, flush_seq: u64) -> IoResult {
        self.answered
            .until_some(flush_seq, || self.answer(flush_seq))
            .await
    }

    /// Answers all stamps up to `flush_seq`.
    pub(super) fn settle(&self, flush_seq: u64, result: IoResult) {
        match (result, &mut *self.answers.lock()) {
            (Ok(()), answers) => answers.durable = answers.durable.max(flush_seq),
            (Err(error), answers) => answers.failed = (flush_seq, error),
        }
        self.answered.notify_progress(flush_seq);
    }

    pub(super) fn is_destaged(&self, flush_seq: u64) -> bool {
        flush_seq <= self.destaged.load(Ordering::Relaxed)
    }

    pub(super) fn set_destaged(&self, flush_seq: u64) {
        self.destaged.store(flush_seq, Ordering::Relaxed);
    }
}
