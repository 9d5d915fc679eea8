// SPDX-License-Identifier: GPL-2.0

//! A block device below the cache, as the platform presents it.

use super::{Page, Platform};
use crate::block::{Clear, Direction, Identity};
use crate::error::IoResult;
use crate::reservation::{self, Holder, Keys, Path, Paths};
use crate::units::{Extent, Nanos};
use core::{fmt, future::Future};

/// Part of a transfer.
#[non_exhaustive]
pub struct Piece<'a, P: Platform> {
    /// Where on the disk; never empty.
    pub extent: Extent,
    /// Where in memory.
    pub memory: Memory<'a, P>,
}

/// The memory of a [`Piece`].
pub enum Memory<'a, P: Platform> {
    /// The data of one page, from this byte on.
    Page(&'a Page, usize),
    /// The request's own data for the piece's sectors. The pieces of one transfer ascend.
    Request(&'a P::Request),
}

/// Takes the pieces of a transfer. It may sleep.
pub type Sink<'s, 'a, P> = &'s mut dyn FnMut(Piece<'a, P>);

/// A block device below the cache.
///
/// Its futures may block their thread while they submit. One that is dropped unfinished waits for
/// its I/O, so memory is never touched after the borrow of it has ended.
pub trait Disk<P: Platform>: Send + Sync + 'static {
    /// Writes its node, such as `/dev/vda`.
    fn name(&self, out: &mut dyn fmt::Write) -> fmt::Result;

    /// Whether `path` leads to this disk, or did when it was opened.
    fn is_at(&self, path: &str) -> bool;

    /// Its present size, a multiple of its block size, which is at most a page. It may grow or shrink
    /// at any time. A disk that has gone keeps its last size.
    fn sectors(&self) -> u64;

    /// Whether it is marked read only. That may change at any time.
    fn is_read_only(&self) -> bool;

    /// Whether a file system that uses it through the cache is frozen, or is being frozen. It does
    /// not sleep.
    fn is_frozen(&self) -> bool {
        false
    }

    /// How long it has left commands waiting without answering any of their kind.
    fn silence(&self) -> Nanos {
        0
    }

    /// Drops what the system has buffered for those who read the disk directly. It may sleep.
    fn drop_buffers(&self) {}

    /// Whether completed writes need a flush to be durable.
    fn has_volatile_cache(&self) -> bool;

    /// See [`Identity`].
    fn identity(&self) -> Identity;

    /// Calls `pieces` once, where it may sleep, and transfers all that it names, in parallel.
    /// Pieces that follow each other on the disk are merged. Ends when all have, with any error
    /// among them. No pieces is no error. It must not fail for want of memory.
    fn transfer<'a>(
        &'a self,
        direction: Direction,
        pieces: impl FnOnce(Sink<'_, 'a, P>) + Send + 'a,
    ) -> impl Future<Output = IoResult> + Send + 'a;

    /// Makes every completed write durable.
    fn flush(&self) -> impl Future<Output = IoResult> + Send;

    /// Discards or zeroes `extent`.
    fn clear(&self, how: Clear, extent: Extent) -> impl Future<Output = IoResult> + Send;

    /// Its paths, and the type of reservation under which all of them can write. `Unsupported` if
    /// a reservation would cover more than this disk.
    fn paths(&self) -> impl Future<Output = IoResult<(Paths, reservation::Type)>> + Send;

    /// Its reservation. `Unsupported` only if the disk itself says that it has no such command.
    fn reservation_holder(
        &self,
        path: Path,
    ) -> impl Future<Output = IoResult<Option<Holder>>> + Send;

    /// The keys that are registered with it, as far as they fit.
    fn registered_keys(&self, path: Path) -> impl Future<Output = IoResult<Keys>> + Send;

    /// Sends a reservation command on one path.
    fn reserve(
        &self,
        path: Path,
        command: reservation::Command,
    ) -> impl Future<Output = IoResult> + Send;
}

/// [`Disk::transfer`], for a task that is spawned. Rust 1.85 cannot prove that the method's own
/// future is `Send` there.
#[inline]
pub(crate) fn transfer<'a, P: Platform>(
    disk: &'a P::Disk,
    direction: Direction,
    pieces: impl FnOnce(Sink<'_, 'a, P>) + Send + 'a,
) -> impl Future<Output = IoResult> + Send + 'a {
    disk.transfer(direction, pieces)
}

/// Displays a disk's node.
pub(crate) struct DiskName<'a, P: Platform>(pub(crate) &'a P::Disk);

impl<P: Platform> fmt::Display for DiskName<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.name(f)
    }
}
