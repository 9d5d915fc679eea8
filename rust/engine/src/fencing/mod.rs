// SPDX-License-Identifier: GPL-2.0

//! Fencing by SCSI or NVMe persistent reservations. The reservation keeps other nodes from writing to the backing
//! device, and its key says whether a mirror log may be replayed.
//!
//! The owner changes its [`PrKey`] to [`Need::Nothing`] before it acknowledges a write that is not in its log. A node
//! that takes over has to name the exact key that it preempts, so it cannot miss such a change.
//!
//! [`acquisition`] makes a node the owner, and [`owner`] has the command sequences that maintain the reservation. Both
//! send their commands through [`paths`]. [`writes`] explains how a new path is registered safely.

mod acquisition;
mod owner;
mod paths;
mod writes;

pub(crate) use acquisition::{Acquisition, LogValidity};
pub(crate) use writes::{fenced_write, Write};

use crate::error::{IoError, IoResult, Kind, Result};
use crate::format::pr_key::{Need, PrKey};
use crate::platform::Platform;
use crate::reservation::Type;
use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};
use crate::sync::{Lock, Mutex};
use crate::task::sleep;
use crate::text::choice;
use crate::units::{Nanos, SECOND};
use paths::{Route, Sender};
use writes::{WritePermission, Writes};

choice! {
    /// What to do with a log that holds unreplayed writes.
    pub enum Recover {
        /// Refuse to attach the mirror.
        No = "0",
        /// Replay the log, unless it is damaged, may be older than the disk, or may belong to another disk.
        Yes = "1",
        /// Replay the readable part of the log, unless the log is known to be obsolete.
        Force = "force",
        /// Drop the log without replaying it.
        Discard = "discard",
    }
}

choice! {
    /// Whether to fence by persistent reservations.
    pub enum Reservations {
        /// Use reservations if the backing device supports them.
        Auto = "auto",
        /// Use reservations, and fail if the backing device does not support them.
        Require = "require",
        /// Do not use reservations.
        Off = "off",
    }
}

/// How long another node's key may stay registered under our reservation before we preempt it. A node that takes over
/// registers one command before it preempts us, and its key must not be mistaken for a stale one.
const LEFTOVER_AGE: Nanos = 5 * SECOND;

/// The owner serves requests for this long after it last confirmed that it holds the reservation. A node that takes
/// over waits equally long, plus [`LEASE_MARGIN`] to allow for clock drift.
const LEASE: Nanos = 2 * SECOND;
const LEASE_MARGIN: Nanos = LEASE / 16;

/// The state that the reservation mutex protects. Only the task that sends reservation commands uses it.
#[derive(Default)]
struct Commands {
    route: Route,
    /// Another node's key that was registered at the last check, and the time when it was first seen.
    leftover: Option<(PrKey, Nanos)>,
}

impl Commands {
    fn sender<'a, P: Platform>(&'a mut self, disk: &'a P::Disk) -> Sender<'a, P> {
        let route = &mut self.route;
        Sender { disk, route }
    }
}

/// The state of this node's persistent reservation on one backing device.
pub(crate) struct Fencing<P: Platform> {
    reservations: Reservations,
    /// This node's key, which it keeps until the device is closed.
    key: Lock<P, Option<PrKey>>,
    /// The reservation mutex. Lock order: a write may take it while holding its range lock, but not while the write
    /// counts as in flight. The holder of the mutex waits only for the disk and for the writes in flight.
    commands: Mutex<P, Commands>,
    writes: Writes<P>,
    /// When the lease expires. Relaxed, because a stale value can only make the lease seem to expire earlier.
    lease: AtomicU64,
}

impl<P: Platform> Fencing<P> {
    pub(crate) fn new(reservations: Reservations) -> Self {
        Self {
            reservations,
            key: Lock::new(None),
            commands: Mutex::new(Commands::default()),
            writes: Writes::new(),
            lease: AtomicU64::new(0),
        }
    }

    pub(crate) fn key(&self) -> Option<PrKey> {
        *self.key.lock()
    }

    /// Fails if another program has reserved the disk. Called before the log is examined, because an error about the
    /// log would suggest the wrong remedy. If the reservation cannot be read, [`Fencing::acquire`] reports that later.
    pub(crate) async fn refuse_foreign(&self, disk: &P::Disk) -> Result {
        if self.reservations == Reservations::Off || self.key().is_some() {
            return Ok(());
        }
        let mut commands = self.commands.lock().await;
        let mut sender = commands.sender::<P>(disk);
        match sender.read_holder().await {
            Ok(holder) => {
                self.writes.start_counting();
                sender.refuse_foreign(holder).await.map(drop)
            }
            Err(_) => Ok(()),
        }
    }

    /// Acquires the reservation, if the disk supports reservations. Returns whether the log is current or obsolete.
    pub(crate) async fn acquire(
        &self,
        disk: &P::Disk,
        acquisition: &Acquisition<'_>,
    ) -> Result<LogValidity> {
        let mut commands = self.commands.lock().await;
        // Stop writes, because a mirror may be attached to a cache that is already serving requests.
        let _stopped = self.writes.stop().await;
        let mut sender = commands.sender::<P>(disk);
        let (key, validity) = acquisition.acquire(self.reservations, &mut sender).await?;
        if key.is_some() {
            self.writes.start_counting();
        }
        *self.key.lock() = key;
        // Wait for the previous owner's lease to expire. Wait the full time even if an earlier acquisition preempted
        // that owner, because that acquisition may have been interrupted during its wait.
        if key.is_some_and(PrKey::is_guard) && acquisition.recover != Recover::No {
            sleep::<P>(LEASE + LEASE_MARGIN).await;
        }
        Ok(validity)
    }

    /// Whether the lease is still valid, so that no other node can have completed a takeover.
    #[inline]
    pub(crate) fn has_lease(&self) -> bool {
        P::now() < self.lease.load(Relaxed)
    }

    /// For a cache without a mirror: acquires a reservation that an earlier cache left on the disk, or fails if the key
    /// says that the disk needs a log. If the key went on naming a log, a later replay would undo this cache's writes.
    pub(crate) async fn inherit(&self, disk: &P::Disk) -> Result {
        if self.reservations == Reservations::Off {
            return Ok(());
        }
        let holder = self
            .commands
            .lock()
            .await
            .sender::<P>(disk)
            .read_holder()
            .await;
        let holder =
            match holder {
                Ok(holder) => holder,
                // Only a SCSI-2 reservation makes READ RESERVATION fail with a conflict, and a disk that has one cannot
                // also have a persistent reservation.
                Err(IoError::Unsupported | IoError::Conflict) => return Ok(()),
                Err(_) => return Err(Kind::Io.because(
                    "a reservation command to the backing device failed, so it may need a log; \
                     try again, or give reservations=off if it has never had a mirror",
                )),
            };
        self.writes.start_counting();
        match holder.filter(|holder| acquisition::is_rcaches(*holder)) {
            None => Ok(()),
            Some(holder) if PrKey(holder.key).needs_no_log() => {
                let acquisition = Acquisition {
                    recover: Recover::No,
                    log: None,
                    unreplayed: false,
                };
                self.acquire(disk, &acquisition).await.map(drop)
            }
            Some(_) => Err(Kind::Unclean.because(
                "the backing device is reserved together with a log; give mirror= and recover=1",
            )),
        }
    }

    /// Returns `true` if the reservation key says that the disk needs a log, or if the reservation cannot be read.
    /// Changes nothing on the disk.
    pub(crate) async fn may_name_a_log(&self, disk: &P::Disk) -> bool {
        if self.reservations == Reservations::Off {
            return false;
        }
        match self
            .commands
            .lock()
            .await
            .sender::<P>(disk)
            .read_holder()
            .await
        {
            Ok(holder) => holder.is_some_and(|holder| {
                acquisition::is_rcaches(holder) && !PrKey(holder.key).needs_no_log()
            }),
            Err(error) => !matches!(error, IoError::Unsupported | IoError::Conflict),
        }
    }

    /// Changes this node's key, if it has one, to encode `need`. Goes to the disk even if the remembered key already
    /// encodes `need`, because an earlier change that reported an error may have taken effect.
    pub(crate) async fn change(&self, disk: &P::Disk, need: Need) -> IoResult {
        let mut commands = self.commands.lock().await;
        let Some(new) = self.key().map(|key| key.with_need(need)) else {
            return Ok(());
        };
        let mut sender = commands.sender::<P>(disk);
        let changed = self.rekey(&mut sender, new).await;
        self.check_conflict(&mut sender, new, changed).await?;
        *self.key.lock() = Some(new);
        Ok(())
    }

    async fn rekey(&self, sender: &mut Sender<'_, P>, new: PrKey) -> IoResult {
        sender.find_paths().await?;
        if sender.rekey(new).await? {
            return Ok(());
        }
        self.admit_paths(sender, new).await?;
        let changed = sender.rekey(new).await?;
        changed.then_some(()).ok_or(IoError::Failed)
    }

    /// Stops all writes, and registers `key` on the paths that lack it.
    async fn admit_paths(&self, sender: &mut Sender<'_, P>, key: PrKey) -> IoResult {
        let _stopped = self.writes.stop().await;
        sender.find_paths().await?;
        // `InDoubt` stays set if a command fails, or if the caller drops this future halfway.
        let doubt = || self.writes.set_permission(WritePermission::InDoubt);
        let admitted = sender.admit_paths(key, doubt).await;
        match admitted {
            Ok(()) => self.writes.set_permission(WritePermission::Clear),
            Err(IoError::Conflict) => self.writes.set_permission(WritePermission::Deposed),
            Err(_) => {}
        }
        admitted
    }

    /// Returns `result` unchanged. If it is `Conflict`, the reservation is lost: this node then blocks its writes for
    /// good, and removes any registrations that it still has.
    async fn check_conflict(
        &self,
        sender: &mut Sender<'_, P>,
        key: PrKey,
        result: IoResult,
    ) -> IoResult {
        if result == Err(IoError::Conflict) {
            self.writes.set_permission(WritePermission::Deposed);
            // Ignore a failure: closing the device tries again, and the new owner preempts any key that is left.
            let _ = sender.withdraw(key).await;
        }
        result
    }

    /// Registers this node's key on the paths that lack it. Fails unless this node holds the reservation.
    pub(crate) async fn repair(&self, disk: &P::Disk) -> IoResult {
        let mut commands = self.commands.lock().await;
        self.repair_with(&mut commands.sender::<P>(disk)).await
    }

    /// Runs [`Fencing::repair`] for a write that the disk has refused. Does nothing if the repair count is no longer
    /// `seen`, because another repair has then run in the meantime.
    async fn repair_once(&self, disk: &P::Disk, seen: u64) {
        let mut commands = self.commands.lock().await;
        if self.writes.repairs() == seen {
            // The write learns the outcome from its `WritePermission`, or from the disk when it is sent again.
            let _ = self.repair_with(&mut commands.sender::<P>(disk)).await;
        }
    }

    async fn repair_with(&self, sender: &mut Sender<'_, P>) -> IoResult {
        let key = self
            .key()
            .filter(|_| self.writes.permission() != WritePermission::Deposed);
        let key = key.ok_or(IoError::Conflict)?;
        let admitted = self.admit_paths(sender, key).await;
        self.check_conflict(sender, key, admitted).await
    }

    /// Checks the reservation, and returns whether it is known to be lost. Called by the mirror's heartbeat about once
    /// a second, and by a request that finds the lease expired. The check also renews the lease, and preempts stale
    /// registrations of other nodes.
    pub(crate) async fn is_lost(&self, disk: &P::Disk) -> bool {
        // Skip the check if the mutex is taken. Its holder reads the reservation too, and may be waiting a long time
        // for a write to complete.
        if let (Some(key), Some(mut commands)) = (self.key(), self.commands.try_lock()) {
            let began = P::now();
            let checked = Self::check(&mut commands, disk, key).await;
            if checked.is_ok() {
                self.lease.store(began.saturating_add(LEASE), Relaxed);
            }
            let mut sender = commands.sender::<P>(disk);
            if self
                .check_conflict(&mut sender, key, checked)
                .await
                .is_err()
            {
                // Refresh the list of paths for the next check. The paths that used to work may have been replaced.
                let _ = sender.find_paths().await;
            }
        }
        self.writes.permission() == WritePermission::Deposed
    }

    async fn check(commands: &mut Commands, disk: &P::Disk, key: PrKey) -> IoResult {
        let Commands { route, leftover } = commands;
        let mut sender = Sender::<P> { disk, route };
        sender.own_reservation(key).await?;
        if sender.kind() == Type::Exclusive {
            return Ok(());
        }
        let found = sender.find_key(|other| key.is_rival(other)).await?;
        match (found, *leftover) {
            (Some(found), Some((known, since))) if found == known => {
                if P::now().saturating_sub(since) >= LEFTOVER_AGE {
                    sender.find_paths().await?;
                    sender.evict(key, found, false).await?;
                }
            }
            _ => *leftover = found.map(|found| (found, P::now())),
        }
        Ok(())
    }

    /// Gives up the disk when its cache is removed. `remains` says that a log with records may be left on the mirror.
    /// Returns `true` if the disk stays reserved, either to keep a paused former owner fenced, or so that the key tells
    /// whether the remaining log is current.
    pub(crate) async fn leave(&self, disk: &P::Disk, remains: bool) -> IoResult<bool> {
        let Some(key) = self.key() else {
            return Ok(false);
        };
        if remains && !key.needs_no_log() {
            return Ok(true);
        }
        // After this change the key is known for certain, and a working path holds the reservation. The release below
        // needs both.
        self.change(disk, Need::Owner).await?;
        let stays = remains || key.is_guard();
        if !stays {
            let mut commands = self.commands.lock().await;
            let key = key.with_need(Need::Owner);
            commands.sender::<P>(disk).release(key).await?;
        }
        Ok(stays)
    }

    /// Removes the registrations that this node still has after it has been fenced.
    pub(crate) async fn withdraw(&self, disk: &P::Disk) -> IoResult {
        let Some(key) = self.key() else {
            return Ok(());
        };
        let mut commands = self.commands.lock().await;
        let mut sender = commands.sender::<P>(disk);
        sender.find_paths().await?;
        sender.withdraw(key).await
    }
}
