// SPDX-License-Identifier: GPL-2.0

//! Where a pool's pages lie in physical memory, so that it can give back whole blocks.
//!
//! The kernel cannot move our pages. If a pool gave back its coldest ones, which lie all over its memory,
//! no huge page could be made of them. So the coldest pages are evicted, but the memory that goes back
//! is that of a few blocks, whose pages move into the room that the evictions have made.

use super::{Frame, FreePage, HazardPointers, List, Page, Queues};
use crate::error::Result;
use crate::mem::{Map, Vec};
use crate::platform::Platform;
use crate::tree::Tree;

/// A huge page on x86-64 and arm64.
const BLOCK_PAGES: u64 = 512;
const WORDS: usize = (BLOCK_PAGES / 64) as usize;
/// The most blocks that are emptied at once.
const MOST_CHOSEN: usize = 32;
/// The fullest of so many blocks is chosen. More are looked at if they are on other nodes.
const CANDIDATES: usize = 32;
const MOST_LOOKS: usize = 1024;
/// A map that doubles holds the manager up, so the blocks are dealt out to several, 2 GiB at a time.
const MAPS: usize = 32;
const BLOCKS_PER_DEAL: u64 = 1024;

/// The map that has the block `number`.
fn map_of(number: u64) -> usize {
    (number / BLOCKS_PER_DEAL) as usize % MAPS
}

#[derive(Clone, Copy)]
struct Block {
    /// A bit for each page that the pool has.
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

/// Pages that can only go back to the system.
#[must_use]
pub(crate) struct Leaving<P: Platform>(List<FreePage<P>>);

impl<P: Platform> From<List<FreePage<P>>> for Leaving<P> {
    fn from(pages: List<FreePage<P>>) -> Self {
        Self(pages)
    }
}

/// The numbers of some blocks.
type Chosen = [Option<u64>; MOST_CHOSEN];

/// The blocks in which a pool has pages. It lacks those that there was no memory to note.
///
/// # Invariants
///
/// Each page that it has is the pool's: only [`Blocks::free`] frees those.
pub(crate) struct Blocks<P: Platform> {
    maps: Vec<P, Map<P, Block>>,
    /// The map and the slot that are looked at next.
    cursor: (usize, u32),
    /// The block that was last begun, which is finished first.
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

    /// Makes `frame` a page of the pool.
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

    /// Gives pages back to the system, once no section can know of them. `each` sees their nodes.
    pub(crate) async fn free(&mut self, pages: Leaving<P>, mut each: impl FnMut(usize)) {
        let note = |page: &FreePage<P>| {
            self.remove(page);
            each(page.node());
        };
        pages.0.free(note).await;
    }

    /// What the slots of all maps hold, going round.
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

    /// The fullest of the next few blocks that are `eligible`, and its pages.
    fn pick(&mut self, eligible: impl Fn(u64, &Block) -> bool) -> Option<(u64, u64)> {
        let (mut best, mut candidates) = (None::<(u64, u64)>, 0);
        for _ in 0..MOST_LOOKS {
            // A vacant slot has no pages.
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

    /// Blocks that have about `pages` of the pool, on `node` if one is given.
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

    /// Takes `count` pages to give back, as far as it can from whole blocks. `free` has at least so
    /// many, and is left with the rest. `tree_of` finds the tree of a page in `queues`.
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
            // SAFETY: By the invariants, it is a page of the pool.
            let page = unsafe { P::page_at(number).map(|page| page.as_ref()) };
            let page = page.filter(|page| queues.queue_of(page).is_some());
            let Some((page, tree)) = page.and_then(|page| Some((page, tree_of(page)?))) else {
                continue;
            };
            let Some(home) = homes.pop() else {
                break;
            };
            // SAFETY: What is leaving can only be freed.
            match unsafe { queues.relocate(page, (tree, hazards), home) } {
                Ok(left) => leaving.push(left),
                Err(home) => homes.push(home),
            }
        }
        // Dirty pages and those in use have stayed where they are.
        leaving.append(homes.split(count - leaving.len()));
        free.append(inside);
        free.append(homes);
        Leaving(leaving)
    }

    pub(crate) fn footprint(&self) -> usize {
        self.maps.footprint() + self.maps.iter().map(Map::footprint).sum::<usize>()
    }
}
