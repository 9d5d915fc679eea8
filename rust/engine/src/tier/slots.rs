// SPDX-License-Identifier: GPL-2.0

//! The index's metadata for each slot. A slot is a 4 KiB page of a tier device.

use crate::error::Result;
use crate::invariant::must;
use crate::mem::{Block, Table};
use crate::platform::{Medium, Platform};
use crate::units::PageNo;

/// The most devices in a tier.
pub(super) const MAX_DEVICES: usize = 64;
/// The most slots on one tier device: 16 TiB.
pub(super) const MAX_SLOTS: u64 = u32::MAX as u64;
const TAG_BYTES: usize = 7;
const STAGE_SHIFT: u32 = 53;

/// The number of a tier device, and of a slot on it. Packed into five bytes, because the index has nearly four of these
/// for each slot.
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

/// The state of a slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// On its device's free list, or never used.
    Free,
    /// In the hash table, and owned by one write or by any number of reads.
    Moving,
    /// In the hash table and on an LRU list.
    Stored,
    /// Like `Stored`, but the page has been read back into RAM, so the slot is among the first to be replaced.
    Spare,
    /// Still owned by a transfer, but removed from the hash table. The slot is freed when the transfer ends.
    Invalidated,
    /// In the hash table, loaded from a saved index, and not yet compared with the disk.
    Unchecked,
}

#[derive(Clone, Copy)]
#[repr(C, packed)]
pub(super) struct Slot {
    /// The page number in the low 53 bits, and the stage in the 3 bits above.
    tag: [u8; TAG_BYTES],
    pub(super) checksum: u32,
    /// The next older slot on the LRU list. While reads own the slot, it is on no list, and this field counts the
    /// reads.
    pub(super) older: SlotId,
    /// The next newer slot on the LRU list or, for a free slot, on the free list.
    pub(super) newer: SlotId,
    /// The next slot in the hash chain.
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

    /// The number of reads that own the slot. Meaningful only in the stages `Moving` and `Invalidated`.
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

/// The slot table of one tier device. Free slots are reused in FIFO order, which keeps writes adjacent. The table grows
/// as the device fills.
pub(super) struct Slots<P: Platform> {
    device: usize,
    pub(super) medium: Medium,
    table: Table<P, Slot>,
    free: Ends,
    capacity: u64,
    /// The first slot that has never been used.
    first_unused: u64,
    /// The number of slots that are not free.
    taken: u64,
    spare: u64,
    unchecked: u64,
}

impl<P: Platform> Slots<P> {
    /// Creates a table that can grow to `capacity` slots, at most [`MAX_SLOTS`]. No slot can be taken before the first
    /// [`Slots::grow`].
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

    /// The number of slots whose metadata has been allocated.
    fn allocated(&self) -> u64 {
        self.table.len().min(self.capacity)
    }

    /// Whether the table has fewer than `count` never-used slots allocated, and can still grow.
    pub(super) fn lacks(&self, count: u64) -> bool {
        self.allocated() < self.first_unused.saturating_add(count).min(self.capacity)
    }

    pub(super) fn grow(&mut self, block: &mut Option<Block<P, Slot>>) {
        self.table.append(block);
    }

    /// The high-water mark: only the slots below this number have ever been used.
    pub(super) fn reach(&self) -> u64 {
        self.first_unused
    }

    pub(super) fn get(&mut self, id: SlotId) -> Option<&mut Slot> {
        let index = Some(id.index()).filter(|index| *index < self.first_unused)?;
        self.table.get_mut(index)
    }

    /// Takes a free slot for a write of `page`, and puts it in the stage `Moving`. Prefers the free list to never-used
    /// slots.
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

    /// Takes the first slot that has never been used for `page`, and puts it in the stage `Moving`.
    pub(super) fn take_unused(&mut self, page: PageNo) -> Option<SlotId> {
        let index = Some(self.first_unused).filter(|index| *index < self.allocated())?;
        self.table.get_mut(index)?.set(Stage::Moving, page);
        (self.first_unused, self.taken) = (index + 1, self.taken + 1);
        Some(SlotId::new(self.device, index))
    }

    /// Changes the stage of a slot that is not free. Use [`Slots::release`] to free a slot.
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

    /// Puts a slot on the free list. The slot must not be free already, or on an LRU list or a hash chain.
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

    /// The number of slots that are neither free nor spare.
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

/// A set of tier devices, as a bitmap.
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

    /// The first device in the set whose number is at least `start`, wrapping around.
    pub(super) fn next_from(self, start: usize) -> Option<usize> {
        let distance = self.0.rotate_right(start as u32).trailing_zeros() as usize;
        (!self.is_empty()).then_some((start % MAX_DEVICES + distance) % MAX_DEVICES)
    }
}
