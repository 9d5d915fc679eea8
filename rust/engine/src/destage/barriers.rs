// SPDX-License-Identifier: GPL-2.0

//! Flush sequence numbers, by which callers ask for all writes up to a point in time to be destaged.
//!
//! A flush sequence number covers every write that had completed when the number was issued. A flush takes a number and
//! waits until its writes are durable. The mirror takes numbers as its log grows, and usually does not wait, but lets
//! background destaging reach them.

use crate::error::{IoError, IoResult};
use crate::platform::Platform;
use crate::sync::atomic::{AtomicU64, Ordering};
use crate::sync::{Event, Lock};

#[derive(Clone, Copy)]
struct FlushResults {
    /// The highest flush sequence number whose writes are durable on the backing device.
    durable: u64,
    /// The most recent flush sequence number that failed, and its error.
    failed: (u64, IoError),
}

pub(super) struct Barriers<P: Platform> {
    /// The last flush sequence number issued. Issuing one is a release operation, and the destager loads this with
    /// acquire ordering before it collects the rings. So the destager finds the dirty extents of all the writes that
    /// the number covers.
    issued: AtomicU64,
    /// The highest flush sequence number that a caller has asked for. Updated with release ordering like `issued`,
    /// after which the caller wakes the destager.
    wanted: AtomicU64,
    /// The highest flush sequence number whose writes have all been destaged, so that it needs only a flush of the
    /// disk. Relaxed ordering: the value is only a hint.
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

    /// Asks for the writes of `flush_seq` to be made durable. The caller must then wake the destager.
    pub(super) fn want(&self, flush_seq: u64) {
        self.wanted.fetch_max(flush_seq, Ordering::AcqRel);
    }

    /// The highest flush sequence number that has been asked for, or `None` if it already has a result.
    pub(super) fn waiting(&self) -> Option<u64> {
        let wanted = self.wanted.load(Ordering::Acquire);
        self.answer(wanted).is_none().then_some(wanted)
    }

    /// The result for `flush_seq`, or `None` if it has none yet. Success of a later number counts as success even if
    /// `flush_seq` itself failed, because the later number covers all the same writes.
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

    /// Records `result` for all flush sequence numbers up to `flush_seq`, and wakes their waiters.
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
