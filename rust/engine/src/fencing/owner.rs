// SPDX-License-Identifier: GPL-2.0

//! The sequences of commands by which an owner keeps its reservation in order.
//!
//! Any command may take effect although it fails, and another node may take the disk between any
//! two. So each sequence ends by reading the reservation, and goes by that alone. `Conflict` means
//! that the reservation is no longer this owner's, and any other error that the disk has not said.

use super::paths::Sender;
use crate::error::{IoError, IoResult};
use crate::format::pr_key::PrKey;
use crate::platform::Platform;
use crate::reservation::{Command, PrHolder, Type};

/// How many keys one sequence removes before it gives up. Each round removes one.
const ROUNDS: usize = 32;

impl<P: Platform> Sender<'_, P> {
    /// The reservation, if it belongs to the owner of `key`. One that is gone counts as taken,
    /// because another node may have had the disk meanwhile.
    pub(super) async fn own_reservation(&mut self, key: PrKey) -> IoResult<PrHolder> {
        let is_own = |holder: &PrHolder| key.has_owner_of(PrKey(holder.key));
        self.holder().await?.filter(is_own).ok_or(IoError::Conflict)
    }

    /// Makes `new` the key of the reservation, and the only key of its owner. Returns `false` if
    /// that cannot be done because no path that works is registered.
    ///
    /// It never adds a registration, so it is safe while writes are in flight.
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
                // The next round shows what became of it.
                let _ = self.on_all_paths(change).await;
                continue;
            }
            // The old key is still there, so a dead path has it. Preempting it unregisters that
            // path, and brings the reservation over if that path held it.
            match self.preempt(new, old, false).await {
                Ok(()) => tried = None,
                Err(IoError::Conflict) => return self.own_reservation(new).await.map(|_| false),
                Err(error) => return Err(error),
            }
        }
        Err(IoError::Failed)
    }

    /// Registers every path that works for the owner of `key`. Success means that it was still the
    /// owner afterwards; whether the paths can write, the next write will show.
    ///
    /// No write may be in flight. Once `before_registering` has been called, none may start unless
    /// this succeeds: see [`writes`](super::writes).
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
            // Registering is not enough. The holder is a path that has gone, the type is wrong, or
            // the disk refuses a path that it lists as registered. Preempting our own key moves
            // the reservation to a path that works, sets its type and unregisters the other paths.
            // It cannot take anything from another owner, whose key is different.
            self.own_reservation(key).await?;
            let _ = self.preempt(key, key, false).await;
            let _ = self.on_all_paths(Command::Register(key.0)).await;
        }
        self.own_reservation(key).await.map(drop)
    }

    /// Unregisters every other owner, and aborts its commands. Under Registrants Only each of them
    /// could write: a path that was dead when its node changed keys still has the old one.
    pub(super) async fn evict_others(&mut self, key: PrKey) -> IoResult {
        for _ in 0..ROUNDS {
            match self.find_key(|other| key.is_rival(other)).await? {
                Some(victim) => self.evict(key, victim, true).await?,
                None => return Ok(()),
            }
        }
        Err(IoError::Failed)
    }

    /// Unregisters `victim`, unless it has changed its key or withdrawn it.
    ///
    /// This never takes the disk back from a victim that has just taken over. A takeover removes
    /// the holder's key, and the command is sent under that key, so it then gets a conflict.
    pub(super) async fn evict(&mut self, key: PrKey, victim: PrKey, abort: bool) -> IoResult {
        let held = PrKey(self.own_reservation(key).await?.key);
        match self.preempt(held, victim, abort).await {
            Err(IoError::Conflict) => Ok(()),
            result => result,
        }
    }

    /// Unregisters what paths of this node still have a key of the owner of `key`. It does nothing
    /// if that owner holds the reservation, which would go with them.
    pub(super) async fn withdraw(&mut self, key: PrKey) -> IoResult {
        match self.own_reservation(key).await {
            Err(IoError::Conflict) => {}
            held_or_unknown => return held_or_unknown.map(drop),
        }
        let keys = self.keys().await?;
        let mut index = 0;
        while let Some(own) = keys.get(index) {
            if key.has_owner_of(PrKey(own)) {
                // What remains on a dead path is evicted by the next owner.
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
