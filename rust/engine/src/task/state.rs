// SPDX-License-Identifier: GPL-2.0

//! Who may poll a task, and where.
//!
//! A task is *busy* from the moment that somebody is to poll it until a poll has returned `Pending`
//! with no wake since it began. Whoever makes it busy owns the future. A wake of a busy task only
//! leaves a note, and a task without a future stays busy, so that a late wake does nothing.

use crate::sync::atomic::{AtomicU32, Ordering::AcqRel, Ordering::Acquire, Ordering::Relaxed};

const BUSY: u32 = 1;
const WOKEN: u32 = 2;
/// The last poll has allowed the next to run in a completion.
const EAGER: u32 = 4;

/// Where the new owner of a task has to poll it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resume {
    /// In a thread.
    InThread,
    /// There, or in a completion.
    Anywhere,
}

impl Resume {
    #[inline]
    fn after(state: u32) -> Self {
        match state & EAGER {
            0 => Self::InThread,
            _ => Self::Anywhere,
        }
    }
}

/// The state of a task. Every change is a read-modify-write. A wake releases and a poll acquires, so
/// the poll sees what it was woken for. Resting releases the future, and the next owner acquires it.
pub struct TaskState(AtomicU32);

impl TaskState {
    /// A task that belongs to the caller.
    pub fn busy() -> Self {
        Self(AtomicU32::new(BUSY))
    }

    /// The owner is about to poll.
    #[inline]
    pub fn begin_poll(&self) {
        self.0.swap(BUSY, Acquire);
    }

    /// The running poll allows the next to run in a completion.
    #[inline]
    pub fn allow_completion(&self) {
        self.0.fetch_or(EAGER, Relaxed);
    }

    /// Gives the task up after a poll that returned `Pending`. If it has been woken meanwhile, the
    /// caller still owns it, and is told where to go on.
    #[inline]
    pub fn rest(&self) -> Option<Resume> {
        let rested = |state| (state & WOKEN == 0).then_some(state & !BUSY);
        (self.0.fetch_update(AcqRel, Relaxed, rested).err()).map(Resume::after)
    }

    /// Wakes the task. If it was resting, the caller now owns it, and is told where to go on.
    #[inline]
    pub fn wake(&self) -> Option<Resume> {
        let state = self.0.fetch_or(BUSY | WOKEN, AcqRel);
        (state & BUSY == 0).then(|| Resume::after(state))
    }
}
