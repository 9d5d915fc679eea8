// SPDX-License-Identifier: GPL-2.0

//! What the index knows of each page of a member.

use crate::error::Result;
use crate::invariant::must;
use crate::mem::{Block, Table};
use crate::platform::{Medium, Platform};
use crate::units::PageNo;

/// The most members.
pub(super) const MAX_DEVICES: usize = 64;
/// The most slots of a member: 16 TiB.
pub(super) const MAX_SLOTS: u64 = u32::MAX as u64;
const TAG_BYTES: usize = 7;
const STAGE_SHIFT: u32 = 53;

/// A member, and a page on it. The index has four of these for each page, so it takes five bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed)]
pub(super) struct SlotId {
    device: u8,
    index: u32,
}

impl SlotId {
    pub(super) const NONE: Self = Self {
        device: u8::MAX,
        index: u32::MAX,
    };

    pub(super) fn new(device: usize, index: u64) -> Self {
        Self {
            device: device as u8,
            index: index as u32,
        }
    }

    pub(super) fn device(self) -> usize {
        self.device.into()
    }

    pub(super) fn index(self) -> u64 {
        self.index.into()
    }
}

/// What a slot is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// On its member's free list, or never used.
    Free,
    /// In the table, and owned by a write or by any number of reads.
    Moving,
    /// In the table and in the order of replacement.
    Stored,
    /// As `Stored`, but its page has gone to RAM, so it is the first to be replaced.
    Spare,
    /// Still owned by a transfer, but its page has been forgotten.
    Invalidated,
    /// In the table, from a saved index, and not yet compared with the disk.
    Unchecked,
}

#[derive(Clone, Copy)]
#[repr(C, packed)]
pub(super) struct Slot {
    /// The stage, above the page number.
    tag: [u8; TAG_BYTES],
    pub(super) checksum: u32,
    /// Also counts the reads that own the slot, which is in no order meanwhile.
    pub(super) older: SlotId,
    /// Also links the free list.
    pub(super) newer: SlotId,
    /// The next slot of its bucket.
    pub(super) chain: SlotId,
}

impl Slot {
    pub(super) const FREE: Self = Self {
        tag: [0; TAG_BYTES],
        checksum: 0,
        older: SlotId::NONE,
        newer: SlotId::NONE,
        chain: SlotId::NONE,
    };

    fn tag(&self) -> u64 {
        let [a, b, c, d, e, f, g] = self.tag;
        u64::from_le_bytes([a, b, c, d, e, f, g, 0])
    }

    pub(super) fn stage(&self) -> Stage {
        match self.tag() >> STAGE_SHIFT {
            0 => Stage::Free,
            1 => Stage::Moving,
            2 => Stage::Stored,
            3 => Stage::Spare,
            4 => Stage::Invalidated,
            _ => Stage::Unchecked,
        }
    }

    pub(super) fn page(&self) -> PageNo {
        PageNo(self.tag() & ((1 << STAGE_SHIFT) - 1))
    }

    /// The reads that own a slot which is moving or void.
    pub(super) fn readers(&self) -> u32 {
        !self.older.index
    }

    pub(super) fn set_readers(&mut self, count: u32) {
        self.older = SlotId::NONE;
        self.older.index = !count;
    }

    fn set(&mut self, stage: Stage, page: PageNo) {
        let [tag @ .., _] = ((stage as u64) << STAGE_SHIFT | page.0).to_le_bytes();
        self.tag = tag;
    }
}

/// The two ends of a list of slots.
#[derive(Clone, Copy)]
pub(super) struct Ends {
    pub(super) oldest: SlotId,
    pub(super) newest: SlotId,
}

impl Ends {
    pub(super) const EMPTY: Self = Self {
        oldest: SlotId::NONE,
        newest: SlotId::NONE,
    };
}

/// One member's slots. Free ones are reused in the order in which they came free, which keeps
/// writes adjacent. The table grows as the member fills.
pub(super) struct Slots<P: Platform> {
    device: usize,
    pub(super) medium: Medium,
    table: Table<P, Slot>,
    free: Ends,
    capacity: u64,
    /// The first slot that has never been used.
    first_unused: u64,
    /// The slots that are not free.
    taken: u64,
    spare: u64,
    unchecked: u64,
}

impl<P: Platform> Slots<P> {
    /// Room for `capacity` slots, at most [`MAX_SLOTS`]. None can be taken before it grows.
    pub(super) fn new(device: usize, medium: Medium, capacity: u64) -> Result<Self> {
        Ok(Self {
            device,
            medium,
            table: Table::with_capacity(capacity)?,
            free: Ends::EMPTY,
            capacity,
            first_unused: 0,
            taken: 0,
            spare: 0,
            unchecked: 0,
        })
    }

    /// The slots that it has memory for.
    fn allocated(&self) -> u64 {
        self.table.len().min(self.capacity)
    }

    /// Whether it has to grow to have `count` unused slots, or all that there are.
    pub(super) fn lacks(&self, count: u64) -> bool {
        self.allocated() < self.first_unused.saturating_add(count).min(self.capacity)
    }

    pub(super) fn grow(&mut self, block: &mut Option<Block<P, Slot>>) {
        self.table.append(block);
    }

    /// The slots that have ever been used are those below this.
    pub(super) fn reach(&self) -> u64 {
        self.first_unused
    }

    pub(super) fn get(&mut self, id: SlotId) -> Option<&mut Slot> {
        let index = Some(id.index()).filter(|index| *index < self.first_unused)?;
        self.table.get_mut(index)
    }

    /// Takes a free slot, to move `page` there.
    pub(super) fn take(&mut self, page: PageNo) -> Option<SlotId> {
        let id = self.free.oldest;
        let Some(slot) = self.get(id).filter(|_| id != SlotId::NONE) else {
            return self.take_unused(page);
        };
        slot.set(Stage::Moving, page);
        self.free.oldest = slot.newer;
        self.taken += 1;
        Some(id)
    }

    /// The same, with the first slot that has never been used.
    pub(super) fn take_unused(&mut self, page: PageNo) -> Option<SlotId> {
        let index = Some(self.first_unused).filter(|index| *index < self.allocated())?;
        self.table.get_mut(index)?.set(Stage::Moving, page);
        (self.first_unused, self.taken) = (index + 1, self.taken + 1);
        Some(SlotId::new(self.device, index))
    }

    /// Changes the stage of a taken slot, which stays taken.
    pub(super) fn set_stage(&mut self, id: SlotId, stage: Stage) {
        let slot = must!(self.get(id));
        let old = slot.stage();
        slot.set(stage, slot.page());
        for (count, counted) in [
            (&mut self.spare, Stage::Spare),
            (&mut self.unchecked, Stage::Unchecked),
        ] {
            *count =
                must!(count.checked_sub((old == counted).into())) + u64::from(stage == counted);
        }
    }

    pub(super) fn unchecked(&self) -> u64 {
        self.unchecked
    }

    /// Frees a taken slot that is in no list.
    pub(super) fn release(&mut self, id: SlotId) {
        self.set_stage(id, Stage::Invalidated);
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
        self.taken == self.allocated()
    }

    pub(super) fn footprint(&self) -> usize {
        self.table.footprint()
    }
}

/// A set of members.
#[derive(Clone, Copy, Default)]
pub(super) struct DeviceSet(u64);

const _: () = assert!(MAX_DEVICES == u64::BITS as usize);

impl DeviceSet {
    pub(super) const ALL: Self = Self(u64::MAX);

    pub(super) fn contains(self, device: usize) -> bool {
        self.0.wrapping_shr(device as u32) & 1 != 0
    }

    pub(super) fn set(&mut self, device: usize, included: bool) {
        let bit = 1u64.wrapping_shl(device as u32);
        self.0 = if included {
            self.0 | bit
        } else {
            self.0 & !bit
        };
    }

    pub(super) fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub(super) fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(super) fn iter(self) -> impl Iterator<Item = usize> {
        (0..MAX_DEVICES).filter(move |device| self.contains(*device))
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
        (!self.is_empty()).then_some((start % MAX_DEVICES + distance) % MAX_DEVICES)
    }
}
