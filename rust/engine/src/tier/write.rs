// SPDX-License-Identifier: GPL-2.0

//! Evicted pages on their way to the members. What cannot be written is simply not kept.

use super::slots::{MemberSet, SlotId, MEMBERS};
use super::{checksum, Shared, Tier, CHUNK};
use crate::error::Result;
use crate::format::HEADER_PAGES;
use crate::invariant::must;
use crate::mem::{Arc, Vec};
use crate::page::{Buffer, Flags, Frame, List, State};
use crate::platform::{AllocMode, Direction, Platform};
use crate::task::{run_until, yield_now, Lanes};
use crate::units::{Mask, PageNo, PAGE_SIZE};
use core::{future::Future, pin::pin};

/// The most pages that wait to be written.
const MAX_STAGED: u64 = 4096;
/// The most pages in flight to one member, which is all that a read can get stuck behind. As many
/// go to one member before the next has its turn.
const STRIPE: u64 = 64;
/// The members that are written to at once.
const LANES: usize = 16;

/// Copies of evicted pages, each labelled with its slot.
pub(super) struct Backlog<P: Platform> {
    lists: Vec<P, List<Frame<P>>>,
    pages: u64,
    /// The members whose list is not empty.
    waiting: MemberSet,
    /// The members that are being written to.
    writing: MemberSet,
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
            writing: MemberSet::default(),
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
        page.set_label(slot.0.into());
        must!(self.lists.get_mut(slot.member())).push(page);
        self.waiting.set(slot.member(), true);
        self.pages += 1;
    }

    /// A batch for a member that is not being written to, which it is from now on.
    fn next_batch(&mut self) -> Option<(usize, List<Frame<P>>)> {
        let ready = self.waiting.without(self.writing);
        let member = ready.next_from(self.served + 1)?;
        let list = must!(self.lists.get_mut(member), None);
        let batch = list.split(STRIPE);
        self.waiting.set(member, !list.is_empty());
        self.writing.set(member, true);
        self.pages = self.pages.saturating_sub(batch.len());
        self.served = member;
        Some((member, batch))
    }

    pub(super) fn footprint(&self) -> usize {
        self.lists.footprint() + self.pages as usize * PAGE_SIZE
    }
}

impl<P: Platform> Shared<P> {
    /// Finds `page` a slot on a healthy member: a free one if there is any, or else the oldest.
    fn place(&mut self, page: PageNo) -> Option<SlotId> {
        for _ in 0..CHUNK {
            match self.backlog.choose(self.index.vacant().and(self.healthy)) {
                Some(member) => return self.index.begin_write(member, page),
                None if self.index.forget_oldest() => {}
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
            self.stage(page, data);
        }
    }

    /// Queues a copy of `page` for a member, if it needs one and there is room.
    fn stage(&self, page: PageNo, data: &[u8]) {
        let wanted = self.with(|shared| {
            let needless = shared.healthy.is_empty() || shared.index.renew(page, shared.healthy);
            Some(!needless && shared.backlog.pages < MAX_STAGED)
        });
        if wanted != Some(true) || data.len() != PAGE_SIZE {
            return;
        }
        let mut copy = Frame::alloc(AllocMode::NoWait);
        let Some(frame) = &mut copy else {
            return;
        };
        frame.data_mut().copy_from_slice(data);
        // The lock was dropped for the copy. But only evictions add to the index, and they come one
        // at a time, so the page is still not in it.
        self.with(|shared| {
            let slot = shared.place(page)?;
            shared.backlog.push(slot, copy.take()?);
            Some(slot)
        })
        .inspect(|_| self.worker.ring());
    }

    /// Makes the task that writes the backlog until the thread is stopped.
    pub(super) fn writer(this: Arc<P, Self>) -> Result<impl Future<Output = ()> + Send> {
        let lanes = Lanes::<P, _>::new(LANES)?;
        Ok(async move {
            let (tier, mut lanes) = (&*this, pin!(lanes));
            let next = || {
                let (member, pages) = tier.with(|shared| shared.backlog.next_batch())?;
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
            let (slot, sum) = (SlotId(page.label() as u32), checksum::<P>(page.data()));
            page.set_label(HEADER_PAGES + slot.index());
            if buffer.0.push(page).is_err() || slots.push((slot, sum)).is_err() {
                buffer.0.truncate(slots.len());
                tier.update(|shared| shared.index.end_write(slot, None));
            }
        }
        let direction = Direction::Write { fua: false };
        let written = tier.transfer(member, direction, buffer).await.is_some();
        tier.update(|shared| {
            for (slot, sum) in slots.iter() {
                shared.index.end_write(*slot, written.then_some(*sum));
            }
            shared.backlog.writing.set(member, false);
        });
    }
}
