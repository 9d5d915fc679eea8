// SPDX-License-Identifier: GPL-2.0

//! What rcache encodes in its persistent reservation key. `Documentation/internals/formats.md` has the bit layout.

use crate::reservation::PrKeys;

const TAG: u64 = 0x72 << 56;
const TAG_BITS: u64 = 0xff << 56;
const GENERATION_BITS: u64 = ((1 << 40) - 1) << 16;
/// The owner number, which distinguishes successive owners of a disk. An owner keeps its number when it changes the
/// other bits of its key.
const OWNER_BITS: u64 = 0xfffc;
const OWNER_UNIT: u64 = 4;
/// Set if the disk was taken from a node that may only be paused. The disk must then stay reserved, so that the node
/// cannot write if it resumes.
const GUARD: u64 = 2;
const ALONE: u64 = 1;

/// The largest increment from one owner number to the next.
const LONGEST_STEP: u64 = 1024;

/// The state of the disk, as encoded in a key.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// The disk is up to date only together with the log of this generation.
    Log(u64),
    /// The disk is up to date without any log.
    Nothing,
    /// The disk is up to date, and its last cache has been removed. Any node may acquire it.
    Owner,
}

/// A reservation key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrKey(pub u64);

impl PrKey {
    /// Returns a key for the owner that follows `previous`, with an owner number that none of the `registered` keys
    /// has.
    ///
    /// A node that resumes after a takeover must not mistake a later owner's key for its own. So the 14-bit number
    /// advances by only 1 to 1024, and takes many takeovers to wrap around. The increment is random, so that two nodes
    /// that try to acquire the disk at the same time are unlikely to choose the same number.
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

    /// Whether the key has rcache's tag, 0x72, in its top byte.
    pub fn is_rcaches(self) -> bool {
        self.0 & TAG_BITS == TAG
    }

    /// Whether another program has registered the key. Zero does not count: on NVMe, a node that gives up its key stays
    /// registered with a key of zero.
    pub(crate) fn is_foreign(self) -> bool {
        self.0 != 0 && !self.is_rcaches()
    }

    /// Whether this is an rcache key that says that the disk needs the log of `generation`.
    pub fn names_log(self, generation: u64) -> bool {
        self.has_need(Need::Log(generation))
    }

    /// Whether this is an rcache key that says that the disk is up to date without any log.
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

    /// Whether `other` has the same tag and owner number as this key. The other bits may differ.
    pub(crate) fn has_owner_of(self, other: Self) -> bool {
        (self.0 ^ other.0) & (TAG_BITS | OWNER_BITS) == 0
    }
}
