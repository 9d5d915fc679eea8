// SPDX-License-Identifier: GPL-2.0

//! Which page is where in the tier: a hash table over the members' slots, and the order in which
//! they are replaced.
//!
//! A slot takes 24 bytes and its share of the buckets 3 to 6, at most 7.6 MiB for each GiB.

use super::slots::{Ends, MemberSet, Slot, SlotId, Slots, Stage, MEMBERS};
use crate::error::Result;
use crate::invariant::{broken, must};
use crate::mem::Vec;
use crate::platform::Platform;
use crate::units::{hash, PageNo};

const MAX_BUCKETS: u64 = 1 << 28;

/// The heads of the hash chains.
pub(super) struct Buckets<P: Platform>(Vec<P, SlotId>);

impl<P: Platform> Buckets<P> {
    pub(super) fn new(slots: u64) -> Result<Self> {
        // An allocator wastes nothing on a power of two.
        let count = 1 << (slots + slots / 2).clamp(1, MAX_BUCKETS).ilog2();
        Vec::filled(count, SlotId::NONE).map(Self)
    }

    fn index(&self, page: PageNo) -> usize {
        (((hash(page.0) >> 32) * self.0.len() as u64) >> 32) as usize
    }
}

/// It allocates and frees nothing itself, because it lives under a spinlock.
pub(super) struct Index<P: Platform> {
    members: Vec<P, Option<Slots<P>>>,
    /// The members that have a free slot.
    vacant: MemberSet,
    /// The pages in the table.
    len: u64,
    buckets: Buckets<P>,
    /// While the table is resized: the old buckets, and how many of them have been moved.
    old: Option<(Buckets<P>, usize)>,
    /// The spare slots, and then the stored ones by the time at which their pages left RAM.
    order: Ends,
}

impl<P: Platform> Index<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            members: Vec::from_fn(MEMBERS, |_| Ok(None))?,
            vacant: MemberSet::default(),
            len: 0,
            buckets: Buckets::new(0)?,
            old: None,
            order: Ends {
                oldest: SlotId::NONE,
                newest: SlotId::NONE,
            },
        })
    }

    /// Exchanges a member's slots for `slots`. Both are empty.
    pub(super) fn swap_member(&mut self, member: usize, slots: &mut Option<Slots<P>>) {
        if let Some(place) = self.members.get_mut(member) {
            self.vacant.set(member, slots.is_some());
            core::mem::swap(place, slots);
        }
    }

    pub(super) fn member(&self, member: usize) -> Option<&Slots<P>> {
        self.members.get(member)?.as_ref()
    }

    pub(super) fn vacant(&self) -> MemberSet {
        self.vacant
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The slots of all members.
    pub(super) fn capacity(&self) -> u64 {
        self.members.iter().flatten().map(Slots::capacity).sum()
    }

    pub(super) fn contains(&mut self, page: PageNo) -> bool {
        self.find(page).is_some()
    }

    /// Gives `page`, which is not in the table, a free slot of a vacant `member` to be written to.
    pub(super) fn begin_write(&mut self, member: usize, page: PageNo) -> Option<SlotId> {
        let slots = must!(self.members.get_mut(member).and_then(Option::as_mut), None);
        let id = must!(slots.take(page), None);
        self.vacant.set(member, !slots.is_full());
        self.hash_in(id, page);
        self.len += 1;
        Some(id)
    }

    /// Ends a write, with the data's checksum if it succeeded.
    pub(super) fn end_write(&mut self, id: SlotId, checksum: Option<u32>) {
        must!(self.slot(id)).checksum = checksum.unwrap_or(0);
        self.end_transfer(id, checksum.map(|_| Stage::Stored));
    }

    /// The slot and checksum of `page`, if one of `members` has it ready to be read.
    pub(super) fn begin_read(&mut self, page: PageNo, members: MemberSet) -> Option<(SlotId, u32)> {
        let (_, id, slot) = self.find(page)?;
        if slot.stage() == Stage::Moving || !members.contains(id.member()) {
            return None;
        }
        self.unlink(slot);
        self.set_stage(id, Stage::Moving);
        Some((id, slot.checksum))
    }

    /// Ends a read. The slot keeps its page only if that came back `intact`.
    pub(super) fn end_read(&mut self, id: SlotId, intact: bool) {
        self.end_transfer(id, intact.then_some(Stage::Spare));
    }

    /// Moves a slot on to the `next` stage. It is freed instead if there is none, or if its page was
    /// forgotten during the transfer.
    fn end_transfer(&mut self, id: SlotId, next: Option<Stage>) {
        let stage = must!(self.slot(id)).stage();
        match (stage, next) {
            (Stage::Moving, Some(next)) => self.link(id, next),
            (Stage::Moving | Stage::Void, _) => {
                self.forget_slot(id);
                self.release(id);
            }
            _ => broken!("a transfer ended on a slot that it did not own"),
        }
    }

    /// Makes `page` the newest if one of `members` still has it, and otherwise forgets it.
    /// Returns whether it is in the table.
    pub(super) fn renew(&mut self, page: PageNo, members: MemberSet) -> bool {
        let Some((_, id, slot)) = self.find(page) else {
            return false;
        };
        if !members.contains(id.member()) {
            self.forget(page);
            return false;
        }
        if slot.stage() != Stage::Moving {
            self.unlink(slot);
            self.link(id, Stage::Stored);
        }
        true
    }

    /// Removes `page`, if it is there. If a transfer owns its slot, the end of that transfer frees it.
    pub(super) fn forget(&mut self, page: PageNo) {
        let Some((before, id, slot)) = self.find(page) else {
            return;
        };
        match before {
            SlotId::NONE => *must!(self.bucket(page)) = slot.chain,
            before => must!(self.slot(before)).chain = slot.chain,
        }
        self.len = must!(self.len.checked_sub(1));
        if slot.stage() == Stage::Moving {
            return self.set_stage(id, Stage::Void);
        }
        self.unlink(slot);
        self.release(id);
    }

    /// Forgets whatever is in a slot.
    pub(super) fn forget_slot(&mut self, id: SlotId) {
        let slot = *must!(self.slot(id));
        match slot.stage() {
            Stage::Free | Stage::Void => {}
            Stage::Moving | Stage::Stored | Stage::Spare => self.forget(slot.page()),
        }
    }

    /// Frees the slot that is next to be replaced, and returns whether there was one.
    pub(super) fn forget_oldest(&mut self) -> bool {
        let oldest = self.order.oldest;
        if oldest != SlotId::NONE {
            self.forget_slot(oldest);
        }
        oldest != SlotId::NONE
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
            while id != SlotId::NONE {
                let slot = *must!(self.slot(id), None);
                self.hash_in(id, slot.page());
                id = slot.chain;
            }
        }
        None
    }

    pub(super) fn footprint(&self) -> usize {
        let slots: usize = self.members.iter().flatten().map(Slots::footprint).sum();
        self.members.footprint() + slots + self.buckets.0.footprint()
    }

    fn owner(&mut self, id: SlotId) -> Option<&mut Slots<P>> {
        self.members.get_mut(id.member())?.as_mut()
    }

    fn slot(&mut self, id: SlotId) -> Option<&mut Slot> {
        self.owner(id)?.get(id)
    }

    fn set_stage(&mut self, id: SlotId, stage: Stage) {
        must!(self.owner(id)).set_stage(id, stage);
    }

    fn release(&mut self, id: SlotId) {
        must!(self.owner(id)).release(id);
        self.vacant.set(id.member(), true);
    }

    fn bucket(&mut self, page: PageNo) -> Option<&mut SlotId> {
        let buckets = match &mut self.old {
            Some((old, moved)) if old.index(page) >= *moved => old,
            _ => &mut self.buckets,
        };
        let index = buckets.index(page);
        buckets.0.get_mut(index)
    }

    fn hash_in(&mut self, id: SlotId, page: PageNo) {
        let chain = core::mem::replace(must!(self.bucket(page)), id);
        must!(self.slot(id)).chain = chain;
    }

    /// The slot before that of `page` in its chain, and its own.
    fn find(&mut self, page: PageNo) -> Option<(SlotId, SlotId, Slot)> {
        let (mut before, mut id) = (SlotId::NONE, *must!(self.bucket(page), None));
        while id != SlotId::NONE {
            let slot = *must!(self.slot(id), None);
            if slot.page() == page {
                return Some((before, id, slot));
            }
            (before, id) = (id, slot.chain);
        }
        None
    }

    /// Puts a slot in the order: as the oldest if it is spare, and otherwise as the newest.
    fn link(&mut self, id: SlotId, stage: Stage) {
        self.set_stage(id, stage);
        let (older, newer) = match stage {
            Stage::Spare => (SlotId::NONE, self.order.oldest),
            _ => (self.order.newest, SlotId::NONE),
        };
        self.join(older, id);
        self.join(id, newer);
    }

    fn unlink(&mut self, slot: Slot) {
        self.join(slot.older, slot.newer);
    }

    /// Makes two slots neighbours in the order. [`SlotId::NONE`] stands for its ends.
    fn join(&mut self, older: SlotId, newer: SlotId) {
        match older {
            SlotId::NONE => self.order.oldest = newer,
            older => must!(self.slot(older)).newer = newer,
        }
        match newer {
            SlotId::NONE => self.order.newest = older,
            newer => must!(self.slot(newer)).older = older,
        }
    }
}
