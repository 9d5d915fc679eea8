// SPDX-License-Identifier: GPL-2.0

//! Sectors that the disk keeps refusing while it takes others.
//!
//! Their data stays dirty and is tried again, and the first flush that covers it fails. If later ones did
//! too, one bad sector would take a whole file system down for good. So those leave the sectors out.
//!
//! A page that the disk refuses is marked until it is written to again. That tells data of which no user has
//! heard from data that was reported.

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

/// If the disk refuses more pages than this, it is failing as a whole.
pub(super) const MOST_PAGES: u64 = 4096;
/// The most ranges that are named. Further ones widen the last.
const MOST_RANGES: usize = 16;

/// What the disk has refused.
#[derive(Clone, Copy, Default)]
pub(crate) struct BadSectors {
    /// All empty unless each dirty page has failed by itself, after another write has succeeded.
    ranges: [Extent; MOST_RANGES],
    /// The first stamp that covers all refused data, until a user's flush of that has failed.
    unreported: Option<u64>,
}

impl BadSectors {
    pub(super) fn is_empty(&self) -> bool {
        self.ranges().next().is_none()
    }

    /// Whether a flush may leave them out.
    pub(super) fn may_be_skipped(&self) -> bool {
        !self.is_empty() && self.unreported.is_none()
    }

    /// They are in order of position.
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

    /// Whether the next flush of a user has to fail, even if a log has its data.
    pub(crate) fn owes_report(&self) -> bool {
        self.is_failing() && {
            let bad = self.bad.lock();
            !bad.is_empty() && bad.unreported.is_some()
        }
    }

    /// [`Destager::flush_to_backing`], whose result a user gets.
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

    /// Says that the disk has refused new data, all of which `flush_seq` covers.
    pub(super) fn note_refusal(&self, flush_seq: u64) {
        self.bad.lock().unreported = Some(flush_seq);
    }

    /// Whether the disk has refused a page of `runs` that is not known to be bad.
    pub(super) fn has_unnamed_refusals(&self, runs: impl Iterator<Item = Run>) -> bool {
        let known = self.bad_sectors();
        let mut refusals = runs
            .flat_map(Run::pages)
            .filter(|page| !refused(&self.store, *page).is_empty());
        refusals.any(|page| !known.ranges().any(|range| range.pages().contains(&page)))
    }

    /// Makes the refused sectors among `runs` the bad ones.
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

/// Whether the disk has refused any page of `run`.
pub(super) fn has_refused<P: Platform>(store: &Store<P>, run: Run) -> bool {
    run.pages().any(|page| !refused(store, page).is_empty())
}

/// How a failing destager finds the bad pages of a run.
#[derive(Clone, Copy)]
pub(super) struct Search {
    /// Whether the disk is known to take some writes.
    pub(super) takes_writes: bool,
    /// Whether pages that are known to be bad are not tried.
    pub(super) skips_bad: bool,
}

impl Search {
    /// Writes what the disk takes of `run`, and tells `window` if more than single pages fail.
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
        // The two ends of the run show whether the disk takes anything at all.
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
