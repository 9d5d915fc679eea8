// SPDX-License-Identifier: GPL-2.0

//! Keeps the dirty data within what the disk can write in a given time, by slowing writers down.
//!
//! A writer that makes work for the destager books that much time on a clock, multiplied by a factor,
//! and waits for its turn. The factor is zero until a limit comes near, and grows from there. So the
//! dirty data settles where the factor is one, and each writer waits about as long as the disk would
//! have taken. The limits are the drain time, the pool's room for dirty pages, and the mirror's log.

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

/// The drain time that is allowed by default, and while a mirror answers the flushes.
const DEFAULT_LIMIT: Nanos = 5 * SECOND;
const MIRRORED_LIMIT: Nanos = 60 * SECOND;
const AUTOMATIC: u64 = u64::MAX;

/// In tenths of that limit: where the destager starts, and where pacing does. The factor is one at
/// eight tenths.
const DESTAGE_FROM: u64 = 4;
const PACE_FROM: u64 = 6;
const MAX_FACTOR: u64 = 8 * WHOLE;
/// Writers do not wait until the clock is this far ahead, so that most need no timer.
const BURST: Nanos = 2 * MILLISECOND;
/// Turns are rounded down to this, so that writers share their timer interrupts.
const TICK: Nanos = MILLISECOND;
/// A waiting writer looks this often whether there is still a reason.
const RECHECK: Nanos = 16 * MILLISECOND;

/// The factor while a flush waits for data from before its series. The disk should then serve that flush.
const BEHIND_FACTOR: u64 = 4 * WHOLE;

/// The drain time is at [`PACE_FROM`].
const NEAR_LIMIT: u8 = 1;
/// A series of flushes was going on at the last look.
const FLUSHED_OFTEN: u8 = 2;

/// All of it is relaxed: it decides how fast writers go, never whether data is safe.
pub(super) struct Pacer<P: Platform> {
    /// The operator's limit; zero is none.
    limit: AtomicU64,
    /// [`NEAR_LIMIT`] and [`FLUSHED_OFTEN`]. Write hits read this, which seldom changes.
    cautions: AtomicU8,
    /// The drain time that each CPU has yet to add to the estimate.
    unreported: PerCpu<P, Counter>,
    shared: Padded<Shared>,
}

#[derive(Default)]
struct Shared {
    /// The drain time. Writers add to it, and the destager works it out afresh as it goes.
    estimate: AtomicU64,
    /// The device's dirty pages that the destager has yet to write, and those that await its flush.
    unwritten: AtomicU64,
    unflushed: AtomicU64,
    /// When the last writer's turn ends.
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
    /// The longest that draining should take; zero is no limit.
    pub(crate) fn drain_limit(&self) -> Nanos {
        match self.pacer.limit.load(Relaxed) {
            AUTOMATIC if self.store.io_state.flags().has(IoFlags::LOGGED) => MIRRORED_LIMIT,
            AUTOMATIC => DEFAULT_LIMIT,
            limit => limit,
        }
    }

    /// Whether the operator has left that limit to the cache.
    pub(super) fn has_automatic_limit(&self) -> bool {
        self.pacer.limit.load(Relaxed) == AUTOMATIC
    }

    /// The drain time, without what CPUs have yet to add.
    pub(super) fn drain_estimate(&self) -> Nanos {
        self.pacer.shared.estimate.load(Relaxed)
    }

    /// Sets that limit, or goes back to the default.
    pub(crate) fn set_drain_limit(&self, limit: Option<Nanos>) {
        self.pacer.limit.store(limit.unwrap_or(AUTOMATIC), Relaxed);
        self.compare_with_limit();
        self.kick();
    }

    /// About how long it would take to destage everything.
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

    /// How far the drain time is on the way between two tenths of its limit.
    fn drain_fraction(&self, from: u64, to: u64) -> u64 {
        let (estimate, tenth) = (
            self.pacer.shared.estimate.load(Relaxed),
            self.drain_limit() / 10,
        );
        fraction(estimate, tenth * from, tenth * to)
    }

    /// Whether the drain time calls for destaging.
    pub(super) fn is_drain_long(&self) -> bool {
        self.drain_fraction(DESTAGE_FROM, PACE_FROM) != 0
    }

    /// How far the dirty data is on the way from where destaging starts to where pacing does.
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

    /// Whether a write that dirties a page has to ask [`Destager::prefers_write_through`] and
    /// [`Destager::pace`].
    #[inline]
    pub(crate) fn is_pacing(&self) -> bool {
        self.pacer.cautions.load(Relaxed) != 0 || self.store.pool.dirty.seems_crowded()
    }

    /// Whether a writer waits for its turn, or one of any member may be waiting for the pool's room.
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

    /// Whether `extent` would need a command of its own, because no dirty sector adjoins it.
    pub(super) fn stands_alone(&self, section: &Section<P>, extent: Extent) -> bool {
        let is_dirty = |sector: u64| {
            let state = self.state_of(section, PageNo(sector / PAGE_SECTORS));
            state.is_some_and(|state| state.dirty().0 >> (sector % PAGE_SECTORS) & 1 != 0)
        };
        !extent.start().checked_sub(1).is_some_and(is_dirty) && !is_dirty(extent.end())
    }

    /// Adds announced `work` to the drain time.
    pub(super) fn charge(&self, section: &Section<P>, work: Work) {
        let unreported = self.pacer.unreported.local(section);
        unreported.add(self.costs.of(work));
        // All CPUs together hold back a 32nd of the default limit at most.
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

    /// Works the drain time out afresh, from the `commands` that the collected announcements need and
    /// what the running batch has `written` of them.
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
        // A CPU may add to its part just now, which then counts twice or not at all until next time.
        for part in self.pacer.unreported.iter().filter(|part| part.get() != 0) {
            part.set(0);
        }
        self.compare_with_limit();
    }

    /// The factor for a writer that finds the mirror's log so `crowded`.
    fn factor(&self, crowded: u64) -> u64 {
        if !self.is_making_room() || !self.store.io_state.flags().has(IoFlags::WRITE_BACK) {
            return 0;
        }
        let (budget, shared) = (&self.store.pool.dirty, &self.pacer.shared);
        // Room comes back all at once after a flush. Counting pages as gone when they are written,
        // against a limit that is lower by a batch, keeps the pace even.
        let (from, to) = budget.pacing_range(self.volatile_batch().unwrap_or(0));
        let dirty = budget
            .pages()
            .saturating_sub(shared.unflushed.load(Relaxed));
        // If the pool is full of another member's pages, this disk's pace makes no room.
        let is_ours = shared.unwritten.load(Relaxed) >= dirty / 8;
        let room = crowded.max(if is_ours {
            fraction(dirty, from, to)
        } else {
            0
        });
        // These two limits are hard, so the factor rises steeply just before them.
        let steep = (room * WHOLE / 4)
            .checked_div(WHOLE - room)
            .unwrap_or(MAX_FACTOR);
        let gentle = self.drain_fraction(PACE_FROM, PACE_FROM + 16) * 8;
        let behind = u64::from(self.is_flush_behind()) * BEHIND_FACTOR;
        steep.max(gentle).max(behind).min(MAX_FACTOR)
    }

    /// Makes a write wait for its turn. `crowded` is how full the mirror's log is, from where that
    /// starts to matter. It may end in a completion.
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
            // With a mirror, the data is copied twice.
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

    /// What a write to `extent` would add to the destager's work.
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
