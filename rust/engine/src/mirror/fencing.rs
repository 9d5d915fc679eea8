// SPDX-License-Identifier: GPL-2.0

//! Persistent reservations: they keep other nodes off the disk, and their key says whether a log
//! may be replayed.
//!
//! An owner changes its key to [`Need::Nothing`] before it acknowledges a write that its log lacks.
//! A node that takes over names the key that it preempts, so it cannot miss such a change.

use super::{format::Superblock, Recover, Reservations};
use crate::error::{Error, IoError, IoResult, Kind, Result};
use crate::platform::{Disk, Platform, Reservation};

const TAG: u64 = 0x72 << 56;
const TAG_BITS: u64 = 0xff << 56;
const GENERATION_BITS: u64 = ((1 << 40) - 1) << 16;
/// Keeps the keys of two nodes apart.
const SALT_BITS: u64 = 0xfffc;
/// The disk was taken from a node that may only be asleep, so it must stay reserved.
const GUARD: u64 = 2;
const ALONE: u64 = 1;

/// How often a takeover starts again because the holder has changed its key.
const ATTEMPTS: usize = 3;

const UNREACHABLE: Error = Kind::Io.because("a reservation command to the backing device failed");
const RESERVED: Error =
    Kind::Busy.because("another node has reserved the backing device; use takeover");

/// What a key says about the disk.
#[derive(Clone, Copy)]
pub(super) enum Need {
    /// It is whole only with the log of this generation.
    Log(u64),
    /// It is whole.
    Nothing,
    /// It is whole, and its last cache has been removed. Any node may take it.
    Owner,
}

/// A reservation key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Key(pub(crate) u64);

impl Key {
    fn saying(self, need: Need) -> Self {
        let meaning = match need {
            Need::Log(generation) => generation & GENERATION_BITS,
            Need::Nothing => ALONE,
            Need::Owner => ALONE | GENERATION_BITS,
        };
        Self(TAG | self.0 & (SALT_BITS | GUARD) | meaning)
    }

    fn says(self, need: Need) -> bool {
        self == self.saying(need)
    }

    fn is_rcaches(self) -> bool {
        self.0 & TAG_BITS == TAG
    }

    fn needs_no_log(self) -> bool {
        self.is_rcaches() && self.0 & ALONE != 0
    }

    fn is_guard(self) -> bool {
        self.is_rcaches() && self.0 & GUARD != 0
    }

    fn guarding(self, guard: bool) -> Self {
        Self(self.0 & !GUARD | if guard { GUARD } else { 0 })
    }

    /// Whether `other` belongs to the same cache, whatever it says.
    fn is_kin(self, other: u64) -> bool {
        (self.0 ^ other) & (TAG_BITS | SALT_BITS) == 0
    }

    /// Makes the key say `need`. It asks the disk even if `self` says so already, because a change
    /// that seemed to fail may have worked.
    pub(super) async fn change<P: Platform>(self, disk: &P::Disk, need: Need) -> IoResult<Self> {
        let new = self.saying(need);
        let from = |old| disk.reserve(Reservation::Rekey { old, new: new.0 });
        let Err(error) = from(self.0).await else {
            return Ok(new);
        };
        // This change or an earlier one may have worked although its answer was lost.
        match disk.reservation_holder().await {
            Ok(Some(holder)) if holder == new.0 => Ok(new),
            Ok(Some(holder)) if self.is_kin(holder) => from(holder).await.map(|()| new),
            Ok(_) => Err(error),
            // So a conflict alone is no proof of a takeover.
            Err(unknown) => Err(unknown),
        }
    }

    /// Whether the reservation is known to be gone. Another node may have had the disk since, even
    /// if nobody holds it now.
    pub(super) async fn is_lost<P: Platform>(self, disk: &P::Disk) -> bool {
        let holder = disk.reservation_holder().await;
        holder.is_ok_and(|holder| !holder.is_some_and(|holder| self.is_kin(holder)))
    }

    /// Gives the disk up. Returns whether it stays reserved: to keep a sleeping node off it, or to
    /// say what a log that `remains` is worth.
    pub(super) async fn leave<P: Platform>(self, disk: &P::Disk, remains: bool) -> IoResult<bool> {
        if remains && !self.needs_no_log() {
            return Ok(true);
        }
        // After this the key is known for sure, which unregistering needs.
        let key = self.change::<P>(disk, Need::Owner).await?;
        let stays = remains || self.is_guard();
        if !stays {
            disk.reserve(Reservation::Unregister(key.0)).await?;
        }
        Ok(stays)
    }
}

/// What the reservation says of a log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The disk needs whatever it holds.
    Current,
    /// The disk is whole without it.
    Obsolete,
}

/// A node's wish to own a disk.
pub(super) struct Bid<'a> {
    pub(super) reservations: Reservations,
    pub(super) recover: Recover,
    /// The mirror's superblock, and whether the log holds records.
    pub(super) log: Option<&'a Superblock>,
    pub(super) unreplayed: bool,
}

impl Bid<'_> {
    /// Takes the disk, from its holder if `recover` allows. A disk without reservations has no key.
    pub(super) async fn seize<P: Platform>(
        &self,
        disk: &P::Disk,
    ) -> Result<(Option<Key>, Verdict)> {
        for _ in 0..ATTEMPTS {
            let holder = match self.reservations {
                Reservations::Off => Err(IoError::Unsupported),
                _ => disk.reservation_holder().await,
            };
            let holder = match holder {
                Ok(holder) => holder.map(Key),
                Err(IoError::Unsupported) if self.reservations == Reservations::Require => {
                    return Err(Kind::Unsupported
                        .because("the backing device has no persistent reservations"));
                }
                Err(IoError::Unsupported) => return Ok((None, self.judge(None)?)),
                Err(_) => return Err(UNREACHABLE),
            };
            let verdict = self.judge(holder)?;
            let need = match self.log {
                Some(log) if verdict == Verdict::Current => Need::Log(log.generation),
                _ => Need::Nothing,
            };
            match self.reserve::<P>(disk, holder, need).await {
                Ok(key) => return Ok((Some(key), verdict)),
                Err(IoError::Conflict) => {}
                Err(_) => return Err(UNREACHABLE),
            }
        }
        Err(RESERVED)
    }

    fn judge(&self, holder: Option<Key>) -> Result<Verdict> {
        let needs_proof = self.unreplayed && self.log.is_some_and(|log| log.reserved);
        let vouches = |key: Key| {
            self.log
                .is_some_and(|log| key.says(Need::Log(log.generation)))
        };
        match holder {
            _ if self.recover == Recover::Discard => Ok(Verdict::Obsolete),
            None if needs_proof && self.recover != Recover::Force => Err(Kind::Stale.because(
                "the log was kept under a reservation that is gone, so the disk may be newer; \
                 recover=force replays it and recover=discard drops it",
            )),
            None => Ok(Verdict::Current),
            Some(holder) if holder.needs_no_log() => Ok(Verdict::Obsolete),
            Some(holder) if vouches(holder) => Ok(Verdict::Current),
            Some(_) if self.recover == Recover::No => Err(RESERVED),
            Some(_) => Err(Kind::Stale.because(
                "the disk is reserved for another log, or for one that was lost; \
                 recover=discard takes it without replaying",
            )),
        }
    }

    /// A conflict means that `holder` may not be preempted, or is the holder no more.
    async fn reserve<P: Platform>(
        &self,
        disk: &P::Disk,
        holder: Option<Key>,
        need: Need,
    ) -> IoResult<Key> {
        let mut key = Key(P::random()).saying(need);
        if holder.is_some_and(|holder| key.is_kin(holder.0)) {
            key.0 ^= SALT_BITS;
        }
        // This node may be the holder itself, after a restart.
        key = key.guarding(holder.is_some_and(Key::is_guard));
        disk.reserve(Reservation::Register(key.0)).await?;
        let mut result = disk.reserve(Reservation::Reserve(key.0)).await;

        let victim = holder.filter(|key| self.recover != Recover::No || key.says(Need::Owner));
        if let (Err(IoError::Conflict), Some(victim)) = (result, victim) {
            key = key.guarding(!victim.says(Need::Owner));
            result = preempt::<P>(disk, key, victim).await;
        }
        if result == Err(IoError::Conflict) {
            // A leftover registration gives no access.
            let _ = disk.reserve(Reservation::Unregister(key.0)).await;
        }
        result.map(|()| key)
    }
}

async fn preempt<P: Platform>(disk: &P::Disk, Key(key): Key, Key(victim): Key) -> IoResult {
    disk.reserve(Reservation::Register(key)).await?;
    disk.reserve(Reservation::Preempt { key, victim }).await?;
    // Preempting a key that is registered but holds nothing also succeeds.
    disk.reserve(Reservation::Reserve(key)).await
}

/// Takes a disk that an earlier cache left reserved, for a cache without a mirror. Its writes would
/// be undone if the key went on vouching for a log.
pub(super) async fn inherit<P: Platform>(disk: &P::Disk) -> Result<Option<Key>> {
    let holder = disk.reservation_holder().await.ok().flatten().map(Key);
    match holder.filter(|holder| holder.is_rcaches()) {
        None => Ok(None),
        Some(holder) if holder.needs_no_log() => {
            let bid = Bid {
                reservations: Reservations::Auto,
                recover: Recover::No,
                log: None,
                unreplayed: false,
            };
            Ok(bid.seize::<P>(disk).await?.0)
        }
        Some(_) => Err(Kind::Unclean.because(
            "the backing device is reserved together with a log; give mirror= and recover=1",
        )),
    }
}
