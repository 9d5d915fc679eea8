// SPDX-License-Identifier: GPL-2.0

//! Noticing that a backing device has changed behind the cache.
//!
//! The block layer lets anybody write to a disk that the driver has claimed, and tells the driver nothing.
//! But the disk counts the sectors that it is sent, and so does the driver.

use crate::sys::block::bdev::Bdev;
use crate::sys::{kernel::Kernel, shim};
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use kernel::bindings;
use rcache_engine::sync::{Lock, PerCpu};
use rcache_engine::Result;

/// The sectors that the driver has written, zeroed or discarded on one disk.
///
/// Each is counted before it is sent, so the disk's own count never runs ahead. The counts are sequentially
/// consistent, which orders them with the disk's and with those of the commands in flight.
pub(super) struct SectorsSent(PerCpu<Kernel, AtomicUsize>);

impl SectorsSent {
    pub(super) fn new() -> Result<Self> {
        PerCpu::new(|| Ok(AtomicUsize::new(0))).map(Self)
    }

    /// # Safety
    ///
    /// `bio` is the caller's.
    #[inline]
    pub(super) unsafe fn count(&self, bio: *mut bindings::bio) {
        // SAFETY: By the caller's promise.
        let (flags, bytes) = unsafe { ((*bio).bi_opf, (*bio).bi_iter.bi_size) };
        // The operations that change data have odd numbers.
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
    /// Rises with each new medium, such as another file behind a loop device.
    diskseq: u64,
    block_size: u32,
    /// Whether it has had no size since the last break, as a disconnected NBD device has.
    was_empty: bool,
    /// How many more sectors it had counted than the driver.
    excess: usize,
}

/// What a disk was like at the last look.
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

    /// Starts again with another device.
    pub(super) fn restart(&self, bdev: &Bdev, sent: &SectorsSent) {
        let mut snapshot = *Self::new(bdev).0.lock();
        snapshot.excess = snapshot.excess.wrapping_sub(sent.total());
        *self.0.lock() = snapshot;
    }

    /// The cause of a break since the last look, if there was one. `is_quiet` tells whether the disk has
    /// answered every write of the driver's. It does not sleep.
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
            // A disk may leave out what has failed, or count nothing at all.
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
