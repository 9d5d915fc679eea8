// SPDX-License-Identifier: GPL-2.0

//! Which page is where in the tier: a hash table over the members' slots, and the order in which
//! they are replaced.
//!
//! A slot takes 26 bytes, and its share of the buckets a little over 3.

use super::slots::{DeviceSet, Ends, Slot, SlotId, Slots, Stage, MAX_DEVICES};
use crate::error::Result;
use crate::invariant::{broken, must};
use crate::mem::{Block, Table, Vec};
use crate::platform::{Medium, Platform};
use crate::units::{hash, PageNo};
use core::ops::Range;

const MAX_BUCKETS: u64 = 1 << 31;
pub(super) const MEDIA: usize = Medium::ALL.len();

/// The heads of the hash chains.
pub(super) struct Buckets<P: Platform>(Table<P, SlotId>);

impl<P: Platform> Buckets<P> {
    pub(super) fn new(slots: u64) -> Result<Self> {
        Table::filled((slots / 3 * 2).clamp(1, MAX_BUCKETS), SlotId::NONE).map(Self)
    }

    fn index(&self, page: PageNo) -> u64 {
        self.0.index_for(hash(page.0))
    }
}

/// The members of one medium. A page may be fit for only some media, so each has its own order.
#[derive(Clone, Copy)]
pub(super) struct Class {
    pub(super) devices: DeviceSet,
    pub(super) capacity: u64,
    /// The spare slots, and then the stored ones by the time at which their pages left RAM.
    order: Ends,
}

/// It allocates and frees nothing itself, because it lives under a spinlock.
pub(super) struct Index<P: Platform> {
    devices: Vec<P, Option<Slots<P>>>,
    /// The members that have a free slot.
    vacant: DeviceSet,
    /// The pages in the table.
    len: u64,
    buckets: Buckets<P>,
    /// While the table is resized: the old buckets, and how many of them have been moved.
    old: Option<(Buckets<P>, u64)>,
    classes: [Class; MEDIA],
}

impl<P: Platform> Index<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            devices: Vec::from_fn(MAX_DEVICES, |_| Ok(None))?,
            vacant: DeviceSet::default(),
            len: 0,
            buckets: Buckets::new(0)?,
            old: None,
            classes: [Class {
                devices: DeviceSet::default(),
                capacity: 0,
                order: Ends::EMPTY,
            }; MEDIA],
        })
    }

    /// Exchanges a member's slots for `slots`. Both are empty.
    pub(super) fn swap_device(&mut self, device: usize, slots: &mut Option<Slots<P>>) {
        core::mem::swap(must!(self.devices.get_mut(device)), slots);
        self.vacant.set(device, false);
        for (class, medium) in self.classes.iter_mut().zip(Medium::ALL) {
            (class.devices, class.capacity) = Default::default();
            for (device, slots) in self.devices.iter().enumerate() {
                if let Some(slots) = slots.as_ref().filter(|slots| slots.medium == *medium) {
                    class.devices.set(device, true);
                    class.capacity += slots.capacity();
                }
            }
        }
    }

    /// Gives a member the memory for more slots.
    pub(super) fn grow(&mut self, device: usize, block: &mut Option<Block<P, Slot>>) {
        if let Some(Some(slots)) = self.devices.get_mut(device) {
            slots.grow(block);
            self.vacant.set(device, !slots.is_full());
        }
    }

    pub(super) fn class(&self, medium: Medium) -> Class {
        let [memory, compressed, flash] = self.classes;
        match medium {
            Medium::Memory => memory,
            Medium::Compressed => compressed,
            Medium::Flash => flash,
        }
    }

    pub(super) fn device(&self, device: usize) -> Option<&Slots<P>> {
        self.devices.get(device)?.as_ref()
    }

    pub(super) fn vacant(&self) -> DeviceSet {
        self.vacant
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The slots of all members.
    pub(super) fn capacity(&self) -> u64 {
        self.devices.iter().flatten().map(Slots::capacity).sum()
    }

    pub(super) fn contains(&mut self, page: PageNo) -> bool {
        self.find(page).is_some()
    }

    /// Gives `page`, which is not in the table, a free slot of a vacant `device` to be written to.
    pub(super) fn begin_write(&mut self, device: usize, page: PageNo) -> Option<SlotId> {
        let slots = must!(self.devices.get_mut(device).and_then(Option::as_mut), None);
        let id = must!(slots.take(page), None);
        self.vacant.set(device, !slots.is_full());
        self.hash_in(id, page);
        self.len += 1;
        Some(id)
    }

    /// Fills the first unused slot of `device` with a page that it has from before, and its checksum. The
    /// slot is free if there is no such page, or if the table has it already.
    pub(super) fn restore(
        &mut self,
        device: usize,
        held: Option<(PageNo, u32)>,
        is_trusted: bool,
    ) -> Option<()> {
        let held = held.filter(|(page, _)| !self.contains(*page));
        let slots = self.devices.get_mut(device)?.as_mut()?;
        let id = slots.take_unused(held.map_or(PageNo(0), |(page, _)| page))?;
        self.vacant.set(device, !slots.is_full());
        match held {
            Some((page, checksum)) => {
                self.hash_in(id, page);
                self.len += 1;
                self.slot(id)?.checksum = checksum;
                match is_trusted {
                    true => self.link(id, Stage::Stored),
                    false => self.set_stage(id, Stage::Unchecked),
                }
            }
            None => self.release(id),
        }
        Some(())
    }

    /// The page whose data a slot has, and its checksum.
    pub(super) fn held_in(&mut self, id: SlotId) -> Option<(PageNo, u32)> {
        let slot = *self.slot(id)?;
        matches!(
            slot.stage(),
            Stage::Stored | Stage::Spare | Stage::Unchecked
        )
        .then(|| (slot.page(), slot.checksum))
    }

    /// The page of a slot that is unchecked.
    pub(super) fn unchecked_in(&mut self, id: SlotId) -> Option<PageNo> {
        let slot = self
            .slot(id)
            .filter(|slot| slot.stage() == Stage::Unchecked)?;
        Some(slot.page())
    }

    /// The unchecked slots of `devices`.
    pub(super) fn unchecked(&self, devices: DeviceSet) -> u64 {
        (devices.iter().filter_map(|device| self.device(device)))
            .map(Slots::unchecked)
            .sum()
    }

    /// The slot and checksum of `page`, if one of `devices` has it unchecked. The check owns the slot as a
    /// write would, and ends with [`Index::end_write`].
    pub(super) fn begin_check(
        &mut self,
        page: PageNo,
        devices: DeviceSet,
    ) -> Option<(SlotId, u32)> {
        let (_, id, slot) = self.find(page)?;
        (slot.stage() == Stage::Unchecked && devices.contains(id.device())).then(|| {
            self.set_stage(id, Stage::Moving);
            (id, slot.checksum)
        })
    }

    /// Whether a transfer owns a slot.
    pub(super) fn is_moving(&mut self, id: SlotId) -> bool {
        (self.slot(id))
            .is_some_and(|slot| matches!(slot.stage(), Stage::Moving | Stage::Invalidated))
    }

    /// Ends a write, with the data's checksum if it succeeded.
    pub(super) fn end_write(&mut self, id: SlotId, checksum: Option<u32>) {
        must!(self.slot(id)).checksum = checksum.unwrap_or(0);
        self.end_transfer(id, checksum.map(|_| Stage::Stored));
    }

    /// The slot and checksum of `page`, if one of `devices` has it ready to be read.
    pub(super) fn begin_read(&mut self, page: PageNo, devices: DeviceSet) -> Option<(SlotId, u32)> {
        let (_, id, slot) = self.find(page)?;
        let others = match slot.stage() {
            _ if !devices.contains(id.device()) => return None,
            Stage::Unchecked => return None,
            Stage::Moving => Some(slot.readers()).filter(|readers| *readers != 0)?,
            _ => {
                self.unlink(id, slot);
                self.set_stage(id, Stage::Moving);
                0
            }
        };
        self.slot(id)?.set_readers(others.checked_add(1)?);
        Some((id, slot.checksum))
    }

    /// Ends a read. The slot keeps its page only if that came back `intact`.
    pub(super) fn end_read(&mut self, id: SlotId, intact: bool) {
        let slot = must!(self.slot(id));
        let others = must!(slot.readers().checked_sub(1));
        slot.set_readers(others);
        match others {
            0 => self.end_transfer(id, intact.then_some(Stage::Spare)),
            _ if intact => {}
            _ => self.forget_slot(id),
        }
    }

    /// Moves a slot on to the `next` stage. It is freed instead if there is none, or if its page was
    /// forgotten during the transfer.
    fn end_transfer(&mut self, id: SlotId, next: Option<Stage>) {
        let stage = must!(self.slot(id)).stage();
        match (stage, next) {
            (Stage::Moving, Some(next)) => self.link(id, next),
            (Stage::Moving | Stage::Invalidated, _) => {
                self.forget_slot(id);
                self.release(id);
            }
            _ => broken!("a transfer ended on a slot that it did not own"),
        }
    }

    /// Makes `page` the newest if one of `devices` still has it, and otherwise forgets it.
    /// Returns whether it is in the table.
    pub(super) fn renew(&mut self, page: PageNo, devices: DeviceSet) -> bool {
        let Some((_, id, slot)) = self.find(page) else {
            return false;
        };
        if !devices.contains(id.device()) || slot.stage() == Stage::Unchecked {
            self.forget(page);
            return false;
        }
        if slot.stage() != Stage::Moving {
            self.unlink(id, slot);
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
        match slot.stage() {
            Stage::Moving => return self.set_stage(id, Stage::Invalidated),
            Stage::Unchecked => {}
            _ => self.unlink(id, slot),
        }
        self.release(id);
    }

    /// Forgets whatever is in a slot.
    pub(super) fn forget_slot(&mut self, id: SlotId) {
        let slot = *must!(self.slot(id));
        match slot.stage() {
            Stage::Free | Stage::Invalidated => {}
            _ => self.forget(slot.page()),
        }
    }

    /// The slots that have ever been used.
    pub(super) fn reach(&self) -> u64 {
        self.devices.iter().flatten().map(Slots::reach).sum()
    }

    /// Forgets those of `pages` that are in the next `count` slots, from the member and the slot `from`
    /// on. Returns where to go on.
    pub(super) fn forget_among(
        &mut self,
        pages: &Range<u64>,
        from: (usize, u64),
        count: u64,
    ) -> Option<(usize, u64)> {
        let (device, slots) = (from.0..MAX_DEVICES).find_map(|device| {
            let start = if device == from.0 { from.1 } else { 0 };
            let slots = self.device(device).filter(|slots| !slots.is_empty())?;
            (start < slots.reach()).then(|| (device, start..slots.reach().min(start + count)))
        })?;
        for id in slots.clone().map(|index| SlotId::new(device, index)) {
            if self
                .slot(id)
                .is_some_and(|slot| pages.contains(&slot.page().0))
            {
                self.forget_slot(id);
            }
        }
        Some((device, slots.end))
    }

    /// Frees the slot that is next to be replaced on `medium`, and returns whether there was one.
    pub(super) fn forget_oldest(&mut self, medium: Medium) -> bool {
        let oldest = self.class(medium).order.oldest;
        if oldest != SlotId::NONE {
            self.forget_slot(oldest);
        }
        oldest != SlotId::NONE
    }

    pub(super) fn is_resizing(&self) -> bool {
        self.old.is_some()
    }

    /// Starts moving to `buckets`. No other move is under way.
    pub(super) fn begin_resize(&mut self, buckets: Buckets<P>) {
        self.old = Some((core::mem::replace(&mut self.buckets, buckets), 0));
    }

    /// Moves up to `count` buckets. After the last, returns the old table for the caller to drop.
    pub(super) fn continue_resize(&mut self, count: usize) -> Option<Buckets<P>> {
        for _ in 0..count {
            let (old, moved) = self.old.as_mut()?;
            let Some(mut id) = old.0.get_mut(*moved).copied() else {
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
        let slots: usize = self.devices.iter().flatten().map(Slots::footprint).sum();
        self.devices.footprint() + slots + self.buckets.0.footprint()
    }

    fn owner(&mut self, id: SlotId) -> Option<&mut Slots<P>> {
        self.devices.get_mut(id.device())?.as_mut()
    }

    fn slot(&mut self, id: SlotId) -> Option<&mut Slot> {
        self.owner(id)?.get(id)
    }

    fn set_stage(&mut self, id: SlotId, stage: Stage) {
        must!(self.owner(id)).set_stage(id, stage);
    }

    fn release(&mut self, id: SlotId) {
        must!(self.owner(id)).release(id);
        self.vacant.set(id.device(), true);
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
        let order = *must!(self.order(id));
        let (older, newer) = match stage {
            Stage::Spare => (SlotId::NONE, order.oldest),
            _ => (order.newest, SlotId::NONE),
        };
        self.join(id, older, id);
        self.join(id, id, newer);
    }

    fn unlink(&mut self, id: SlotId, slot: Slot) {
        self.join(id, slot.older, slot.newer);
    }

    /// The order that `id` belongs in.
    fn order(&mut self, id: SlotId) -> Option<&mut Ends> {
        let medium = self.owner(id)?.medium;
        Some(&mut self.classes.get_mut(medium as usize)?.order)
    }

    /// Makes two slots neighbours in the order of `id`. [`SlotId::NONE`] stands for its ends.
    fn join(&mut self, id: SlotId, older: SlotId, newer: SlotId) {
        match older {
            SlotId::NONE => must!(self.order(id)).oldest = newer,
            older => must!(self.slot(older)).newer = newer,
        }
        match newer {
            SlotId::NONE => must!(self.order(id)).newest = older,
            newer => must!(self.slot(newer)).older = older,
        }
    }
}
