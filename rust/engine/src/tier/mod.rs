// SPDX-License-Identifier: GPL-2.0

//! Other devices as a second level for clean pages: other machines' RAM, compressed RAM or flash.
//!
//! The index never has an old version of a page:
//!
//! - A page enters the index only when it is evicted, clean, and before it leaves the tree. The
//!   exception is a saved index, whose pages are served only after a [`check`].
//! - Whoever changes sectors claims them first, and then takes their pages out of the index.
//! - A write hit does neither, so it refuses pages that are marked [`Flags::TIERED`]. A read marks
//!   each page that it fills while the tier is in use.
//!
//! A page that returns to RAM leaves its slot spare. Spare slots are reused before any page is
//! pushed out, so the capacities add up; until then, evicting the page again costs no transfer.
//!
//! What a member returns counts only if it matches the checksum in the index.

mod admission;
mod check;
mod compressed;
mod devices;
mod health;
mod index;
mod read;
mod saved;
mod slots;
mod write;

pub(crate) use admission::Admit;
pub(crate) use devices::Persistence;

use crate::auxiliary::AuxDisk;
use crate::error::Result;
use crate::invariant::must;
use crate::mem::{Arc, Vec};
use crate::page::Flags;
use crate::platform::{Medium, Platform};
use crate::policy::Ghost;
use crate::store::Store;
use crate::sync::atomic::{AtomicU64, Ordering};
use crate::sync::{Event, Lock};
use crate::task::Worker;
use crate::units::{Extent, Nanos, PageNo, MILLISECOND};
use admission::{Settings, Wear};
use health::{Condition, Record};
use index::Index;
use slots::DeviceSet;
use write::Backlog;

/// The most index operations under one hold of the lock.
const CHUNK: usize = 256;
/// Writes and probes may take this many times as long as a read.
const SLACK: u64 = 8;

struct TierDevice<P: Platform> {
    aux: Arc<P, AuxDisk<P>>,
    medium: Medium,
    /// Whether an orderly stop saves its index on it.
    is_persistent: bool,
    record: Record,
    /// The slot at which [`Tier::make_room`] goes on.
    hand: u64,
}

/// What exists once a member has been added.
struct Shared<P: Platform> {
    index: Index<P>,
    /// Has a member wherever the index has. One stays for as long as a transfer owns a slot of it.
    devices: Vec<P, Option<TierDevice<P>>>,
    /// The members whose condition is [`Condition::Healthy`].
    healthy: DeviceSet,
    backlog: Backlog<P>,
    /// Remembers about as many evicted pages as the tier can hold.
    evicted: Ghost<P, u32>,
    wear: Wear,
    /// How often a saved index has been entered.
    restores: u64,
    /// The cache is stopping, and what it has in RAM is worth keeping without a sign of reuse.
    is_closing: bool,
}

impl<P: Platform> Shared<P> {
    fn device(&mut self, device: usize) -> Option<&mut TierDevice<P>> {
        self.devices.get_mut(device)?.as_mut()
    }
}

/// A device's tier.
pub(crate) struct Tier<P: Platform> {
    store: Arc<P, Store<P>>,
    /// `cutoff` while there are members, and otherwise zero. It changes under the lock.
    ///
    /// A writer that reads zero here skips the invalidation, so it must not read zero while the index
    /// has its page. Relaxed is enough for that. The manager adds the page under the lock, after
    /// this was set, and then removes it from the tree with a release. The writer's lookup acquires.
    /// If it no longer finds the page in the tree, it therefore sees this value too.
    random_below: AtomicU64,
    /// Streams of this many sectors bypass the tier. Changes under the lock.
    cutoff: AtomicU64,
    /// How long a read waits for a member. Relaxed; it stands alone.
    deadline: AtomicU64,
    settings: Lock<P, Settings>,
    shared: Lock<P, Option<Shared<P>>>,
    /// Rung when there are pages to write.
    worker: Worker<P>,
    /// Runs while saved pages are unchecked.
    checker: Worker<P>,
    /// Notified when a member's condition has changed.
    changed: Event<P>,
}

impl<P: Platform> Tier<P> {
    pub(crate) fn new(store: &Arc<P, Store<P>>) -> Result<Arc<P, Self>> {
        Arc::new(Self {
            store: store.clone(),
            random_below: AtomicU64::new(0),
            cutoff: AtomicU64::new(256),
            deadline: AtomicU64::new(250 * MILLISECOND),
            settings: Lock::new(Settings::DEFAULT),
            shared: Lock::new(None),
            worker: Worker::default(),
            checker: Worker::default(),
            changed: Event::default(),
        })
    }

    /// Runs `action` under the lock, if a member was ever added.
    fn with<T>(&self, action: impl FnOnce(&mut Shared<P>) -> Option<T>) -> Option<T> {
        self.shared.lock().as_mut().and_then(action)
    }

    /// The same, for a caller that owns a slot or a member, so that one was.
    fn update(&self, action: impl FnOnce(&mut Shared<P>)) {
        let mut shared = self.shared.lock();
        action(must!(shared.as_mut()));
    }

    #[inline]
    pub(crate) fn is_in_use(&self) -> bool {
        self.random_below.load(Ordering::Relaxed) != 0
    }

    /// Whether a read in a stream of this many sectors counts as random, with members to serve it.
    #[inline]
    pub(crate) fn is_random(&self, stream: u64) -> bool {
        stream < self.random_below.load(Ordering::Relaxed)
    }

    /// What a read in a stream of this many sectors leaves on the pages that it hits.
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
            .is_some_and(|shared| shared.devices.iter().any(Option::is_some));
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

    pub(crate) fn settings(&self) -> Settings {
        *self.settings.lock()
    }

    pub(crate) fn change_settings(&self, change: impl FnOnce(&mut Settings)) {
        change(&mut self.settings.lock());
    }

    /// How long the thread waits for a member.
    fn timeout(&self) -> Nanos {
        self.deadline().saturating_mul(SLACK)
    }

    /// Forgets the pages of `extent`, stored or in flight. The caller has claimed it.
    #[inline]
    pub(crate) fn invalidate(&self, extent: Extent) {
        if self.is_in_use() {
            self.forget(extent);
        }
    }

    /// The index is a hash table. So this looks up each page or visits each slot, whichever are fewer.
    fn forget(&self, extent: Extent) {
        let mut pages = extent.pages();
        let is_long = |shared: &mut Shared<P>| Some(extent.page_count() > shared.index.reach());
        if extent.page_count() > CHUNK as u64 && self.with(is_long) == Some(true) {
            let mut next = Some((0, 0));
            while let Some(from) = next {
                next = self.with(|shared| shared.index.forget_among(&pages, from, CHUNK as u64));
            }
            return;
        }
        let mut forget_some = |shared: &mut Shared<P>| {
            for page in pages.by_ref().take(CHUNK) {
                shared.index.forget(PageNo(page));
            }
            Some(!pages.is_empty() && !shared.index.is_empty())
        };
        while self.with(&mut forget_some) == Some(true) {}
    }

    pub(crate) fn footprint(&self) -> usize {
        let tables = self.with(|shared| {
            let index = shared.index.footprint() + shared.evicted.footprint();
            Some(index + shared.devices.footprint() + shared.backlog.footprint())
        });
        Arc::<P, Self>::allocation() + tables.unwrap_or(0)
    }
}

fn checksum<P: Platform>(data: &[u8]) -> u32 {
    P::crc32c(!0, data)
}
