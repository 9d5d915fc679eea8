// SPDX-License-Identifier: GPL-2.0

//! Acquiring the reservation: decides whether this node may take the disk and whether the log is current, and sends the
//! commands.

use super::{paths::Sender, Recover, Reservations};
use crate::error::{Error, IoError, IoResult, Kind, Result};
use crate::format::log::Superblock;
use crate::format::pr_key::{Need, PrKey};
use crate::platform::Platform;
use crate::reservation::{Command, PrHolder, PrKeys, Type};

/// The most attempts at an acquisition. An attempt fails with a conflict if the holder changes its key meanwhile.
const ATTEMPTS: usize = 3;

const UNREACHABLE: Error = Kind::Io.because("a reservation command to the backing device failed");
const RESERVED: Error =
    Kind::Busy.because("another node has reserved the backing device; use takeover");
const FOREIGN: Error = Kind::Busy.because(
    "the backing device has a reservation key that is not rcache's; \
     if a fence agent such as fence_scsi or fence_mpath guards it, give reservations=off",
);
const FOREIGN_BESIDE_OURS: Error = Kind::Busy.because(
    "a key that is not rcache's is registered beside rcache's reservation; have its owner \
     unregister it, and give reservations=off only once a fence agent holds the reservation",
);

/// Whether a log must be replayed, according to the reservation key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LogValidity {
    /// The disk needs any records that the log holds.
    Current,
    /// The disk is up to date without the log, which must not be replayed.
    Obsolete,
}

/// The parameters of an attempt to acquire a disk's reservation.
pub(crate) struct Acquisition<'a> {
    pub(crate) recover: Recover,
    /// The superblock found on the mirror device, if any. `unreplayed` says whether that log holds records.
    pub(crate) log: Option<&'a Superblock>,
    pub(crate) unreplayed: bool,
}

/// Whether the reservation's key and type are ones that some release of rcache uses.
pub(super) fn is_rcaches(holder: PrHolder) -> bool {
    PrKey(holder.key).is_rcaches() && holder.kind.is_some()
}

impl<P: Platform> Sender<'_, P> {
    /// Refreshes the list of paths, and reads the reservation through any path that works.
    pub(super) async fn read_holder(&mut self) -> IoResult<Option<PrHolder>> {
        self.find_paths().await?;
        self.holder().await
    }

    /// Fails if another program manages the disk's reservations. Otherwise returns the registered keys.
    pub(super) async fn refuse_foreign(&mut self, holder: Option<PrHolder>) -> Result<PrKeys> {
        if holder.is_some_and(|holder| !is_rcaches(holder)) {
            return Err(FOREIGN);
        }
        let keys = self.keys().await.map_err(|_| UNREACHABLE)?;
        let mut index = 0;
        while let Some(key) = keys.get(index).map(PrKey) {
            index += 1;
            match (holder, self.kind()) {
                _ if !key.is_foreign() => {}
                // A foreign key without a reservation may be a fence agent's, which registers first and reserves later.
                (None, _) => return Err(FOREIGN),
                // The foreign key could be registered on a path of the old owner, which could then go on writing
                // through that path.
                (Some(_), Type::RegistrantsOnly) => return Err(FOREIGN_BESIDE_OURS),
                // Under Write Exclusive the foreign registration cannot write. It is a problem only if it is on one of
                // this node's paths.
                (Some(_), Type::Exclusive) => {
                    if self.is_registered(key).await.map_err(|_| UNREACHABLE)? {
                        return Err(FOREIGN_BESIDE_OURS);
                    }
                }
            }
        }
        Ok(keys)
    }

    /// Reuses the reservation that an earlier cache on this node has left, and changes its key to `key`.
    async fn resume(&mut self, key: PrKey) -> IoResult {
        if !self.rekey(key).await? {
            return Err(IoError::Failed);
        }
        // Change the reservation type if necessary. The first release of rcache used Write Exclusive even with several
        // paths.
        if self.own_reservation(key).await?.kind != Some(self.kind()) {
            self.preempt(key, key, false).await?;
        }
        self.shut_others_out(key).await
    }

    /// Registers the new `key` and reserves the disk, preempting `victim` if one is given.
    async fn take(&mut self, key: PrKey, victim: Option<PrKey>) -> IoResult {
        // Register only one path until the disk is ours. This minimizes the time for which this node is registered
        // under another node's reservation.
        self.on_any_path(Command::Overwrite(key.0)).await?;
        if let Some(victim) = victim {
            match self.preempt(key, victim, true).await {
                Ok(()) | Err(IoError::Conflict) => {}
                Err(error) => return Err(error),
            }
        }
        // A successful PREEMPT proves nothing: it also succeeds on a key that is registered but no longer holds the
        // reservation. RESERVE succeeds only if the reservation is ours now, or was released meanwhile.
        self.on_any_path(Command::Reserve(key.0, self.kind()))
            .await?;
        self.shut_others_out(key).await
    }

    /// Makes this node's paths the only ones that can write, and confirms that this node holds the reservation.
    async fn shut_others_out(&mut self, key: PrKey) -> IoResult {
        if self.kind() == Type::RegistrantsOnly {
            self.evict_others(key).await?;
            // Overwriting is safe: if a path had another program's key, the acquisition would have been refused. A path
            // that misses this command is registered when the disk first refuses a write on it.
            let _ = self.on_all_paths(Command::Overwrite(key.0)).await;
        }
        self.own_reservation(key).await.map(drop)
    }
}

impl Acquisition<'_> {
    /// Acquires the reservation, preempting its holder if `recover` allows that. Returns this node's key, which is
    /// `None` if reservations are unsupported or turned off, and the validity of the log.
    pub(super) async fn acquire<P: Platform>(
        &self,
        reservations: Reservations,
        sender: &mut Sender<'_, P>,
    ) -> Result<(Option<PrKey>, LogValidity)> {
        for _ in 0..ATTEMPTS {
            let holder = match reservations {
                Reservations::Off => Err(IoError::Unsupported),
                _ => sender.read_holder().await,
            };
            let holder = match holder {
                Ok(holder) => holder,
                Err(IoError::Unsupported) if reservations == Reservations::Require => {
                    return Err(Kind::Unsupported
                        .because("the backing device has no persistent reservations"));
                }
                Err(IoError::Unsupported) => return Ok((None, self.log_validity(None)?)),
                Err(_) => return Err(UNREACHABLE),
            };
            let keys = sender.refuse_foreign(holder).await?;
            let holder = holder.map(|holder| PrKey(holder.key));
            let validity = self.log_validity(holder)?;
            let need = match self.log {
                Some(log) if validity == LogValidity::Current => Need::Log(log.generation),
                _ => Need::Nothing,
            };
            match self.reserve(sender, holder, &keys, need).await {
                Ok(key) => return Ok((Some(key), validity)),
                Err(IoError::Conflict) => {}
                Err(_) => return Err(UNREACHABLE),
            }
        }
        Err(RESERVED)
    }

    fn log_validity(&self, holder: Option<PrKey>) -> Result<LogValidity> {
        let needs_proof = self.unreplayed && self.log.is_some_and(|log| log.reserved);
        let vouches = |key: PrKey| {
            self.log
                .is_some_and(|log| key.has_need(Need::Log(log.generation)))
        };
        match holder {
            _ if self.recover == Recover::Discard => Ok(LogValidity::Obsolete),
            None if needs_proof && self.recover != Recover::Force => Err(Kind::Stale.because(
                "the log was kept under a reservation that is gone, so the disk may be newer; \
                 recover=force replays it and recover=discard drops it; \
                 the first loses any newer data, and the second the log's writes",
            )),
            None => Ok(LogValidity::Current),
            Some(holder) if holder.needs_no_log() => Ok(LogValidity::Obsolete),
            Some(holder) if vouches(holder) => Ok(LogValidity::Current),
            Some(_) if self.recover == Recover::No => Err(RESERVED),
            Some(_) => Err(Kind::Stale.because(
                "the disk is reserved for another log, or for one that was lost; \
                 recover=discard takes it without replaying, and loses that log's writes",
            )),
        }
    }

    /// Makes one attempt to reserve the disk, and returns the new key. `Conflict` means that `holder` may not be
    /// preempted, or no longer holds the reservation.
    async fn reserve<P: Platform>(
        &self,
        sender: &mut Sender<'_, P>,
        holder: Option<PrKey>,
        registered: &PrKeys,
        need: Need,
    ) -> IoResult<PrKey> {
        let is_in_use = holder.is_some_and(|holder| !holder.has_need(Need::Owner));
        let (key, result) = match holder {
            Some(holder) if sender.is_registered(holder).await? => {
                let key = holder.with_need(need);
                (key, sender.resume(key).await)
            }
            _ if is_in_use && self.recover == Recover::No => return Err(IoError::Conflict),
            _ => {
                let key = PrKey::after(holder, registered, P::random());
                let key = key.with_need(need).guarding(is_in_use);
                (key, sender.take(key, holder).await)
            }
        };
        if result.is_err() {
            // If unregistering fails too, the disk's owner preempts the key that is left.
            let _ = sender.withdraw(key).await;
        }
        result.map(|()| key)
    }
}
