// SPDX-License-Identifier: GPL-2.0

//! Keeping up with what the block layer changes without telling a disk's holder: its size, its
//! read-only flag, and whether it answers.

use super::Device;
use crate::platform::{Disk, Level, Platform};
use crate::store::{IoFlags, Protection};
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use crate::units::{Nanos, SECOND};

/// What the cached device should tell its users.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskParams {
    /// Its size.
    pub sectors: u64,
    /// Whether it is read only.
    pub read_only: bool,
    /// Whether flushes and FUA have to reach the cache.
    pub needs_flushes: bool,
}

/// When a silent disk counts as stalled. Both words are relaxed, since they only decide a report.
pub(crate) struct Stall {
    limit: AtomicU64,
    /// Whether the last line in the log said that it is.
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
    /// Takes note of the backing device's present state. It does not wait. The platform calls it
    /// about once a second, and whenever somebody is about to rely on the result.
    pub fn revalidate_disk(&self) -> DiskParams {
        let read_only = self.revalidate_protection();
        self.revalidate_thaw();
        // A file system with nothing left to write freezes without a request, and so without a drain.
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

    /// Returns whether the disk is read only.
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
