// SPDX-License-Identifier: GPL-2.0

//! A request to the cached device, as the platform presents it.

use crate::{block::Op, units::Extent};
use core::ops::Deref;

/// A request to the cached device.
pub trait Request: Sync {
    /// The operation that the request asks for.
    fn op(&self) -> Op;

    /// The request's sectors, which lie within the disk. Not called for a flush.
    fn extent(&self) -> Extent;

    /// Whether the request's buffer is page cache that is free to grow into any of the machine's memory. False for
    /// direct I/O, and for the page cache of a cgroup that is at its memory limit.
    #[inline]
    fn is_buffered(&self) -> bool {
        false
    }

    /// Whether so many requests are waiting for the backing device that this request should bypass the cache, rather
    /// than tie up cache pages while it waits.
    #[inline]
    fn should_bypass(&self) -> bool {
        false
    }

    /// A cursor at the start of the request's data buffer.
    fn cursor(&self) -> impl Cursor;

    /// A view of this read or write that is restricted to the sectors in `extent`. Parts that are in use at the same
    /// time must not overlap, and the whole request must not be used while a part is.
    fn part(&self, extent: Extent) -> impl Deref<Target = Self> + Send + '_;
}

/// A position in a request's data buffer. Each call advances it by whole sectors, and no call sleeps.
pub trait Cursor {
    /// Copies `data` into the buffer of a read request.
    fn put(&mut self, data: &[u8]);

    /// Fills `data` from the buffer of a write request.
    fn get(&mut self, data: &mut [u8]);

    /// Advances by `bytes` without copying.
    fn skip(&mut self, bytes: usize);
}
