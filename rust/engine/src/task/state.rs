// SPDX-License-Identifier: GPL-2.0

//! The scheduling state of an async task: who may poll it, and in which execution context.
//!
//! A task is *busy* from the moment that a caller becomes responsible for polling it, until a poll returns `Pending`
//! and no wake-up has arrived since that poll began. The caller that makes the task busy owns its future. Waking a busy
//! task only sets the `WOKEN` bit. A task that has no future stays busy, so that a late wake-up does nothing.

use crate::sync::atomic::{AtomicU32, Ordering::AcqRel, Ordering::Acquire, Ordering::Relaxed};

const BUSY: u32 = 1;
const WOKEN: u32 = 2;
/// Set if the last poll permitted the next poll to run in a completion handler.
const EAGER: u32 = 4;

/// The execution contexts in which the owner of a woken task may poll it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resume {
    /// Only in a thread.
    InThread,
    /// In a thread or in a completion handler.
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

/// The scheduling state of a task. Every change is an atomic read-modify-write. `wake` releases and `begin_poll`
/// acquires, so a poll sees the event that it was woken for. `rest` releases and the next `wake` acquires, so the next
/// owner sees the future as the last poll left it.
pub struct TaskState(AtomicU32);

impl TaskState {
    /// The state of a new task, which is busy and owned by the caller.
    pub fn busy() -> Self {
        Self(AtomicU32::new(BUSY))
    }

    /// Called by the task's owner before each poll. Clears the `WOKEN` and `EAGER` bits.
    #[inline]
    pub fn begin_poll(&self) {
        self.0.swap(BUSY, Acquire);
    }

    /// Called during a poll, to permit the next poll to run in a completion handler.
    #[inline]
    pub fn allow_completion(&self) {
        self.0.fetch_or(EAGER, Relaxed);
    }

    /// Gives up ownership of the task after a poll has returned `Pending`, and returns `None`. If the task was woken
    /// during the poll, the caller remains the owner and must poll it again, in a context that the result allows.
    #[inline]
    pub fn rest(&self) -> Option<Resume> {
        let rested = |state| (state & WOKEN == 0).then_some(state & !BUSY);
        (self.0.fetch_update(AcqRel, Relaxed, rested).err()).map(Resume::after)
    }

    /// Wakes the task. If the task was idle, the caller becomes its owner and must poll it, in a context that the
    /// result allows. Returns `None` if the task was already busy.
    #[inline]
    pub fn wake(&self) -> Option<Resume> {
        let state = self.0.fetch_or(BUSY | WOKEN, AcqRel);
        (state & BUSY == 0).then(|| Resume::after(state))
    }
}
