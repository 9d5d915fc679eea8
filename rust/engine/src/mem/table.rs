// SPDX-License-Identifier: GPL-2.0

//! An array that may be too large for one allocation.

use super::Vec;
use crate::error::Result;
use crate::platform::Platform;
use crate::units::PAGE_SIZE;

/// An array that is allocated by the page. The kernel gives at most 2 GiB in one piece, and may round
/// a smaller array up to twice its size.
pub struct Table<P: Platform, T>(Vec<P, Block<P, T>>);

/// A page of a [`Table`].
pub struct Block<P: Platform, T>(Vec<P, T>);

impl<P: Platform, T: Copy> Block<P, T> {
    const LEN: usize = PAGE_SIZE / size_of::<T>();

    /// A page of `value`.
    pub fn filled(value: T) -> Result<Self> {
        Vec::filled(Self::LEN, value).map(Self)
    }
}

impl<P: Platform, T: Copy> Table<P, T> {
    /// An empty table that can take the blocks for `len` elements without an allocation.
    pub fn with_capacity(len: u64) -> Result<Self> {
        Vec::with_capacity((len as usize).div_ceil(Block::<P, T>::LEN)).map(Self)
    }

    /// At least `len` copies of `value`.
    pub fn filled(len: u64, value: T) -> Result<Self> {
        let blocks = (len as usize).div_ceil(Block::<P, T>::LEN);
        Vec::from_fn(blocks, |_| Block::filled(value)).map(Self)
    }

    /// Appends the block, if there is one and it has room for it.
    pub fn append(&mut self, block: &mut Option<Block<P, T>>) {
        if self.0.len() < self.0.capacity() {
            block.take().map(|block| self.0.push(block));
        }
    }

    /// The number of elements.
    pub fn len(&self) -> u64 {
        (self.0.len() * Block::<P, T>::LEN) as u64
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The element at `index`.
    #[inline]
    pub fn get_mut(&mut self, index: u64) -> Option<&mut T> {
        let (index, len) = (index as usize, Block::<P, T>::LEN);
        self.0.get_mut(index / len)?.0.get_mut(index % len)
    }

    /// The index among which `hash` spreads evenly. The table has at most 2³² elements.
    #[inline]
    pub fn index_for(&self, hash: u64) -> u64 {
        (hash >> 32).wrapping_mul(self.len()) >> 32
    }

    /// The bytes of its allocations.
    pub fn footprint(&self) -> usize {
        self.0.footprint() + self.0.len() * self.0.first().map_or(0, |block| block.0.footprint())
    }
}
