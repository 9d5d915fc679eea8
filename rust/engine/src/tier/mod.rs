// SPDX-License-Identifier: GPL-2.0

//! Other devices, usually other machines' RAM, as a second level for clean pages.
//!
//! A page is in RAM or in the tier, never in both. It enters the index before it leaves the tree,
//! and whoever adds it to the tree or changes the disk takes it out of the index after claiming the
//! range. So a write hit need not look here, and the index never has an old version of a page.
//! What a member returns counts only if it matches the checksum in the index.

mod index;
mod members;
mod read;
mod thread;

use crate::mem::{Arc, Vec};
use crate::page::{Flags, Frame, List, State};
use crate::platform::{Patience, Platform};
use crate::sync::atomic::{AtomicU64, Ordering};
use crate::sync::{Event, Lock};
use crate::units::{Extent, Mask, Nanos, PageNo, MILLISECOND, PAGE_SIZE};
use crate::{remote::Remote, task::Worker};
use index::{Index, SlotId, MEMBERS};

/// The most pages that wait to be written. Further evictions are not kept.
const MAX_STAGED: u64 = 4096;
/// The pages that go to one member before the next has its turn.
const STRIPE: u64 = 64;
/// The most index operations under one hold of the lock.
const CHUNK: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Healthy,
    /// It is left alone until it passes a probe. Its pages may still be good.
    Failed,
    /// As `Failed`, and its pages are to be forgotten.
    Corrupt,
    /// The operator is removing it.
    Leaving,
}

struct Member<P: Platform> {
    remote: Arc<P, Remote<P>>,
    condition: Condition,
    hits: u64,
    errors: u64,
}

/// What exists once a member has been added.
struct Shared<P: Platform> {
    index: Index<P>,
    /// Has a member wherever the index has.
    members: Vec<P, Option<Member<P>>>,
    /// Copies of evicted pages, each labelled with its slot.
    staged: List<Frame<P>>,
    /// Pages staged so far, which picks the member whose turn it is.
    turn: u64,
}

impl<P: Platform> Shared<P> {
    fn member(&mut self, member: usize) -> Option<&mut Member<P>> {
        self.members.get_mut(member)?.as_mut()
    }

    fn is_healthy(&mut self, member: usize) -> bool {
        self.member(member)
            .is_some_and(|member| member.condition == Condition::Healthy)
    }

    /// Finds `page` a slot: a free one if there is any, or else the oldest.
    fn place(&mut self, page: PageNo) -> Option<SlotId> {
        for _ in 0..MEMBERS {
            let member = (self.turn / STRIPE) as usize % MEMBERS;
            if let Some(slot) = self
                .is_healthy(member)
                .then(|| self.index.begin_write(member, page))
                .flatten()
            {
                self.turn = self.turn.wrapping_add(1);
                return Some(slot);
            }
            self.turn = (self.turn | (STRIPE - 1)).wrapping_add(1);
        }
        let member = self.index.forget_oldest()?;
        self.is_healthy(member)
            .then(|| self.index.begin_write(member, page))?
    }
}

/// A device's tier.
pub(crate) struct Tier<P: Platform> {
    /// `cutoff` while there are members, and otherwise zero. It changes under the lock. It is
    /// relaxed: a page enters the index under the lock, and then leaves the tree with a release, so
    /// whoever finds it absent sees that the tier is in use.
    random_below: AtomicU64,
    /// Streams of this many sectors bypass the tier. Changes under the lock.
    cutoff: AtomicU64,
    /// How long a read waits for a member. Relaxed; it stands alone.
    deadline: AtomicU64,
    shared: Lock<P, Option<Shared<P>>>,
    worker: Worker<P>,
    /// Notified when the thread has settled a change of members.
    settled: Event<P>,
}

impl<P: Platform> Tier<P> {
    pub(crate) fn new() -> Self {
        Self {
            random_below: AtomicU64::new(0),
            cutoff: AtomicU64::new(256),
            deadline: AtomicU64::new(250 * MILLISECOND),
            shared: Lock::new(None),
            worker: Worker::default(),
            settled: Event::default(),
        }
    }

    fn with<T>(&self, action: impl FnOnce(&mut Shared<P>) -> T) -> Option<T> {
        self.shared.lock().as_mut().map(action)
    }

    #[inline]
    fn is_in_use(&self) -> bool {
        self.random_below.load(Ordering::Relaxed) != 0
    }

    /// Whether a read in a stream of this many sectors counts as random, with members to serve it.
    #[inline]
    fn is_random(&self, stream: u64) -> bool {
        stream < self.random_below.load(Ordering::Relaxed)
    }

    /// What a read in a stream of this many sectors leaves on its pages.
    #[inline]
    pub(crate) fn flags_for(&self, stream: u64) -> Flags {
        if self.is_random(stream) {
            Flags::RANDOM
        } else {
            Flags::NONE
        }
    }

    pub(crate) fn cutoff(&self) -> u64 {
        self.cutoff.load(Ordering::Relaxed)
    }

    /// Changes the members or the cutoff.
    fn reconfigure<T>(&self, change: impl FnOnce(&mut Option<Shared<P>>) -> T) -> T {
        let mut shared = self.shared.lock();
        let result = change(&mut shared);
        let in_use = shared
            .as_ref()
            .is_some_and(|shared| shared.members.iter().any(Option::is_some));
        self.random_below.store(
            if in_use { self.cutoff().max(1) } else { 0 },
            Ordering::Relaxed,
        );
        result
    }

    pub(crate) fn set_cutoff(&self, sectors: u64) {
        self.reconfigure(|_| self.cutoff.store(sectors, Ordering::Relaxed));
    }

    pub(crate) fn deadline(&self) -> Nanos {
        self.deadline.load(Ordering::Relaxed)
    }

    pub(crate) fn set_deadline(&self, deadline: Nanos) {
        self.deadline.store(deadline, Ordering::Relaxed);
    }

    /// Offers a page that is being evicted. It does not sleep.
    #[inline]
    pub(crate) fn demote(&self, page: PageNo, state: State, data: &[u8]) {
        if state.has(Flags::RANDOM) && state.valid() == Mask::ALL && self.is_in_use() {
            self.stage(page, data);
        }
    }

    fn stage(&self, page: PageNo, data: &[u8]) {
        let Some(mut copy) = Frame::alloc(Patience::None).filter(|_| data.len() == PAGE_SIZE)
        else {
            return;
        };
        copy.data_mut().copy_from_slice(data);
        let unused = self.with(|shared| {
            let Some(slot) = (shared.staged.len() < MAX_STAGED)
                .then(|| shared.place(page))
                .flatten()
            else {
                return Some(copy);
            };
            copy.set_label(slot.0.into());
            shared.staged.push(copy);
            None
        });
        drop(unused);
        self.worker.ring();
    }

    /// Forgets the pages of `extent`, stored or in flight. The caller has claimed it.
    #[inline]
    pub(crate) fn invalidate(&self, extent: Extent) {
        let mut pages = extent.pages();
        while self.is_in_use() && !pages.is_empty() {
            self.with(|shared| {
                pages
                    .by_ref()
                    .take(CHUNK)
                    .for_each(|page| shared.index.forget(PageNo(page)))
            });
        }
    }

    pub(crate) fn is_degraded(&self) -> bool {
        let failed =
            |member: &Member<P>| matches!(member.condition, Condition::Failed | Condition::Corrupt);
        self.with(|shared| shared.members.iter().flatten().any(failed)) == Some(true)
    }

    pub(crate) fn footprint(&self) -> usize {
        let staged = |shared: &Shared<P>| shared.staged.len() as usize * PAGE_SIZE;
        self.with(|shared| shared.index.footprint() + shared.members.footprint() + staged(shared))
            .unwrap_or(0)
    }
}

fn checksum<P: Platform>(frame: &Frame<P>) -> u32 {
    P::crc32c(!0, frame.data())
}
