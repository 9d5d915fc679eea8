// SPDX-License-Identifier: GPL-2.0

//! One batch of destaging: announcements become sorted, merged runs.

use super::Run;
use crate::error::Result;
use crate::invariant::must;
use crate::mem::Vec;
use crate::page::{Flags, State, Tally};
use crate::platform::Platform;
use crate::store::Store;
use crate::sync::{Section, REGION_SECTORS};
use crate::task::yield_now;
use crate::units::{Extent, PageNo, PAGE_SECTORS};
use core::ops::Range;

/// The most announcements in a batch.
pub(super) const MAX_RECORDS: usize = 4096;
/// A run stays within an aligned block of this many pages.
const REGION_PAGES: u64 = REGION_SECTORS / PAGE_SECTORS;

/// The tables of a batch. They are allocated once, because destaging is what frees memory.
pub(super) struct Batch<P: Platform> {
    /// In order of position.
    announced: Vec<P, Run>,
    /// The first of them that the runs may not cover yet.
    next: usize,
    runs: Vec<P, Run>,
    /// The page at which the last run ends.
    done: u64,
    /// How many more dirty neighbours may ride along.
    extra: u64,
}

impl<P: Platform> Batch<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            announced: Vec::with_capacity(MAX_RECORDS)?,
            // An announcement touches at most two regions.
            runs: Vec::with_capacity(2 * MAX_RECORDS)?,
            next: 0,
            done: 0,
            extra: 0,
        })
    }

    pub(super) fn footprint(&self) -> usize {
        self.announced.footprint() + self.runs.footprint()
    }

    /// Starts a batch of the first of `announcements`, until they make `pages` pages. Up to
    /// `extra` dirty neighbours ride along. Returns how many announcements it took.
    pub(super) fn plan(
        &mut self,
        store: &Store<P>,
        announcements: impl Iterator<Item = Run>,
        pages: u64,
        extra: u64,
    ) -> usize {
        self.announced.truncate(0);
        self.runs.truncate(0);
        let (mut taken, mut planned) = (0, 0);
        for run in announcements.take(MAX_RECORDS) {
            if is_pending(store, run) {
                if planned >= pages || self.announced.push(run).is_err() {
                    break;
                }
                planned += run.len();
            }
            taken += 1;
        }
        self.announced.sort_unstable();
        // There is always enough to complete the runs at both ends of a stream.
        (self.next, self.done, self.extra) = (0, 0, extra.saturating_add(2 * REGION_PAGES));
        taken
    }

    /// The next run to write. It is made only now, so that it takes in the neighbours that became
    /// dirty while the runs before it were written.
    pub(super) fn next_run(&mut self, store: &Store<P>) -> Option<Run> {
        while self.upcoming()?.end <= self.done {
            self.next += 1;
        }
        let mut start = self.upcoming()?.start.max(self.done);
        let (region, mut end) = (start - start % REGION_PAGES, start);
        let limit = region + REGION_PAGES;
        while start > region.max(self.done) && self.joins(store, start - 1) {
            start -= 1;
        }
        while end < limit {
            if let Some(pages) = self.upcoming().filter(|pages| pages.start <= end) {
                end = end.max(pages.end.min(limit));
                self.next += usize::from(pages.end <= limit);
            } else if self.joins(store, end) {
                end += 1;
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
        self.announced.get(self.next).map(|run| run.pages())
    }

    /// Whether `page` rides along.
    fn joins(&mut self, store: &Store<P>, page: u64) -> bool {
        let joins =
            self.extra != 0 && state(store, page).is_some_and(|state| !state.dirty().is_empty());
        self.extra -= u64::from(joins);
        joins
    }

    /// Tells the pages that the batch wrote whether the flush after it succeeded.
    pub(super) async fn end_flush(&self, store: &Store<P>, flushed: bool) {
        for chunk in self.runs.chunks(256) {
            for run in chunk {
                let (section, mut tally) = (Section::enter(), Tally::default());
                for key in store.keys(Extent::of_pages(run.pages())) {
                    // The lookup may find a page that has since been evicted and reused, even by
                    // another device. An unflushed page is never evicted, and only its own destager
                    // clears that flag. So one that has the flag, and then our key, stays ours.
                    let page = store.tree.get(&section, key);
                    let page = page
                        .filter(|page| page.state().has(Flags::UNFLUSHED) && page.key().0 == key);
                    page.inspect(|page| page.end_flush(flushed, &mut tally));
                }
                store.count_pages(&section, tally);
            }
            yield_now().await;
        }
    }
}

fn state<P: Platform>(store: &Store<P>, page: u64) -> Option<State> {
    let section = Section::enter();
    store
        .tree
        .get(&section, store.key(PageNo(page)).0)
        .map(|page| page.state())
}

/// Whether a page of `run` is dirty, or held by someone who may make it so.
pub(super) fn is_pending<P: Platform>(store: &Store<P>, run: Run) -> bool {
    let pending = |state: State| !state.dirty().is_empty() || !state.held().is_empty();
    run.pages()
        .any(|page| state(store, page).is_some_and(pending))
}
