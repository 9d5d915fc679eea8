// SPDX-License-Identifier: GPL-2.0

//! Tracks where a pool's pages lie in physical memory, so that a shrinking pool can free whole *blocks*: aligned 2 MiB
//! ranges of physical memory.
//!
//! The kernel cannot migrate rcache's pages. If a pool simply freed its coldest pages, which are scattered all over its
//! memory, the kernel could not form huge pages from them. So the pool evicts the coldest pages, but frees the memory
//! of a few chosen blocks. The cached pages in those blocks are migrated into the memory that the evictions have
//! vacated.

use super::{Frame, FreePage, HazardPointers, List, Page, Queues};
use crate::error::Result;
use crate::mem::{Map, Vec};
use crate::platform::Platform;
use crate::tree::Tree;

/// The pages in a block: 2 MiB, the size of a huge page on x86-64 and arm64.
const BLOCK_PAGES: u64 = 512;
const WORDS: usize = (BLOCK_PAGES / 64) as usize;
/// The most blocks that are emptied at once.
const MOST_CHOSEN: usize = 32;
/// `pick` chooses the block with the most pool pages among this many eligible blocks. It examines up to `MOST_LOOKS`
/// map slots to find them, because blocks on other NUMA nodes may not be eligible.
const CANDIDATES: usize = 32;
const MOST_LOOKS: usize = 1024;
/// Doubling one large hash map would stall the manager, so the blocks are striped over this many maps, in units of
/// 2 GiB of physical memory (`BLOCKS_PER_INTERLEAVE`).
const MAPS: usize = 32;
const BLOCKS_PER_INTERLEAVE: u64 = 1024;

/// The index of the map that holds the block `number`.
fn map_of(number: u64) -> usize {
    (number / BLOCKS_PER_INTERLEAVE) as usize % MAPS
}

#[derive(Clone, Copy)]
struct Block {
    /// A bitmap of the block's pages that belong to the pool.
    pages: [u64; WORDS],
    node: u32,
}

impl Block {
    fn count(&self) -> u64 {
        self.pages
            .iter()
            .map(|word| u64::from(word.count_ones()))
            .sum()
    }

    fn has(&self, page: u64) -> bool {
        (self.pages.get((page / 64) as usize)).is_some_and(|word| word >> (page % 64) & 1 != 0)
    }

    fn set(&mut self, page: u64, owned: bool) {
        if let Some(word) = self.pages.get_mut((page / 64) as usize) {
            *word = *word & !(1 << (page % 64)) | u64::from(owned) << (page % 64);
        }
    }
}

/// Pages that are about to be returned to the system. They cannot be reused; the only thing to do with them is to free
/// them.
#[must_use]
pub(crate) struct Leaving<P: Platform>(List<FreePage<P>>);

impl<P: Platform> From<List<FreePage<P>>> for Leaving<P> {
    fn from(pages: List<FreePage<P>>) -> Self {
        Self(pages)
    }
}

/// The numbers of the blocks that have been chosen to be emptied.
type Chosen = [Option<u64>; MOST_CHOSEN];

/// The blocks in which a pool has pages. A page is missing here if there was no memory to record it.
///
/// # Invariants
///
/// Every page that is recorded here belongs to the pool, because only [`Blocks::free`] frees the pool's pages.
pub(crate) struct Blocks<P: Platform> {
    maps: Vec<P, Map<P, Block>>,
    /// The map, and the slot in that map, that the search for a block examines next.
    cursor: (usize, u32),
    /// The block that the last call of `choose` could empty only in part. The next call takes it first.
    begun: Option<u64>,
}

impl<P: Platform> Blocks<P> {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            maps: Vec::from_fn(MAPS, |_| Ok(Map::new(usize::MAX)))?,
            cursor: (0, 0),
            begun: None,
        })
    }

    fn find(&self, number: u64) -> Option<&Block> {
        Some(self.maps.get(map_of(number))?.find(number)?.1)
    }

    /// Records `frame` as a page of the pool, and returns it as a free page.
    pub(crate) fn add(&mut self, frame: Frame<P>) -> FreePage<P> {
        self.insert(&frame);
        frame.into()
    }

    fn insert(&mut self, frame: &Frame<P>) -> Option<()> {
        let (page, node) = (frame.number()?, frame.node() as u32);
        let (number, pages) = (page / BLOCK_PAGES, [0; WORDS]);
        let map = self.maps.get_mut(map_of(number))?;
        let slot = map.find(number).map(|(slot, _)| slot);
        let slot = slot.or_else(|| map.insert(number, Block { pages, node }).ok())?;
        map.get_mut(slot)?.set(page % BLOCK_PAGES, true);
        Some(())
    }

    fn remove(&mut self, page: &FreePage<P>) -> Option<()> {
        let number = page.number()?;
        let map = self.maps.get_mut(map_of(number / BLOCK_PAGES))?;
        let (slot, _) = map.find(number / BLOCK_PAGES)?;
        let block = map.get_mut(slot)?;
        block.set(number % BLOCK_PAGES, false);
        (block.pages == [0; WORDS]).then(|| map.remove(slot))
    }

    /// Returns `pages` to the system after an RCU grace period. Calls `each` with the NUMA node of every page.
    pub(crate) async fn free(&mut self, pages: Leaving<P>, mut each: impl FnMut(usize)) {
        let note = |page: &FreePage<P>| {
            self.remove(page);
            each(page.node());
        };
        pages.0.free(note).await;
    }

    /// Advances the cursor to the next slot, cycling through all maps, and returns that slot's block and its number.
    fn next_slot(&mut self) -> Option<(u64, &Block)> {
        for _ in 0..=MAPS {
            let (map, slot) = self.cursor;
            if let Some(found) = self.maps.get(map)?.get(slot) {
                self.cursor = (map, slot.wrapping_add(1));
                return Some(found);
            }
            self.cursor = ((map + 1) % MAPS, 0);
        }
        None
    }

    /// Of the next `CANDIDATES` blocks that are `eligible`, returns the number of the block with the most pool pages,
    /// and its count of pool pages.
    fn pick(&mut self, eligible: impl Fn(u64, &Block) -> bool) -> Option<(u64, u64)> {
        let (mut best, mut candidates) = (None::<(u64, u64)>, 0);
        for _ in 0..MOST_LOOKS {
            // A vacant slot of a map holds a block without pages, so the test of `count` skips it.
            let (number, block) = self.next_slot()?;
            let count = block.count();
            if count != 0 && eligible(number, block) {
                best = best
                    .filter(|(_, most)| *most >= count)
                    .or(Some((number, count)));
                candidates += 1;
            }
            if candidates == CANDIDATES || best.is_some_and(|(_, most)| most == BLOCK_PAGES) {
                break;
            }
        }
        best
    }

    /// Chooses blocks to empty that together hold about `pages` of the pool's pages, on the NUMA node `node` if given.
    fn choose(&mut self, mut pages: u64, node: Option<usize>) -> Chosen {
        let is_there = |block: &Block| node.is_none_or(|node| block.node as usize == node);
        let begun = self
            .begun
            .take()
            .and_then(|number| Some((number, self.find(number)?)));
        let mut next = begun
            .filter(|(_, block)| is_there(block))
            .map(|(number, block)| (number, block.count()));
        let mut chosen: Chosen = [None; MOST_CHOSEN];
        for place in 0..MOST_CHOSEN {
            let eligible =
                |number, block: &Block| is_there(block) && !chosen.contains(&Some(number));
            let Some((number, count)) = next.take().or_else(|| self.pick(eligible)) else {
                break;
            };
            chosen.get_mut(place).map(|place| place.replace(number));
            if count >= pages {
                self.begun = (count > pages).then_some(number);
                break;
            }
            pages -= count;
        }
        chosen
    }

    /// Collects `count` pages to return to the system, from as few blocks as possible. `free` must hold at least
    /// `count` free pages. Cached pages in the chosen blocks are migrated into pages from `free`, and the free pages
    /// that are left over stay in `free`. `tree_of` returns the tree that a page of `queues` is in.
    pub(crate) fn gather<'t>(
        &mut self,
        free: &mut List<FreePage<P>>,
        (count, node): (u64, Option<usize>),
        (queues, hazards): (&Queues<P>, &HazardPointers<P>),
        tree_of: impl Fn(&Page) -> Option<&'t Tree<P, Page>>,
    ) -> Leaving<P> {
        let chosen = self.choose(count, node);
        let chosen = || chosen.iter().map_while(|block| *block);
        let is_chosen = |page: &FreePage<P>| {
            (page.number())
                .is_some_and(|number| chosen().any(|block| block == number / BLOCK_PAGES))
        };
        let (mut inside, mut homes) = core::mem::take(free).partition(is_chosen);
        let mut leaving = inside.split(count);
        let owned = chosen().flat_map(|number| {
            let block = self.find(number);
            let pages =
                (0..BLOCK_PAGES).filter(move |page| block.is_some_and(|block| block.has(*page)));
            pages.map(move |page| number * BLOCK_PAGES + page)
        });
        for number in owned {
            if leaving.len() == count {
                break;
            }
            // SAFETY: By the type's invariants, the page belongs to the pool, so it is allocated.
            let page = unsafe { P::page_at(number).map(|page| page.as_ref()) };
            let page = page.filter(|page| queues.queue_of(page).is_some());
            let Some((page, tree)) = page.and_then(|page| Some((page, tree_of(page)?))) else {
                continue;
            };
            let Some(home) = homes.pop() else {
                break;
            };
            // SAFETY: The vacated page goes into `Leaving`, whose pages can only be freed, never reused.
            match unsafe { queues.relocate(page, (tree, hazards), home) } {
                Ok(left) => leaving.push(left),
                Err(home) => homes.push(home),
            }
        }
        // Dirty pages and pages in use could not be migrated, so make up the count with free pages from other blocks.
        leaving.append(homes.split(count - leaving.len()));
        free.append(inside);
        free.append(homes);
        Leaving(leaving)
    }

    pub(crate) fn footprint(&self) -> usize {
        self.maps.footprint() + self.maps.iter().map(Map::footprint).sum::<usize>()
    }
}
