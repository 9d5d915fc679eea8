// SPDX-License-Identifier: GPL-2.0

//! The device's I/O state (the cache mode, and every condition that can override it), and the flags derived from that
//! state, which tell requests what they may currently do.

use crate::platform::Platform;
use crate::sync::atomic::{AtomicU16, Ordering::Relaxed};
use crate::sync::Lock;
use crate::text::choice;

choice! {
    /// The cache mode, which mainly decides how writes are handled.
    pub enum Mode {
        /// A write is cached, and completes once the backing device has completed it.
        WriteThrough = "writethrough",
        /// A write completes as soon as it is cached, and is destaged later.
        WriteBack = "writeback",
        /// A write goes only to the backing device. Reads are cached.
        WriteAround = "writearound",
        /// Neither reads nor writes are cached.
        PassThrough = "passthrough",
    }
}

choice! {
    /// The state of the mirror, the device that holds a log of writes.
    pub enum MirrorState {
        /// No mirror is attached.
        None = "none",
        /// Every write, discard and write-zeroes is logged.
        Active = "active",
        /// The mirror has failed. Writes wait until its log has been invalidated, so that it cannot be replayed over
        /// them.
        Lost = "lost",
        /// The cache runs without the failed mirror: writes go through to the disk and are not logged.
        Degraded = "degraded",
        /// Another node has taken over the disk.
        Fenced = "fenced",
    }
}

/// Whether the backing device may be written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Protection {
    Writable,
    /// The disk was writable, and has since been marked read only. The block layer then stops programs from writing,
    /// but lets a mounted file system continue. So rcache still writes through, and the disk accepts or fails each
    /// write.
    MarkedReadOnly,
    /// The disk has been read only ever since the cache was created. Writes fail.
    NeverWritable,
    /// Writes fail, even if the disk becomes writable. The disk was read only at creation, and its reservation may
    /// refer to a mirror log whose replay would undo any new write.
    AwaitsRecovery,
}

/// Which writes wait for their record to reach the mirror's log before they complete.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LogWait {
    /// Only writes with `REQ_FUA` wait.
    OnRequest,
    /// All new writes wait, but the records of earlier writes that did not wait may not have reached the log yet.
    FromNowOn,
    Always,
}

/// Whether users of the rcache device may believe that it needs no flushes. See `device/flush_elision.rs`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FlushElision {
    None,
    /// The queue advertises no volatile write cache, so the block layer drops FLUSH and FUA. Each write must be durable
    /// when it completes.
    Elided,
    /// The queue advertises a volatile write cache again, but a user who opened the device earlier may not know that.
    /// Writes stay durable until every user has closed the device.
    Restoring,
}

#[derive(Clone, Copy)]
pub(crate) struct IoState {
    pub(crate) mode: Mode,
    /// Whether the mode is about to become write-back.
    pub(crate) enters_write_back: bool,
    /// The `write_cache` setting: whether the rcache device may act as a volatile write cache.
    pub(crate) write_cache: bool,
    /// The number of operations in progress that need every new write to be durable when it completes.
    pub(crate) pauses: u32,
    /// The number of freezes in effect. While there is one, no data may become dirty.
    pub(crate) freezes: u32,
    /// The machine is hibernating and needs the cache's memory for the hibernation image.
    pub(crate) hibernating: bool,
    /// The number of operations that are dropping clean data. While there is one, reads add nothing to the cache.
    pub(crate) drops: u32,
    /// How many times the disk may have changed without the cache seeing it, since the clean data was last dropped. See
    /// `device/breaks.rs`.
    pub(crate) breaks: u64,
    /// The size of the rcache device, in sectors.
    pub(crate) sectors: u64,
    /// Whether the disk has shrunk and pages beyond `sectors` may still be cached.
    pub(crate) truncating: bool,
    /// Whether the device is being removed by force, in which case the tier devices and the mirror are not erased.
    pub(crate) is_forced: bool,
    pub(crate) backing_present: bool,
    pub(crate) protection: Protection,
    /// Another node has taken over the disk. This is never cleared.
    pub(crate) fenced: bool,
    pub(crate) mirror: MirrorState,
    /// Whether the log's superblock may be marked as unneeded, meaning that the disk needs none of the log's records.
    pub(crate) log_is_unneeded: bool,
    /// Whether this node holds a persistent reservation, and so needs a valid lease to complete a request.
    pub(crate) is_reserved: bool,
    pub(crate) log_wait: LogWait,
    pub(crate) flush_elision: FlushElision,
}

impl IoState {
    fn is_logged(&self) -> bool {
        matches!(self.mirror, MirrorState::Active | MirrorState::Lost)
    }

    /// Whether the contents of a tier device or a mirror log may be erased when that device is detached.
    pub(crate) fn allows_erasing(&self) -> bool {
        !self.fenced && !self.is_forced
    }

    /// Whether every new write is safe in the mirror's log when it completes, so that a flush would add nothing.
    pub(crate) fn log_replaces_flushes(&self) -> bool {
        self.is_logged()
            && self.log_wait != LogWait::OnRequest
            && self.mode == Mode::WriteBack
            && !self.log_is_unneeded
    }

    /// Whether the mode neither is write-back nor is about to be, so that no data is dirty or can soon become dirty.
    pub(crate) fn writes_through(&self) -> bool {
        self.mode != Mode::WriteBack && !self.enters_write_back
    }
}

/// Flags derived from the [`IoState`], which a request can read with one atomic load.
#[derive(Clone, Copy)]
pub(crate) struct IoFlags(u16);

impl IoFlags {
    pub(crate) const FENCED: u16 = 1;
    pub(crate) const KEEP_READS: u16 = 1 << 1;
    pub(crate) const KEEP_WRITES: u16 = 1 << 2;
    pub(crate) const WRITE_BACK: u16 = 1 << 3;
    /// A write hit only has to copy its data: write-back is in effect, with no mirror log to append to and no lease to
    /// check.
    pub(crate) const WRITE_HITS: u16 = 1 << 4;
    pub(crate) const FORCE_FUA: u16 = 1 << 5;
    /// Every write, discard and write-zeroes is recorded in the mirror's log.
    pub(crate) const LOGGED: u16 = 1 << 6;
    pub(crate) const FROZEN: u16 = 1 << 7;
    pub(crate) const REFUSE_WRITES: u16 = 1 << 8;
    /// A write, discard or write-zeroes completes only once its record is in the mirror's log.
    pub(crate) const LOG_FIRST: u16 = 1 << 9;
    /// The block layer or an initiator may be dropping FLUSH and FUA, so each write must be durable when it completes.
    pub(crate) const FLUSHES_ELIDED: u16 = 1 << 10;
    /// The mode is write-back or is about to be, so other writes may dirty pages while a write that starts now is still
    /// in flight.
    pub(crate) const BESIDE_DIRTY: u16 = 1 << 11;
    /// Clean cached data may be older than the data on the disk, so reads must not use it.
    pub(crate) const STALE: u16 = 1 << 12;
    /// A request may complete only while this node has a valid lease on the disk.
    pub(crate) const LEASED: u16 = 1 << 13;

    fn of(now: &IoState) -> Self {
        let (logged, flushes_elided) = (now.is_logged(), now.flush_elision != FlushElision::None);
        let force_fua =
            !now.write_cache || now.pauses != 0 || flushes_elided && !now.log_replaces_flushes();
        let stale = now.breaks != 0 || now.truncating;
        let write_back = now.mode == Mode::WriteBack
            && !now.truncating
            && !(logged && now.log_is_unneeded)
            && now.backing_present
            && now.protection == Protection::Writable
            && now.freezes == 0
            && now.mirror != MirrorState::Degraded
            && !(force_fua || now.fenced);
        let keeps = now.mode != Mode::PassThrough && !now.hibernating;
        let flag = |holds: bool, flag: u16| if holds { flag } else { 0 };
        Self(
            flag(now.fenced, Self::FENCED)
                | flag(keeps && !stale && now.drops == 0, Self::KEEP_READS)
                | flag(stale, Self::STALE)
                | flag(keeps && now.mode != Mode::WriteAround, Self::KEEP_WRITES)
                | flag(write_back, Self::WRITE_BACK)
                | flag(write_back && !logged && !now.is_reserved, Self::WRITE_HITS)
                | flag(now.is_reserved, Self::LEASED)
                | flag(force_fua, Self::FORCE_FUA)
                | flag(logged, Self::LOGGED)
                | flag(now.log_wait != LogWait::OnRequest, Self::LOG_FIRST)
                | flag(flushes_elided, Self::FLUSHES_ELIDED)
                | flag(
                    now.mode == Mode::WriteBack || now.enters_write_back,
                    Self::BESIDE_DIRTY,
                )
                | flag(now.freezes != 0, Self::FROZEN)
                | flag(
                    matches!(
                        now.protection,
                        Protection::NeverWritable | Protection::AwaitsRecovery
                    ),
                    Self::REFUSE_WRITES,
                ),
        )
    }

    #[inline]
    pub(crate) fn has(self, io_flag: u16) -> bool {
        self.0 & io_flag != 0
    }
}

pub(crate) struct IoStateCell<P: Platform> {
    /// Relaxed ordering. A request may act on the old flags for a while after they change; a caller that cannot allow
    /// that calls `Store::quiesce_requests`. That is sufficient because of where the flags are read. A hit reads them
    /// inside its RCU read-side section, which ends before the grace period does. A write reads them under its range
    /// lock, and a fill under the spinlock of a range-lock shard. `quiesce_requests` waits for a grace period, and then
    /// for the current holders of both kinds of lock.
    io_flags: AtomicU16,
    state: Lock<P, IoState>,
}

impl<P: Platform> IoStateCell<P> {
    pub(super) fn new(mode: Mode, read_only: bool, sectors: u64) -> Self {
        let state = IoState {
            mode,
            enters_write_back: false,
            write_cache: true,
            pauses: 0,
            freezes: 0,
            hibernating: false,
            drops: 0,
            breaks: 0,
            sectors,
            truncating: false,
            is_forced: false,
            backing_present: true,
            protection: match read_only {
                true => Protection::NeverWritable,
                false => Protection::Writable,
            },
            fenced: false,
            mirror: MirrorState::None,
            log_is_unneeded: false,
            is_reserved: false,
            log_wait: LogWait::Always,
            flush_elision: FlushElision::None,
        };
        Self {
            io_flags: AtomicU16::new(IoFlags::of(&state).0),
            state: Lock::new(state),
        }
    }

    #[inline]
    pub(crate) fn flags(&self) -> IoFlags {
        IoFlags(self.io_flags.load(Relaxed))
    }

    pub(crate) fn get(&self) -> IoState {
        *self.state.lock()
    }

    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut IoState) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        self.io_flags.store(IoFlags::of(&state).0, Relaxed);
        result
    }
}
