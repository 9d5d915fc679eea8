// SPDX-License-Identifier: GPL-2.0

//! A block device below the cache, as the platform presents it.

use super::{Page, Platform};
use crate::block::{Clear, Direction, Identity, Medium, Stripe};
use crate::error::{IoResult, Result};
use crate::reservation::{self, Path, Paths, PrHolder, PrKeys};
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

/// On whose behalf a command is sent.
pub enum Origin<'a, P: Platform> {
    /// A request's. The command gets its priority, its cgroup and its hints.
    Request(&'a P::Request),
    /// The cache's own, for work that requests may come to wait for.
    Cache,
    /// The cache's own, at idle priority.
    Background,
}

impl<P: Platform> Clone for Origin<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P: Platform> Copy for Origin<'_, P> {}

/// Takes the pieces of a transfer. It may sleep.
pub type Sink<'s, 'a, P> = &'s mut dyn FnMut(Piece<'a, P>);

/// A block device below the cache.
///
/// Its futures may block their thread while they submit. One that is dropped unfinished waits for
/// its I/O, so memory is never touched after the borrow of it has ended.
///
/// A transfer, flush or clear that is not sent from a [`ExecContext::Thread`](super::ExecContext::Thread) may find that it
/// would have to wait. It then moves its task to a thread and fails with [`IoError::Again`], after
/// any part of its effect.
///
/// [`IoError::Again`]: crate::IoError::Again
pub trait Disk<P: Platform>: Send + Sync + 'static {
    /// Writes its node, such as `/dev/vda`.
    fn name(&self, out: &mut dyn fmt::Write) -> fmt::Result;

    /// Whether `path` leads to this disk, or did when it was opened.
    fn is_at(&self, path: &str) -> bool;

    /// Its present size, a multiple of its block size, which is at most a page. It may grow or shrink
    /// at any time. A disk that has gone keeps its last size.
    fn sectors(&self) -> u64;

    /// The sectors of its smallest transfer. That may change at any time.
    fn block_sectors(&self) -> u64 {
        1
    }

    /// Refuses a `member` of the tier or a mirror that must not serve this disk. One that `is_replayed` has
    /// to be read whatever it is. It may sleep.
    fn check_aux_device(&self, _aux_device: &Self, _is_replayed: bool) -> Result {
        Ok(())
    }

    /// If it may have changed behind the cache since the last call: the cause. It does not sleep.
    fn look_for_break(&self) -> Option<&'static str> {
        None
    }

    /// Its stripe, if it has one.
    fn stripe(&self) -> Option<Stripe> {
        None
    }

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

    /// Whether the owner of `request` may be subject to a limit on this disk, which I/O that the
    /// cache starts for it would escape.
    #[inline]
    fn is_throttled(&self, _request: &P::Request) -> bool {
        false
    }

    /// Whether this disk gives `request` the priority of [`Origin::Cache`], no more and no less.
    fn is_ordinary(&self, _request: &P::Request) -> bool {
        true
    }

    /// Whether completed writes need a flush to be durable.
    fn has_volatile_cache(&self) -> bool;

    /// What it keeps its data in. It may sleep.
    fn medium(&self) -> Medium {
        Medium::Memory
    }

    /// Whether it lies in another machine.
    fn is_remote(&self) -> bool {
        true
    }

    /// Whether it is a RAM disk of this machine.
    fn is_local_ram(&self) -> bool {
        false
    }

    /// Whether its identity is more than a name, which another disk may have after a reboot.
    fn has_identifier(&self) -> bool {
        true
    }

    /// See [`Identity`].
    fn identity(&self) -> Identity;

    /// Calls `pieces` once, where it may sleep, and transfers all that it names, in parallel.
    /// Pieces that follow each other on the disk are merged. Ends when all have, with any error
    /// among them. No pieces is no error. It must not fail for want of memory.
    fn transfer<'a>(
        &'a self,
        direction: Direction,
        origin: Origin<'a, P>,
        pieces: impl FnOnce(Sink<'_, 'a, P>) + Send + 'a,
    ) -> impl Future<Output = IoResult> + Send + 'a;

    /// Makes every completed write durable.
    fn flush(&self) -> impl Future<Output = IoResult> + Send;

    /// Discards or zeroes `extent`.
    fn clear<'a>(
        &'a self,
        how: Clear,
        origin: Origin<'a, P>,
        extent: Extent,
    ) -> impl Future<Output = IoResult> + Send + 'a;

    /// Its paths, and the type of reservation under which all of them can write. `Unsupported` if
    /// a reservation would cover more than this disk.
    fn paths(&self) -> impl Future<Output = IoResult<(Paths, reservation::Type)>> + Send;

    /// Its reservation. `Unsupported` only if the disk itself says that it has no such command.
    fn reservation_holder(
        &self,
        path: Path,
    ) -> impl Future<Output = IoResult<Option<PrHolder>>> + Send;

    /// The keys that are registered with it, as far as they fit.
    fn registered_keys(&self, path: Path) -> impl Future<Output = IoResult<PrKeys>> + Send;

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
    origin: Origin<'a, P>,
    pieces: impl FnOnce(Sink<'_, 'a, P>) + Send + 'a,
) -> impl Future<Output = IoResult> + Send + 'a {
    disk.transfer(direction, origin, pieces)
}

/// The same for [`Disk::clear`].
pub(crate) fn clear<'a, P: Platform>(
    disk: &'a P::Disk,
    how: Clear,
    origin: Origin<'a, P>,
    extent: Extent,
) -> impl Future<Output = IoResult> + Send + 'a {
    disk.clear(how, origin, extent)
}

/// Awaits `$io`, a command to a [`Disk`], and evaluates it anew if it has to be sent again.
macro_rules! sent {
    ($io:expr) => {
        loop {
            match $io.await {
                Err($crate::error::IoError::Again) => {}
                result => break result,
            }
        }
    };
}
pub(crate) use sent;

/// Displays a disk's node.
pub(crate) struct DiskName<'a, P: Platform>(pub(crate) &'a P::Disk);

impl<P: Platform> fmt::Display for DiskName<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.name(f)
    }
}
