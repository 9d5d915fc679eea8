// SPDX-License-Identifier: GPL-2.0

//! A block device below the cache, as the platform presents it.

use super::{Page, Platform};
use crate::block::{Clear, Direction, Identity, Medium, Stripe};
use crate::error::{IoResult, Result};
use crate::reservation::{self, Path, Paths, PrHolder, PrKeys};
use crate::units::{Extent, Nanos};
use core::{fmt, future::Future};

/// One segment of a transfer: a range of sectors and the memory that holds its data.
#[non_exhaustive]
pub struct Piece<'a, P: Platform> {
    /// The sectors on the disk; never empty.
    pub extent: Extent,
    /// The memory that the sectors are read into or written from.
    pub memory: Memory<'a, P>,
}

/// The memory of a [`Piece`].
pub enum Memory<'a, P: Platform> {
    /// The data of one of rcache's pages, starting at this byte offset.
    Page(&'a Page, usize),
    /// The part of the request's own buffer that corresponds to the piece's sectors. Within one transfer, such pieces
    /// must be in ascending order of sector.
    Request(&'a P::Request),
}

/// On whose behalf a command is sent.
pub enum Origin<'a, P: Platform> {
    /// For a request to the cached device. The command inherits the request's I/O priority, cgroup and hints.
    Request(&'a P::Request),
    /// For the cache itself, at the default I/O priority, because requests may end up waiting for this work.
    Cache,
    /// For the cache itself, at idle I/O priority.
    Background,
}

impl<P: Platform> Clone for Origin<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P: Platform> Copy for Origin<'_, P> {}

/// The callback that receives the pieces of a transfer. Calling it may sleep.
pub type Sink<'s, 'a, P> = &'s mut dyn FnMut(Piece<'a, P>);

/// A block device below the cache.
///
/// The futures of this trait may block their thread while they submit I/O. Dropping an unfinished future waits for its
/// I/O to complete, so the device never touches memory after the borrow of that memory has ended.
///
/// A transfer, flush or clear that is submitted outside [`ExecContext::Thread`](super::ExecContext::Thread) may find
/// that it would have to block. It then moves its task to a thread and fails with [`IoError::Again`]. Any part of the
/// operation may have taken effect by then.
///
/// [`IoError::Again`]: crate::IoError::Again
pub trait Disk<P: Platform>: Send + Sync + 'static {
    /// Writes the path of the device node, such as `/dev/vda`, to `out`.
    fn name(&self, out: &mut dyn fmt::Write) -> fmt::Result;

    /// Whether `path` names this disk now, or named it when the disk was opened.
    fn is_at(&self, path: &str) -> bool;

    /// The disk's current size in sectors. The size is a multiple of the logical block size, which is at most 4 KiB.
    /// The disk may grow or shrink at any time. A disk that has been removed keeps reporting its last size.
    fn sectors(&self) -> u64;

    /// The logical block size in sectors. It may change at any time.
    fn block_sectors(&self) -> u64 {
        1
    }

    /// Checks a device that is to be used as a tier device or mirror of this disk, and fails if it is unsuitable.
    /// `is_replayed` says that the device holds a log that is to be replayed, so it has to be read even if it would
    /// otherwise be refused. May sleep.
    fn check_aux_device(&self, _aux_device: &Self, _is_replayed: bool) -> Result {
        Ok(())
    }

    /// Checks whether the disk's contents may have changed without the cache's knowledge since the last call, and if so
    /// returns the reason. Does not sleep.
    fn look_for_break(&self) -> Option<&'static str> {
        None
    }

    /// The disk's RAID stripe geometry, if it has any.
    fn stripe(&self) -> Option<Stripe> {
        None
    }

    /// Whether the disk is marked read-only. This may change at any time.
    fn is_read_only(&self) -> bool;

    /// Whether a file system on the cached device is frozen, or is being frozen. Does not sleep.
    fn is_frozen(&self) -> bool {
        false
    }

    /// How long the disk has been unresponsive: the time for which commands of one kind have been outstanding while no
    /// command of that kind has completed.
    fn silence(&self) -> Nanos {
        0
    }

    /// Invalidates the kernel's page cache of the disk itself, which serves programs that read the disk directly rather
    /// than through rcache. May sleep.
    fn drop_buffers(&self) {}

    /// Whether the cgroup of `request` may be subject to an I/O limit on this disk (`io.max`). I/O that the cache
    /// issued on its own for that request, such as a prefetch, would escape the limit.
    #[inline]
    fn is_throttled(&self, _request: &P::Request) -> bool {
        false
    }

    /// Whether this disk schedules `request` exactly like I/O from [`Origin::Cache`]: at the default I/O priority, and
    /// under no cgroup policy.
    fn is_ordinary(&self, _request: &P::Request) -> bool {
        true
    }

    /// Whether completed writes need a flush to be durable.
    fn has_volatile_cache(&self) -> bool;

    /// The kind of storage behind the disk. May sleep.
    fn medium(&self) -> Medium {
        Medium::Memory
    }

    /// Whether the disk's storage is in another machine.
    fn is_remote(&self) -> bool {
        true
    }

    /// Whether the disk is a RAM disk in this machine.
    fn is_local_ram(&self) -> bool {
        false
    }

    /// Whether [`Disk::identity`] contains a persistent identifier. If not, the identity rests on the device's name,
    /// which a different disk may have after a reboot.
    fn has_identifier(&self) -> bool {
        true
    }

    /// The text that identifies the disk; see [`Identity`].
    fn identity(&self) -> Identity;

    /// Reads or writes a set of pieces in parallel. Calls `pieces` once, in a context where it may sleep, and transfers
    /// every piece that it passes to the sink. Pieces that are contiguous on the disk are merged.
    ///
    /// The future completes when all pieces have completed, and fails if any of them failed. A transfer without pieces
    /// succeeds. A transfer must not fail for lack of memory.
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

    /// Returns the I/O paths to the disk, and the reservation type under which all of those paths can write. Fails with
    /// `Unsupported` if a reservation would cover more than this disk.
    fn paths(&self) -> impl Future<Output = IoResult<(Paths, reservation::Type)>> + Send;

    /// Reads the disk's persistent reservation through `path`. Fails with `Unsupported` only if the disk itself reports
    /// that it does not implement the command.
    fn reservation_holder(
        &self,
        path: Path,
    ) -> impl Future<Output = IoResult<Option<PrHolder>>> + Send;

    /// Reads the keys that are registered with the disk. Keys that do not fit into [`PrKeys`] are left out.
    fn registered_keys(&self, path: Path) -> impl Future<Output = IoResult<PrKeys>> + Send;

    /// Sends a reservation command on one path.
    fn reserve(
        &self,
        path: Path,
        command: reservation::Command,
    ) -> impl Future<Output = IoResult> + Send;
}

/// Calls [`Disk::transfer`]. Spawned tasks use this wrapper, because Rust 1.85 cannot prove there that the trait
/// method's own future is `Send`.
#[inline]
pub(crate) fn transfer<'a, P: Platform>(
    disk: &'a P::Disk,
    direction: Direction,
    origin: Origin<'a, P>,
    pieces: impl FnOnce(Sink<'_, 'a, P>) + Send + 'a,
) -> impl Future<Output = IoResult> + Send + 'a {
    disk.transfer(direction, origin, pieces)
}

/// Calls [`Disk::clear`]. Spawned tasks use this wrapper, because Rust 1.85 cannot prove there that the trait method's
/// own future is `Send`.
pub(crate) fn clear<'a, P: Platform>(
    disk: &'a P::Disk,
    how: Clear,
    origin: Origin<'a, P>,
    extent: Extent,
) -> impl Future<Output = IoResult> + Send + 'a {
    disk.clear(how, origin, extent)
}

/// Awaits `$io`, a command to a [`Disk`]. As long as the command fails with `IoError::Again`, evaluates `$io` again to
/// resubmit it.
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

/// Displays the path of a disk's device node.
pub(crate) struct DiskName<'a, P: Platform>(pub(crate) &'a P::Disk);

impl<P: Platform> fmt::Display for DiskName<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.name(f)
    }
}
