// SPDX-License-Identifier: GPL-2.0

//! Evicted pages on their way to the members. What cannot be written is simply not kept.

use super::admission::{check_compression, Candidates};
use super::slots::{DeviceSet, Slot, SlotId, MAX_DEVICES};
use super::{checksum, Shared, Tier, CHUNK};
use crate::error::Result;
use crate::format::HEADER_PAGES;
use crate::invariant::must;
use crate::mem::{Arc, Block, Vec};
use crate::page::{Buffer, Flags, Frame, List, State};
use crate::platform::{AllocMode, Direction, Medium, Platform};
use crate::task::{run_until, yield_now, IoSlots};
use crate::units::{hash, Mask, PageNo, PAGE_SIZE};
use core::{future::Future, pin::pin};

/// The most pages that wait to be written.
const MAX_STAGED: u64 = 4096;
/// The most pages of one write. As many go to one member before the next has its turn.
const STRIPE: u64 = 64;
/// The writes in flight to flash. RAM gets one, which is all that a read can then get stuck behind.
const FLASH_DEPTH: u8 = 4;
/// The writes in flight to all members.
const IO_SLOTS: usize = 16;
/// The unused slots that a member has memory for. Evictions cannot allocate any.
pub(super) const PREALLOCATED_SLOTS: u64 = MAX_STAGED + IO_SLOTS as u64 * STRIPE;

/// Copies of evicted pages, each labelled with its slot.
pub(super) struct Backlog<P: Platform> {
    lists: Vec<P, List<Frame<P>>>,
    pages: u64,
    /// The members whose list is not empty.
    waiting: DeviceSet,
    /// The writes in flight to each member, and the members that take no more.
    writes: [u8; MAX_DEVICES],
    saturated: DeviceSet,
    /// The member that was last given to a lane.
    served: usize,
    /// Rises with each page, and picks the member whose free slots are used.
    turn: u64,
}

impl<P: Platform> Backlog<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            lists: Vec::from_fn(MAX_DEVICES, |_| Ok(List::default()))?,
            pages: 0,
            waiting: DeviceSet::default(),
            writes: [0; MAX_DEVICES],
            saturated: DeviceSet::default(),
            served: 0,
            turn: 0,
        })
    }

    /// Picks one of `devices` for the next page.
    fn choose(&mut self, devices: DeviceSet) -> Option<usize> {
        let due = (self.turn / STRIPE) as usize % MAX_DEVICES;
        let device = devices.next_from(due)?;
        if device != due {
            self.turn = device as u64 * STRIPE;
        }
        self.turn = self.turn.wrapping_add(1);
        Some(device)
    }

    fn push(&mut self, slot: SlotId, mut page: Frame<P>) {
        page.set_label(slot.index());
        must!(self.lists.get_mut(slot.device())).push(page);
        self.waiting.set(slot.device(), true);
        self.pages += 1;
    }

    /// The pages of another write, and their member.
    fn next_batch(&mut self, flash: DeviceSet) -> Option<(usize, List<Frame<P>>)> {
        let ready = self.waiting.without(self.saturated);
        let device = ready.next_from(self.served + 1)?;
        let list = must!(self.lists.get_mut(device), None);
        let batch = list.split(STRIPE);
        self.waiting.set(device, !list.is_empty());
        let writes = must!(self.writes.get_mut(device), None);
        *writes += 1;
        self.saturated
            .set(device, *writes == FLASH_DEPTH || !flash.contains(device));
        self.pages = self.pages.saturating_sub(batch.len());
        self.served = device;
        Some((device, batch))
    }

    fn end_batch(&mut self, device: usize) {
        let writes = must!(self.writes.get_mut(device));
        *writes = writes.saturating_sub(1);
        self.saturated.set(device, false);
    }

    /// Whether no page waits, and none is being written.
    pub(super) fn is_idle(&self) -> bool {
        self.pages == 0 && self.writes == [0; MAX_DEVICES]
    }

    pub(super) fn footprint(&self) -> usize {
        self.lists.footprint() + self.pages as usize * PAGE_SIZE
    }
}

impl<P: Platform> Shared<P> {
    /// Finds `page` a slot on a healthy member that has an offer: a free one if there is any, or else
    /// the oldest of one medium. The larger a medium is, the more often it is that one.
    fn place(&mut self, page: PageNo, candidates: Candidates) -> Option<SlotId> {
        let classes =
            candidates.map(|candidate| candidate.map(|medium| (medium, self.index.class(medium))));
        let classes = || classes.iter().flatten();
        let devices = classes().fold(DeviceSet::default(), |all, (_, class)| {
            all.or(class.devices)
        });
        let capacity: u64 = classes().map(|(_, class)| class.capacity).sum();
        let mut lot = (hash(page.0) >> 16).checked_rem(capacity)?;
        let (medium, _) = classes().find(|(_, class)| {
            lot.checked_sub(class.capacity)
                .map(|rest| lot = rest)
                .is_none()
        })?;
        for _ in 0..CHUNK {
            match self
                .backlog
                .choose(self.index.vacant().and(self.healthy).and(devices))
            {
                Some(device) => return self.index.begin_write(device, page),
                None if self.index.forget_oldest(*medium) => {}
                None => break,
            }
        }
        None
    }
}

impl<P: Platform> Tier<P> {
    /// Offers a page that is being evicted. It does not sleep.
    #[inline]
    pub(crate) fn demote(&self, page: PageNo, state: State, data: &[u8]) {
        if state.has(Flags::RANDOM) && state.valid() == Mask::ALL && self.is_in_use() {
            self.stage(page, state.frequency() != 0, data);
        }
    }

    /// Queues a copy of `page` for a member, if it needs one, is worth one, and there is room.
    fn stage(&self, page: PageNo, reused: bool, data: &[u8]) {
        let settings = self.settings();
        let candidates = self.with(|shared| {
            let needless = shared.healthy.is_empty() || shared.index.renew(page, shared.healthy);
            let candidates =
                (!needless).then(|| shared.candidates(settings, page, reused || shared.is_closing));
            candidates.filter(|_| shared.backlog.pages < MAX_STAGED && data.len() == PAGE_SIZE)
        });
        let mut candidates = candidates.unwrap_or_default();
        check_compression(&mut candidates, data);
        let mut copy = candidates
            .iter()
            .flatten()
            .next()
            .and_then(|_| Frame::alloc(AllocMode::NoWait));
        let Some(frame) = &mut copy else {
            return;
        };
        frame.data_mut().copy_from_slice(data);
        self.with(|shared| {
            // The lock was dropped for the copy, and a member that is joining may have brought the page.
            let slot = (!shared.index.contains(page)).then(|| shared.place(page, candidates))??;
            shared.backlog.push(slot, copy.take()?);
            if shared
                .index
                .class(Medium::Flash)
                .devices
                .contains(slot.device())
            {
                shared.wear.add_page(P::now());
            }
            Some(slot)
        })
        .inspect(|_| self.worker.wake());
    }

    /// Sees to the memory for `count` unused slots of `device`.
    pub(super) fn preallocate(&self, device: usize, count: u64) -> Result {
        while self.with(|shared| Some(shared.index.device(device)?.lacks(count))) == Some(true) {
            let mut block = Some(Block::filled(Slot::FREE)?);
            self.update(|shared| shared.index.grow(device, &mut block));
        }
        Ok(())
    }

    /// Makes the task that writes the backlog until the thread is stopped.
    pub(super) fn writer(this: Arc<P, Self>) -> Result<impl Future<Output = ()> + Send> {
        let io_slots = IoSlots::<P, _>::new(IO_SLOTS)?;
        Ok(async move {
            let (tier, mut io_slots) = (&*this, pin!(io_slots));
            let next = || {
                let (device, pages) = tier.with(|shared| {
                    shared
                        .backlog
                        .next_batch(shared.index.class(Medium::Flash).devices)
                })?;
                Some(Self::write(this.clone(), device, pages))
            };
            while !tier.worker.is_stopping() {
                tier.worker.idle(None).await;
                // Each ring makes the idle lanes look for work, even while another one hangs.
                let rings = async {
                    while !tier.worker.is_stopping() {
                        tier.worker.idle(None).await;
                        yield_now().await;
                    }
                };
                run_until(io_slots.as_mut().run(next), rings).await;
            }
        })
    }

    async fn write(this: Arc<P, Self>, device: usize, mut pages: List<Frame<P>>) {
        let (tier, count) = (&*this, pages.len() as usize);
        let mut slots = Vec::<P, (SlotId, u32)>::with_capacity(count).unwrap_or_default();
        let mut buffer = Buffer(Vec::with_capacity(count).unwrap_or_default());
        while let Some(mut page) = pages.pop() {
            let (slot, sum) = (
                SlotId::new(device, page.label()),
                checksum::<P>(page.data()),
            );
            page.set_label(HEADER_PAGES + slot.index());
            if buffer.0.push(page).is_err() || slots.push((slot, sum)).is_err() {
                buffer.0.truncate(slots.len());
                tier.update(|shared| shared.index.end_write(slot, None));
            }
        }
        tier.with(|shared| {
            shared.device(device)?.record.written += slots.len() as u64;
            Some(())
        });
        let direction = Direction::Write { fua: false };
        let written = tier.transfer(device, direction, buffer).await.is_some();
        let is_compressed = tier.with(|shared| {
            for (slot, sum) in slots.iter() {
                shared.index.end_write(*slot, written.then_some(*sum));
            }
            Some(shared.device(device)?.medium == Medium::Compressed)
        });
        if !written && is_compressed == Some(true) {
            tier.make_room(device).await;
        }
        // Without memory for more slots, the member does with those that it has.
        let _ = tier.preallocate(device, PREALLOCATED_SLOTS);
        tier.update(|shared| shared.backlog.end_batch(device));
    }
}
