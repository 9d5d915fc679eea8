// SPDX-License-Identifier: GPL-2.0

//! A set of the pages of one transfer.

use crate::units::MAX_TRANSFER_PAGES;

/// A bitmap with one bit for each page of a transfer, indexed by the page's position within the transfer.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct PageSet([u64; MAX_TRANSFER_PAGES.div_ceil(64)]);

impl PageSet {
    #[inline]
    pub(crate) fn add(&mut self, index: usize) {
        if let Some(word) = self.0.get_mut(index / 64) {
            *word |= 1 << (index % 64);
        }
    }

    #[inline]
    pub(crate) fn has(&self, index: usize) -> bool {
        (self.0.get(index / 64)).is_some_and(|word| word >> (index % 64) & 1 != 0)
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}
