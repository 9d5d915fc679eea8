// SPDX-License-Identifier: GPL-2.0

//! Which page is where in the tier: a hash table over the members' slots, and their order of age.
//!
//! A slot takes 24 bytes and a bucket 4, which makes 7 MiB for each GiB.

use crate::units::{hash, PageNo};
use crate::{error::Result, mem::Vec, platform::Platform};

const INDEX_BITS: u32 = 26;
/// The most members.
pub(super) const MEMBERS: usize = 1 << (32 - INDEX_BITS);
/// The most slots of a member: just under 256 GiB.
pub(super) const MAX_SLOTS: u64 = (1 << INDEX_BITS) - 1;
const MAX_BUCKETS: u64 = 1 << 28;

/// A member, and a page on it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SlotId(pub(super) u32);

impl SlotId {
    const NONE: Self = Self(u32::MAX);

    fn new(member: usize, index: u64) -> Self {
        Self((member as u32) << INDEX_BITS | index as u32)
    }

    pub(super) fn member(self) -> usize {
        (self.0 >> INDEX_BITS) as usize
    }

    pub(super) fn index(self) -> u64 {
        u64::from(self.0) & MAX_SLOTS
    }
}

/// What a slot is doing, in the high bits of its tag.
mod stage {
    /// On its member's free list.
    pub(super) const FREE: u64 = 0;
    /// In the table, with its write in flight.
    pub(super) const WRITING: u64 = 1 << 62;
    /// In the table and in the order of age.
    pub(super) const STORED: u64 = 2 << 62;
    /// In neither, with a transfer in flight.
    pub(super) const BUSY: u64 = 3 << 62;
    pub(super) const MASK: u64 = 3 << 62;
}

#[derive(Clone, Copy)]
struct Slot {
    /// The stage and the page number.
    tag: u64,
    checksum: u32,
    older: SlotId,
    /// Also links the free list.
    newer: SlotId,
    /// The next slot of its bucket.
    chain: SlotId,
}

impl Slot {
    fn stage(&self) -> u64 {
        self.tag & stage::MASK
    }

    fn page(&self) -> PageNo {
        PageNo(self.tag & !stage::MASK)
    }
}

/// The two ends of a list of slots.
#[derive(Clone, Copy)]
struct Ends {
    oldest: SlotId,
    newest: SlotId,
}

/// One member's slots. Free ones are reused in the order in which they came free, which keeps
/// writes adjacent.
pub(super) struct Slots<P: Platform> {
    slots: Vec<P, Slot>,
    free: Ends,
    used: u64,
}

impl<P: Platform> Slots<P> {
    /// `count` free slots, at least one and at most [`MAX_SLOTS`].
    pub(super) fn new(member: usize, count: u64) -> Result<Self> {
        let id = |index: u64| {
            if index < count {
                SlotId::new(member, index)
            } else {
                SlotId::NONE
            }
        };
        let slot = |index: usize| {
            let (older, newer, chain) = (SlotId::NONE, id(index as u64 + 1), SlotId::NONE);
            Ok(Slot {
                tag: stage::FREE,
                checksum: 0,
                older,
                newer,
                chain,
            })
        };
        Ok(Self {
            slots: Vec::from_fn(count as usize, slot)?,
            free: Ends {
                oldest: id(0),
                newest: id(count.saturating_sub(1)),
            },
            used: 0,
        })
    }

    pub(super) fn capacity(&self) -> u64 {
        self.slots.len() as u64
    }

    pub(super) fn used(&self) -> u64 {
        self.used
    }
}

/// The heads of the hash chains.
pub(super) struct Buckets<P: Platform>(Vec<P, SlotId>);

impl<P: Platform> Buckets<P> {
    pub(super) fn new(slots: u64) -> Result<Self> {
        Vec::filled(slots.clamp(1, MAX_BUCKETS) as usize, SlotId::NONE).map(Self)
    }

    fn index(&self, page: PageNo) -> usize {
        (((hash(page.0) >> 32) * self.0.len() as u64) >> 32) as usize
    }
}

/// It allocates and frees nothing itself, because it lives under a spinlock.
pub(super) struct Index<P: Platform> {
    pub(super) members: Vec<P, Option<Slots<P>>>,
    buckets: Buckets<P>,
    /// While the table is resized: the old buckets, and how many of them have been moved.
    old: Option<(Buckets<P>, usize)>,
    /// The stored slots, by the time of their transfer.
    order: Ends,
}

impl<P: Platform> Index<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            members: Vec::from_fn(MEMBERS, |_| Ok(None))?,
            buckets: Buckets::new(0)?,
            old: None,
            order: Ends {
                oldest: SlotId::NONE,
                newest: SlotId::NONE,
            },
        })
    }

    pub(super) fn member(&self, member: usize) -> Option<&Slots<P>> {
        self.members.get(member)?.as_ref()
    }

    fn member_mut(&mut self, member: usize) -> Option<&mut Slots<P>> {
        self.members.get_mut(member)?.as_mut()
    }

    fn slot(&mut self, id: SlotId) -> Option<&mut Slot> {
        self.member_mut(id.member())?
            .slots
            .get_mut(id.index() as usize)
    }

    fn bucket(&mut self, page: PageNo) -> Option<&mut SlotId> {
        let buckets = match &mut self.old {
            Some((old, moved)) if old.index(page) >= *moved => old,
            _ => &mut self.buckets,
        };
        let index = buckets.index(page);
        buckets.0.get_mut(index)
    }

    fn hash_in(&mut self, id: SlotId, page: PageNo) -> Option<()> {
        let chain = core::mem::replace(self.bucket(page)?, id);
        self.slot(id)?.chain = chain;
        Some(())
    }

    /// Whether `page` is in the table.
    pub(super) fn contains(&mut self, page: PageNo) -> bool {
        self.find(page).is_some()
    }

    /// The slot of `page`, and the one before it in its chain.
    fn find(&mut self, page: PageNo) -> Option<(SlotId, SlotId, Slot)> {
        let (mut before, mut id) = (SlotId::NONE, *self.bucket(page)?);
        loop {
            let slot = *self.slot(id)?;
            if slot.page() == page {
                return Some((before, id, slot));
            }
            (before, id) = (id, slot.chain);
        }
    }

    /// Removes `page`. If it was stored, its slot and checksum are the caller's, to release. If it is
    /// being written, the writer releases it.
    pub(super) fn take(&mut self, page: PageNo) -> Option<(SlotId, u32)> {
        let (before, id, slot) = self.find(page)?;
        match self.slot(before) {
            Some(before) => before.chain = slot.chain,
            None => *self.bucket(page)? = slot.chain,
        }
        self.slot(id)?.tag = stage::BUSY;
        if slot.stage() != stage::STORED {
            return None;
        }
        match self.slot(slot.older) {
            Some(older) => older.newer = slot.newer,
            None => self.order.oldest = slot.newer,
        }
        match self.slot(slot.newer) {
            Some(newer) => newer.older = slot.older,
            None => self.order.newest = slot.older,
        }
        Some((id, slot.checksum))
    }

    pub(super) fn forget(&mut self, page: PageNo) {
        if let Some((id, _)) = self.take(page) {
            self.release(id);
        }
    }

    /// Forgets whatever is in a slot.
    pub(super) fn forget_slot(&mut self, member: usize, index: u64) {
        let slot = self.slot(SlotId::new(member, index)).copied();
        if let Some(slot) =
            slot.filter(|slot| matches!(slot.stage(), stage::WRITING | stage::STORED))
        {
            self.forget(slot.page());
        }
    }

    /// Forgets the page that was transferred longest ago, and returns its member.
    pub(super) fn forget_oldest(&mut self) -> Option<usize> {
        let id = self.order.oldest;
        let page = self.slot(id)?.page();
        self.forget(page);
        Some(id.member())
    }

    /// Frees a slot that is in no list.
    pub(super) fn release(&mut self, id: SlotId) -> Option<()> {
        let slot = self.slot(id)?;
        (slot.tag, slot.newer) = (stage::FREE, SlotId::NONE);
        let member = self.member_mut(id.member())?;
        member.used = member.used.saturating_sub(1);
        let newest = core::mem::replace(&mut member.free.newest, id);
        match member.free.oldest {
            SlotId::NONE => member.free.oldest = id,
            _ => self.slot(newest)?.newer = id,
        }
        Some(())
    }

    /// Gives `page`, which is not in the table, a free slot of `member` to be written to.
    pub(super) fn begin_write(&mut self, member: usize, page: PageNo) -> Option<SlotId> {
        let id = self.member(member)?.free.oldest;
        let slot = self.slot(id)?;
        slot.tag = stage::WRITING | page.0;
        let next = slot.newer;
        let member = self.member_mut(member)?;
        member.free.oldest = next;
        member.used += 1;
        self.hash_in(id, page)?;
        Some(id)
    }

    /// Ends a write, with the data's checksum if it succeeded.
    pub(super) fn end_write(&mut self, id: SlotId, checksum: Option<u32>) -> Option<()> {
        let newest = self.order.newest;
        let slot = self.slot(id)?;
        let (writing, page) = (slot.stage() == stage::WRITING, slot.page());
        let Some(checksum) = checksum.filter(|_| writing) else {
            if writing {
                self.take(page);
            }
            return self.release(id);
        };
        *slot = Slot {
            tag: stage::STORED | page.0,
            checksum,
            older: newest,
            newer: SlotId::NONE,
            ..*slot
        };
        match self.slot(newest) {
            Some(newest) => newest.newer = id,
            None => self.order.oldest = id,
        }
        self.order.newest = id;
        Some(())
    }

    /// The slots of all members.
    pub(super) fn capacity(&self) -> u64 {
        self.members.iter().flatten().map(Slots::capacity).sum()
    }

    /// Starts moving to `buckets`. No other move is under way.
    pub(super) fn begin_resize(&mut self, buckets: Buckets<P>) {
        self.old = Some((core::mem::replace(&mut self.buckets, buckets), 0));
    }

    /// Moves up to `count` buckets. After the last, returns the old table for the caller to drop.
    pub(super) fn continue_resize(&mut self, count: usize) -> Option<Buckets<P>> {
        for _ in 0..count {
            let (old, moved) = self.old.as_mut()?;
            let Some(mut id) = old.0.get(*moved).copied() else {
                return self.old.take().map(|(old, _)| old);
            };
            *moved += 1;
            while let Some(slot) = self.slot(id).copied() {
                self.hash_in(id, slot.page());
                id = slot.chain;
            }
        }
        None
    }

    pub(super) fn footprint(&self) -> usize {
        let slots: usize = self
            .members
            .iter()
            .flatten()
            .map(|member| member.slots.footprint())
            .sum();
        self.members.footprint() + slots + self.buckets.0.footprint()
    }
}
