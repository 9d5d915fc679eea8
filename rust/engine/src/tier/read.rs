// SPDX-License-Identifier: GPL-2.0

//! Taking pages back from the tier. Whatever goes wrong, they are simply still missing.

use super::{checksum, health::Condition, slots::SlotId, Tier};
use crate::format::HEADER_PAGES;
use crate::invariant::{broken, must};
use crate::mem::Vec;
use crate::page::{Buffer, Flags, Frame, Tally};
use crate::platform::{Direction, Platform};
use crate::store::{Claim, Stat};
use crate::sync::Section;
use crate::task::{yield_now, Lanes};
use crate::units::{Mask, PageNo};
use core::pin::pin;

/// A page whose slot belongs to a read.
struct Wanted<P: Platform> {
    page: PageNo,
    slot: SlotId,
    checksum: u32,
    /// Its data, once that has arrived and matched the checksum.
    data: Option<Frame<P>>,
}

impl<P: Platform> Tier<P> {
    /// Supplies what it can of a request's claimed pages, if its stream is short enough. Returns
    /// the flags that the caller must leave on every page that it fills.
    #[inline]
    pub(crate) async fn promote(&self, claim: &mut Claim<'_, P>, stream: u64) -> Flags {
        if !self.is_random(stream) {
            return self.flags_for_bypass();
        }
        let missing = claim
            .pages()
            .filter(|(_, page)| page.as_ref().is_none_or(|page| !page.missing().is_empty()));
        let missing = missing.count() as u64;
        // The request that follows is the page's first, not a sign of reuse.
        let hits = self.fetch(claim, Flags::UNASKED).await;
        let section = Section::enter();
        self.store.count(&section, Stat::TierHits, hits);
        self.store
            .count(&section, Stat::TierMisses, missing.saturating_sub(hits));
        Flags::RANDOM | Flags::TIERED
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

    /// Fills the empty pages of `claim` that the tier has, with `flags`, and returns how many.
    pub(crate) async fn fetch(&self, claim: &mut Claim<'_, P>, flags: Flags) -> u64 {
        let mut pages = claim.extent().pages().map(PageNo);
        let first = self.with(|shared| pages.find(|page| shared.index.contains(*page)));
        if first.is_none() {
            return 0;
        }
        // What follows allocates.
        yield_now().await;
        let Ok(mut wanted) = Vec::<P, _>::with_capacity(1 + pages.count()) else {
            return 0;
        };
        for (page, held) in claim.pages().filter(|(page, _)| Some(*page) >= first) {
            if held.is_none_or(|held| held.missing() != Mask::ALL) {
                continue;
            }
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
                    broken!("a claim has more pages than were counted");
                }
            }
        }
        self.read_all(&mut wanted).await;

        let (mut tally, mut hits) = (Tally::default(), 0);
        for wanted in wanted.iter() {
            if let (Some(data), Some(mut page)) = (&wanted.data, claim.page(wanted.page)) {
                page.data_mut(Mask::ALL).copy_from_slice(data.data());
                page.update(&mut tally, |state| {
                    state.filled(Mask::ALL).with(flags | Flags::TIERED)
                });
                hits += 1;
            }
            self.update(|shared| {
                let intact = wanted.data.is_some();
                must!(shared.member(wanted.slot.member())).record.hits += u64::from(intact);
                shared.index.end_read(wanted.slot, intact);
            });
        }
        self.store.count_pages(&Section::enter(), tally);
        hits
    }

    /// Asks all the members at once, so that none uses up another's time.
    async fn read_all(&self, wanted: &mut [Wanted<P>]) {
        wanted.sort_unstable_by_key(|wanted| wanted.slot);
        let together = |a: &Wanted<P>, b: &Wanted<P>| a.slot.member() == b.slot.member();
        let Ok(lanes) = Lanes::<P, _>::new(wanted.chunk_by(together).count()) else {
            return;
        };
        let mut groups = wanted.chunk_by_mut(together);
        let next = || Some(self.read(groups.next()?));
        pin!(lanes).run(next).await;
    }

    /// Reads pages of one member.
    async fn read(&self, group: &mut [Wanted<P>]) {
        let buffer = Buffer::new(
            group
                .iter()
                .map(|wanted| HEADER_PAGES + wanted.slot.index()),
        );
        let (Some(member), Ok(buffer)) = (group.first().map(|first| first.slot.member()), buffer)
        else {
            return;
        };
        let Some(mut buffer) = self.transfer(member, Direction::Read, buffer).await else {
            return;
        };
        for wanted in group.iter_mut().rev() {
            let is_intact = |frame: &Frame<P>| checksum::<P>(frame.data()) == wanted.checksum;
            wanted.data = buffer.0.pop().filter(is_intact);
        }
        if group.iter().any(|wanted| wanted.data.is_none()) {
            self.fail(member, Condition::Corrupt, "it returned wrong data");
        }
    }
}
