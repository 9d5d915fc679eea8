// SPDX-License-Identifier: GPL-2.0

//! One batch of destaging: sorts the oldest dirty extents by position and merges them into runs of adjacent pages.

use super::cost::{Costs, Work};
use super::{backlog::DirtyExtent, Run};
use crate::error::Result;
use crate::invariant::must;
use crate::mem::Vec;
use crate::page::{Flags, State, Tally};
use crate::platform::Platform;
use crate::store::Store;
use crate::sync::Section;
use crate::task::yield_now;
use crate::units::{Extent, Mask, Nanos, PageNo};
use core::ops::Range;

/// The most dirty extents in one batch.
pub(super) const MAX_RECORDS: usize = 4096;

/// How large a batch may be.
pub(super) struct Limits {
    /// The most pages in the batch's dirty extents. The last extent may exceed this.
    pub(super) pages: u64,
    /// The most times that the batch may extend a run to a neighbouring dirty page outside its own extents.
    pub(super) piggybacked: u64,
    /// The longest that the disk should take to write the batch, by the cost estimate.
    pub(super) time: Nanos,
}

/// The working arrays for a batch. They are allocated once in advance: destaging is what frees memory, so it must not
/// depend on an allocation.
pub(super) struct Batch<P: Platform> {
    /// The batch's dirty extents, sorted by position.
    queued: Vec<P, Run>,
    /// The index of the first extent in `queued` that `runs` may not fully cover yet.
    next: usize,
    runs: Vec<P, Run>,
    /// The page at which the last run ends.
    done: u64,
    /// How many more neighbouring dirty pages may be added to the runs. `piggybacked` counts those added so far.
    seats: u64,
    piggybacked: usize,
    /// The most clean pages that a run may include in order to reach the next dirty page.
    gap: u64,
}

impl<P: Platform> Batch<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            queued: Vec::with_capacity(MAX_RECORDS)?,
            // A run stays within one span of stripes, and a dirty extent touches at most two spans, so each extent
            // yields at most two runs.
            runs: Vec::with_capacity(2 * MAX_RECORDS)?,
            next: 0,
            done: 0,
            seats: 0,
            piggybacked: 0,
            gap: 0,
        })
    }

    pub(super) fn footprint(&self) -> usize {
        self.queued.footprint() + self.runs.footprint()
    }

    /// Starts a new batch from the first of `dirty_extents`, as far as `limits` allow. Returns how many extents were
    /// consumed, including those skipped because they are no longer dirty.
    pub(super) fn plan(
        &mut self,
        store: &Store<P>,
        costs: &Costs,
        dirty_extents: impl Iterator<Item = DirtyExtent>,
        limits: Limits,
    ) -> usize {
        self.queued.truncate(0);
        self.runs.truncate(0);
        let (mut taken, mut planned) = (0, Work::default());
        for entry in dirty_extents.take(MAX_RECORDS) {
            let run = entry.run();
            if is_pending(store, run) {
                let is_full = planned.pages >= limits.pages || costs.of(planned) >= limits.time;
                if is_full || self.queued.push(run).is_err() {
                    break;
                }
                let (commands, pages) = (entry.commands(), run.len());
                planned = planned.plus(Work { commands, pages });
            }
            taken += 1;
        }
        self.queued.sort_unstable();
        (self.next, self.done, self.piggybacked, self.gap) = (0, 0, 0, costs.gap_pages());
        // Allow two extra spans of neighbouring pages, which is always enough to complete the runs at both ends of a
        // sequential stream.
        self.seats = limits.piggybacked.saturating_add(2 * store.spans.pages());
        taken
    }

    pub(super) fn gap(&self) -> u64 {
        self.gap
    }

    /// The number of neighbouring dirty pages that were added to the runs although their extents are not in this batch.
    pub(super) fn piggybacked(&self) -> usize {
        self.piggybacked
    }

    /// Whether `run` lies entirely within one of the batch's runs.
    pub(super) fn covers(&self, run: Run) -> bool {
        let pages = run.pages();
        let before = self
            .runs
            .partition_point(|own| own.pages().start <= pages.start);
        let own = before.checked_sub(1).and_then(|at| self.runs.get(at));
        own.is_some_and(|own| pages.end <= own.pages().end)
    }

    /// Builds the next run to write. Runs are built on demand, so that each includes the neighbouring pages that became
    /// dirty while the earlier runs were being written.
    pub(super) fn next_run(&mut self, store: &Store<P>) -> Option<Run> {
        while self.upcoming()?.end <= self.done {
            self.next += 1;
        }
        let mut start = self.upcoming()?.start.max(self.done);
        let (span, mut end) = (store.spans.around(start), start);
        let limit = span.end;
        while let Some(page) = self.piggyback(store, (span.start.max(self.done)..start).rev()) {
            start = page;
        }
        while end < limit {
            if let Some(pages) = self.upcoming().filter(|pages| pages.start <= end) {
                end = end.max(pages.end.min(limit));
                self.next += usize::from(pages.end <= limit);
            } else if let Some(page) = self.piggyback(store, end..limit) {
                end = page + 1;
            } else {
                break;
            }
        }
        self.done = end;
        let run = Run::new(start..end);
        // `runs` was allocated with room for every run. The pages of a run that was not recorded here would stay marked
        // `UNFLUSHED` forever.
        must!(self.runs.push(run).ok(), None);
        Some(run)
    }

    fn upcoming(&self) -> Option<Range<u64>> {
        self.queued.get(self.next).map(|run| run.pages())
    }

    /// Returns the first dirty page of `pages` to extend a run to, if it is within the allowed gap and the batch may
    /// still add neighbouring pages.
    fn piggyback(&mut self, store: &Store<P>, pages: impl Iterator<Item = u64>) -> Option<u64> {
        let page = dirty_beyond_gap(store, pages, self.gap).filter(|_| self.seats != 0)?;
        (self.seats, self.piggybacked) = (self.seats - 1, self.piggybacked + 1);
        Some(page)
    }

    /// Updates the pages that the batch wrote with the result of the disk flush that followed. They become clean if
    /// `flushed` is set, and dirty again otherwise.
    pub(super) async fn end_flush(&self, store: &Store<P>, flushed: bool) {
        for chunk in self.runs.chunks(256) {
            chunk.iter().for_each(|run| end_flush(store, *run, flushed));
            yield_now().await;
        }
    }
}

/// Clears `UNFLUSHED` on the pages of `run`. Unless `flushed` is set, the disk may have lost their data, so they become
/// dirty again.
pub(super) fn end_flush<P: Platform>(store: &Store<P>, run: Run, flushed: bool) {
    let (section, mut tally) = (Section::enter(), Tally::default());
    for key in store.keys(Extent::of_pages(run.pages())) {
        // The lookup may return a page that has since been evicted and reused, even by another device. But an unflushed
        // page is never evicted, and only its own device's destager clears the flag. So check the flag first and the
        // key second: a page that passes both checks is ours and stays ours.
        let page = store.tree.get(&section, key);
        let page = page.filter(|page| page.state().has(Flags::UNFLUSHED) && page.key().0 == key);
        page.inspect(|page| page.end_flush(flushed, &mut tally));
    }
    store.count_pages(&section, tally);
}

pub(super) fn state<P: Platform>(store: &Store<P>, page: u64) -> Option<State> {
    let section = Section::enter();
    store
        .tree
        .get(&section, store.key(PageNo(page)).0)
        .map(|page| page.state())
}

/// The first dirty page of `pages`, provided that at most `gap` clean pages come before it and all of those are fully
/// cached.
pub(super) fn dirty_beyond_gap<P: Platform>(
    store: &Store<P>,
    pages: impl Iterator<Item = u64>,
    gap: u64,
) -> Option<u64> {
    for page in pages.take(gap as usize + 1) {
        match state(store, page)? {
            state if !state.dirty().is_empty() => return Some(page),
            state if state.valid().without(state.hidden()) != Mask::ALL => break,
            _ => {}
        }
    }
    None
}

/// The first range of consecutive pages in `run` that are dirty, or are held by a writer that may be about to dirty
/// them.
pub(super) fn first_pending<P: Platform>(store: &Store<P>, run: Run) -> Option<Run> {
    let mut pages = run.pages();
    let start = pages.find(|page| is_page_pending(store, *page))?;
    let end = pages.find(|page| !is_page_pending(store, *page));
    Some(Run::new(start..end.unwrap_or(run.pages().end)))
}

/// Whether any page of `run` is dirty, or is held by a writer that may be about to dirty it.
pub(super) fn is_pending<P: Platform>(store: &Store<P>, run: Run) -> bool {
    run.pages().any(|page| is_page_pending(store, page))
}

fn is_page_pending<P: Platform>(store: &Store<P>, page: u64) -> bool {
    state(store, page).is_some_and(|state| !state.pending().is_empty())
}
