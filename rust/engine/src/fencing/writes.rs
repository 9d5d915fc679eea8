// SPDX-License-Identifier: GPL-2.0

//! Writing to a reserved disk whose paths come and go.
//!
//! The disk fails a write with a reservation conflict in two cases. Either another node has taken the disk, or the
//! write used a path that is not registered, because the path is new or was dead when the key changed. In the second
//! case rcache *repairs* the registrations: it registers the path, and then sends the write again.
//!
//! Registering is dangerous, because under Registrants Only any node can register, and can then write. Checking the
//! reservation first does not help:
//!
//! 1. This node reads the reservation and finds its own key. Then the node is paused.
//! 2. Its partner takes over, and writes newer data.
//! 3. This node resumes and registers the path. The disk would now accept its old data.
//!
//! So no write is in flight while a path is being registered, and no write starts until the reservation has been read
//! *afterwards*. If the reservation is still ours then, any takeover comes later and removes the new registration with
//! the others. If it is not ours, this node never writes again.

use super::Fencing;
use crate::error::{IoError, IoResult};
use crate::sync::atomic::{AtomicBool, Ordering::Relaxed};
use crate::sync::{Event, Lock};
use crate::task::{sleep, yield_now, Finally};
use crate::units::{Nanos, MILLISECOND};
use crate::{mem::Boxed, platform::Platform};

/// The most repairs of the path registrations that one write waits for before it fails.
const REPAIRS: u32 = 10;
/// The delay before a write's second repair. It doubles for each further repair, to about 5 s in total.
const FIRST_PAUSE: Nanos = 10 * MILLISECOND;

/// Whether this node may write.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum WritePermission {
    /// Writes may be sent. If this node has been preempted, the disk refuses them.
    #[default]
    Clear,
    /// Writes must wait until the reservation has been read, because a path may have been registered after a takeover.
    InDoubt,
    /// The reservation is lost, and this node must never write again.
    Deposed,
}

#[derive(Default)]
struct State {
    in_flight: usize,
    /// New writes wait, because paths are being registered.
    stopped: bool,
    permission: WritePermission,
    /// How often writes have been stopped and resumed. Writes that were refused at the same time use this count to
    /// share one repair.
    repairs: u64,
}

/// Counts the writes in flight to the backing device, and can hold back new ones.
pub(super) struct Writes<P: Platform> {
    /// Whether the disk supports reservations. If not, writes are not counted. Relaxed: the flag is set either while
    /// the cache is created, or by a mirror attach, which then waits for the requests that did not see it.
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

    /// Blocks new writes and waits for those in flight. Writes resume when the returned guard is dropped. The caller
    /// holds the reservation mutex.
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

    /// Counts a write as in flight if the permission is `Clear`. Returns the permission and the repair count, or `None`
    /// while writes are stopped.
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

/// The state of one write, discard or flush across its retries. See [`fenced_write`].
pub(crate) struct Write<'a, P: Platform> {
    fencing: &'a Fencing<P>,
    disk: &'a P::Disk,
    in_flight: bool,
    /// Whether the path registrations must be repaired before the write is sent.
    blocked: bool,
    /// The repair count when this write last tried to start. `repairs_awaited` is the number of repairs that this write
    /// has waited for.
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

    /// Waits until the write may be sent. `Conflict` means that another node has taken the disk.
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
        // This may be the request's first poll, which must not allocate. Yield to continue in a worker.
        yield_now().await;
        if let Some(doublings) = self.repairs_awaited.checked_sub(1) {
            sleep::<P>(FIRST_PAUSE << doublings).await;
        }
        self.repairs_awaited += 1;
        let (fencing, disk, seen) = (self.fencing, self.disk, self.repairs_seen);
        // Box the repair's future. Otherwise it would enlarge the future of every request.
        loop {
            if let Ok(repair) = Boxed::<P, _>::new(|| fencing.repair_once(disk, seen)) {
                repair.await;
                return Ok(());
            }
            sleep::<P>(FIRST_PAUSE).await;
        }
    }

    /// Ends an attempt with the disk's `result`. Returns `false` if the write must be sent again after a repair.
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

/// Awaits `$io`, a write, discard or flush to the backing disk of `$store`. The expression is evaluated again if the
/// disk refuses the command only because a path was not registered.
///
/// This is a macro because each attempt's future borrows from the caller. In Rust 1.85, a closure that has to be `Send`
/// cannot express that.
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
