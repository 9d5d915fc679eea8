// SPDX-License-Identifier: GPL-2.0

//! Taking pages back from the tier. Whatever goes wrong, they are simply still missing.

use super::{checksum, health::Condition, slots::SlotId, Tier};
use crate::format::HEADER_PAGES;
use crate::invariant::{broken, must};
use crate::mem::Vec;
use crate::page::{Buffer, Flags, Frame};
use crate::platform::{Direction, Platform};
use crate::store::{Fill, Stat};
use crate::sync::Section;
use crate::task::{yield_now, IoSlots};
use crate::units::{Mask, PageNo};
use core::pin::pin;

/// A page whose slot a read keeps from being reused.
pub(super) struct Wanted<P: Platform> {
    pub(super) page: PageNo,
    pub(super) slot: SlotId,
    pub(super) checksum: u32,
    /// Its data, once that has arrived and matched the checksum.
    pub(super) data: Option<Frame<P>>,
}

impl<P: Platform> Tier<P> {
    /// Supplies what it can of a request's `fill`, if its stream is short enough.
    #[inline]
    pub(crate) async fn promote(&self, fill: &mut Fill<'_, P>, stream: u64) {
        if self.is_random(stream) {
            let missing = fill.wanted().count() as u64;
            let (hits, section) = (self.fetch(fill).await, Section::enter());
            self.store.count(&section, Stat::TierHits, hits);
            (self.store).count(&section, Stat::TierMisses, missing.saturating_sub(hits));
        }
    }

    /// What a read in a stream of this many sectors leaves on the pages that it fills.
    #[inline]
    pub(crate) fn flags_for_fill(&self, stream: u64) -> Flags {
        self.flags_for(stream) | self.flags_for_bypass()
    }

    /// For pages that come from the disk although the tier may have them. It keeps its copies, so
    /// that a scan neither empties it nor waits for its lock.
    #[inline]
    pub(crate) fn flags_for_bypass(&self) -> Flags {
        if self.is_in_use() {
            Flags::TIERED
        } else {
            Flags::NONE
        }
    }

    /// Supplies the whole pages of `fill` that the tier has, and returns how many.
    pub(crate) async fn fetch(&self, fill: &mut Fill<'_, P>) -> u64 {
        let mut pages = fill.extent().pages().map(PageNo);
        let first = self.with(|shared| pages.find(|page| shared.index.contains(*page)));
        if first.is_none() {
            return 0;
        }
        // What follows allocates.
        yield_now().await;
        let Ok(mut wanted) = Vec::<P, _>::with_capacity(1 + pages.count()) else {
            return 0;
        };
        let whole = (fill.wanted()).filter(|it| it.frame.is_some() && it.sectors == Mask::ALL);
        for page in whole
            .map(|it| it.number)
            .filter(|page| Some(*page) >= first)
        {
            if let Some((slot, checksum)) =
                self.with(|shared| shared.index.begin_read(page, shared.healthy))
            {
                let data = None;
                if wanted
                    .push(Wanted {
                        page,
                        slot,
                        checksum,
                        data,
                    })
                    .is_err()
                {
                    broken!("a fill has more pages than were counted");
                }
            }
        }
        self.read_all(&mut wanted).await;

        wanted.sort_unstable_by_key(|wanted| wanted.page);
        let mut arrived = wanted.iter().filter(|it| it.data.is_some()).peekable();
        for page in fill.wanted() {
            let data = arrived.next_if(|it| it.page == page.number);
            if let (Some(data), Some(mut frame)) =
                (data.and_then(|it| it.data.as_ref()), page.frame)
            {
                frame.data(Mask::ALL).copy_from_slice(data.data());
            }
        }
        let mut hits = 0;
        for wanted in wanted.iter() {
            if wanted.data.is_some() {
                fill.note_from_tier(wanted.page);
                hits += 1;
            }
            self.update(|shared| {
                let intact = wanted.data.is_some();
                must!(shared.device(wanted.slot.device())).record.hits += u64::from(intact);
                shared.index.end_read(wanted.slot, intact);
            });
        }
        hits
    }

    /// Asks all the members at once, so that none uses up another's time.
    pub(super) async fn read_all(&self, wanted: &mut [Wanted<P>]) {
        wanted.sort_unstable_by_key(|wanted| wanted.slot);
        let together = |a: &Wanted<P>, b: &Wanted<P>| a.slot.device() == b.slot.device();
        let Ok(io_slots) = IoSlots::<P, _>::new(wanted.chunk_by(together).count()) else {
            return;
        };
        let mut groups = wanted.chunk_by_mut(together);
        let next = || Some(self.read(groups.next()?));
        pin!(io_slots).run(next).await;
    }

    /// Reads pages of one member.
    async fn read(&self, group: &mut [Wanted<P>]) {
        let buffer = Buffer::new(
            group
                .iter()
                .map(|wanted| HEADER_PAGES + wanted.slot.index()),
        );
        let (Some(device), Ok(buffer)) = (group.first().map(|first| first.slot.device()), buffer)
        else {
            return;
        };
        let Some(mut buffer) = self.transfer(device, Direction::Read, buffer).await else {
            return;
        };
        for wanted in group.iter_mut().rev() {
            let is_intact = |frame: &Frame<P>| checksum::<P>(frame.data()) == wanted.checksum;
            wanted.data = buffer.0.pop().filter(is_intact);
        }
        if group.iter().any(|wanted| wanted.data.is_none()) {
            self.fail(device, Condition::Corrupt, "it returned wrong data");
        }
    }
}
