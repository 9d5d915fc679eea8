// SPDX-License-Identifier: GPL-2.0

//! A log of every change on another device, so that dirty data outlives this machine.
//!
//! A request reserves room in the [`log`], makes its change, appends a record and waits for it to be
//! committed. The [`supervisor`] frees the log behind what has been destaged, and deals with its loss.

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
    /// When a write waits for the log.
    pub enum Sync {
        /// Always.
        Write = "write",
        /// Only with FUA; a flush waits for the others.
        Flush = "flush",
    }
}

/// How long writers wait for a lost log that is no partner's.
const LOCAL_HOLD: Nanos = 60 * SECOND;

const LOST: Error = Kind::Busy.because(
    "the mirror is lost and its log could still be replayed; bring it back or write 1 to \
     mirror_release, after which a replay of that log loses newer data",
);

/// What has been sent to the mirror.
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

/// Whether a mirror that has come back gets a new log while the cache is degraded.
#[derive(Clone, Copy, PartialEq)]
enum Renewal {
    Allowed,
    UnderWay,
    /// User space has noted that the disk needs no log, and has to take that back first.
    Held,
}

struct Shared<P: Platform> {
    /// There while the state is active, lost or fenced.
    log: Option<Arc<P, Log<P>>>,
    aux: Option<Arc<P, AuxDisk<P>>>,
    /// A log with records may be left somewhere, so the key must stay when the device is closed.
    log_remains: bool,
    /// Whether the superblock says that the machine is hibernating.
    says_hibernating: bool,
    /// That of the last log.
    generation: u64,
    /// How long writers wait for a lost mirror, if the operator has said. Zero is for ever.
    hold: Option<Nanos>,
    renewal: Renewal,
    /// Whether the mirror answered when it was last probed without a log.
    answers: bool,
    /// Of earlier generations.
    traffic: Traffic,
}

/// A device's mirror.
pub(crate) struct Mirror<P: Platform> {
    store: Arc<P, Store<P>>,
    destager: Arc<P, Destager<P>>,
    shared: Lock<P, Shared<P>>,
    /// Relaxed; any value is safe for any request.
    timeout: AtomicU64,
    worker: Worker<P>,
    /// Requests to detach.
    departures: Tickets<P>,
    state_changed: Event<P>,
    /// The sectors of the log that are set aside for writes which the disk may hold back.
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

    /// Replaces the log. Retiring the old one wakes the writers that wait for it, and they start
    /// again by the gate's rules. So that comes last, when the rules already show the new state.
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

    /// Admits a change that the disk may hold back for its owner's priority or limits, while it keeps its
    /// room in the log. Long ones get a quarter of the log, so that short ones still find room in the half.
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

    /// Sets room aside for a change. `None` if there is no log.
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

    /// Waits for the records of all completed writes. Returns whether the log has them.
    pub(crate) async fn flush(&self) -> IoResult<bool> {
        match self.log() {
            Some(log) => log.flush().await,
            None => Ok(false),
        }
    }

    /// Empties the log of all completed writes. It fails if a log with records may remain.
    pub(crate) async fn checkpoint(&self) -> Result {
        let Some(log) = self.log() else {
            return Ok(());
        };
        match log.drain().await {
            // The log is the new owner's business.
            _ if self.store.io_state.get().fenced => Ok(()),
            Ok(true) => Ok(()),
            Ok(false) => Err(LOST),
            Err(_) => Err(CANNOT_DESTAGE),
        }
    }

    /// Has the log emptied and the disk's new size recorded, without waiting for that.
    pub(crate) fn note_shrink(&self) {
        if let Some(log) = self.log() {
            log.start_drain();
            self.worker.wake();
        }
    }

    /// Destages, closes the log and lets go of its device.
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
        // The long part comes first, while writes go on and a signal can still call it off.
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

    /// Discards what the log has left on `aux`, if that has been closed.
    async fn erase(&self, aux: Option<Arc<P, AuxDisk<P>>>) {
        let (now, remains) = (self.store.io_state.get(), self.shared.lock().log_remains);
        if let Some(aux) = aux.filter(|_| !remains && now.allows_erasing()) {
            AuxDisk::erase(&aux, P::now().saturating_add(ERASE_TIME)).await;
        }
    }

    pub(crate) fn may_renew(&self) -> bool {
        self.shared.lock().renewal != Renewal::Held
    }

    /// Allows a new log, or holds it back. That is possible only while there is none, and none is being begun.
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

    /// Its state, and whether a degraded one answers again.
    pub(crate) fn status_change(&self) -> (MirrorState, bool) {
        let state = self.store.io_state.get().mirror;
        (
            state,
            state == MirrorState::Degraded && self.shared.lock().answers,
        )
    }

    /// Goes on without a lost mirror, on the operator's word that its log will not be replayed.
    /// With a `generation`, that word is about no other log.
    pub(crate) async fn release(&self, generation: Option<u64>) -> Result {
        let is_lost = || self.store.io_state.get().mirror == MirrorState::Lost;
        // The promise is about this log, and no later one.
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

    /// Detaches if it can, and otherwise leaves the log and the reservation for a recovery.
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

    /// The supervisor has found no way out, for now.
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

    /// Whether there is a log, and the mirror has every record that was acknowledged or is queued.
    pub(crate) fn has_all_acknowledged(&self) -> bool {
        self.log().is_some_and(|log| log.owes_nothing())
    }

    /// The generation of the present log, or of the last.
    pub(crate) fn generation(&self) -> u64 {
        self.shared.lock().generation
    }

    /// How long writers wait for a lost mirror, unless that is for ever. A partner comes back, or takes over.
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

    /// Has the superblock say whether the cache writes through and whether the machine hibernates. It does not wait.
    pub(crate) fn note_change(&self) {
        self.worker.wake();
    }

    /// The same, but it waits for that while the mirror works, up to its time-out.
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
