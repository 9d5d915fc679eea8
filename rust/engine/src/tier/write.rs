// SPDX-License-Identifier: GPL-2.0

//! Evicted pages on their way to the members. What cannot be written is simply not kept.

use super::admission::{check_compression, Offers};
use super::slots::{MemberSet, Slot, SlotId, MEMBERS};
use super::{checksum, Shared, Tier, CHUNK};
use crate::error::Result;
use crate::format::HEADER_PAGES;
use crate::invariant::must;
use crate::mem::{Arc, Block, Vec};
use crate::page::{Buffer, Flags, Frame, List, State};
use crate::platform::{AllocMode, Direction, Medium, Platform};
use crate::task::{run_until, yield_now, Lanes};
use crate::units::{hash, Mask, PageNo, PAGE_SIZE};
use core::{future::Future, pin::pin};

/// The most pages that wait to be written.
const MAX_STAGED: u64 = 4096;
/// The most pages of one write. As many go to one member before the next has its turn.
const STRIPE: u64 = 64;
/// The writes in flight to flash. RAM gets one, which is all that a read can then get stuck behind.
const FLASH_DEPTH: u8 = 4;
/// The writes in flight to all members.
const LANES: usize = 16;
/// The unused slots that a member has memory for. Evictions cannot allocate any.
pub(super) const STOCK: u64 = MAX_STAGED + LANES as u64 * STRIPE;

/// Copies of evicted pages, each labelled with its slot.
pub(super) struct Backlog<P: Platform> {
    lists: Vec<P, List<Frame<P>>>,
    pages: u64,
    /// The members whose list is not empty.
    waiting: MemberSet,
    /// The writes in flight to each member, and the members that take no more.
    writes: [u8; MEMBERS],
    saturated: MemberSet,
    /// The member that was last given to a lane.
    served: usize,
    /// Rises with each page, and picks the member whose free slots are used.
    turn: u64,
}

impl<P: Platform> Backlog<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            lists: Vec::from_fn(MEMBERS, |_| Ok(List::default()))?,
            pages: 0,
            waiting: MemberSet::default(),
            writes: [0; MEMBERS],
            saturated: MemberSet::default(),
            served: 0,
            turn: 0,
        })
    }

    /// Picks one of `members` for the next page.
    fn choose(&mut self, members: MemberSet) -> Option<usize> {
        let due = (self.turn / STRIPE) as usize % MEMBERS;
        let member = members.next_from(due)?;
        if member != due {
            self.turn = member as u64 * STRIPE;
        }
        self.turn = self.turn.wrapping_add(1);
        Some(member)
    }

    fn push(&mut self, slot: SlotId, mut page: Frame<P>) {
        page.set_label(slot.index());
        must!(self.lists.get_mut(slot.member())).push(page);
        self.waiting.set(slot.member(), true);
        self.pages += 1;
    }

    /// The pages of another write, and their member.
    fn next_batch(&mut self, flash: MemberSet) -> Option<(usize, List<Frame<P>>)> {
        let ready = self.waiting.without(self.saturated);
        let member = ready.next_from(self.served + 1)?;
        let list = must!(self.lists.get_mut(member), None);
        let batch = list.split(STRIPE);
        self.waiting.set(member, !list.is_empty());
        let writes = must!(self.writes.get_mut(member), None);
        *writes += 1;
        self.saturated
            .set(member, *writes == FLASH_DEPTH || !flash.contains(member));
        self.pages = self.pages.saturating_sub(batch.len());
        self.served = member;
        Some((member, batch))
    }

    fn end_batch(&mut self, member: usize) {
        let writes = must!(self.writes.get_mut(member));
        *writes = writes.saturating_sub(1);
        self.saturated.set(member, false);
    }

    /// Whether no page waits, and none is being written.
    pub(super) fn is_idle(&self) -> bool {
        self.pages == 0 && self.writes == [0; MEMBERS]
    }

    pub(super) fn footprint(&self) -> usize {
        self.lists.footprint() + self.pages as usize * PAGE_SIZE
    }
}

impl<P: Platform> Shared<P> {
    /// Finds `page` a slot on a healthy member that has an offer: a free one if there is any, or else
    /// the oldest of one medium. The larger a medium is, the more often it is that one.
    fn place(&mut self, page: PageNo, offers: Offers) -> Option<SlotId> {
        let classes = offers.map(|offer| offer.map(|medium| (medium, self.index.class(medium))));
        let classes = || classes.iter().flatten();
        let members = classes().fold(MemberSet::default(), |all, (_, class)| {
            all.or(class.members)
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
                .choose(self.index.vacant().and(self.healthy).and(members))
            {
                Some(member) => return self.index.begin_write(member, page),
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
        let terms = self.terms();
        let offers = self.with(|shared| {
            let needless = shared.healthy.is_empty() || shared.index.renew(page, shared.healthy);
            let offers =
                (!needless).then(|| shared.offers(terms, page, reused || shared.is_closing));
            offers.filter(|_| shared.backlog.pages < MAX_STAGED && data.len() == PAGE_SIZE)
        });
        let mut offers = offers.unwrap_or_default();
        check_compression(&mut offers, data);
        let mut copy = offers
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
            let slot = (!shared.index.contains(page)).then(|| shared.place(page, offers))??;
            shared.backlog.push(slot, copy.take()?);
            if shared
                .index
                .class(Medium::Flash)
                .members
                .contains(slot.member())
            {
                shared.wear.add_page(P::now());
            }
            Some(slot)
        })
        .inspect(|_| self.worker.ring());
    }

    /// Sees to the memory for `count` unused slots of `member`.
    pub(super) fn stock(&self, member: usize, count: u64) -> Result {
        while self.with(|shared| Some(shared.index.member(member)?.lacks(count))) == Some(true) {
            let mut block = Some(Block::filled(Slot::FREE)?);
            self.update(|shared| shared.index.grow(member, &mut block));
        }
        Ok(())
    }

    /// Makes the task that writes the backlog until the thread is stopped.
    pub(super) fn writer(this: Arc<P, Self>) -> Result<impl Future<Output = ()> + Send> {
        let lanes = Lanes::<P, _>::new(LANES)?;
        Ok(async move {
            let (tier, mut lanes) = (&*this, pin!(lanes));
            let next = || {
                let (member, pages) = tier.with(|shared| {
                    shared
                        .backlog
                        .next_batch(shared.index.class(Medium::Flash).members)
                })?;
                Some(Self::write(this.clone(), member, pages))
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
                run_until(lanes.as_mut().run(next), rings).await;
            }
        })
    }

    async fn write(this: Arc<P, Self>, member: usize, mut pages: List<Frame<P>>) {
        let (tier, count) = (&*this, pages.len() as usize);
        let mut slots = Vec::<P, (SlotId, u32)>::with_capacity(count).unwrap_or_default();
        let mut buffer = Buffer(Vec::with_capacity(count).unwrap_or_default());
        while let Some(mut page) = pages.pop() {
            let (slot, sum) = (
                SlotId::new(member, page.label()),
                checksum::<P>(page.data()),
            );
            page.set_label(HEADER_PAGES + slot.index());
            if buffer.0.push(page).is_err() || slots.push((slot, sum)).is_err() {
                buffer.0.truncate(slots.len());
                tier.update(|shared| shared.index.end_write(slot, None));
            }
        }
        tier.with(|shared| {
            shared.member(member)?.record.written += slots.len() as u64;
            Some(())
        });
        let direction = Direction::Write { fua: false };
        let written = tier.transfer(member, direction, buffer).await.is_some();
        let is_compressed = tier.with(|shared| {
            for (slot, sum) in slots.iter() {
                shared.index.end_write(*slot, written.then_some(*sum));
            }
            Some(shared.member(member)?.medium == Medium::Compressed)
        });
        if !written && is_compressed == Some(true) {
            tier.make_room(member).await;
        }
        // Without memory for more slots, the member does with those that it has.
        let _ = tier.stock(member, STOCK);
        tier.update(|shared| shared.backlog.end_batch(member));
    }
}
