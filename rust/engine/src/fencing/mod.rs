// SPDX-License-Identifier: GPL-2.0

//! Persistent reservations: they keep other nodes off the disk, and their key says whether a log
//! may be replayed.
//!
//! An owner changes its [`PrKey`] to [`Need::Nothing`] before it acknowledges a write that its log
//! lacks. A node that takes over names the key that it preempts, so it cannot miss such a change.
//!
//! A node becomes the owner by a [`acquisition`], and stays it by the sequences in [`owner`]. Both reach
//! the disk through its [`paths`]. [`writes`] explains how a new path is registered safely.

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
    /// What to do with a log that holds writes.
    pub enum Recover {
        /// Refuse it.
        No = "0",
        /// Replay it, unless it is in doubt.
        Yes = "1",
        /// Replay what can be read of it, unless it is known to be obsolete.
        Force = "force",
        /// Drop it.
        Discard = "discard",
    }
}

choice! {
    /// Whether to fence by persistent reservations.
    pub enum Reservations {
        /// If the backing device has them.
        Auto = "auto",
        /// Yes, or fail.
        Require = "require",
        /// No.
        Off = "off",
    }
}

/// How long another node may stay registered under our reservation. A takeover is registered for
/// the time of one command before it preempts, and must not be mistaken for a leftover.
const LEFTOVER_AGE: Nanos = 5 * SECOND;

/// An owner answers requests for this long after it has last found the reservation to be its own. Whoever takes
/// the disk waits as long, and [`LEASE_MARGIN`] more for clocks that differ.
const LEASE: Nanos = 2 * SECOND;
const LEASE_MARGIN: Nanos = LEASE / 16;

/// What only the task that sends reservation commands uses.
#[derive(Default)]
struct Commands {
    route: Route,
    /// The key of another node that was registered at the last look, and since when.
    leftover: Option<(PrKey, Nanos)>,
}

impl Commands {
    fn sender<'a, P: Platform>(&'a mut self, disk: &'a P::Disk) -> Sender<'a, P> {
        let route = &mut self.route;
        Sender { disk, route }
    }
}

/// A device's reservation.
pub(crate) struct Fencing<P: Platform> {
    reservations: Reservations,
    /// This node's key, which it keeps until the device is closed.
    key: Lock<P, Option<PrKey>>,
    /// The reservation mutex. A write takes it while it has its range, but not while it is in
    /// flight; whoever has it waits only for the disk, and for the writes in flight.
    commands: Mutex<P, Commands>,
    writes: Writes<P>,
    /// When the lease ends. Relaxed: an older value is only earlier.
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

    /// Refuses a disk that another program has reserved. This comes before any look at the log,
    /// whose troubles would suggest the wrong remedy. Other errors are left for the bid to report.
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

    /// Takes the disk, if it has reservations.
    pub(crate) async fn acquire(
        &self,
        disk: &P::Disk,
        acquisition: &Acquisition<'_>,
    ) -> Result<LogValidity> {
        let mut commands = self.commands.lock().await;
        // A mirror may be attached to a cache that is in use.
        let _stopped = self.writes.stop().await;
        let mut sender = commands.sender::<P>(disk);
        let (key, validity) = acquisition.acquire(self.reservations, &mut sender).await?;
        if key.is_some() {
            self.writes.start_counting();
        }
        *self.key.lock() = key;
        // It is counted anew even if an earlier bid, which may have been cut short, took the disk.
        if key.is_some_and(PrKey::is_guard) && acquisition.recover != Recover::No {
            sleep::<P>(LEASE + LEASE_MARGIN).await;
        }
        Ok(validity)
    }

    /// Whether no other node can have completed a takeover.
    #[inline]
    pub(crate) fn has_lease(&self) -> bool {
        P::now() < self.lease.load(Relaxed)
    }

    /// Takes a disk that an earlier cache left reserved, for a cache without a mirror. Its writes
    /// would be undone if the key went on vouching for a log.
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
                // Only a SCSI-2 reservation refuses the question, and it excludes a persistent one.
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

    /// Whether the reservation says that the disk needs a log, or cannot be read. It changes nothing.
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

    /// Makes the key say `need`, if there is one. It asks the disk even if the key seems to say so
    /// already, because a change that seemed to fail may have worked.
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

    /// Registers the paths that lack the key, with all writes stopped.
    async fn admit_paths(&self, sender: &mut Sender<'_, P>, key: PrKey) -> IoResult {
        let _stopped = self.writes.stop().await;
        sender.find_paths().await?;
        // The doubt outlasts an error, and a caller that gives up half way.
        let doubt = || self.writes.set_permission(WritePermission::InDoubt);
        let admitted = sender.admit_paths(key, doubt).await;
        match admitted {
            Ok(()) => self.writes.set_permission(WritePermission::Clear),
            Err(IoError::Conflict) => self.writes.set_permission(WritePermission::Deposed),
            Err(_) => {}
        }
        admitted
    }

    /// Passes `result` on. If it says that the reservation is lost, this node stops writing and
    /// removes any registration that it still has.
    async fn check_conflict(
        &self,
        sender: &mut Sender<'_, P>,
        key: PrKey,
        result: IoResult,
    ) -> IoResult {
        if result == Err(IoError::Conflict) {
            self.writes.set_permission(WritePermission::Deposed);
            // Closing the device tries again, and the new owner evicts what is left.
            let _ = sender.withdraw(key).await;
        }
        result
    }

    /// Registers the paths that lack the key. It fails unless this node has the reservation.
    pub(crate) async fn repair(&self, disk: &P::Disk) -> IoResult {
        let mut commands = self.commands.lock().await;
        self.repair_with(&mut commands.sender::<P>(disk)).await
    }

    /// The same for a write that was refused, unless there has been a repair since the `seen` ones.
    async fn repair_once(&self, disk: &P::Disk, seen: u64) {
        let mut commands = self.commands.lock().await;
        if self.writes.repairs() == seen {
            // The write learns the outcome from the standing, or from the disk.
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

    /// Whether the reservation is known to be gone. It is called once a second, and also evicts
    /// registrations that other nodes have left behind.
    pub(crate) async fn is_lost(&self, disk: &P::Disk) -> bool {
        // Whoever has the mutex is reading the reservation too, and may wait long for a write.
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
                // The paths that worked before may have been replaced by the next check.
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

    /// Gives the disk up. Returns whether it stays reserved: to keep a sleeping node off it, or to
    /// say what a log that `remains` is worth.
    pub(crate) async fn leave(&self, disk: &P::Disk, remains: bool) -> IoResult<bool> {
        let Some(key) = self.key() else {
            return Ok(false);
        };
        if remains && !key.needs_no_log() {
            return Ok(true);
        }
        // After this the key is known for sure and a path that works holds the reservation.
        // Releasing needs both.
        self.change(disk, Need::Owner).await?;
        let stays = remains || key.is_guard();
        if !stays {
            let mut commands = self.commands.lock().await;
            let key = key.with_need(Need::Owner);
            commands.sender::<P>(disk).release(key).await?;
        }
        Ok(stays)
    }

    /// Removes what registrations a fenced node still has.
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
