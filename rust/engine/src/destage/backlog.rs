// SPDX-License-Identifier: GPL-2.0

//! The backlog: the dirty extents that the destager has collected from the per-CPU rings, oldest first.

use super::{Destager, Run, RING_RECORDS, STANDS_ALONE};
use crate::invariant::broken;
use crate::{error::Result, mem::Deque, platform::Platform, units::Nanos};

/// A range of pages that a writer has queued for write-back.
#[derive(Clone, Copy, Default)]
pub(super) struct DirtyExtent {
    /// The extent's [`Run`], combined with the [`STANDS_ALONE`] bit. The run is set to empty once its pages have been
    /// written along with another entry.
    word: u64,
    /// When the destager collected the entry from its ring.
    pub(super) since: Nanos,
    /// The highest flush sequence number that does not have to wait for this entry.
    after: u64,
}

impl DirtyExtent {
    pub(super) fn run(self) -> Run {
        Run(self.word & !STANDS_ALONE)
    }

    /// The lowest flush sequence number that has to wait for this entry.
    pub(super) fn flush_seq(self) -> u64 {
        self.after.saturating_add(1)
    }

    pub(super) fn commands(self) -> u64 {
        u64::from(self.word & STANDS_ALONE != 0)
    }
}

/// The queue of dirty extents. Entries are ordered by flush sequence number, except that an entry whose write has
/// failed moves to the back.
pub(super) struct Backlog<P: Platform> {
    entries: Deque<P, DirtyExtent>,
    /// The highest flush sequence number for which all dirty extents have been collected from the rings.
    collected: u64,
    /// The number of entries that have the [`STANDS_ALONE`] bit.
    commands: u64,
}

impl<P: Platform> Backlog<P> {
    /// Preallocates space for the full contents of every CPU's ring. An empty backlog can then collect all the rings
    /// without allocating, so a flush can always finish.
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            entries: Deque::with_capacity(Self::least_capacity())?,
            collected: 0,
            commands: 0,
        })
    }

    fn least_capacity() -> usize {
        RING_RECORDS * P::cpus()
    }

    /// Shrinks the backlog to its initial capacity. The backlog must be empty.
    pub(super) fn shrink(&mut self) {
        if self.entries.capacity() > Self::least_capacity() {
            if let Ok(small) = Deque::with_capacity(Self::least_capacity()) {
                self.entries = small;
            }
        }
    }

    /// Moves the entries of all per-CPU rings into the backlog. Returns `false` if some were left in the rings for lack
    /// of memory.
    pub(super) fn collect(&mut self, destager: &Destager<P>) -> bool {
        let (flush_seq, since, after) = (destager.barriers.last_issued(), P::now(), self.collected);
        let (mut complete, mut any) = (true, false);
        for ring in destager.rings.iter() {
            any |= !ring.is_empty();
            complete &= ring.drain(|[word]| self.push(DirtyExtent { word, since, after }));
        }
        if complete {
            self.collected = flush_seq;
        }
        if any {
            destager
                .store
                .pool
                .dirty
                .relief
                .notify_progress(super::RING_ROOM);
        }
        complete
    }

    fn push(&mut self, entry: DirtyExtent) -> bool {
        let pushed = self.entries.push(entry).is_ok();
        self.commands += u64::from(pushed) * entry.commands();
        pushed
    }

    /// Removes the oldest entry. If `unfinished` returns true for its run, requeues the entry at the back.
    pub(super) fn retire(&mut self, unfinished: impl FnOnce(Run) -> bool) {
        let Some(oldest) = self.entries.pop() else {
            return;
        };
        self.commands -= oldest.commands();
        if unfinished(oldest.run()) && !self.push(oldest) {
            broken!("the backlog has no room for what was just taken from it");
        }
    }

    /// Among the first `count` entries, empties those for whose run `done` returns true. Then removes all empty entries
    /// from the front of the queue, and returns how many were removed.
    pub(super) fn retire_covered(&mut self, count: usize, done: impl Fn(Run) -> bool) -> usize {
        for at in 0..count {
            if let Some(entry) = self.entries.get(at).filter(|entry| done(entry.run())) {
                self.commands -= entry.commands();
                self.entries.set(at, DirtyExtent { word: 0, ..entry });
            }
        }
        let covered = self
            .iter()
            .take_while(|entry| entry.run().len() == 0)
            .count();
        (0..covered).for_each(|_| self.retire(|_| false));
        covered
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = DirtyExtent> + '_ {
        (0..).map_while(|at| self.entries.get(at))
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// An estimate of the number of disk commands needed to write all entries.
    pub(super) fn commands(&self) -> u64 {
        self.commands
    }

    /// The highest flush sequence number for which all dirty extents have been collected from the rings.
    pub(super) fn collected(&self) -> u64 {
        self.collected
    }

    /// The highest flush sequence number that does not have to wait for any entry. Valid only if no failed entry has
    /// been requeued.
    pub(super) fn destaged(&self) -> u64 {
        self.entries
            .get(0)
            .map_or(self.collected, |oldest| oldest.after)
    }

    /// The number of entries, counted from the oldest, that `flush_seq` has to wait for. Valid only if no failed entry
    /// has been requeued, or if `flush_seq` covers all entries.
    pub(super) fn needed_by(&self, flush_seq: u64) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low + (high - low) / 2;
            match self
                .entries
                .get(middle)
                .is_some_and(|entry| entry.after < flush_seq)
            {
                true => low = middle + 1,
                false => high = middle,
            }
        }
        low
    }

    pub(super) fn footprint(&self) -> usize {
        self.entries.footprint()
    }
}
