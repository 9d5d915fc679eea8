// SPDX-License-Identifier: GPL-2.0

//! What requests may do just now, given the mode and all that can override it.

use crate::platform::Platform;
use crate::sync::atomic::{AtomicU16, Ordering::Relaxed};
use crate::sync::Lock;
use crate::text::choice;

choice! {
    /// What happens to a write.
    pub enum Mode {
        /// It is cached, and completes once the backing device has it.
        WriteThrough = "writethrough",
        /// It completes once it is cached.
        WriteBack = "writeback",
        /// It goes to the backing device only.
        WriteAround = "writearound",
        /// As `WriteAround`, and reads are not cached either.
        PassThrough = "passthrough",
    }
}

choice! {
    /// How the mirror is doing.
    pub enum MirrorState {
        /// There is none.
        None = "none",
        /// Every change is logged.
        Active = "active",
        /// Writes wait until the log is disowned.
        Lost = "lost",
        /// Writes go through, unlogged.
        Degraded = "degraded",
        /// Another node has taken over.
        Fenced = "fenced",
    }
}

/// Whether the backing device may be written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Protection {
    Writable,
    /// It has been marked read only since. The block layer stops programs from writing then, but
    /// lets a mounted file system go on, so writes still go through and the disk decides.
    MarkedReadOnly,
    /// It has been read only for as long as it has been cached, and writes fail.
    NeverWritable,
    /// The same, and that lasts whatever the disk says. Its reservation may name a log, whose replay
    /// would undo any write.
    AwaitsRecovery,
}

/// When a write waits for the mirror's log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LogWait {
    /// Only with FUA.
    OnRequest,
    /// Always, but some that did not may still be on their way to the log.
    FromNowOn,
    Always,
}

/// Whether the cached device's users may think that it needs no flushes. See `device/flush_elision.rs`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FlushElision {
    None,
    /// They are told so.
    Elided,
    /// They were, and some of them still have it open.
    Restoring,
}

#[derive(Clone, Copy)]
pub(crate) struct IoState {
    pub(crate) mode: Mode,
    /// Whether the mode is about to become write-back.
    pub(crate) enters_write_back: bool,
    /// Whether the cached device may have a volatile write cache.
    pub(crate) write_cache: bool,
    /// Operations that need every new write to be durable when it completes.
    pub(crate) pauses: u32,
    /// Freezes, during which nothing may become dirty.
    pub(crate) freezes: u32,
    /// The machine is hibernating, and needs its memory for the image.
    pub(crate) hibernating: bool,
    /// Operations that are emptying the cache, during which reads add nothing to it.
    pub(crate) drops: u32,
    /// The breaks since the clean data was last dropped. See `device/breaks.rs`.
    pub(crate) breaks: u64,
    /// The size of the cached device.
    pub(crate) sectors: u64,
    /// Whether anything may still be cached beyond that.
    pub(crate) truncating: bool,
    /// Whether the removal is forced, so that the tier and the mirror are left as they are.
    pub(crate) is_forced: bool,
    pub(crate) backing_present: bool,
    pub(crate) protection: Protection,
    /// Another node has taken the disk. There is no way back.
    pub(crate) fenced: bool,
    pub(crate) mirror: MirrorState,
    /// Whether the log's superblock may say that the disk needs none of its records.
    pub(crate) log_is_unneeded: bool,
    /// Whether this node holds a reservation, and so needs a lease to answer a request.
    pub(crate) is_reserved: bool,
    pub(crate) log_wait: LogWait,
    pub(crate) flush_elision: FlushElision,
}

impl IoState {
    fn is_logged(&self) -> bool {
        matches!(self.mirror, MirrorState::Active | MirrorState::Lost)
    }

    /// Whether what a departing member of the tier or a log holds may be discarded.
    pub(crate) fn allows_erasing(&self) -> bool {
        !self.fenced && !self.is_forced
    }

    /// Whether the log does all for each new write that a flush would.
    pub(crate) fn log_replaces_flushes(&self) -> bool {
        self.is_logged()
            && self.log_wait != LogWait::OnRequest
            && self.mode == Mode::WriteBack
            && !self.log_is_unneeded
    }

    /// Whether no data is or may soon be dirty.
    pub(crate) fn writes_through(&self) -> bool {
        self.mode != Mode::WriteBack && !self.enters_write_back
    }
}

/// The [`IoState`], boiled down for requests.
#[derive(Clone, Copy)]
pub(crate) struct IoFlags(u16);

impl IoFlags {
    pub(crate) const FENCED: u16 = 1;
    pub(crate) const KEEP_READS: u16 = 1 << 1;
    pub(crate) const KEEP_WRITES: u16 = 1 << 2;
    pub(crate) const WRITE_BACK: u16 = 1 << 3;
    /// Write-back needs nothing but the copy.
    pub(crate) const WRITE_HITS: u16 = 1 << 4;
    pub(crate) const FORCE_FUA: u16 = 1 << 5;
    /// Every change goes to the mirror's log.
    pub(crate) const LOGGED: u16 = 1 << 6;
    pub(crate) const FROZEN: u16 = 1 << 7;
    pub(crate) const REFUSE_WRITES: u16 = 1 << 8;
    /// A change completes only when the log has it.
    pub(crate) const LOG_FIRST: u16 = 1 << 9;
    /// Flushes and FUA may not arrive.
    pub(crate) const FLUSHES_ELIDED: u16 = 1 << 10;
    /// Other writes may leave dirty data before a change that begins now has ended.
    pub(crate) const BESIDE_DIRTY: u16 = 1 << 11;
    /// Clean data may be older than the disk's.
    pub(crate) const STALE: u16 = 1 << 12;
    /// A request is answered only under a lease.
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
    /// Relaxed. A request may act on old rules for a while after a change, and whoever cannot allow
    /// that calls `Store::quiesce_requests`. A hit reads the rules inside its section, which a grace
    /// period outlasts. A change reads them under its range lock, and a fill under the lock of a shard
    /// of that. The wait passes through both.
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
