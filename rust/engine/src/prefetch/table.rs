// SPDX-License-Identifier: GPL-2.0

//! The rows of the Markov chain, one for each chunk, allocated a cluster at a time.

use crate::error::Result;
use crate::invariant::must;
use crate::mem::{Backoff, Map, Vec};
use crate::platform::Platform;
use crate::units::PAGE_SIZE;
use core::ops::Range;

/// Rows come in allocations of a page.
const SLAB_ROWS: usize = PAGE_SIZE / size_of::<Row>();
/// What a cluster costs in the map, whose two arrays the allocator may round up to twice their size.
const MAP_BYTES: u64 = 2 * 20;
/// Keeps each array of the map small enough to allocate and to copy in passing.
const MAX_CLUSTERS: u64 = 1 << 22;

/// A read that has followed a chunk: its first page, its length and how often, from the high bits
/// to the low ones.
#[derive(Clone, Copy, Default)]
pub(super) struct Successor(u64);

impl Successor {
    const COUNT_BITS: u32 = 2;
    const LENGTH_BITS: u32 = 9;
    const MAX_COUNT: u64 = (1 << Self::COUNT_BITS) - 1;
    const MAX_LENGTH: u64 = (1 << Self::LENGTH_BITS) - 1;

    #[inline]
    fn new(pages: &Range<u64>, count: u64) -> Self {
        let length = pages.end.wrapping_sub(pages.start).min(Self::MAX_LENGTH);
        Self((pages.start << Self::LENGTH_BITS | length) << Self::COUNT_BITS | count)
    }

    #[inline]
    pub(super) fn pages(self) -> Range<u64> {
        let start = self.0 >> (Self::LENGTH_BITS + Self::COUNT_BITS);
        start..start + (self.0 >> Self::COUNT_BITS & Self::MAX_LENGTH)
    }

    #[inline]
    pub(super) fn count(self) -> u64 {
        self.0 & Self::MAX_COUNT
    }
}

/// A chunk's successors: the most frequent first, and among equals the most recent.
#[derive(Clone, Copy, Default)]
pub(super) struct Row(pub(super) [Successor; 3]);

impl Row {
    pub(super) fn is_empty(&self) -> bool {
        let Self([best, ..]) = self;
        best.count() == 0
    }

    /// Counts `read` as a successor. A new one takes the last place. Reads are the same successor
    /// if they start in the same chunk of `1 << shift` pages.
    #[inline]
    pub(super) fn count(&mut self, read: &Range<u64>, shift: u32) {
        let same =
            |old: Successor| old.count() != 0 && (old.pages().start ^ read.start) >> shift == 0;
        let [first, second, third] = self.0;
        if first.count() == 0 {
            self.0 = [Successor::new(read, 1), second, third];
            return;
        }
        let (count, mut others) = match () {
            () if same(first) => (first.count(), [second, third]),
            () if same(second) => (second.count(), [first, third]),
            () if same(third) => (third.count(), [first, second]),
            () => (0, [first, second]),
        };
        if count == Successor::MAX_COUNT {
            others = others.map(|other| Successor(other.0 - other.count().min(1)));
        }
        let counted = Successor::new(read, (count + 1).min(Successor::MAX_COUNT));
        self.0 = match others {
            [a, b] if counted.count() >= a.count() => [counted, a, b],
            [a, b] if counted.count() >= b.count() => [a, counted, b],
            [a, b] => [a, b, counted],
        };
    }
}

/// Where a row is. It is good until the next [`Table::allocate`].
#[derive(Clone, Copy)]
pub(super) struct Place(usize);

pub(super) struct Table<P: Platform> {
    /// Whether each cluster has been used again since the hand passed. Its slot locates its rows.
    clusters: Map<P, bool>,
    /// The most clusters for now.
    limit: usize,
    slabs: Vec<P, Vec<P, Row>>,
    /// A cluster has `1 << shift` rows.
    shift: u32,
    /// The slot of the next candidate for recycling.
    hand: u32,
    growth: Backoff,
}

impl<P: Platform> Table<P> {
    /// An empty table for clusters of `1 << shift` chunks. It stays within the first of `caps`, in
    /// bytes, and after [`Table::raise_cap`] within the second.
    pub(super) fn new(shift: u32, caps: [u64; 2]) -> Self {
        let [limit, most] = Self::clusters_within(shift, caps);
        Self {
            clusters: Map::new(most),
            limit,
            slabs: Vec::new(),
            shift,
            hand: 0,
            growth: Backoff::default(),
        }
    }

    fn clusters_within(shift: u32, caps: [u64; 2]) -> [usize; 2] {
        // Slabs have some slack and a directory, and the last is partly used.
        let cluster_bytes = ((size_of::<Row>() as u64 + 1) << shift) + MAP_BYTES;
        let fitting = |bytes: u64| bytes.saturating_sub(2 * PAGE_SIZE as u64) / cluster_bytes;
        caps.map(|bytes| fitting(bytes).min(MAX_CLUSTERS) as usize)
    }

    /// Changes the caps, and keeps as many clusters as they allow. The map keeps its memory.
    pub(super) fn set_caps(&mut self, caps: [u64; 2]) {
        let [limit, most] = Self::clusters_within(self.shift, caps);
        if self.limit != usize::MAX {
            self.limit = limit;
        }
        // The map reuses the slot that came free last, so those in use stay the first ones.
        for slot in (self.limit.min(most)..self.clusters.len()).rev() {
            self.clusters.remove(slot as u32);
            self.clear(slot as u32);
        }
        self.clusters.set_limit(most);
        self.slabs
            .truncate((self.clusters.len() << self.shift).div_ceil(SLAB_ROWS));
        self.hand = 0;
    }

    pub(super) fn raise_cap(&mut self) {
        self.limit = usize::MAX;
    }

    /// The clusters that it has.
    #[inline]
    pub(super) fn clusters(&self) -> usize {
        self.clusters.len()
    }

    /// Whether a new cluster takes the place of another.
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.clusters.is_full() || self.clusters.len() >= self.limit
    }

    #[inline]
    fn place(&self, slot: u32, chunk: u64) -> Place {
        let within = chunk as usize & !(usize::MAX << self.shift);
        Place((slot as usize) << self.shift | within)
    }

    #[inline]
    pub(super) fn row(&mut self, Place(index): Place) -> Option<&mut Row> {
        self.slabs
            .get_mut(index / SLAB_ROWS)?
            .get_mut(index % SLAB_ROWS)
    }

    /// The index, the chunk and the contents of each row, from the index `from` on.
    pub(super) fn rows(&self, from: u64) -> impl Iterator<Item = (u64, u64, Row)> + '_ {
        (from..(self.clusters.len() as u64) << self.shift).map_while(|index| {
            let (cluster, _) = self.clusters.get((index >> self.shift) as u32)?;
            let chunk = cluster << self.shift | index & !(u64::MAX << self.shift);
            let slab = self.slabs.get(index as usize / SLAB_ROWS)?;
            Some((index, chunk, *slab.get(index as usize % SLAB_ROWS)?))
        })
    }

    /// The row of `chunk`, if its cluster exists.
    #[inline]
    pub(super) fn find(&self, chunk: u64) -> Option<Place> {
        let (slot, _) = self.clusters.find(chunk >> self.shift)?;
        Some(self.place(slot, chunk))
    }

    /// The row of `chunk`, unless there is no memory for its cluster.
    #[inline]
    pub(super) fn allocate(&mut self, chunk: u64) -> Option<Place> {
        if let Some((slot, _)) = self.clusters.find(chunk >> self.shift) {
            *must!(self.clusters.get_mut(slot), None) = true;
            return Some(self.place(slot, chunk));
        }
        match self.is_full() {
            true if self.clusters.is_empty() => return None,
            true => self.recycle(),
            false => self.grow().ok()?,
        }
        let slot = self.clusters.insert(chunk >> self.shift, false).ok()?;
        Some(self.place(slot, chunk))
    }

    /// Frees a cluster that has not been used lately.
    #[inline]
    fn recycle(&mut self) {
        loop {
            let slot = self.hand;
            self.hand = Some(slot + 1)
                .filter(|next| *next as usize != self.clusters.len())
                .unwrap_or(0);
            if !core::mem::take(must!(self.clusters.get_mut(slot))) {
                self.clusters.remove(slot);
                return self.clear(slot);
            }
        }
    }

    #[inline]
    fn clear(&mut self, slot: u32) {
        let (Place(mut index), mut left) = (self.place(slot, 0), 1 << self.shift);
        while left != 0 {
            let slab = must!(self.slabs.get_mut(index / SLAB_ROWS));
            let rest = must!(slab.get_mut(index % SLAB_ROWS..));
            let count = rest.len().min(left);
            must!(rest.get_mut(..count)).fill(Row::default());
            (index, left) = (index + count, left - count);
        }
    }

    /// Makes sure of the rows for one more cluster.
    fn grow(&mut self) -> Result {
        while self.slabs.len() * SLAB_ROWS < (self.clusters.len() + 1) << self.shift {
            let add_slab = || self.slabs.push(Vec::filled(SLAB_ROWS, Row::default())?);
            self.growth.attempt::<P, _>(add_slab)?;
        }
        Ok(())
    }

    pub(super) fn footprint(&self) -> usize {
        let slab = self.slabs.first().map_or(0, Vec::footprint);
        self.clusters.footprint() + self.slabs.footprint() + self.slabs.len() * slab
    }
}
