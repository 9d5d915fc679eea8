// SPDX-License-Identifier: GPL-2.0

//! Bad sectors: sectors that the disk keeps failing to write while writes to other sectors succeed.
//!
//! Their data stays dirty and is retried, and the first flush that covers it fails. If later flushes failed too, one
//! bad sector would make a whole file system permanently unusable. So later flushes ignore the bad sectors.
//!
//! A page whose write fails is marked `REFUSED` until a request writes to it again. The flag distinguishes a repeated
//! failure of the same data from a failure of new data, which must be reported to a user again.

use super::batch::state;
use super::cost::Work;
use super::group::{Group, WriteOptions};
use super::window::Window;
use super::{Destager, Run};
use crate::error::{IoError, IoResult};
use crate::page::Flags;
use crate::platform::{Level, Platform};
use crate::store::Store;
use crate::sync::Lock;
use crate::units::{Extent, Mask, PageNo, SECTOR_SIZE};
use core::ops::Range;

/// If writes fail for more pages than this, the whole disk is considered to be failing, not individual sectors.
pub(super) const MOST_PAGES: u64 = 4096;
/// The most bad ranges that are recorded. Any further bad sectors extend the last range.
const MOST_RANGES: usize = 16;

/// The sectors that the disk fails to write, and whether a user has been told.
#[derive(Clone, Copy, Default)]
pub(crate) struct BadSectors {
    /// The bad ranges. All are empty unless every remaining dirty page has failed when written individually, after
    /// another write had succeeded.
    ranges: [Extent; MOST_RANGES],
    /// The lowest flush sequence number that covers all the data that could not be written. Cleared once a user's flush
    /// with at least that number has failed, which reports the error.
    unreported: Option<u64>,
}

impl BadSectors {
    pub(super) fn is_empty(&self) -> bool {
        self.ranges().next().is_none()
    }

    /// Whether there are bad sectors and they have been reported, so that a flush may succeed without writing them.
    pub(super) fn may_be_skipped(&self) -> bool {
        !self.is_empty() && self.unreported.is_none()
    }

    /// The bad ranges, sorted by position.
    pub(crate) fn ranges(&self) -> impl Iterator<Item = Extent> + '_ {
        self.ranges
            .iter()
            .copied()
            .filter(|range| !range.is_empty())
    }

    fn add(&mut self, new: Extent) {
        let touches = |own: Extent| own.start() <= new.end() && new.start() <= own.end();
        let place = self
            .ranges
            .iter()
            .position(|own| own.is_empty() || touches(*own));
        if let Some(own) = self.ranges.get_mut(place.unwrap_or(MOST_RANGES - 1)) {
            *own = match own.is_empty() {
                true => new,
                false => Extent::between(own.start().min(new.start()), own.end().max(new.end())),
            };
        }
    }
}

impl<P: Platform> Destager<P> {
    pub(crate) fn bad_sectors(&self) -> BadSectors {
        *self.bad.lock()
    }

    /// Whether there are unreported bad sectors, so that the next flush from a user must fail even if the mirror's log
    /// holds the data.
    pub(crate) fn owes_report(&self) -> bool {
        self.is_failing() && {
            let bad = self.bad.lock();
            !bad.is_empty() && bad.unreported.is_some()
        }
    }

    /// Like [`Destager::flush_to_backing`], for a flush whose result goes to a user. If the flush fails and covers all
    /// the bad sectors, they count as reported.
    pub(super) async fn flush_for_user(&self) -> IoResult {
        if self.is_idle() {
            return self.flush_to_backing().await;
        }
        let flush_seq = self.barriers.issue();
        let result = self.await_flush_seq(flush_seq).await;
        result.inspect_err(|_| {
            _ = self
                .bad
                .lock()
                .unreported
                .take_if(|first| *first <= flush_seq)
        })
    }

    /// Records that the disk has failed to write new data, which no user has been told about. `flush_seq` covers all of
    /// that data.
    pub(super) fn note_refusal(&self, flush_seq: u64) {
        self.bad.lock().unreported = Some(flush_seq);
    }

    /// Whether any dirty page of `runs` is marked `REFUSED` but lies outside the recorded bad ranges.
    pub(super) fn has_unnamed_refusals(&self, runs: impl Iterator<Item = Run>) -> bool {
        let known = self.bad_sectors();
        let mut refusals = runs
            .flat_map(Run::pages)
            .filter(|page| !refused(&self.store, *page).is_empty());
        refusals.any(|page| !known.ranges().any(|range| range.pages().contains(&page)))
    }

    /// Replaces the recorded bad ranges with the dirty sectors of the `REFUSED` pages in `runs`, and logs each new
    /// range.
    pub(super) fn name_bad_sectors(&self, runs: impl Iterator<Item = Run>) {
        let mut found = BadSectors::default();
        for page in runs.flat_map(Run::pages) {
            (refused(&self.store, page).runs()).for_each(|run| found.add(run.extent(PageNo(page))));
        }
        found.ranges.sort_unstable();
        let known = core::mem::replace(&mut self.bad.lock().ranges, found.ranges);
        for new in found.ranges().filter(|range| !known.contains(range)) {
            let (offset, length) = (new.start() * SECTOR_SIZE as u64, new.bytes());
            self.store.log(
                Level::Error,
                format_args!(
                    "bad sectors: {length} bytes at {offset} cannot be written; keeping their data"
                ),
            );
        }
    }
}

fn refused<P: Platform>(store: &Store<P>, page: u64) -> Mask {
    let state = state(store, page).filter(|state| state.has(Flags::REFUSED));
    state.map_or(Mask::NONE, |state| state.dirty())
}

/// Whether any dirty page of `run` is marked `REFUSED`.
pub(super) fn has_refused<P: Platform>(store: &Store<P>, run: Run) -> bool {
    run.pages().any(|page| !refused(store, page).is_empty())
}

/// Parameters for retrying a run after a destage failure, page by page if necessary, to find its bad pages.
#[derive(Clone, Copy)]
pub(super) struct Search {
    /// Whether some write to the disk is known to have succeeded recently.
    pub(super) takes_writes: bool,
    /// Whether to skip the pages that are already marked `REFUSED`.
    pub(super) skips_bad: bool,
}

impl Search {
    /// Writes as much of `run` as the disk accepts: first the whole run, and if that fails, one page at a time. Counts
    /// the failed pages in `window`, and sets `is_general` there if the failure does not seem limited to individual
    /// pages.
    pub(super) async fn write<P: Platform>(
        self,
        store: &Store<P>,
        run: Run,
        window: &Lock<P, Window>,
    ) -> (Work, IoResult) {
        let is_bad = |page: u64| !refused(store, page).is_empty();
        let skips = self.skips_bad && has_refused(store, run);
        let pages = run.pages();
        let singles = [pages.start, pages.end.wrapping_sub(1)]
            .into_iter()
            .chain(pages.clone());
        let whole = Some(pages.clone()).filter(|_| !skips);
        let (mut written, mut result, mut takes_writes) =
            (Work::default(), Ok(()), self.takes_writes);
        // Unless the disk is known to accept writes, first try the run's first and last page, to test whether it
        // accepts any.
        let probes = if takes_writes { 2 } else { 0 };
        let singles = singles
            .enumerate()
            .skip(probes)
            .map(|(turn, page)| (turn >= 2, page..page + 1));
        for (needs_proof, part) in whole.into_iter().map(|whole| (false, whole)).chain(singles) {
            if needs_proof && !(takes_writes && window.lock().outcome.bad_pages <= MOST_PAGES) {
                window.lock().outcome.is_general = true;
                break;
            }
            let (work, outcome) = match skips && is_bad(part.start) {
                true => (Work::default(), Err(IoError::Failed)),
                false => write_pages(store, part.clone()).await,
            };
            (written, result) = (written.plus(work), result.and(outcome));
            takes_writes |= work.commands != 0;
            window.lock().outcome.bad_pages +=
                u64::from(outcome.is_err() && part.end - part.start == 1);
            if part == pages && (outcome.is_ok() || run.len() == 1) {
                break;
            }
        }
        window.lock().outcome.is_general |= result.is_err() && !takes_writes;
        (written, result)
    }
}

async fn write_pages<P: Platform>(store: &Store<P>, pages: Range<u64>) -> (Work, IoResult) {
    let run = Run::new(pages);
    let write_options = WriteOptions {
        is_doomed: run.len() != 1 && has_refused(store, run),
        ..WriteOptions::default()
    };
    match Group::gather(&mut core::iter::once(run), 1, write_options) {
        Some(group) => group.write(store).await,
        None => (Work::default(), Ok(())),
    }
}
