// SPDX-License-Identifier: GPL-2.0

//! A request to the cached device, as the platform presents it.

use crate::{block::Op, units::Extent};
use core::ops::Deref;

/// A request to the cached device.
pub trait Request: Sync {
    /// What it asks for.
    fn op(&self) -> Op;

    /// Its sectors, which lie within the disk. Not called for a flush.
    fn extent(&self) -> Extent;

    /// Whether it reads into or writes from a page cache that could use any memory that the machine has.
    #[inline]
    fn is_buffered(&self) -> bool {
        false
    }

    /// Whether so many requests are waiting for the disk that this one should take no pages meanwhile.
    #[inline]
    fn should_bypass(&self) -> bool {
        false
    }

    /// A cursor at the start of its data.
    fn cursor(&self) -> impl Cursor;

    /// The same read or write, of those of its sectors that lie in `extent`. Parts that are in use at
    /// once do not overlap, and the whole is not used meanwhile.
    fn part(&self, extent: Extent) -> impl Deref<Target = Self> + Send + '_;
}

/// Walks a request's data. Each call moves on by whole sectors, and none sleeps.
pub trait Cursor {
    /// Copies `data` into a read.
    fn put(&mut self, data: &[u8]);

    /// Fills `data` from a write.
    fn get(&mut self, data: &mut [u8]);

    /// Passes over `bytes`.
    fn skip(&mut self, bytes: usize);
}
