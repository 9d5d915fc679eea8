// SPDX-License-Identifier: GPL-2.0

//! The mirror: a log of every write, discard and write-zeroes on another device, so that dirty data survives a crash of
//! this machine.
//!
//! A request reserves space in the [`log`], makes its change, appends a record, and waits for the record to be
//! committed. The [`supervisor`] thread frees log space as data is destaged, and handles the failure of the mirror.

mod attach;
mod checkpoints;
mod log;
mod replay;
mod samples;
mod superblock_writer;
mod supervisor;
mod watch;

pub(crate) use log::{Change, LogReservation, PendingCommit};

use crate::auxiliary::{AuxDisk, ERASE_TIME};
use crate::destage::{Destager, CANNOT_DESTAGE};
use crate::error::{Error, IoError, IoResult, Kind, Result};
use crate::format::pr_key::PrKey;
use crate::mem::Arc;
use crate::platform::{Disk, Level, Platform};
use crate::store::{LogWait, MirrorState, Store};
use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};
use crate::sync::{Event, Lock, Quota, Share, Tickets};
use crate::task::{before, run_until, Worker};
use crate::text::choice;
use crate::units::{Extent, Nanos, PAGE_SECTORS, SECOND, SECTOR_SIZE};
use log::{Log, Status};

choice! {
    /// Which writes wait for their log record to reach the mirror before they complete.
    pub enum Sync {
        /// All writes.
        Write = "write",
        /// Only FUA writes. A flush waits for the records of the others.
        Flush = "flush",
    }
}

/// How long writers wait by default for a lost mirror that is a local device. After that, they fail.
const LOCAL_HOLD: Nanos = 60 * SECOND;

const LOST: Error = Kind::Busy.because(
    "the mirror is lost and its log could still be replayed; bring it back or write 1 to \
     mirror_release, after which a replay of that log loses newer data",
);

/// Counts of the log writes and records that have been sent to the mirror.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub(crate) transfers: u64,
    pub(crate) records: u64,
}

impl Traffic {
    fn and(self, other: Self) -> Self {
        Self {
            transfers: self.transfers.wrapping_add(other.transfers),
            records: self.records.wrapping_add(other.records),
        }
    }
}

/// Whether a new log may be started when the mirror of a degraded cache comes back.
#[derive(Clone, Copy, PartialEq)]
enum Renewal {
    Allowed,
    UnderWay,
    /// No new log may be started (`mirror_renew` is 0). User space has recorded that the disk needs no log, and must
    /// delete that record first.
    Held,
}

struct Shared<P: Platform> {
    /// The current log. `Some` while the mirror's state is active or lost, and still if the node is then fenced.
    log: Option<Arc<P, Log<P>>>,
    aux: Option<Arc<P, AuxDisk<P>>>,
    /// A log with records may still exist on a mirror device, so the reservation must be kept when the cache is closed.
    log_remains: bool,
    /// Whether the superblock says that the machine is hibernating.
    says_hibernating: bool,
    /// The generation of the current or most recent log.
    generation: u64,
    /// How long writers wait for a lost mirror (`mirror_hold_ms`). `None` is the default, and zero is no limit.
    hold: Option<Nanos>,
    renewal: Renewal,
    /// Whether the mirror device was usable at the last probe after the log had failed.
    answers: bool,
    /// The total traffic of earlier logs.
    traffic: Traffic,
}

/// A device's mirror.
pub(crate) struct Mirror<P: Platform> {
    store: Arc<P, Store<P>>,
    destager: Arc<P, Destager<P>>,
    shared: Lock<P, Shared<P>>,
    /// How long the mirror may take to answer (`mirror_timeout_ms`). Relaxed, because a stale value is harmless.
    timeout: AtomicU64,
    worker: Worker<P>,
    /// Requests to the supervisor to detach the mirror.
    departures: Tickets<P>,
    state_changed: Event<P>,
    /// Counts the log sectors in use by writes that the disk may throttle. See [`Mirror::admit_throttled`].
    throttled: Quota<P>,
}

impl<P: Platform> Mirror<P> {
    pub(crate) fn new(
        store: &Arc<P, Store<P>>,
        destager: &Arc<P, Destager<P>>,
        sync: Sync,
    ) -> Result<Arc<P, Self>> {
        if sync == Sync::Flush {
            store
                .io_state
                .change(|now| now.log_wait = LogWait::OnRequest);
        }
        Arc::new(Self {
            store: store.clone(),
            destager: destager.clone(),
            shared: Lock::new(Shared {
                log: None,
                aux: None,
                log_remains: false,
                says_hibernating: false,
                generation: 0,
                hold: None,
                renewal: Renewal::Allowed,
                answers: false,
                traffic: Traffic::default(),
            }),
            timeout: AtomicU64::new(5 * SECOND),
            worker: Worker::default(),
            departures: Tickets::default(),
            state_changed: Event::default(),
            throttled: Quota::new(),
        })
    }

    fn log(&self) -> Option<Arc<P, Log<P>>> {
        self.shared.lock().log.clone()
    }

    pub(crate) fn aux(&self) -> Option<Arc<P, AuxDisk<P>>> {
        self.shared.lock().aux.clone()
    }

    pub(crate) fn key(&self) -> Option<PrKey> {
        self.store.fencing.key()
    }

    fn set_log_remains(&self, remains: bool) {
        self.shared.lock().log_remains = remains;
    }

    fn is_leaving(&self) -> bool {
        self.worker.is_stopping() || self.departures.waiting().is_some()
    }

    fn set_state(&self, state: MirrorState) {
        self.store.io_state.change(|now| now.mirror = state);
        self.state_changed.notify();
    }

    /// Replaces the log and the mirror device, and sets the mirror's `state`. Retiring the old log wakes the writers
    /// that wait for it, and they retry according to the `IoFlags`. So the old log is retired last, when the flags
    /// already reflect the new state.
    fn install(
        &self,
        state: MirrorState,
        log: Option<Arc<P, Log<P>>>,
        aux: Option<Arc<P, AuxDisk<P>>>,
    ) {
        let traffic = self.traffic();
        let (old_log, old_aux) = {
            let shared = &mut *self.shared.lock();
            (shared.traffic, shared.renewal) = (traffic, Renewal::Allowed);
            shared.generation = log
                .as_ref()
                .map_or(shared.generation, |log| log.generation());
            (
                core::mem::replace(&mut shared.log, log),
                core::mem::replace(&mut shared.aux, aux),
            )
        };
        drop(old_aux);
        self.set_state(state);
        if let Some(log) = old_log {
            log.advance(Status::Retired);
        }
    }

    /// Limits the log space of changes that the disk may delay because of their I/O priority or cgroup limits, since
    /// such a change keeps its log reservation while it is delayed. Waits until the change fits a quota of half the
    /// log. A write of more than 28 KiB is admitted only up to a quarter of the log, so that small changes still find
    /// space.
    pub(crate) async fn admit_throttled(
        &self,
        extent: Extent,
        change: &Change<'_, P>,
    ) -> Option<Share<'_, P>> {
        let sectors = match change {
            Change::Clear(_) => PAGE_SECTORS,
            _ => extent.sectors() + PAGE_SECTORS,
        };
        let parts = if sectors > 8 * PAGE_SECTORS { 4 } else { 2 };
        let limit = self.log()?.ring_sectors() / parts;
        Some(self.throttled.take(sectors, limit).await)
    }

    /// Reserves log space for a change. Returns `None` if there is no log.
    pub(crate) async fn reserve(
        &self,
        extent: Extent,
        change: &Change<'_, P>,
    ) -> IoResult<Option<LogReservation<P>>> {
        match self.log() {
            Some(log) => Log::reserve(log, extent, change).await,
            None => Ok(None),
        }
    }

    /// Waits until the records of all completed writes are on the mirror. Returns `false` if there is no log, or if the
    /// log has been retired meanwhile.
    pub(crate) async fn flush(&self) -> IoResult<bool> {
        match self.log() {
            Some(log) => log.flush().await,
            None => Ok(false),
        }
    }

    /// Destages all completed writes, and moves the log's tail past their records. Fails if those records could still
    /// be replayed.
    pub(crate) async fn checkpoint(&self) -> Result {
        let Some(log) = self.log() else {
            return Ok(());
        };
        match log.drain().await {
            // This node is fenced, so the new owner is responsible for the log.
            _ if self.store.io_state.get().fenced => Ok(()),
            Ok(true) => Ok(()),
            Ok(false) => Err(LOST),
            Err(_) => Err(CANNOT_DESTAGE),
        }
    }

    /// Asks the supervisor to empty the log and to record the disk's smaller size in the superblock. Does not wait.
    pub(crate) fn note_shrink(&self) {
        if let Some(log) = self.log() {
            log.start_drain();
            self.worker.wake();
        }
    }

    /// Destages all dirty data, closes the log and releases the mirror device.
    pub(crate) async fn detach(&self) -> Result {
        let _control = self.store.control.lock().await;
        let state = || self.store.io_state.get().mirror;
        match state() {
            MirrorState::None => return Ok(()),
            MirrorState::Fenced => {
                return Err(Kind::Busy.because("this node is fenced; remove the cache"))
            }
            _ => {}
        }
        // Destage first. This is the slow part, and during it writes continue and a signal can still cancel the detach.
        let (pause, aux) = (self.store.pause().await, self.aux());
        self.destager
            .flush_to_backing()
            .await
            .map_err(|_| CANNOT_DESTAGE)?;
        let detached = self.state_changed.until(|| state() == MirrorState::None);
        run_until(detached, self.departures.ask(|| self.worker.wake())).await;
        (state() == MirrorState::None).then_some(()).ok_or(LOST)?;
        drop(pause);
        self.erase(aux).await;
        Ok(())
    }

    /// Discards the old records on `aux`, if the log there has been closed.
    async fn erase(&self, aux: Option<Arc<P, AuxDisk<P>>>) {
        let (now, remains) = (self.store.io_state.get(), self.shared.lock().log_remains);
        if let Some(aux) = aux.filter(|_| !remains && now.allows_erasing()) {
            AuxDisk::erase(&aux, P::now().saturating_add(ERASE_TIME)).await;
        }
    }

    pub(crate) fn may_renew(&self) -> bool {
        self.shared.lock().renewal != Renewal::Held
    }

    /// Allows or forbids starting a new log (`mirror_renew`). Forbidding it fails unless the mirror is degraded and no
    /// new log is being started.
    pub(crate) fn allow_renewal(&self, allows: bool) -> Result {
        let shared = &mut *self.shared.lock();
        match (shared.renewal, allows) {
            (Renewal::Held, true) => shared.renewal = Renewal::Allowed,
            (_, true) | (Renewal::Held, false) => {}
            (Renewal::Allowed, false) if shared.log.is_none() && shared.aux.is_some() => {
                shared.renewal = Renewal::Held
            }
            _ => return Err(Kind::Busy.because("the mirror is not degraded, or is coming back")),
        }
        Ok(())
    }

    /// Returns the mirror's state, and whether the mirror is degraded but its device responds again.
    pub(crate) fn status(&self) -> (MirrorState, bool) {
        let state = self.store.io_state.get().mirror;
        (
            state,
            state == MirrorState::Degraded && self.shared.lock().answers,
        )
    }

    /// Continues without a lost mirror (`mirror_release`). The operator promises that the lost log will not be
    /// replayed. If `generation` is given, fails unless the lost log has that generation.
    pub(crate) async fn release(&self, generation: Option<u64>) -> Result {
        let is_lost = || self.store.io_state.get().mirror == MirrorState::Lost;
        // Take a reference to the lost log now, so that the promise cannot be applied to a later log.
        let log = self
            .log()
            .filter(|log| is_lost() && log.status() != Status::Open);
        let log = log.ok_or(Kind::Invalid.because("the mirror is not lost"))?;
        if generation.is_some_and(|named| named != log.generation()) {
            return Err(Kind::Stale.because("the lost log is of another generation"));
        }
        self.destager
            .flush_to_backing()
            .await
            .map_err(|_| CANNOT_DESTAGE)?;
        log.release();
        self.worker.wake();
        self.state_changed.until(|| !is_lost()).await;
        Ok(())
    }

    /// Detaches the mirror when the cache is removed. If that fails, leaves the log and the reservation for a recovery.
    pub(crate) async fn close(&self) {
        let aux = self.aux();
        self.worker.stop().await;
        self.erase(aux).await;
        let warn = |line| self.store.log(Level::Warning, format_args!("{line}"));
        if self.store.io_state.get().fenced {
            if self.store.fencing.withdraw(&self.store.disk).await.is_err() {
                warn("could not check that this node's key is unregistered");
            }
            return;
        }
        let remains = self.shared.lock().log_remains;
        if remains {
            warn("leaving a log that may have records on the mirror device");
        }
        match self.store.fencing.leave(&self.store.disk, remains).await {
            Ok(false) => {}
            Ok(true) => warn("the backing device stays reserved until its next cache"),
            Err(_) => warn("could not release the reservation"),
        }
    }

    /// Records that the supervisor cannot retire the failed log for now: the mirror is lost, or this node is fenced.
    fn note_stuck(&self) {
        let log = self.log();
        if self.store.io_state.get().fenced {
            self.set_state(MirrorState::Fenced);
            log.iter()
                .for_each(|log| log.set_error(Some(IoError::Conflict)));
        } else if log.is_some() {
            self.set_state(MirrorState::Lost);
        }
        log.iter().for_each(|log| log.advance(Status::Stuck));
    }

    pub(crate) fn is_synchronous(&self) -> bool {
        self.store.io_state.get().log_wait != LogWait::OnRequest
    }

    pub(crate) async fn set_sync(&self, sync: Sync) {
        let _control = self.store.control.lock().await;
        let set = |wait| self.store.io_state.change(|now| now.log_wait = wait);
        if sync == Sync::Flush {
            set(LogWait::OnRequest);
        } else if self.store.io_state.get().log_wait != LogWait::Always {
            set(LogWait::FromNowOn);
            self.store.quiesce_requests().await;
            set(LogWait::Always);
        }
    }

    /// Whether there is a log, every acknowledged write's record is on the mirror, and no record waits for the buffer.
    pub(crate) fn has_all_acknowledged(&self) -> bool {
        self.log().is_some_and(|log| log.owes_nothing())
    }

    /// The generation of the current log, or of the most recent log if there is none.
    pub(crate) fn generation(&self) -> u64 {
        self.shared.lock().generation
    }

    /// How long writers wait for a lost mirror before they fail, or `None` for no limit. By default a remote mirror has
    /// no limit, because the partner node will either come back or take over.
    pub(crate) fn hold(&self) -> Option<Nanos> {
        let is_local = || self.aux().is_none_or(|aux| !aux.disk.is_remote());
        let chosen = self.shared.lock().hold;
        chosen
            .or_else(|| is_local().then_some(LOCAL_HOLD))
            .filter(|hold| *hold != 0)
    }

    pub(crate) fn set_hold(&self, hold: Option<Nanos>) {
        self.shared.lock().hold = hold;
    }

    /// Asks the supervisor to update the superblock's `unneeded` and `hibernating` flags from the cache's state. Does
    /// not wait.
    pub(crate) fn note_change(&self) {
        self.worker.wake();
    }

    /// Calls [`Mirror::note_change`], and waits until the superblock has been updated. Stops waiting if the mirror is
    /// not active, or after the mirror's timeout.
    pub(crate) async fn publish_change(&self) {
        self.note_change();
        let is_published = || {
            let (now, says_hibernating) = (
                self.store.io_state.get(),
                self.shared.lock().says_hibernating,
            );
            now.mirror != MirrorState::Active
                || (now.log_is_unneeded, says_hibernating)
                    == (now.writes_through(), now.hibernating)
        };
        let deadline = P::now().saturating_add(self.timeout());
        before::<P, _>(Some(deadline), self.state_changed.until(is_published)).await;
    }

    pub(crate) fn timeout(&self) -> Nanos {
        self.timeout.load(Relaxed)
    }

    pub(crate) fn set_timeout(&self, timeout: Nanos) {
        self.timeout.store(timeout, Relaxed);
    }

    pub(crate) fn traffic(&self) -> Traffic {
        let (log, earlier) = {
            let shared = self.shared.lock();
            (shared.log.clone(), shared.traffic)
        };
        log.map_or(earlier, |log| log.traffic().and(earlier))
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.log().map_or(0, |log| {
            log.used_sectors().saturating_mul(SECTOR_SIZE as u64)
        })
    }

    pub(crate) fn footprint(&self) -> usize {
        Arc::<P, Self>::allocation() + self.log().map_or(0, |_| Log::<P>::FOOTPRINT)
    }
}
