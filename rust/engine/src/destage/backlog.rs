// SPDX-License-Identifier: GPL-2.0

//! The announcements that the destager has collected, oldest first.

use super::{Destager, Run, RING_RECORDS, STANDS_ALONE};
use crate::invariant::broken;
use crate::{error::Result, mem::Deque, platform::Platform, units::Nanos};

/// One announcement.
#[derive(Clone, Copy, Default)]
pub(super) struct DirtyExtent {
    /// Its [`Run`], which is empty once another has taken its pages along, and [`STANDS_ALONE`].
    word: u64,
    /// When it was collected.
    pub(super) since: Nanos,
    /// The last stamp that does not need it.
    after: u64,
}

impl DirtyExtent {
    pub(super) fn run(self) -> Run {
        Run(self.word & !STANDS_ALONE)
    }

    /// The first stamp that needs it.
    pub(super) fn flush_seq(self) -> u64 {
        self.after.saturating_add(1)
    }

    pub(super) fn commands(self) -> u64 {
        u64::from(self.word & STANDS_ALONE != 0)
    }
}

/// The entries are in the order of their stamps, except that failed ones go to the back.
pub(super) struct Backlog<P: Platform> {
    entries: Deque<P, DirtyExtent>,
    /// The last stamp all of whose announcements have been collected.
    collected: u64,
    /// The entries that stand alone.
    commands: u64,
}

impl<P: Platform> Backlog<P> {
    /// An empty backlog can take every ring without an allocation, so a flush can always finish.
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

    /// Gives back the memory that an empty one has grown to.
    pub(super) fn shrink(&mut self) {
        if self.entries.capacity() > Self::least_capacity() {
            if let Ok(small) = Deque::with_capacity(Self::least_capacity()) {
                self.entries = small;
            }
        }
    }

    /// Empties the rings. Returns whether there was memory for that.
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

    /// Takes the oldest entry out, and puts it at the back if it is `unfinished`.
    pub(super) fn retire(&mut self, unfinished: impl FnOnce(Run) -> bool) {
        let Some(oldest) = self.entries.pop() else {
            return;
        };
        self.commands -= oldest.commands();
        if unfinished(oldest.run()) && !self.push(oldest) {
            broken!("the backlog has no room for what was just taken from it");
        }
    }

    /// Voids those of the first `count` entries that are `done`, and retires any that then come first.
    /// Returns how many it retired.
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

    /// About how many commands its entries need.
    pub(super) fn commands(&self) -> u64 {
        self.commands
    }

    /// The last stamp all of whose announcements have been collected.
    pub(super) fn collected(&self) -> u64 {
        self.collected
    }

    /// The last stamp that needs none of its entries. None may have failed.
    pub(super) fn destaged(&self) -> u64 {
        self.entries
            .get(0)
            .map_or(self.collected, |oldest| oldest.after)
    }

    /// How many of the oldest entries `flush_seq` needs. None may have failed, unless it needs all.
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
