// SPDX-License-Identifier: GPL-2.0

//! An array that may be too large for one allocation.

use super::Vec;
use crate::error::Result;
use crate::platform::Platform;
use crate::units::PAGE_SIZE;

/// An array that is allocated in separate blocks of 4 KiB. `kvmalloc` gives at most 2 GiB in one piece, and may round a
/// smaller array up to twice its size.
pub struct Table<P: Platform, T>(Vec<P, Block<P, T>>);

/// One 4 KiB block of a [`Table`].
pub struct Block<P: Platform, T>(Vec<P, T>);

impl<P: Platform, T: Copy> Block<P, T> {
    const LEN: usize = PAGE_SIZE / size_of::<T>();

    /// A block that is filled with copies of `value`.
    pub fn filled(value: T) -> Result<Self> {
        Vec::filled(Self::LEN, value).map(Self)
    }
}

impl<P: Platform, T: Copy> Table<P, T> {
    /// An empty table to which enough blocks for `len` elements can be appended without a further allocation.
    pub fn with_capacity(len: u64) -> Result<Self> {
        Vec::with_capacity((len as usize).div_ceil(Block::<P, T>::LEN)).map(Self)
    }

    /// A table of `len` copies of `value`, rounded up to whole blocks.
    pub fn filled(len: u64, value: T) -> Result<Self> {
        let blocks = (len as usize).div_ceil(Block::<P, T>::LEN);
        Vec::from_fn(blocks, |_| Block::filled(value)).map(Self)
    }

    /// Moves the block out of `block` to the end of the table. Does nothing if `block` is `None` or the table is at its
    /// capacity.
    pub fn append(&mut self, block: &mut Option<Block<P, T>>) {
        if self.0.len() < self.0.capacity() {
            block.take().map(|block| self.0.push(block));
        }
    }

    /// The number of elements.
    pub fn len(&self) -> u64 {
        (self.0.len() * Block::<P, T>::LEN) as u64
    }

    /// Whether the table is empty.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The element at `index`.
    #[inline]
    pub fn get_mut(&mut self, index: u64) -> Option<&mut T> {
        let (index, len) = (index as usize, Block::<P, T>::LEN);
        self.0.get_mut(index / len)?.0.get_mut(index % len)
    }

    /// Maps the high 32 bits of `hash` uniformly to an index of the table. The table must have at most 2³² elements.
    #[inline]
    pub fn index_for(&self, hash: u64) -> u64 {
        (hash >> 32).wrapping_mul(self.len()) >> 32
    }

    /// The heap memory that the table uses, in bytes.
    pub fn footprint(&self) -> usize {
        self.0.footprint() + self.0.len() * self.0.first().map_or(0, |block| block.0.footprint())
    }
}
