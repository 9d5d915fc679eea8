// SPDX-License-Identifier: GPL-2.0

//! Reads that no request asked for: prefetch, pins and warming.

use super::Fetcher;
use crate::error::IoResult;
use crate::mem::Vec;
use crate::page::{Flags, Frame, GuardMode};
use crate::platform::{transfer, AllocMode, Direction, Disk, Origin, Platform};
use crate::store::{Claim, Gaps, Rules, Stat};
use crate::sync::{Section, Sharing};
use crate::units::{Extent, PageNo, MAX_TRANSFER_SECTORS, PAGE_SECTORS};
use core::pin::pin;

/// The most pages of one load.
pub(crate) const LOAD_PAGES: u64 = MAX_TRANSFER_SECTORS / PAGE_SECTORS;

/// Why pages are loaded.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Motive {
    /// They may be read soon. The load gives way to any request for the range.
    #[default]
    Guess,
    /// A guess that is no part of a stream, so that the tier may supply it.
    RandomGuess,
    /// The operator wants them.
    Order,
}

impl<P: Platform> Fetcher<P> {
    /// Caches what is missing of the pages of `extent`, which is at most 1 MiB. Returns the number
    /// of pages that it found no room for.
    pub(crate) async fn load(&self, extent: Extent, motive: Motive) -> IoResult<u64> {
        let pages = extent
            .whole_pages()
            .within(Extent::between(0, self.store.disk.sectors()));
        if pages.is_empty() || self.store.gate.rules().has(Rules::FENCED) {
            return Ok(0);
        }
        let range = pin!(self.store.ranges.range(pages, Sharing::Update));
        let locked = match motive {
            Motive::Order => Some(range.lock().await),
            Motive::Guess | Motive::RandomGuess => range.try_lock(),
        };
        let Some(locked) = locked else {
            return Ok(0);
        };
        let _loading = self.courtesy.begin_load();
        let mut claim = Claim::new(&self.store, locked, GuardMode::Hold);
        let keeps =
            |section: &Section<P>, page: PageNo| self.store.keeps(section, page, Rules::KEEP_READS);
        claim.populate(keeps).await;
        // Others may have taken the pages that were freed for this load.
        while motive == Motive::Order
            && claim.try_populate(keeps) != 0
            && self.store.pool.room() != 0
        {
            claim.populate(keeps).await;
        }
        let incomplete = claim
            .pages()
            .filter_map(|(_, page)| page)
            .filter(|page| !page.missing().is_empty());
        let (loaded, absent) = (incomplete.count() as u64, claim.absent());
        let (direction, flags) = match motive {
            Motive::Guess | Motive::RandomGuess => {
                (Direction::ReadAhead, Flags::UNASKED | Flags::PREFETCHED)
            }
            Motive::Order => (Direction::Read, Flags::UNASKED),
        };
        if loaded == 0 {
            return Ok(absent);
        }
        if motive == Motive::RandomGuess {
            self.tier.fetch(&mut claim, flags | Flags::RANDOM).await;
        }
        let flags = flags | self.tier.flags_for_bypass();
        let mut gaps = Gaps::small();
        let stopwatch = (motive == Motive::Guess).then(|| self.store.streams.latency.watch::<P>());
        match self.read(&mut claim, direction, &mut gaps).await {
            Err(_) if gaps.any_crossed() => {
                self.read(&mut claim, direction, &mut Gaps::none()).await?
            }
            result => result?,
        }
        if let Some(stopwatch) = stopwatch {
            stopwatch.end_guess(pages.page_count());
        }
        if motive != Motive::Order {
            self.store
                .count(&Section::enter(), Stat::Prefetched, loaded);
        }
        claim.release(|_, held, state| match state.valid().covers(held) {
            true => state,
            false => state.filled(held).with(flags),
        });
        Ok(absent)
    }

    /// Reads all that the held pages lack. The `gaps` that it crosses go to pages of their own, as
    /// far as there is memory: the disk may use its buffers for anything before it answers.
    async fn read(
        &self,
        claim: &mut Claim<'_, P>,
        direction: Direction,
        gaps: &mut Gaps,
    ) -> IoResult {
        let (store, bounds) = (&*self.store, claim.extent());
        let mut waste = Vec::<P, Frame<P>>::new();
        for piece in claim
            .pages()
            .filter_map(|(_, page)| page)
            .flat_map(|page| page.pieces(page.missing()))
        {
            let pages = gaps
                .before(piece.extent, bounds)
                .map_or(0, Extent::page_count);
            for frame in (0..pages).map_while(|_| Frame::alloc(AllocMode::NoWait)) {
                let _ = waste.push(frame);
            }
        }
        gaps.restart();
        let read = transfer::<P>(&store.disk, direction, Origin::Background, |sink| {
            let mut waste = waste.iter_mut();
            for piece in claim
                .pages()
                .filter_map(|(_, page)| page)
                .flat_map(|page| page.pieces(page.missing()))
            {
                if let Some(gap) = gaps.before(piece.extent, bounds) {
                    for (page, frame) in gap.pages().zip(&mut waste) {
                        sink(frame.piece(PageNo(page).extent().within(gap)));
                    }
                }
                sink(piece);
            }
        });
        store.note_result(read.await)
    }
}
