// SPDX-License-Identifier: GPL-2.0

//! The tier: a second-level cache of clean pages on other block devices, such as remote RAM, compressed RAM or flash.
//!
//! Three rules ensure that the index never refers to an outdated copy of a page:
//!
//! - A page enters the index only when it is evicted clean, and before it leaves the tree. The exception is a saved
//!   index, whose pages are served only after a [`check`].
//! - A request that changes sectors first holds them (`HeldPages`), and then removes their pages from the index.
//! - The fast path for write hits does neither, so it refuses pages that are marked [`Flags::TIERED`]. While the tier
//!   is in use, a read sets that flag on each page that it fills.
//!
//! When a page is read back into RAM, its slot keeps the copy but becomes *spare*. Spare slots are reused before any
//! other page is replaced, so the capacities of RAM and the tier add up. Until its slot is reused, the page can be
//! evicted again without a write.
//!
//! Data from a tier device is used only if it matches the checksum in the index.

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

/// The most index operations that are done without releasing the lock.
const CHUNK: usize = 256;
/// The timeout for writes and probes, as a multiple of the read deadline.
const SLACK: u64 = 8;

struct TierDevice<P: Platform> {
    aux: Arc<P, AuxDisk<P>>,
    medium: Medium,
    /// Whether an orderly stop saves the device's part of the index on the device.
    is_persistent: bool,
    record: Record,
    /// The next slot that [`Tier::make_room`] frees.
    hand: u64,
}

/// The state under the tier's lock. It is allocated when the first tier device is added.
struct Shared<P: Platform> {
    index: Index<P>,
    /// The tier devices, under the same numbers as in the index. A device is not removed while a transfer owns one of
    /// its slots.
    devices: Vec<P, Option<TierDevice<P>>>,
    /// The devices whose condition is [`Condition::Healthy`].
    healthy: DeviceSet,
    backlog: Backlog<P>,
    /// A ghost list of evicted pages, which detects reuse. It remembers about as many pages as the tier can hold.
    evicted: Ghost<P, u32>,
    wear: Wear,
    /// The number of saved indexes that have been loaded.
    restores: u64,
    /// The cache is stopping, so the pages in RAM are admitted even if they have not been reused.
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
    /// `cutoff`, but at least 1, while the tier has devices, and zero otherwise. Changed only under the lock.
    ///
    /// A writer that reads zero here skips the invalidation, so it must not read zero while the index has its page.
    /// Relaxed ordering is enough. The manager adds the page to the index under the lock, after this field was set, and
    /// then removes the page from the tree with a release. The writer's tree lookup is an acquire. So a writer that no
    /// longer finds the page in the tree also sees the nonzero value.
    random_below: AtomicU64,
    /// Streams of at least this many sectors bypass the tier. Changed only under the lock.
    cutoff: AtomicU64,
    /// How long a read waits for a tier device (`tier_deadline_ms`). Relaxed, because no other data depends on it.
    deadline: AtomicU64,
    settings: Lock<P, Settings>,
    shared: Lock<P, Option<Shared<P>>>,
    /// The thread that writes evicted pages and probes failed devices. It is woken when there are pages to write.
    worker: Worker<P>,
    /// The thread that compares restored pages with the disk. It runs while any of them are unchecked.
    checker: Worker<P>,
    /// Notified when a tier device's condition has changed.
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

    /// Runs `action` under the lock. Returns `None` without running it if no tier device was ever added.
    fn with<T>(&self, action: impl FnOnce(&mut Shared<P>) -> Option<T>) -> Option<T> {
        self.shared.lock().as_mut().and_then(action)
    }

    /// Runs `action` under the lock. The caller owns a slot or a tier device, so the shared state must exist.
    fn update(&self, action: impl FnOnce(&mut Shared<P>)) {
        let mut shared = self.shared.lock();
        action(must!(shared.as_mut()));
    }

    #[inline]
    pub(crate) fn is_in_use(&self) -> bool {
        self.random_below.load(Ordering::Relaxed) != 0
    }

    /// Whether the tier has devices, and a read in a stream of `stream` sectors is below the cutoff and so counts as
    /// random.
    #[inline]
    pub(crate) fn is_random(&self, stream: u64) -> bool {
        stream < self.random_below.load(Ordering::Relaxed)
    }

    /// The flags that a read in a stream of `stream` sectors sets on the pages that it hits.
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

    /// Runs `change`, which alters the set of devices or the cutoff, under the lock, and then updates `random_below`.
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

    /// The timeout for writes, discards and probes of a tier device.
    fn timeout(&self) -> Nanos {
        self.deadline().saturating_mul(SLACK)
    }

    /// Removes the pages of `extent` from the index, including those with a transfer in flight. The caller holds the
    /// extent (`HeldPages`).
    #[inline]
    pub(crate) fn invalidate(&self, extent: Extent) {
        if self.is_in_use() {
            self.forget(extent);
        }
    }

    /// Removes the pages of `extent` from the index. A hash table has no range lookup, so this either looks up each
    /// page or scans all slots, whichever is less work.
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
