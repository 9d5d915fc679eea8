// SPDX-License-Identifier: GPL-2.0

//! Pairs log positions with the destager's flush sequence numbers, so that the tail can advance as data is destaged.
//!
//! A change is made in the cache before its record is appended. So a flush sequence number that is taken after a
//! position was committed covers all records before that position. Once the flush is durable, those records can be
//! dropped. An atomic write is the exception: it is logged before it is made, but is then written durably to the disk.

use super::{log::Log, Mirror};
use crate::units::{Nanos, MILLISECOND};
use crate::{platform::Platform, sync::Lock, task::before};

/// A checkpoint is recorded whenever the log has grown by 1/`PARTS` of the ring, or has grown at all after a [`PAUSE`].
const PARTS: u64 = 16;
/// The longest wait between two checks for growth. Writers count as idle once the log has not grown for a whole
/// interval, which is 450 to 900 ms after the last commit.
const PAUSE: Nanos = 450 * MILLISECOND;
/// The most checkpoints that are kept. If the list is full, a new checkpoint replaces the newest.
const MOST: usize = 32;

/// A log position, and a flush sequence number that covers all records before it.
#[derive(Clone, Copy)]
pub(super) struct Checkpoint {
    pub(super) position: u64,
    pub(super) flush_seq: u64,
}

impl Checkpoint {
    /// Returns a checkpoint for everything that has been committed so far.
    pub(super) fn now<P: Platform>(mirror: &Mirror<P>, log: &Log<P>) -> Self {
        let position = log.committed();
        let flush_seq = mirror.destager.flush_seq();
        Self {
            position,
            flush_seq,
        }
    }
}

/// The checkpoints that the tail has not reached yet, oldest first.
pub(super) struct Checkpoints<P: Platform>(Lock<P, [Option<Checkpoint>; MOST]>);

impl<P: Platform> Checkpoints<P> {
    pub(super) fn new() -> Self {
        Self(Lock::new([None; MOST]))
    }

    /// Records checkpoints as the log grows, and wakes the supervisor to act on them. Starts destaging when the log
    /// stops growing. Never returns.
    pub(super) async fn record_forever(&self, mirror: &Mirror<P>, log: &Log<P>) {
        let mut last = 0;
        loop {
            let grown = log.await_position(last + log.ring_sectors() / PARTS);
            before::<P, _>(Some(P::now().saturating_add(PAUSE)), grown).await;
            if log.committed() > last {
                let checkpoint = Checkpoint::now(mirror, log);
                last = checkpoint.position;
                let mut checkpoints = self.0.lock();
                let at = checkpoints.iter().flatten().count().min(MOST - 1);
                checkpoints
                    .get_mut(at)
                    .map(|place| place.replace(checkpoint));
            } else if log.owes_nothing() {
                mirror.destager.start_idle_flush();
            }
            mirror.worker.wake();
        }
    }

    /// The oldest checkpoint at or after `position`.
    pub(super) fn first_from(&self, position: u64) -> Option<Checkpoint> {
        let checkpoints = self.0.lock();
        checkpoints
            .iter()
            .flatten()
            .find(|checkpoint| checkpoint.position >= position)
            .copied()
    }

    /// The newest checkpoint such that `reached` is true of its flush sequence number and of all earlier ones.
    pub(super) fn last_reached(&self, reached: impl Fn(u64) -> bool) -> Option<Checkpoint> {
        let checkpoint = |at: usize| self.0.lock().get(at).copied().flatten();
        (0..MOST)
            .map_while(checkpoint)
            .take_while(|checkpoint| reached(checkpoint.flush_seq))
            .last()
    }

    /// Removes the checkpoints at or before `tail`.
    pub(super) fn forget(&self, tail: u64) {
        let mut checkpoints = self.0.lock();
        let passed = checkpoints
            .iter()
            .flatten()
            .filter(|checkpoint| checkpoint.position <= tail)
            .count();
        checkpoints
            .iter_mut()
            .take(passed)
            .for_each(|checkpoint| *checkpoint = None);
        checkpoints.rotate_left(passed);
    }
}
