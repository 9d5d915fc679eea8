// SPDX-License-Identifier: GPL-2.0

//! Writing to a reserved disk whose paths come and go.
//!
//! The disk answers a write with a conflict in two cases: another node has taken it, or the write
//! went down a path that is not registered, because that path is new or was dead at a change of
//! key. In the second case the path is registered and the write is sent again.
//!
//! Registering is the dangerous step, because under Registrants Only any node can register, and
//! can then write. Checking the reservation first does not help:
//!
//! 1. This node reads the reservation, and finds its own key. Then it is paused.
//! 2. Its partner takes over, and writes newer data.
//! 3. This node wakes and registers the path. The disk would now accept its old data.
//!
//! So no write is in flight while a path is registered, and none starts until the reservation has
//! been read *afterwards*. If it is still ours then, any takeover is yet to come and will remove
//! the new registration with the others. If it is not, no write ever starts again.

use super::Fencing;
use crate::error::{IoError, IoResult};
use crate::sync::atomic::{AtomicBool, Ordering::Relaxed};
use crate::sync::{Event, Lock};
use crate::task::{sleep, yield_now, Finally};
use crate::units::{Nanos, MILLISECOND};
use crate::{mem::Boxed, platform::Platform};

/// How often one write waits for the paths to be registered before it fails.
const REPAIRS: u32 = 10;
/// The pause before the second of these. It doubles each time, to about five seconds in all.
const FIRST_PAUSE: Nanos = 10 * MILLISECOND;

/// Whether this node may write.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum WritePermission {
    /// Yes: if it has been preempted, the disk will refuse.
    #[default]
    Clear,
    /// Not before the reservation has been read: a path may have been registered after a takeover.
    InDoubt,
    /// Never again.
    Deposed,
}

#[derive(Default)]
struct State {
    in_flight: usize,
    /// New writes wait, because paths are being registered.
    stopped: bool,
    permission: WritePermission,
    /// Counts the times that writes were stopped, so that those refused together share a repair.
    repairs: u64,
}

/// Counts the writes to the backing device, and can stop them.
pub(super) struct Writes<P: Platform> {
    /// Whether the disk has reservations; if not, nothing is counted. Relaxed: it is set while the
    /// cache is created, or else by an attach, which then waits for the requests that missed it.
    counted: AtomicBool,
    state: Lock<P, State>,
    drained: Event<P>,
    resumed: Event<P>,
}

impl<P: Platform> Writes<P> {
    pub(super) fn new() -> Self {
        Self {
            counted: AtomicBool::new(false),
            state: Lock::new(State::default()),
            drained: Event::default(),
            resumed: Event::default(),
        }
    }

    pub(super) fn start_counting(&self) {
        self.counted.store(true, Relaxed);
    }

    pub(super) fn permission(&self) -> WritePermission {
        self.state.lock().permission
    }

    pub(super) fn set_permission(&self, permission: WritePermission) {
        let mut state = self.state.lock();
        if state.permission != WritePermission::Deposed {
            state.permission = permission;
        }
    }

    pub(super) fn repairs(&self) -> u64 {
        self.state.lock().repairs
    }

    /// Waits until no write is in flight, and keeps it so until the result is dropped. The caller
    /// has the reservation mutex.
    pub(super) async fn stop(&self) -> Finally<impl FnMut() + '_> {
        self.state.lock().stopped = true;
        let resume = Finally(|| {
            {
                let mut state = self.state.lock();
                (state.stopped, state.repairs) = (false, state.repairs.wrapping_add(1));
            }
            self.resumed.notify();
        });
        let is_drained = || self.state.lock().in_flight == 0;
        self.drained.until(is_drained).await;
        resume
    }

    /// Counts a write in if the standing is clear. Returns the standing and the repairs so far, or
    /// `None` while writes are stopped.
    fn try_enter(&self) -> Option<(WritePermission, u64)> {
        let mut state = self.state.lock();
        if state.stopped {
            return None;
        }
        state.in_flight += usize::from(state.permission == WritePermission::Clear);
        Some((state.permission, state.repairs))
    }

    fn leave(&self) {
        let is_awaited = {
            let mut state = self.state.lock();
            state.in_flight -= 1;
            state.stopped && state.in_flight == 0
        };
        if is_awaited {
            self.drained.notify();
        }
    }
}

/// One write, discard or flush, through all the times that it is sent. See [`fenced_write`].
pub(crate) struct Write<'a, P: Platform> {
    fencing: &'a Fencing<P>,
    disk: &'a P::Disk,
    in_flight: bool,
    /// Whether the paths must be seen to before it is sent.
    blocked: bool,
    /// The repairs that had been made when it last tried to go, and those that it has waited for.
    repairs_seen: u64,
    repairs_awaited: u32,
}

impl<'a, P: Platform> Write<'a, P> {
    #[inline]
    pub(crate) fn new(fencing: &'a Fencing<P>, disk: &'a P::Disk) -> Self {
        Self {
            fencing,
            disk,
            in_flight: false,
            blocked: false,
            repairs_seen: 0,
            repairs_awaited: 0,
        }
    }

    /// Waits until it may be sent. `Conflict` means that another node has taken the disk.
    #[inline]
    pub(crate) async fn admit(&mut self) -> IoResult {
        let writes = &self.fencing.writes;
        while writes.counted.load(Relaxed) && !self.in_flight {
            if self.blocked {
                self.await_repair().await?;
            }
            let (permission, repairs) = writes.resumed.until_some(0, || writes.try_enter()).await;
            self.repairs_seen = repairs;
            match permission {
                WritePermission::Clear => self.in_flight = true,
                WritePermission::InDoubt => self.blocked = true,
                WritePermission::Deposed => return Err(IoError::Conflict),
            }
        }
        Ok(())
    }

    async fn await_repair(&mut self) -> IoResult {
        if self.repairs_awaited == REPAIRS {
            return Err(IoError::Failed);
        }
        // This may be a request's first poll, in which nothing can be allocated.
        yield_now().await;
        if let Some(doublings) = self.repairs_awaited.checked_sub(1) {
            sleep::<P>(FIRST_PAUSE << doublings).await;
        }
        self.repairs_awaited += 1;
        let (fencing, disk, seen) = (self.fencing, self.disk, self.repairs_seen);
        // The repair is on the heap, or every request would have to carry room for it.
        loop {
            if let Ok(repair) = Boxed::<P, _>::new(|| fencing.repair_once(disk, seen)) {
                repair.await;
                return Ok(());
            }
            sleep::<P>(FIRST_PAUSE).await;
        }
    }

    /// Takes the disk's answer, and returns whether it is final.
    #[inline]
    pub(crate) fn is_final(&mut self, result: IoResult) -> bool {
        if !core::mem::take(&mut self.in_flight) {
            return true;
        }
        self.fencing.writes.leave();
        self.blocked = result == Err(IoError::Conflict) && self.fencing.key().is_some();
        !self.blocked
    }
}

impl<P: Platform> Drop for Write<'_, P> {
    #[inline]
    fn drop(&mut self) {
        if self.in_flight {
            self.fencing.writes.leave();
        }
    }
}

/// Awaits `$io`, a write, discard or flush to the backing disk of `$store`. The expression is
/// evaluated again if the disk refuses it only because a path was not registered.
///
/// It is a macro because the future borrows from the caller anew each time, which a closure that
/// Rust 1.85 can send between threads cannot express.
macro_rules! fenced_write {
    ($store:expr, $io:expr) => {{
        let mut write = $crate::fencing::Write::new(&$store.fencing, &$store.disk);
        loop {
            if let Err(error) = write.admit().await {
                break Err(error);
            }
            let result = $crate::platform::sent!($io);
            if write.is_final(result) {
                break result;
            }
        }
    }};
}
pub(crate) use fenced_write;
