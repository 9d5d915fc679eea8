// SPDX-License-Identifier: GPL-2.0

//! Writing a few runs as one transfer, so that small ones share the cost of waking the destager.
//!
//! The pages are held while they are written, so a write to one of them waits for the disk. If that
//! is likely and would be long, the group is written from a [`Snapshot`] instead.

use super::batch::{dirty_beyond_gap, end_flush, first_pending};
use super::{blocks, cost::Work, Run};
use crate::error::IoResult;
use crate::fencing::fenced_write;
use crate::mem::Vec;
use crate::page::{Flags, Frame, GuardMode, Held};
use crate::platform::{transfer, AllocMode, Direction, Disk, Origin, Platform};
use crate::store::{HeldPages, IoFlags, Stat, Store};
use crate::sync::{atomic::Ordering::Relaxed, RangeGuard, Section, Sharing};
use crate::units::{Extent, Mask, PageNo};
use core::pin::pin;

/// The most runs in a group.
pub(super) const MAX_RUNS: usize = 8;
/// A group takes no further run once it has this many pages.
const ENOUGH_PAGES: u64 = 64;

type HeldRanges<'a, P> = [Option<HeldPages<'a, P>>; MAX_RUNS];

/// How a group is written.
#[derive(Clone, Copy, Default)]
pub(super) struct WriteOptions {
    /// The most clean pages that are written to join two dirty ones.
    pub(super) gap: u64,
    /// The most pages that are copied in less time than the disk would keep a writer waiting.
    pub(super) most_copied: u64,
    /// Whether it has a page that was refused before, so that a failure says nothing of the others.
    pub(super) is_doomed: bool,
}

/// Writes that go to the disk together.
pub(super) struct Group {
    /// They do not overlap, and are in order.
    runs: [Option<Run>; MAX_RUNS],
    write_options: WriteOptions,
}

impl Group {
    /// Takes up to `most` from `runs`, unless there are none.
    pub(super) fn gather(
        runs: &mut impl Iterator<Item = Run>,
        most: usize,
        write_options: WriteOptions,
    ) -> Option<Self> {
        let (mut group, mut pages) = ([None; MAX_RUNS], 0);
        for (place, run) in group.iter_mut().take(most).zip(runs) {
            *place = Some(run);
            pages += run.len();
            if pages >= ENOUGH_PAGES {
                break;
            }
        }
        (pages != 0).then_some(Self {
            runs: group,
            write_options,
        })
    }

    pub(super) fn first_run(&self) -> Option<Run> {
        self.runs.iter().flatten().next().copied()
    }

    /// What it has yet to write, at most.
    pub(super) fn work(&self) -> Work {
        let work = |run: &Run| Work {
            commands: 1,
            pages: run.len(),
        };
        self.runs
            .iter()
            .flatten()
            .map(work)
            .fold(Work::default(), Work::plus)
    }

    /// Writes the dirty sectors, and returns what that took. Hits go on reading them meanwhile.
    pub(super) async fn write<P: Platform>(mut self, store: &Store<P>) -> (Work, IoResult) {
        let (mut written, mut result) = (Work::default(), Ok(()));
        let mut contended = None;
        while contended.is_some() || self.runs.iter().any(Option::is_some) {
            let mut part = contended.take();
            let waits = part.is_some();
            match part
                .as_mut()
                .unwrap_or(&mut self)
                .write_some(store, waits)
                .await
            {
                Ok(None) => contended = self.split_off_pending(store),
                Ok(Some(tally)) => {
                    store.count(&Section::enter(), Stat::Destaged, tally.dirty_pages);
                    store.write_behind.destaged(tally.dirty_pages);
                    written = written.plus(tally.work);
                }
                Err(error) => result = result.and(Err(error)),
            }
        }
        (written, result)
    }

    /// Takes from the first run up to the end of its first pages that have to be written.
    ///
    /// Only those are worth a wait. A clean page of the run may be held by a write that its owner's
    /// priority or limits keep at the disk for seconds.
    fn split_off_pending<P: Platform>(&mut self, store: &Store<P>) -> Option<Self> {
        let place = self.runs.iter_mut().find(|run| run.is_some())?;
        let run = place.take()?;
        let pending = first_pending(store, run)?;
        *place = Some(Run::new(pending.pages().end..run.pages().end)).filter(|it| it.len() != 0);
        Self::gather(&mut core::iter::once(pending), 1, self.write_options)
    }

    /// Takes and writes the runs that nobody is using, and returns `None` if there is none. If it `waits`,
    /// it has only one run. To wait for a second range while holding one could deadlock.
    async fn write_some<P: Platform>(
        &mut self,
        store: &Store<P>,
        waits: bool,
    ) -> IoResult<Option<Written>> {
        let (
            runs,
            WriteOptions {
                gap,
                most_copied,
                is_doomed,
            },
        ) = (self.runs, self.write_options);
        let is_small = self.work().pages <= most_copied;
        let guards = |sharing| {
            runs.map(|run| {
                run.map(|run| store.ranges.range(Extent::of_pages(run.pages()), sharing))
            })
        };
        let mut shared = pin!([const { None }; MAX_RUNS]);
        let mut snapshot = {
            let ranges = pin!(guards(Sharing::Update));
            let mut ranges = RangeGuard::each(ranges);
            let mut held_ranges = [const { None }; MAX_RUNS];
            for index in 0..MAX_RUNS {
                let Some(range) = ranges.get_mut(index).and_then(Option::take) else {
                    continue;
                };
                let locked = match waits {
                    true => Some(range.lock().await),
                    false => range.try_lock(),
                };
                if let (Some(locked), Some(run), Some(held_pages)) =
                    (locked, self.runs.get_mut(index), held_ranges.get_mut(index))
                {
                    (*run, *held_pages) =
                        (None, Some(HeldPages::new(store, locked, GuardMode::Hold)));
                }
            }
            if held_ranges.iter().all(Option::is_none) {
                return Ok(None);
            }
            store.check_fence()?;
            if store.disk.block_sectors() != 1 {
                let mut result = Ok(());
                for held_pages in held_ranges.iter_mut().flatten() {
                    result = result.and(blocks::complete(store, held_pages).await);
                }
                result.inspect_err(|_| mark_refused(store, &mut held_ranges))?;
            }

            // Sharing the ranges keeps out whatever else would write these sectors of the disk.
            let share = || {
                shared.set(guards(Sharing::Shared));
                let ranges = RangeGuard::each(shared.as_mut()).into_iter().zip(self.runs);
                let mut taken = ranges.filter_map(|(range, left)| range.filter(|_| left.is_none()));
                taken.all(|range| range.try_lock().is_some())
            };
            let wanted = is_small && are_hot(&mut held_ranges) && { share }();
            let Some(snapshot) = wanted
                .then(|| Snapshot::take(store, &mut held_ranges, gap))
                .flatten()
            else {
                let result = write_in_place(store, &mut held_ranges, gap).await;
                if result.is_err() && !is_doomed {
                    mark_refused(store, &mut held_ranges);
                }
                return result.map(Some);
            };
            release(&mut held_ranges, Flags::UNFLUSHED);
            snapshot
        };
        let result = snapshot.write(store).await;
        // Until now the pages were unflushed, so that they could be made dirty again.
        if result.is_err() || !store.disk.has_volatile_cache() {
            for (run, left) in runs.into_iter().zip(self.runs) {
                run.filter(|_| left.is_none())
                    .inspect(|run| end_flush(store, *run, result.is_ok()));
            }
        }
        result.map(|()| Some(snapshot.written))
    }
}

async fn write_in_place<P: Platform>(
    store: &Store<P>,
    held_ranges: &mut HeldRanges<'_, P>,
    gap: u64,
) -> IoResult<Written> {
    let mut written = Written::default();
    let result = fenced_write!(
        store,
        transfer::<P>(
            &store.disk,
            Direction::Write { fua: false },
            Origin::Cache,
            |sink| {
                written = choose(store, held_ranges, gap, |page, _, sectors| {
                    page.pieces(sectors).for_each(&mut *sink)
                });
            }
        )
    );
    store.note_result(result)?;
    let is_volatile = store.disk.has_volatile_cache();
    release(
        held_ranges,
        if is_volatile {
            Flags::UNFLUSHED
        } else {
            Flags::NONE
        },
    );
    Ok(written)
}

/// Lets go of the pages of a write that has failed.
fn mark_refused<P: Platform>(store: &Store<P>, held_ranges: &mut HeldRanges<'_, P>) {
    for held_pages in held_ranges.iter_mut().filter_map(Option::take) {
        held_pages.release(|_, _, state| {
            match state.dirty().is_empty() || state.has(Flags::REFUSED) {
                true => state,
                false => {
                    store.losses.refusals.fetch_add(1, Relaxed);
                    state.with(Flags::REFUSED)
                }
            }
        });
    }
}

/// Lets go of the pages. Those that were dirty are clean, and have `flags`.
fn release<P: Platform>(held_ranges: &mut HeldRanges<'_, P>, flags: Flags) {
    for held_pages in held_ranges.iter_mut().filter_map(Option::take) {
        held_pages.release(|_, _, state| match state.dirty().is_empty() {
            true => state,
            false => state.cleaned(Mask::ALL).with(flags),
        });
    }
}

/// Whether a quarter of the pages have been used again since they came into the cache.
fn are_hot<P: Platform>(held_ranges: &mut HeldRanges<'_, P>) -> bool {
    let pages = held_ranges
        .iter_mut()
        .flatten()
        .flat_map(HeldPages::pages)
        .filter_map(|(_, page)| page);
    pages
        .map(|page| if page.state().frequency() != 0 { 3 } else { -1 })
        .sum::<i64>()
        >= 0
}

/// A copy of what a group writes: each run of sectors at the start of a page.
struct Snapshot<P: Platform> {
    pieces: Vec<P, (Extent, Frame<P>)>,
    written: Written,
}

impl<P: Platform> Snapshot<P> {
    /// `None` if memory is not to be had at once. Destaging must not depend on that.
    fn take(store: &Store<P>, held_ranges: &mut HeldRanges<'_, P>, gap: u64) -> Option<Self> {
        let mut pieces = Some(Vec::new());
        let written = choose(store, held_ranges, gap, |page, number, sectors| {
            for run in sectors.runs() {
                pieces = pieces.take().and_then(|mut pieces| {
                    let (mut frame, data) = (Frame::alloc(AllocMode::NoWait)?, page.data(run));
                    frame
                        .data_mut()
                        .get_mut(..data.len())?
                        .copy_from_slice(data);
                    pieces
                        .push((run.extent(number), frame))
                        .ok()
                        .map(|()| pieces)
                });
            }
        });
        pieces.map(|pieces| Self { pieces, written })
    }

    async fn write(&mut self, store: &Store<P>) -> IoResult {
        store.note_result(fenced_write!(
            store,
            transfer::<P>(
                &store.disk,
                Direction::Write { fua: false },
                Origin::Cache,
                |sink| {
                    for (extent, frame) in self.pieces.iter_mut() {
                        sink(frame.piece(*extent));
                    }
                }
            )
        ))
    }
}

/// What a transfer consists of.
#[derive(Clone, Copy, Default)]
struct Written {
    work: Work,
    dirty_pages: u64,
}

/// Passes the sectors to write to `each`: the dirty ones, and the clean ones of each `gap` between two
/// dirty pages.
fn choose<'a, P: Platform>(
    store: &Store<P>,
    held_ranges: &'a mut HeldRanges<'_, P>,
    gap: u64,
    mut each: impl FnMut(Held<'a, P>, PageNo, Mask),
) -> Written {
    let (mut written, block) = (Written::default(), store.disk.block_sectors());
    let gap = if store.io_state.flags().has(IoFlags::STALE) {
        0
    } else {
        gap
    };
    for held_pages in held_ranges.iter_mut().flatten() {
        let last = held_pages.extent().pages().end;
        // Whether the page before was written to its end, and the dirty page up to which all are.
        let (mut goes_on, mut joined) = (false, None);
        for (number, page) in held_pages.pages() {
            let Some(page) = page else {
                goes_on = false;
                continue;
            };
            let (state, mut is_joined) = (page.state(), joined >= Some(number.0));
            if !state.dirty().is_empty() {
                written.dirty_pages += 1;
                joined = (gap != 0)
                    .then(|| dirty_beyond_gap(store, number.0 + 1..last, gap))
                    .flatten();
                is_joined |= joined.is_some();
            }
            let sectors = if is_joined && state.valid() == Mask::ALL {
                Mask::ALL
            } else if block == 1 {
                state.dirty()
            } else {
                state.dirty().in_blocks(block).and(state.valid())
            };
            // A command begins at each sector whose predecessor is not written.
            let beginnings = sectors.0 & !(sectors.0 << 1 | u8::from(goes_on));
            goes_on = sectors.0 >> 7 != 0;
            written.work.commands += u64::from(beginnings.count_ones());
            written.work.pages += u64::from(!sectors.is_empty());
            each(page, number, sectors);
        }
    }
    written
}
