// SPDX-License-Identifier: GPL-2.0

//! Persistent reservations: they keep other nodes off the disk, and their key says whether a log
//! may be replayed.
//!
//! An owner changes its key to *alone* before it acknowledges a write that its log lacks. A node
//! that takes over names the key that it preempts, so it cannot miss such a change.

use super::{format::Superblock, Recover, Reservations};
use crate::error::{Error, IoError, IoResult, Kind, Result};
use crate::platform::{Disk, Platform, Reservation};

const TAG: u64 = 0x72 << 56;
const TAG_BITS: u64 = 0xff << 56;
const GENERATION_BITS: u64 = ((1 << 40) - 1) << 16;
/// Keeps the keys of two nodes apart.
const SALT_BITS: u64 = 0xfffe;
const ALONE: u64 = 1;

const UNREACHABLE: Error = Kind::Io.because("a reservation command to the backing device failed");
const RESERVED: Error =
    Kind::Busy.because("another node has reserved the backing device; use takeover");
pub(super) const UNPROVEN: Error = Kind::Stale.because(
    "the log was kept under a reservation that is gone, so the disk may be newer; \
     recover=force replays it and recover=discard drops it",
);

/// A reservation key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Key(pub(crate) u64);

impl Key {
    /// This node's key, saying that the backing device needs the log of `generation`, or none.
    fn saying(self, generation: Option<u64>) -> Self {
        let meaning = generation.map_or(ALONE, |generation| generation & GENERATION_BITS);
        Self(TAG | self.0 & SALT_BITS | meaning)
    }

    fn says(self, generation: Option<u64>) -> bool {
        self.0 & TAG_BITS == TAG && self == self.saying(generation)
    }

    /// Makes the key say something else.
    pub(super) async fn change<P: Platform>(
        self,
        disk: &P::Disk,
        generation: Option<u64>,
    ) -> IoResult<Self> {
        let new = self.saying(generation);
        if new == self {
            return Ok(new);
        }
        match disk
            .reserve(Reservation::Rekey {
                old: self.0,
                new: new.0,
            })
            .await
        {
            Ok(()) => Ok(new),
            // An earlier attempt may have worked although its answer was lost.
            Err(_) if disk.reservation_holder().await == Ok(Some(new.0)) => Ok(new),
            Err(error) => Err(error),
        }
    }

    /// Whether another node is known to have taken the reservation.
    pub(super) async fn is_preempted<P: Platform>(self, disk: &P::Disk) -> bool {
        let is_ours = |key: u64| (key ^ self.0) & (TAG_BITS | SALT_BITS) == 0;
        matches!(disk.reservation_holder().await, Ok(Some(holder)) if !is_ours(holder))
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

/// Takes the disk for this node, from its holder if `recover` allows. `log` is the mirror's
/// superblock, and `unreplayed` whether it holds records.
pub(super) async fn seize<P: Platform>(
    disk: &P::Disk,
    (wanted, recover): (Reservations, Recover),
    log: Option<&Superblock>,
    unreplayed: bool,
) -> Result<(Option<Key>, Verdict)> {
    let holder = match wanted {
        Reservations::Off => Err(IoError::Unsupported),
        _ => disk.reservation_holder().await,
    };
    let (supported, holder) = match holder {
        Ok(holder) => (true, holder.map(Key)),
        Err(IoError::Unsupported) if wanted != Reservations::Require => (false, None),
        Err(IoError::Unsupported) => {
            return Err(
                Kind::Unsupported.because("the backing device has no persistent reservations")
            );
        }
        Err(_) => return Err(UNREACHABLE),
    };
    let generation = log.map(|log| log.generation);
    let verdict = match holder {
        _ if recover == Recover::Discard => Verdict::Obsolete,
        None if unreplayed && log.is_some_and(|log| log.reserved) && recover != Recover::Force => {
            return Err(UNPROVEN)
        }
        None => Verdict::Current,
        Some(holder) if holder.says(None) => Verdict::Obsolete,
        Some(holder) if holder.says(generation) => Verdict::Current,
        Some(_) if recover == Recover::No => return Err(RESERVED),
        Some(_) => {
            return Err(Kind::Stale.because(
                "the disk is reserved for another log, or for one that was lost; \
                 recover=discard takes it without replaying",
            ));
        }
    };
    if !supported {
        return Ok((None, verdict));
    }

    let mut salt = P::random();
    if holder.is_some_and(|holder| (holder.0 ^ salt) & SALT_BITS == 0) {
        salt = !salt;
    }
    let key = Key(salt).saying(generation.filter(|_| verdict == Verdict::Current));
    disk.reserve(Reservation::Register(key.0))
        .await
        .map_err(|_| UNREACHABLE)?;
    // This node may be the holder itself, after a restart.
    let mut result = disk.reserve(Reservation::Reserve(key.0)).await;
    if let (Err(IoError::Conflict), Some(Key(victim)), true) =
        (result, holder, recover != Recover::No)
    {
        result = disk
            .reserve(Reservation::Preempt { key: key.0, victim })
            .await;
    }
    match result {
        Ok(()) => Ok((Some(key), verdict)),
        Err(IoError::Conflict) => {
            // A leftover registration gives no access.
            let _ = disk.reserve(Reservation::Unregister(key.0)).await;
            Err(RESERVED)
        }
        Err(_) => Err(UNREACHABLE),
    }
}
