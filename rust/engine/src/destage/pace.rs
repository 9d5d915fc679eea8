// SPDX-License-Identifier: GPL-2.0

//! Pacing: slows writers down so that the *drain time*, the time that the disk would need to write all dirty data,
//! stays within a limit.
//!
//! A write that adds work for the destager takes the estimated time for that work, multiplies it by a pacing factor,
//! and reserves that much time on a shared virtual clock. It then sleeps until its reservation starts. The factor is
//! zero until a limit is near, and rises from there. So the amount of dirty data settles where the factor is 1, and
//! each writer waits about as long as the disk would have taken for its write. Three limits raise the factor: the drain
//! time, the pool's limit on dirty pages, and the space in the mirror's log.

use super::cost::{fraction, Work, WHOLE};
use super::Destager;
use crate::platform::{Disk, Platform};
use crate::store::{IoFlags, Stat};
use crate::sync::atomic::{AtomicU64, AtomicU8, Ordering::Relaxed};
use crate::sync::{Counter, Padded, PerCpu, Section};
use crate::task::{eagerly, COMPLETION_SECTORS};
use crate::units::{Extent, Nanos, PageNo, MILLISECOND, PAGE_SECTORS, SECOND};
use crate::{error::Result, page::State};
use core::pin::pin;

/// The default limits on the drain time: 5 s, or 60 s while a mirror's log completes the flushes.
const DEFAULT_LIMIT: Nanos = 5 * SECOND;
const MIRRORED_LIMIT: Nanos = 60 * SECOND;
const AUTOMATIC: u64 = u64::MAX;

/// Thresholds in tenths of the drain time limit: destaging starts at 40% and pacing at 60%. The pacing factor reaches 1
/// at 80%.
const DESTAGE_FROM: u64 = 4;
const PACE_FROM: u64 = 6;
const MAX_FACTOR: u64 = 8 * WHOLE;
/// A writer does not sleep unless its turn is at least this far in the future, so that most writers need no timer.
const BURST: Nanos = 2 * MILLISECOND;
/// Wake-up times are rounded down to a multiple of this, so that writers share timer interrupts.
const TICK: Nanos = MILLISECOND;
/// A sleeping writer checks at this interval whether pacing is still needed.
const RECHECK: Nanos = 16 * MILLISECOND;

/// The pacing factor (4) while a flush waits for dirty data that built up before the current series of flushes. It
/// leaves most of the disk's time to that flush.
const BEHIND_FACTOR: u64 = 4 * WHOLE;

/// A bit in `cautions`: the drain time has reached [`PACE_FROM`] tenths of its limit.
const NEAR_LIMIT: u8 = 1;
/// A bit in `cautions`: a series of frequent flushes was in progress when last checked.
const FLUSHED_OFTEN: u8 = 2;

/// The pacing state. All accesses use relaxed ordering: the values affect only how fast writers go, never whether data
/// is safe.
pub(super) struct Pacer<P: Platform> {
    /// The `dirty_drain_ms` setting, in nanoseconds. Zero means no limit, and [`AUTOMATIC`] selects the default.
    limit: AtomicU64,
    /// The [`NEAR_LIMIT`] and [`FLUSHED_OFTEN`] bits. Write hits read this field, so it is written only when a bit
    /// changes.
    cautions: AtomicU8,
    /// The drain time that each CPU has accumulated but not yet added to the shared estimate.
    unreported: PerCpu<P, Counter>,
    shared: Padded<Shared>,
}

#[derive(Default)]
struct Shared {
    /// The estimated drain time. Writers add to it, and the destager recomputes it as it makes progress.
    estimate: AtomicU64,
    /// The number of this device's dirty pages that the destager has yet to write. `unflushed` counts those that are
    /// written but await the disk flush.
    unwritten: AtomicU64,
    unflushed: AtomicU64,
    /// The virtual clock: the time at which the last writer's reservation ends.
    clock: AtomicU64,
}

impl<P: Platform> Pacer<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            limit: AtomicU64::new(AUTOMATIC),
            cautions: AtomicU8::new(0),
            unreported: PerCpu::new(|| Ok(Counter::default()))?,
            shared: Padded::default(),
        })
    }

    pub(super) fn footprint(&self) -> usize {
        self.unreported.footprint()
    }
}

impl<P: Platform> Destager<P> {
    /// The limit on the time needed to destage all dirty data. Zero means no limit.
    pub(crate) fn drain_limit(&self) -> Nanos {
        match self.pacer.limit.load(Relaxed) {
            AUTOMATIC if self.store.io_state.flags().has(IoFlags::LOGGED) => MIRRORED_LIMIT,
            AUTOMATIC => DEFAULT_LIMIT,
            limit => limit,
        }
    }

    /// Whether `dirty_drain_ms` is `auto`, so that the default drain time limit applies.
    pub(super) fn has_automatic_limit(&self) -> bool {
        self.pacer.limit.load(Relaxed) == AUTOMATIC
    }

    /// The estimated drain time, without the per-CPU amounts that have not been added to it yet.
    pub(super) fn drain_estimate(&self) -> Nanos {
        self.pacer.shared.estimate.load(Relaxed)
    }

    /// Sets the drain time limit. `None` restores the default.
    pub(crate) fn set_drain_limit(&self, limit: Option<Nanos>) {
        self.pacer.limit.store(limit.unwrap_or(AUTOMATIC), Relaxed);
        self.compare_with_limit();
        self.kick();
    }

    /// The estimated time to destage all dirty data.
    pub(crate) fn drain_time(&self) -> Nanos {
        let unreported = self.pacer.unreported.iter().map(|part| part.get());
        match self.store.counted(Stat::DirtyPages) {
            0 => 0,
            _ => unreported.fold(
                self.pacer.shared.estimate.load(Relaxed),
                u64::saturating_add,
            ),
        }
    }

    /// The position of the drain time between `from` and `to` tenths of its limit, from 0 to [`WHOLE`].
    fn drain_fraction(&self, from: u64, to: u64) -> u64 {
        let (estimate, tenth) = (
            self.pacer.shared.estimate.load(Relaxed),
            self.drain_limit() / 10,
        );
        fraction(estimate, tenth * from, tenth * to)
    }

    /// Whether the drain time exceeds 40% of its limit, at which background destaging starts.
    pub(super) fn is_drain_long(&self) -> bool {
        self.drain_fraction(DESTAGE_FROM, PACE_FROM) != 0
    }

    /// How urgent destaging is, from 0 at the threshold where destaging starts to [`WHOLE`] where pacing starts. Uses
    /// the number of dirty pages or the drain time, whichever gives the higher value.
    pub(super) fn urgency(&self) -> u64 {
        let (from, to) = self.store.pool.dirty.pressing_range();
        let size = fraction(self.store.pool.dirty.pages(), from, to);
        size.max(self.drain_fraction(DESTAGE_FROM, PACE_FROM))
    }

    fn compare_with_limit(&self) {
        let near = self.drain_fraction(DESTAGE_FROM, PACE_FROM) == WHOLE;
        self.set_caution(NEAR_LIMIT, near);
    }

    fn set_caution(&self, caution: u8, holds: bool) {
        let cautions = &self.pacer.cautions;
        match (cautions.load(Relaxed) & caution != 0, holds) {
            (false, true) => cautions.fetch_or(caution, Relaxed),
            (true, false) => cautions.fetch_and(!caution, Relaxed),
            _ => 0,
        };
    }

    pub(super) fn set_flushed_often(&self, often: bool) {
        self.set_caution(FLUSHED_OFTEN, often);
    }

    #[inline]
    pub(super) fn is_flushed_often(&self) -> bool {
        self.pacer.cautions.load(Relaxed) & FLUSHED_OFTEN != 0
    }

    /// Whether a write that dirties a page must call [`Destager::prefers_write_through`] and [`Destager::pace`] first.
    #[inline]
    pub(crate) fn is_pacing(&self) -> bool {
        self.pacer.cautions.load(Relaxed) != 0 || self.store.pool.dirty.seems_crowded()
    }

    /// Whether writers may be waiting for the destager: a writer of this device is being paced, or the pool is near its
    /// dirty limit, where writers of any pool member may wait.
    pub(super) fn may_hold_writers(&self, now: Nanos) -> bool {
        self.pacer.shared.clock.load(Relaxed) > now || self.store.pool.dirty.seems_crowded()
    }

    fn state_of(&self, section: &Section<P>, page: PageNo) -> Option<State> {
        Some(
            self.store
                .tree
                .get(section, self.store.key(page).0)?
                .state(),
        )
    }

    /// Whether `extent` would need a disk command of its own, because neither adjacent sector is dirty.
    pub(super) fn stands_alone(&self, section: &Section<P>, extent: Extent) -> bool {
        let is_dirty = |sector: u64| {
            let state = self.state_of(section, PageNo(sector / PAGE_SECTORS));
            state.is_some_and(|state| state.dirty().0 >> (sector % PAGE_SECTORS) & 1 != 0)
        };
        !extent.start().checked_sub(1).is_some_and(is_dirty) && !is_dirty(extent.end())
    }

    /// Adds the estimated time for newly queued `work` to the drain time.
    pub(super) fn charge(&self, section: &Section<P>, work: Work) {
        let unreported = self.pacer.unreported.local(section);
        unreported.add(self.costs.of(work));
        // Add the per-CPU amount to the shared estimate in batches. All CPUs together withhold at most 1/32 of the
        // drain time limit, or of the default 5 s if that is less.
        let limit = Some(self.drain_limit()).filter(|limit| *limit != 0);
        let share = limit.unwrap_or(DEFAULT_LIMIT).min(DEFAULT_LIMIT) / 32;
        if unreported.get().saturating_mul(P::cpus() as u64) >= share {
            let was_long = self.is_drain_long();
            self.pacer
                .shared
                .estimate
                .fetch_add(unreported.get(), Relaxed);
            unreported.set(0);
            self.compare_with_limit();
            if !was_long && self.is_drain_long() {
                self.worker.wake();
            }
        }
    }

    /// Recomputes the drain time from the number of dirty pages. `commands` is the number of disk commands that the
    /// backlog needs, and `written` is the part of that work which the running batch has already done.
    pub(super) fn revise_drain_time(&self, commands: u64, written: Work) {
        let shared = &self.pacer.shared;
        let unflushed = if self.store.disk.has_volatile_cache() {
            written.pages
        } else {
            0
        };
        let pages = self
            .store
            .counted(Stat::DirtyPages)
            .saturating_sub(unflushed);
        let commands = commands.saturating_sub(written.commands).min(pages);
        shared
            .estimate
            .store(self.costs.of(Work { commands, pages }), Relaxed);
        shared.unwritten.store(pages, Relaxed);
        shared.unflushed.store(unflushed, Relaxed);
        // This races with a CPU that is adding to its own counter. That amount is then counted twice or not at all,
        // until the next recomputation.
        for part in self.pacer.unreported.iter().filter(|part| part.get() != 0) {
            part.set(0);
        }
        self.compare_with_limit();
    }

    /// The pacing factor, where [`WHOLE`] is 1. `crowded` says how close the mirror's log is to full, from 0 to
    /// [`WHOLE`].
    fn factor(&self, crowded: u64) -> u64 {
        if !self.is_making_room() || !self.store.io_state.flags().has(IoFlags::WRITE_BACK) {
            return 0;
        }
        let (budget, shared) = (&self.store.pool.dirty, &self.pacer.shared);
        // With a volatile disk cache, a batch's pages all become clean at once, at the flush. To keep the pace even,
        // stop counting pages as soon as they are written, and lower the limit by the size of one batch to compensate.
        let (from, to) = budget.pacing_range(self.volatile_batch().unwrap_or(0));
        let dirty = budget
            .pages()
            .saturating_sub(shared.unflushed.load(Relaxed));
        // Apply the pool's limit only if this device has at least 1/8 of the pool's dirty pages. If they belong to
        // another pool member, slowing this device's writers frees nothing.
        let is_ours = shared.unwritten.load(Relaxed) >= dirty / 8;
        let room = crowded.max(if is_ours {
            fraction(dirty, from, to)
        } else {
            0
        });
        // The pool's dirty limit and the size of the log are hard limits, so the factor rises steeply just below them.
        let steep = (room * WHOLE / 4)
            .checked_div(WHOLE - room)
            .unwrap_or(MAX_FACTOR);
        let gentle = self.drain_fraction(PACE_FROM, PACE_FROM + 16) * 8;
        let behind = u64::from(self.is_flush_behind()) * BEHIND_FACTOR;
        steep.max(gentle).max(behind).min(MAX_FACTOR)
    }

    /// Delays a write to `extent` according to the pacing factor. `crowded` says how full the mirror's log is, from 0
    /// at 26/32 full to [`WHOLE`] at 31/32. The caller may resume in completion context.
    pub(crate) async fn pace(&self, extent: Extent, crowded: u64) {
        let clock = &self.pacer.shared.clock;
        let time = match self.factor(crowded) {
            0 => return self.reset_clock(),
            factor => self.costs.of(self.work_of(extent)).saturating_mul(factor) / WHOLE,
        };
        if time == 0 {
            return;
        }
        let now = P::now();
        let book = |last: Nanos| Some(last.max(now).saturating_add(time));
        let turn = clock.fetch_update(Relaxed, Relaxed, book).unwrap_or(now) / TICK * TICK;
        if turn < now.saturating_add(BURST) {
            return;
        }
        while P::now() < turn && self.factor(crowded) != 0 {
            let sleep = pin!(P::sleep_until(turn.min(P::now().saturating_add(RECHECK))));
            // Resume in completion context only for writes of up to half the usual size limit, because with a mirror
            // the data is copied twice.
            match extent.sectors() <= COMPLETION_SECTORS / 2 {
                true => eagerly::<P, _>(sleep).await,
                false => sleep.await,
            }
        }
    }

    fn reset_clock(&self) {
        if self.pacer.shared.clock.load(Relaxed) != 0 {
            self.pacer.shared.clock.store(0, Relaxed);
        }
    }

    /// The commands and pages that a write to `extent` would add to the destager's work if it stayed dirty.
    pub(super) fn work_of(&self, extent: Extent) -> Work {
        let section = &Section::enter();
        let is_clean = |page: &u64| {
            (self.state_of(section, PageNo(*page))).is_none_or(|state| state.dirty().is_empty())
        };
        let pages = extent.pages().filter(is_clean).count() as u64;
        let commands =
            u64::from(pages == extent.page_count() && self.stands_alone(section, extent));
        Work { commands, pages }
    }
}
