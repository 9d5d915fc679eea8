// SPDX-License-Identifier: GPL-2.0

//! One batch of destaging: announcements become sorted, merged runs.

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

/// The most announcements in a batch.
pub(super) const MAX_RECORDS: usize = 4096;

/// How large a batch may be.
pub(super) struct Limits {
    /// Its announced pages.
    pub(super) pages: u64,
    /// The dirty neighbours that may ride along.
    pub(super) piggybacked: u64,
    /// How long it should take the disk.
    pub(super) time: Nanos,
}

/// The tables of a batch. They are allocated once, because destaging is what frees memory.
pub(super) struct Batch<P: Platform> {
    /// In order of position.
    queued: Vec<P, Run>,
    /// The first of them that the runs may not cover yet.
    next: usize,
    runs: Vec<P, Run>,
    /// The page at which the last run ends.
    done: u64,
    /// How many more dirty neighbours may ride along, and how many have.
    seats: u64,
    piggybacked: usize,
    /// The most clean pages that a run crosses to reach a dirty one.
    gap: u64,
}

impl<P: Platform> Batch<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            queued: Vec::with_capacity(MAX_RECORDS)?,
            // A run stays within one span, and an announcement touches at most two.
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

    /// Starts a batch of the first of `dirty_extents`. Returns how many it took.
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
        // There is always enough to complete the runs at both ends of a stream.
        self.seats = limits.piggybacked.saturating_add(2 * store.spans.pages());
        taken
    }

    pub(super) fn gap(&self) -> u64 {
        self.gap
    }

    /// The dirty pages that it has taken along without their announcements.
    pub(super) fn piggybacked(&self) -> usize {
        self.piggybacked
    }

    /// Whether one of its runs has all of `run`.
    pub(super) fn covers(&self, run: Run) -> bool {
        let pages = run.pages();
        let before = self
            .runs
            .partition_point(|own| own.pages().start <= pages.start);
        let own = before.checked_sub(1).and_then(|at| self.runs.get(at));
        own.is_some_and(|own| pages.end <= own.pages().end)
    }

    /// The next run to write. It is made only now, so that it takes in the neighbours that became
    /// dirty while the runs before it were written.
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
        // It has room for every run. One that is left out here would stay unflushed for ever.
        must!(self.runs.push(run).ok(), None);
        Some(run)
    }

    fn upcoming(&self) -> Option<Range<u64>> {
        self.queued.get(self.next).map(|run| run.pages())
    }

    /// The first dirty one of `pages`, if it rides along.
    fn piggyback(&mut self, store: &Store<P>, pages: impl Iterator<Item = u64>) -> Option<u64> {
        let page = dirty_beyond_gap(store, pages, self.gap).filter(|_| self.seats != 0)?;
        (self.seats, self.piggybacked) = (self.seats - 1, self.piggybacked + 1);
        Some(page)
    }

    /// Tells the pages that the batch wrote whether the flush after it succeeded.
    pub(super) async fn end_flush(&self, store: &Store<P>, flushed: bool) {
        for chunk in self.runs.chunks(256) {
            chunk.iter().for_each(|run| end_flush(store, *run, flushed));
            yield_now().await;
        }
    }
}

/// Tells the unflushed pages of `run` whether their data is safe on the disk.
pub(super) fn end_flush<P: Platform>(store: &Store<P>, run: Run, flushed: bool) {
    let (section, mut tally) = (Section::enter(), Tally::default());
    for key in store.keys(Extent::of_pages(run.pages())) {
        // The lookup may find a page that has since been evicted and reused, even by
        // another device. An unflushed page is never evicted, and only its own destager
        // clears that flag. So one that has the flag, and then our key, stays ours.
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

/// The first dirty one of `pages`, if at most `gap` come before it and the cache has all of those.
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

/// The first stretch of pages of `run` that are dirty, or held by someone who may make them so.
pub(super) fn first_pending<P: Platform>(store: &Store<P>, run: Run) -> Option<Run> {
    let mut pages = run.pages();
    let start = pages.find(|page| is_page_pending(store, *page))?;
    let end = pages.find(|page| !is_page_pending(store, *page));
    Some(Run::new(start..end.unwrap_or(run.pages().end)))
}

/// Whether `run` has any such page.
pub(super) fn is_pending<P: Platform>(store: &Store<P>, run: Run) -> bool {
    run.pages().any(|page| is_page_pending(store, page))
}

fn is_page_pending<P: Platform>(store: &Store<P>, page: u64) -> bool {
    state(store, page).is_some_and(|state| !state.pending().is_empty())
}
