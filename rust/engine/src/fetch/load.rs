// SPDX-License-Identifier: GPL-2.0

//! Reads that no request asked for: prefetch, pins and warming.

use super::Fetcher;
use crate::error::IoResult;
use crate::page::{Flags, GuardMode};
use crate::platform::{Direction, Disk, Platform};
use crate::store::{Claim, Rules, Stat};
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
        let range = pin!(self.store.ranges.range(pages, Sharing::Exclusive));
        let locked = match motive {
            Motive::Order => Some(range.lock().await),
            Motive::Guess | Motive::RandomGuess => range.try_lock(),
        };
        let Some(locked) = locked else {
            return Ok(0);
        };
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
        self.store.fill(&mut claim, pages, direction, None).await?;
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
}
