// SPDX-License-Identifier: GPL-2.0

//! Taking a disk: whether a node may, what its key says of the log, and the commands for it.

use super::{paths::Sender, Recover, Reservations};
use crate::error::{Error, IoError, IoResult, Kind, Result};
use crate::format::log::Superblock;
use crate::format::pr_key::{Need, PrKey};
use crate::platform::Platform;
use crate::reservation::{Command, PrHolder, PrKeys, Type};

/// How often a takeover starts again because the holder has changed its key.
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

/// What the reservation says of a log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LogValidity {
    /// The disk needs whatever it holds.
    Current,
    /// The disk is whole without it.
    Obsolete,
}

/// A node's wish to own a disk.
pub(crate) struct Acquisition<'a> {
    pub(crate) recover: Recover,
    /// The mirror's superblock, and whether the log holds records.
    pub(crate) log: Option<&'a Superblock>,
    pub(crate) unreplayed: bool,
}

/// Whether it is a reservation that some release of rcache has made.
pub(super) fn is_rcaches(holder: PrHolder) -> bool {
    PrKey(holder.key).is_rcaches() && holder.kind.is_some()
}

impl<P: Platform> Sender<'_, P> {
    /// The reservation, through any path that the disk has now.
    pub(super) async fn read_holder(&mut self) -> IoResult<Option<PrHolder>> {
        self.find_paths().await?;
        self.holder().await
    }

    /// Refuses a disk whose reservations another program manages. Returns the registered keys.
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
                // A fence agent registers first and reserves later.
                (None, _) => return Err(FOREIGN),
                // It could be on a path of the old owner, which would go on writing through that.
                (Some(_), Type::RegistrantsOnly) => return Err(FOREIGN_BESIDE_OURS),
                // It cannot write, and is in the way only if it is this node's.
                (Some(_), Type::Exclusive) => {
                    if self.is_registered(key).await.map_err(|_| UNREACHABLE)? {
                        return Err(FOREIGN_BESIDE_OURS);
                    }
                }
            }
        }
        Ok(keys)
    }

    /// Goes on with the reservation that an earlier cache on this node has left, under `key`.
    async fn resume(&mut self, key: PrKey) -> IoResult {
        if !self.rekey(key).await? {
            return Err(IoError::Failed);
        }
        // The first release took Write Exclusive even on several paths.
        if self.own_reservation(key).await?.kind != Some(self.kind()) {
            self.preempt(key, key, false).await?;
        }
        self.shut_others_out(key).await
    }

    /// Reserves the disk under the new `key`, in place of `victim` if there is one.
    async fn take(&mut self, key: PrKey, victim: Option<PrKey>) -> IoResult {
        // One path is enough until the disk is ours. That keeps short the time in which this node
        // is registered under somebody else's reservation.
        self.on_any_path(Command::Overwrite(key.0)).await?;
        if let Some(victim) = victim {
            match self.preempt(key, victim, true).await {
                Ok(()) | Err(IoError::Conflict) => {}
                Err(error) => return Err(error),
            }
        }
        // Preempting a key that is registered but no longer holds the disk also succeeds. This
        // succeeds only if the reservation is ours now, or was released meanwhile.
        self.on_any_path(Command::Reserve(key.0, self.kind()))
            .await?;
        self.shut_others_out(key).await
    }

    /// Leaves the paths of this node as the only ones that can write.
    async fn shut_others_out(&mut self, key: PrKey) -> IoResult {
        if self.kind() == Type::RegistrantsOnly {
            self.evict_others(key).await?;
            // No path has another program's key, or the bid would have been refused. One that
            // misses this is registered when the disk first refuses a write on it.
            let _ = self.on_all_paths(Command::Overwrite(key.0)).await;
        }
        self.own_reservation(key).await.map(drop)
    }
}

impl Acquisition<'_> {
    /// Takes the disk, from its holder if `recover` allows. A disk without reservations has no key.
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

    /// A conflict means that `holder` may not be preempted, or is the holder no more.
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
            // If this fails too, the owner evicts what is left.
            let _ = sender.withdraw(key).await;
        }
        result.map(|()| key)
    }
}
