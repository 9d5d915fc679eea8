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
pub(super) struct Mark {
    pub(super) position: u64,
    pub(super) stamp: u64,
}

impl Mark {
    /// One for all that has been committed.
    pub(super) fn now<P: Platform>(mirror: &Mirror<P>, log: &Log<P>) -> Self {
        let position = log.committed();
        let stamp = mirror.destager.stamp();
        Self { position, stamp }
    }
}

/// The marks beyond the tail, oldest first.
pub(super) struct Marks<P: Platform>(Lock<P, [Option<Mark>; MOST]>);

impl<P: Platform> Marks<P> {
    pub(super) fn new() -> Self {
        Self(Lock::new([None; MOST]))
    }

    /// Sets marks for ever, and has the supervisor look at them. It starts destaging when the log stops growing.
    pub(super) async fn follow(&self, mirror: &Mirror<P>, log: &Log<P>) {
        let mut last = 0;
        loop {
            let grown = log.await_position(last + log.ring_sectors() / PARTS);
            before::<P, _>(Some(P::now().saturating_add(PAUSE)), grown).await;
            if log.committed() > last {
                let mark = Mark::now(mirror, log);
                last = mark.position;
                let mut marks = self.0.lock();
                let at = marks.iter().flatten().count().min(MOST - 1);
                marks.get_mut(at).map(|place| place.replace(mark));
            } else if log.owes_nothing() {
                mirror.destager.start_idle_flush();
            }
            mirror.worker.ring();
        }
    }

    /// The oldest mark at `position` or beyond.
    pub(super) fn first_from(&self, position: u64) -> Option<Mark> {
        let marks = self.0.lock();
        marks
            .iter()
            .flatten()
            .find(|mark| mark.position >= position)
            .copied()
    }

    /// The newest mark whose stamp is `reached`, as all before it are.
    pub(super) fn last_reached(&self, reached: impl Fn(u64) -> bool) -> Option<Mark> {
        let mark = |at: usize| self.0.lock().get(at).copied().flatten();
        (0..MOST)
            .map_while(mark)
            .take_while(|mark| reached(mark.stamp))
            .last()
    }

    /// Forgets those up to `tail`.
    pub(super) fn forget(&self, tail: u64) {
        let mut marks = self.0.lock();
        let passed = marks
            .iter()
            .flatten()
            .filter(|mark| mark.position <= tail)
            .count();
        marks.iter_mut().take(passed).for_each(|mark| *mark = None);
        marks.rotate_left(passed);
    }
}
