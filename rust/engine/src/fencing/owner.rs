// SPDX-License-Identifier: GPL-2.0

//! The command sequences with which the owner maintains its reservation.
//!
//! A command that reports an error may still have taken effect, and another node may take the disk between any two
//! commands. So each sequence ends by reading the reservation, and trusts only that result. `Conflict` means that this
//! owner no longer holds the reservation. Any other error means that the state is unknown.

use super::paths::Sender;
use crate::error::{IoError, IoResult};
use crate::format::pr_key::PrKey;
use crate::platform::Platform;
use crate::reservation::{Command, PrHolder, Type};

/// The most iterations of a loop that removes keys, before it gives up. An iteration removes at most one key.
const ROUNDS: usize = 32;

impl<P: Platform> Sender<'_, P> {
    /// Reads the reservation, and fails with `Conflict` unless the owner of `key` holds it. A disk with no reservation
    /// is also a conflict, because another node may have held the disk meanwhile.
    pub(super) async fn own_reservation(&mut self, key: PrKey) -> IoResult<PrHolder> {
        let is_own = |holder: &PrHolder| key.has_owner_of(PrKey(holder.key));
        self.holder().await?.filter(is_own).ok_or(IoError::Conflict)
    }

    /// Makes `new` the key of the reservation, and the only registered key of its owner. Returns `false` if that is
    /// impossible because no working path is registered.
    ///
    /// This never adds a registration, so it is safe while writes are in flight.
    pub(super) async fn rekey(&mut self, new: PrKey) -> IoResult<bool> {
        let mut tried = None;
        for _ in 0..ROUNDS {
            let held = PrKey(self.own_reservation(new).await?.key);
            let is_outdated = |key: PrKey| key != new && new.has_owner_of(key);
            let outdated = match self.kind() {
                _ if held != new => Some(held),
                Type::RegistrantsOnly => self.find_key(is_outdated).await?,
                Type::Exclusive => None,
            };
            let Some(old) = outdated else {
                return Ok(true);
            };
            if tried.replace(old) != Some(old) {
                let change = Command::Rekey {
                    old: old.0,
                    new: new.0,
                };
                // Ignore the result. The next iteration reads the keys back to see whether the change worked.
                let _ = self.on_all_paths(change).await;
                continue;
            }
            // The old key is still registered, so it must be on a dead path. Preempting the key unregisters that path
            // and, if that path held the reservation, moves the reservation to a working path.
            match self.preempt(new, old, false).await {
                Ok(()) => tried = None,
                Err(IoError::Conflict) => return self.own_reservation(new).await.map(|_| false),
                Err(error) => return Err(error),
            }
        }
        Err(IoError::Failed)
    }

    /// Registers every working path for the owner of `key`. Success means that this owner still held the reservation
    /// afterwards. Only the next write shows whether the paths can write.
    ///
    /// No write may be in flight. Once `before_registering` has been called, no write may start unless this function
    /// succeeds: see [`writes`](super::writes).
    pub(super) async fn admit_paths(
        &mut self,
        key: PrKey,
        before_registering: impl FnOnce(),
    ) -> IoResult {
        let holder = self.own_reservation(key).await?;
        let key = PrKey(holder.key);
        self.rekey(key).await?;
        before_registering();
        let added = self.on_all_paths(Command::Register(key.0)).await.is_ok();
        if !added || self.kind() == Type::Exclusive || holder.kind != Some(self.kind()) {
            // Registering is not enough: the reservation is held by a path that has gone, or its type is wrong, or the
            // disk refuses writes on a path that it lists as registered. Preempting our own key moves the reservation
            // to a working path, sets its type and unregisters the other paths. This cannot take the disk from another
            // owner, because that owner's key is different.
            self.own_reservation(key).await?;
            let _ = self.preempt(key, key, false).await;
            let _ = self.on_all_paths(Command::Register(key.0)).await;
        }
        self.own_reservation(key).await.map(drop)
    }

    /// Removes the keys of all other rcache owners with PREEMPT AND ABORT. Under Registrants Only, any registered key
    /// allows writes, and a path that was dead when its node changed keys still has the old key.
    pub(super) async fn evict_others(&mut self, key: PrKey) -> IoResult {
        for _ in 0..ROUNDS {
            match self.find_key(|other| key.is_rival(other)).await? {
                Some(victim) => self.evict(key, victim, true).await?,
                None => return Ok(()),
            }
        }
        Err(IoError::Failed)
    }

    /// Preempts the key `victim`. Also succeeds if that key has been changed or unregistered meanwhile.
    ///
    /// This never takes the disk back from a victim that has just taken over. The PREEMPT is sent under our key, which
    /// a takeover removes, so the command then gets a conflict.
    pub(super) async fn evict(&mut self, key: PrKey, victim: PrKey, abort: bool) -> IoResult {
        let held = PrKey(self.own_reservation(key).await?.key);
        match self.preempt(held, victim, abort).await {
            Err(IoError::Conflict) => Ok(()),
            result => result,
        }
    }

    /// Unregisters the paths of this node that still have a key of the owner of `key`. Does nothing if that owner holds
    /// the reservation, because unregistering would release it.
    pub(super) async fn withdraw(&mut self, key: PrKey) -> IoResult {
        match self.own_reservation(key).await {
            Err(IoError::Conflict) => {}
            held_or_unknown => return held_or_unknown.map(drop),
        }
        let keys = self.keys().await?;
        let mut index = 0;
        while let Some(own) = keys.get(index) {
            if key.has_owner_of(PrKey(own)) {
                // A key that remains on a dead path is preempted by the next owner.
                let _ = self
                    .on_all_paths(Command::Unregister(own, self.kind()))
                    .await;
            }
            index += 1;
        }
        Ok(())
    }

    /// Releases the reservation, and unregisters every path.
    pub(super) async fn release(&mut self, key: PrKey) -> IoResult {
        let _ = self
            .on_all_paths(Command::Unregister(key.0, self.kind()))
            .await;
        match self.own_reservation(key).await {
            Err(IoError::Conflict) => Ok(()),
            _ => Err(IoError::Failed),
        }
    }
}
