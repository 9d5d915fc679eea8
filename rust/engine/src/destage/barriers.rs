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
struct Answers {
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
    answers: Lock<P, Answers>,
    answered: Event<P>,
}

impl<P: Platform> Barriers<P> {
    pub(super) fn new() -> Self {
        Self {
            issued: AtomicU64::new(0),
            wanted: AtomicU64::new(0),
            destaged: AtomicU64::new(0),
            answers: Lock::new(Answers {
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

    /// Asks for `stamp`. The caller rings the destager.
    pub(super) fn want(&self, stamp: u64) {
        self.wanted.fetch_max(stamp, Ordering::AcqRel);
    }

    /// The last stamp that is wanted, unless it has had its answer.
    pub(super) fn waiting(&self) -> Option<u64> {
        let wanted = self.wanted.load(Ordering::Acquire);
        self.answer(wanted).is_none().then_some(wanted)
    }

    /// A later success covers all that an earlier stamp stands for.
    pub(super) fn answer(&self, stamp: u64) -> Option<IoResult> {
        let Answers { durable, failed } = *self.answers.lock();
        match stamp <= durable {
            true => Some(Ok(())),
            false => (stamp <= failed.0).then_some(Err(failed.1)),
        }
    }

    pub(super) async fn wait(&self, stamp: u64) -> IoResult {
        self.answered.until_some(stamp, || self.answer(stamp)).await
    }

    /// Answers all stamps up to `stamp`.
    pub(super) fn settle(&self, stamp: u64, result: IoResult) {
        match (result, &mut *self.answers.lock()) {
            (Ok(()), answers) => answers.durable = answers.durable.max(stamp),
            (Err(error), answers) => answers.failed = (stamp, error),
        }
        self.answered.notify_progress(stamp);
    }

    pub(super) fn is_destaged(&self, stamp: u64) -> bool {
        stamp <= self.destaged.load(Ordering::Relaxed)
    }

    pub(super) fn set_destaged(&self, stamp: u64) {
        self.destaged.store(stamp, Ordering::Relaxed);
    }
}
