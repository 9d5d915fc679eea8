// SPDX-License-Identifier: GPL-2.0

//! Polls the properties of the backing device that change without the block layer notifying the holder: its size, its
//! read-only flag, and whether it still completes commands.

use super::Device;
use crate::platform::{Disk, Level, Platform};
use crate::store::{IoFlags, Protection};
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use crate::units::{Nanos, SECOND};

/// The parameters that the rcache device should advertise to its users.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskParams {
    /// The capacity in sectors.
    pub sectors: u64,
    /// Whether the device is read only.
    pub read_only: bool,
    /// Whether the block layer must pass FLUSH and FUA to rcache. `false` while flushes are elided.
    pub needs_flushes: bool,
}

/// Stall detection. `limit` is how long the disk may leave commands unanswered before it counts as stalled. Both fields
/// use relaxed ordering, because no data depends on them.
pub(crate) struct Stall {
    limit: AtomicU64,
    /// Whether the most recent kernel log message on this subject said that the disk is stalled.
    logged: AtomicBool,
}

impl Default for Stall {
    fn default() -> Self {
        Self {
            limit: AtomicU64::new(10 * SECOND),
            logged: AtomicBool::new(false),
        }
    }
}

impl Stall {
    pub(crate) fn limit(&self) -> Nanos {
        self.limit.load(Relaxed)
    }

    pub(crate) fn set_limit(&self, limit: Nanos) {
        self.limit.store(limit, Relaxed);
    }
}

impl<P: Platform> Device<P> {
    /// Reads the backing device's current state, and returns the parameters to advertise. Does not wait. The driver
    /// calls this about once a second, and whenever a user is about to rely on the result.
    pub fn revalidate_disk(&self) -> DiskParams {
        let read_only = self.revalidate_protection();
        self.revalidate_thaw();
        // Start destaging if the disk is read only or a file system is frozen. A file system with nothing left to write
        // freezes without sending a request, so `track_freeze` has not drained the cache.
        if read_only || self.store.disk.is_frozen() {
            self.destager.start_flush();
        }
        if self.store.io_state.flags().has(IoFlags::STALE) {
            self.destager.wake();
        }
        self.log_stall();
        DiskParams {
            sectors: self.revalidate_size(),
            read_only,
            needs_flushes: !self.update_flush_elision(),
        }
    }

    /// Updates `protection` from the disk's read-only flag. Returns whether the rcache device must be read only.
    fn revalidate_protection(&self) -> bool {
        let (old, new) = self.store.io_state.change(|now| {
            let new = match (self.store.disk.is_read_only(), now.protection) {
                (_, Protection::AwaitsRecovery) => Protection::AwaitsRecovery,
                (false, _) => Protection::Writable,
                (true, Protection::Writable) => Protection::MarkedReadOnly,
                (true, same) => same,
            };
            (core::mem::replace(&mut now.protection, new), new)
        });
        let read_only = new != Protection::Writable;
        if new != old {
            let word = if read_only { "read only" } else { "writable" };
            self.store.log(
                Level::Notice,
                format_args!("the backing device is now {word}"),
            );
            self.store.pool.dirty.relief.notify();
        }
        read_only
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.store.disk.silence() >= self.stall.limit()
    }

    fn log_stall(&self) {
        let stalled = self.is_stalled();
        match (self.stall.logged.swap(stalled, Relaxed), stalled) {
            (false, true) => self.store.log(
                Level::Warning,
                format_args!(
                    "the backing device has not answered for {} s; requests that need it wait",
                    self.store.disk.silence() / SECOND
                ),
            ),
            (true, false) => self.store.log(
                Level::Notice,
                format_args!("the backing device answers again"),
            ),
            _ => {}
        }
    }
}
