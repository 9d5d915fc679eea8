// SPDX-License-Identifier: GPL-2.0

//! What the index knows of each page of a member.

use crate::error::Result;
use crate::invariant::must;
use crate::mem::Vec;
use crate::platform::Platform;
use crate::units::{PageNo, PAGE_SIZE};

const INDEX_BITS: u32 = 26;
/// The most members.
pub(super) const MEMBERS: usize = 1 << (32 - INDEX_BITS);
/// The most slots of a member: just under 256 GiB.
pub(super) const MAX_SLOTS: u64 = (1 << INDEX_BITS) - 1;
/// Slots are allocated by the page, since a larger array may be rounded up to twice its size.
const PER_BLOCK: usize = PAGE_SIZE / size_of::<Slot>();
const STAGE_SHIFT: u32 = 61;

/// A member, and a page on it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SlotId(pub(super) u32);

impl SlotId {
    pub(super) const NONE: Self = Self(u32::MAX);

    pub(super) fn new(member: usize, index: u64) -> Self {
        Self((member as u32) << INDEX_BITS | index as u32)
    }

    pub(super) fn member(self) -> usize {
        (self.0 >> INDEX_BITS) as usize
    }

    pub(super) fn index(self) -> u64 {
        u64::from(self.0) & MAX_SLOTS
    }
}

/// What a slot is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// On its member's free list.
    Free,
    /// In the table, and owned by a transfer.
    Moving,
    /// In the table and in the order of replacement.
    Stored,
    /// As `Stored`, but its page has gone to RAM, so it is the first to be replaced.
    Spare,
    /// Still owned by a transfer, but its page has been forgotten.
    Void,
}

#[derive(Clone, Copy)]
pub(super) struct Slot {
    /// The stage, above the page number.
    tag: u64,
    pub(super) checksum: u32,
    pub(super) older: SlotId,
    /// Also links the free list.
    pub(super) newer: SlotId,
    /// The next slot of its bucket.
    pub(super) chain: SlotId,
}

impl Slot {
    const FREE: Self = Self {
        tag: 0,
        checksum: 0,
        older: SlotId::NONE,
        newer: SlotId::NONE,
        chain: SlotId::NONE,
    };

    pub(super) fn stage(&self) -> Stage {
        match self.tag >> STAGE_SHIFT {
            0 => Stage::Free,
            1 => Stage::Moving,
            2 => Stage::Stored,
            3 => Stage::Spare,
            _ => Stage::Void,
        }
    }

    pub(super) fn page(&self) -> PageNo {
        PageNo(self.tag & ((1 << STAGE_SHIFT) - 1))
    }

    fn set(&mut self, stage: Stage, page: PageNo) {
        self.tag = (stage as u64) << STAGE_SHIFT | page.0;
    }
}

/// The two ends of a list of slots.
#[derive(Clone, Copy)]
pub(super) struct Ends {
    pub(super) oldest: SlotId,
    pub(super) newest: SlotId,
}

/// One member's slots. Free ones are reused in the order in which they came free, which keeps
/// writes adjacent.
pub(super) struct Slots<P: Platform> {
    blocks: Vec<P, Vec<P, Slot>>,
    free: Ends,
    capacity: u64,
    /// The slots that are not free.
    taken: u64,
    spare: u64,
}

impl<P: Platform> Slots<P> {
    /// `capacity` free slots, at least one and at most [`MAX_SLOTS`].
    pub(super) fn new(member: usize, capacity: u64) -> Result<Self> {
        let id = |index: usize| match index as u64 {
            index if index < capacity => SlotId::new(member, index),
            _ => SlotId::NONE,
        };
        let block = |block: usize| {
            Vec::from_fn(PER_BLOCK, |index| {
                let newer = id(block * PER_BLOCK + index + 1);
                Ok(Slot {
                    newer,
                    ..Slot::FREE
                })
            })
        };
        Ok(Self {
            blocks: Vec::from_fn((capacity as usize).div_ceil(PER_BLOCK), block)?,
            free: Ends {
                oldest: id(0),
                newest: id((capacity as usize).saturating_sub(1)),
            },
            capacity,
            taken: 0,
            spare: 0,
        })
    }

    pub(super) fn get(&mut self, id: SlotId) -> Option<&mut Slot> {
        let index = Some(id.index()).filter(|index| *index < self.capacity)? as usize;
        self.blocks
            .get_mut(index / PER_BLOCK)?
            .get_mut(index % PER_BLOCK)
    }

    /// Takes a free slot, to move `page` there.
    pub(super) fn take(&mut self, page: PageNo) -> Option<SlotId> {
        let id = self.free.oldest;
        let slot = self.get(id)?;
        slot.set(Stage::Moving, page);
        self.free.oldest = slot.newer;
        self.taken += 1;
        Some(id)
    }

    /// Changes the stage of a taken slot, which stays taken.
    pub(super) fn set_stage(&mut self, id: SlotId, stage: Stage) {
        let slot = must!(self.get(id));
        let was_spare = slot.stage() == Stage::Spare;
        slot.set(stage, slot.page());
        self.spare =
            must!(self.spare.checked_sub(was_spare.into())) + u64::from(stage == Stage::Spare);
    }

    /// Frees a taken slot that is in no list.
    pub(super) fn release(&mut self, id: SlotId) {
        self.set_stage(id, Stage::Void);
        *must!(self.get(id)) = Slot::FREE;
        self.taken = must!(self.taken.checked_sub(1));
        let newest = core::mem::replace(&mut self.free.newest, id);
        match self.free.oldest {
            SlotId::NONE => self.free.oldest = id,
            _ => must!(self.get(newest)).newer = id,
        }
    }

    pub(super) fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The slots that are neither free nor spare.
    pub(super) fn used(&self) -> u64 {
        self.taken.saturating_sub(self.spare)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.taken == 0
    }

    pub(super) fn is_full(&self) -> bool {
        self.taken == self.capacity
    }

    pub(super) fn footprint(&self) -> usize {
        self.blocks.footprint() + self.blocks.len() * self.blocks.first().map_or(0, Vec::footprint)
    }
}

/// A set of members.
#[derive(Clone, Copy, Default)]
pub(super) struct MemberSet(u64);

const _: () = assert!(MEMBERS == u64::BITS as usize);

impl MemberSet {
    pub(super) fn contains(self, member: usize) -> bool {
        self.0.wrapping_shr(member as u32) & 1 != 0
    }

    pub(super) fn set(&mut self, member: usize, included: bool) {
        let bit = 1u64.wrapping_shl(member as u32);
        self.0 = if included {
            self.0 | bit
        } else {
            self.0 & !bit
        };
    }

    pub(super) fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub(super) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(super) fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The first member from `start` on, going round.
    pub(super) fn next_from(self, start: usize) -> Option<usize> {
        let distance = self.0.rotate_right(start as u32).trailing_zeros() as usize;
        (!self.is_empty()).then_some((start % MEMBERS + distance) % MEMBERS)
    }
}
