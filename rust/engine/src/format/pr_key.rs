// SPDX-License-Identifier: GPL-2.0

//! The meaning of a reservation key. `Documentation/formats.md` has the table of its bits.

use crate::reservation::PrKeys;

const TAG: u64 = 0x72 << 56;
const TAG_BITS: u64 = 0xff << 56;
const GENERATION_BITS: u64 = ((1 << 40) - 1) << 16;
/// Tells the owners of a disk apart. An owner keeps these bits through all its changes of key.
const OWNER_BITS: u64 = 0xfffc;
const OWNER_UNIT: u64 = 4;
/// The disk was taken from a node that may only be asleep, so it must stay reserved.
const GUARD: u64 = 2;
const ALONE: u64 = 1;

/// The most by which an owner's number exceeds that of the owner before it.
const LONGEST_STEP: u64 = 1024;

/// What a key says about the disk.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// It is whole only with the log of this generation.
    Log(u64),
    /// It is whole.
    Nothing,
    /// It is whole, and its last cache has been removed. Any node may take it.
    Owner,
}

/// A reservation key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrKey(pub u64);

impl PrKey {
    /// A key for the owner after `previous`, whose number none of the `registered` keys has.
    ///
    /// A node that wakes after a takeover must not mistake a later owner's key for its own. So the
    /// number moves on in short steps, and does not come round again for many takeovers. The steps
    /// are random so that two nodes which bid at once are unlikely to take the same one.
    pub(crate) fn after(previous: Option<Self>, registered: &PrKeys, random: u64) -> Self {
        let advanced = |key: u64, steps: u64| key.wrapping_add(steps * OWNER_UNIT) & OWNER_BITS;
        let mut key = Self(match previous {
            Some(previous) => TAG | advanced(previous.0, 1 + random % LONGEST_STEP),
            None => TAG | random & OWNER_BITS,
        });
        while registered.iter().any(|other| key.has_owner_of(Self(other))) {
            key = Self(TAG | advanced(key.0, 1));
        }
        key
    }

    pub(crate) fn with_need(self, need: Need) -> Self {
        let meaning = match need {
            Need::Log(generation) => generation & GENERATION_BITS,
            Need::Nothing => ALONE,
            Need::Owner => ALONE | GENERATION_BITS,
        };
        Self(TAG | self.0 & (OWNER_BITS | GUARD) | meaning)
    }

    pub(crate) fn has_need(self, need: Need) -> bool {
        self == self.with_need(need)
    }

    /// Whether rcache has made this key.
    pub fn is_rcaches(self) -> bool {
        self.0 & TAG_BITS == TAG
    }

    /// Whether another program has registered it. Zero is what remains of a key on NVMe.
    pub(crate) fn is_foreign(self) -> bool {
        self.0 != 0 && !self.is_rcaches()
    }

    /// Whether it is a key of rcache that says that the disk needs the log of this `generation`.
    pub fn names_log(self, generation: u64) -> bool {
        self.has_need(Need::Log(generation))
    }

    /// Whether it is a key of rcache that says that the disk is up to date without any log.
    pub fn needs_no_log(self) -> bool {
        self.is_rcaches() && self.0 & ALONE != 0
    }

    pub(crate) fn is_guard(self) -> bool {
        self.is_rcaches() && self.0 & GUARD != 0
    }

    pub(crate) fn guarding(self, guard: bool) -> Self {
        Self(self.0 & !GUARD | if guard { GUARD } else { 0 })
    }

    /// Whether `other` is the key of another rcache owner.
    pub(crate) fn is_rival(self, other: Self) -> bool {
        other.is_rcaches() && !self.has_owner_of(other)
    }

    /// Whether `other` is a key of the same owner, whatever it says.
    pub(crate) fn has_owner_of(self, other: Self) -> bool {
        (self.0 ^ other.0) & (TAG_BITS | OWNER_BITS) == 0
    }
}
