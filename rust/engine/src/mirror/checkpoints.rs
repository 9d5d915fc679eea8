// SPDX-License-Identifier: GPL-2.0

//! Ties positions in the log to the destager's stamps, so that the tail can follow the destager.
//!
//! A change is made in the cache before its record is appended. So a stamp that is taken after a
//! position was committed stands for all records before it, and once the stamp is durable they can go.
//! An atomic write is logged first, but it is durable by itself once it is made.

use super::{log::Log, Mirror};
use crate::units::{Nanos, MILLISECOND};
use crate::{platform::Platform, sync::Lock, task::before};

/// A mark is set whenever the log has grown by this part of its size, and after each [`PAUSE`].
const PARTS: u64 = 16;
/// Writers count as idle after between one and two of these.
const PAUSE: Nanos = 450 * MILLISECOND;
/// The most marks. Beyond that, a new one replaces the last.
const MOST: usize = 32;

/// A position in the log, and a stamp that stands for all before it.
#[derive(Clone, Copy)]
pub(super) struct Checkpoint {
    pub(super) position: u64,
    pub(super) flush_seq: u64,
}

impl Checkpoint {
    /// One for all that has been committed.
    pub(super) fn now<P: Platform>(mirror: &Mirror<P>, log: &Log<P>) -> Self {
        let position = log.committed();
        let flush_seq = mirror.destager.flush_seq();
        Self {
            position,
            flush_seq,
        }
    }
}

/// The marks beyond the tail, oldest first.
pub(super) struct Checkpoints<P: Platform>(Lock<P, [Option<Checkpoint>; MOST]>);

impl<P: Platform> Checkpoints<P> {
    pub(super) fn new() -> Self {
        Self(Lock::new([None; MOST]))
    }

    /// Sets marks for ever, and has the supervisor look at them. It starts destaging when the log stops growing.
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

    /// The oldest mark at `position` or beyond.
    pub(super) fn first_from(&self, position: u64) -> Option<Checkpoint> {
        let checkpoints = self.0.lock();
        checkpoints
            .iter()
            .flatten()
            .find(|checkpoint| checkpoint.position >= position)
            .copied()
    }

    /// The newest mark whose stamp is `reached`, as all before it are.
    pub(super) fn last_reached(&self, reached: impl Fn(u64) -> bool) -> Option<Checkpoint> {
        let checkpoint = |at: usize| self.0.lock().get(at).copied().flatten();
        (0..MOST)
            .map_while(checkpoint)
            .take_while(|checkpoint| reached(checkpoint.flush_seq))
            .last()
    }

    /// Forgets those up to `tail`.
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
