// SPDX-License-Identifier: GPL-2.0

//! Detects that the backing device has changed without the cache's knowledge. The engine calls such a change a
//! *break*.
//!
//! The block layer lets anybody write to a disk that the driver has claimed, and does not tell the driver. But
//! the disk's I/O statistics count the sectors written, and the driver counts its own. If the disk's count
//! gains on the driver's, somebody else has written.

use crate::sys::block::bdev::Bdev;
use crate::sys::{kernel::Kernel, shim};
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use kernel::bindings;
use rcache_engine::sync::{Lock, PerCpu};
use rcache_engine::Result;

/// The sectors that the driver has written, zeroed or discarded on one disk.
///
/// Each sector is counted before it is submitted, so the driver's writes never make the disk's count run ahead.
/// The counters are `SeqCst`, which orders them with the disk's statistics and with the watchdog's count of
/// commands in flight.
pub(super) struct SectorsSent(PerCpu<Kernel, AtomicUsize>);

impl SectorsSent {
    pub(super) fn new() -> Result<Self> {
        PerCpu::new(|| Ok(AtomicUsize::new(0))).map(Self)
    }

    /// Adds the sectors of `bio` to the count, if its operation changes data.
    ///
    /// # Safety
    ///
    /// The caller owns `bio`.
    #[inline]
    pub(super) unsafe fn count(&self, bio: *mut bindings::bio) {
        // SAFETY: The caller owns the bio.
        let (flags, bytes) = unsafe { ((*bio).bi_opf, (*bio).bi_iter.bi_size) };
        // Every `REQ_OP_*` that changes data has an odd number, as `op_is_write` assumes too.
        if flags & 1 != 0 {
            let count = self.0.iter().nth(shim::rcache_raw_cpu() as usize);
            count.inspect(|count| _ = count.fetch_add(bytes as usize >> 9, SeqCst));
        }
    }

    fn total(&self) -> usize {
        (self.0.iter()).fold(0, |sum, count| sum.wrapping_add(count.load(SeqCst)))
    }
}

#[derive(Clone, Copy)]
struct Snapshot {
    /// The disk's `diskseq`, which rises with each new medium, such as another file behind a loop device.
    diskseq: u64,
    block_size: u32,
    /// Whether a check has seen a size of zero, as a disconnected NBD device has. The first check that sees a
    /// size again reports a break.
    was_empty: bool,
    /// The disk's count of written sectors minus the driver's.
    excess: usize,
}

/// The state of the backing device at the last call of [`Continuity::check`].
pub(super) struct Continuity(Lock<Kernel, Snapshot>);

impl Continuity {
    pub(super) fn new(bdev: &Bdev) -> Self {
        Self(Lock::new(Snapshot {
            diskseq: bdev.diskseq(),
            block_size: bdev.block_size(),
            was_empty: false,
            excess: bdev.changed_sectors(),
        }))
    }

    /// Takes `bdev` as the new baseline, when the backing device is reattached.
    pub(super) fn restart(&self, bdev: &Bdev, sent: &SectorsSent) {
        let mut snapshot = *Self::new(bdev).0.lock();
        snapshot.excess = snapshot.excess.wrapping_sub(sent.total());
        *self.0.lock() = snapshot;
    }

    /// Returns the cause if there has been a break since the last check. `is_idle` tells whether all of the
    /// driver's writes have completed. Does not sleep.
    pub(super) fn check(
        &self,
        bdev: &Bdev,
        sent: &SectorsSent,
        is_idle: impl Fn() -> bool,
    ) -> Option<&'static str> {
        let mut snapshot = self.0.lock();
        if bdev.sectors() == 0 {
            snapshot.was_empty = true;
            return None;
        }
        let (before, was_idle) = (sent.total(), is_idle());
        let (counted, after) = (bdev.changed_sectors(), sent.total());
        let excess = counted.wrapping_sub(after);
        let has_grown = excess.wrapping_sub(snapshot.excess) as isize > 0;
        let now = Snapshot {
            diskseq: bdev.diskseq(),
            block_size: bdev.block_size(),
            was_empty: false,
            // The difference falls for good if the disk does not count failed writes, or counts nothing. Writes
            // in flight lower it only for a moment, so accept a lower value only if there were none.
            excess: match has_grown || was_idle && before == after {
                true => excess,
                false => snapshot.excess,
            },
        };
        match core::mem::replace(&mut *snapshot, now) {
            old if old.was_empty || old.diskseq != now.diskseq => {
                Some("the backing device has been away")
            }
            old if old.block_size != now.block_size => {
                Some("the backing device has another block size")
            }
            _ => {
                has_grown.then_some("somebody has written to the backing device, behind the cache")
            }
        }
    }
}
