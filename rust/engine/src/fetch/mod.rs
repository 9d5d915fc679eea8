// SPDX-License-Identifier: GPL-2.0

//! The thread that loads a device's predicted and pinned pages, so that the manager never waits for a disk.

mod load;

pub(crate) use load::{LoadReason, LOAD_PAGES};

use crate::error::Result;
use crate::mem::{Arc, Deque};
use crate::platform::{Level, Platform};
use crate::prefetch::Loader;
use crate::store::{IoFlags, Store, MAX_GAP_SECTORS};
use crate::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use crate::sync::{Lock, Section};
use crate::task::{run_until, IoSlots, Worker};
use crate::tier::Tier;
use crate::units::{Extent, Nanos, PageNo, PAGE_SECTORS, SECOND};
use core::{future::Future, ops::Range, pin::pin, pin::Pin};

/// The most loads in flight.
const IO_SLOTS: usize = 16;
/// The most loads of pinned ranges in flight. These loads are large and not urgent.
const PIN_IO_SLOTS: usize = 2;
/// The most predictions that wait for an I/O slot. If the queue is full, the oldest is dropped, because its pages have
/// probably been requested by then.
const BACKLOG: usize = 64;
/// The number of retries for pinned ranges that failed to load. The delays are 1, 2, 4, 8 and 16 s.
const RETRIES: u32 = 5;

struct Work<P: Platform> {
    predictions: Deque<P, (Extent, LoadReason)>,
    /// A range of page numbers that covers all pinned pages that have yet to be loaded.
    pins: Range<u64>,
    pins_in_flight: usize,
    /// A range of page numbers that covers all pinned pages that failed to load.
    failed: Range<u64>,
    retries: u32,
}

/// Widens `hull` to cover `pages`.
fn widen(hull: &mut Range<u64>, pages: Range<u64>) {
    *hull = match hull.is_empty() {
        true => pages,
        false => hull.start.min(pages.start)..hull.end.max(pages.end),
    };
}

/// Loads a device's pages in the background.
pub(crate) struct Fetcher<P: Platform> {
    store: Arc<P, Store<P>>,
    tier: Arc<P, Tier<P>>,
    work: Lock<P, Work<P>>,
    worker: Worker<P>,
    /// The memory that the I/O slots take, in bytes. Relaxed, because it is only a statistic.
    io_slot_bytes: AtomicUsize,
}

impl<P: Platform> Fetcher<P> {
    pub(crate) fn new(store: &Arc<P, Store<P>>, tier: &Arc<P, Tier<P>>) -> Result<Arc<P, Self>> {
        Arc::new(Self {
            store: store.clone(),
            tier: tier.clone(),
            work: Lock::new(Work {
                predictions: Deque::with_capacity(BACKLOG)?,
                pins: 0..0,
                pins_in_flight: 0,
                failed: 0..0,
                retries: 0,
            }),
            worker: Worker::default(),
            io_slot_bytes: AtomicUsize::new(0),
        })
    }

    pub(crate) fn start(this: &Arc<P, Self>) -> Result {
        let (io_slots, owned) = (IoSlots::new(IO_SLOTS)?, this.clone());
        let bytes = io_slots.footprint();
        let thread = || async move {
            let next = || Some(fetch(owned.next()?, owned.clone()));
            owned.run(pin!(io_slots), next).await;
        };
        this.io_slot_bytes.store(bytes, Relaxed);
        let worker = &this.worker;
        worker.start(format_args!("rcache{}-fetch", this.store.id), thread)
    }

    async fn run<F: Future<Output = ()>>(
        &self,
        mut io_slots: Pin<&mut IoSlots<P, F>>,
        mut next: impl FnMut() -> Option<F>,
    ) {
        let mut retry_at = None;
        loop {
            // Each wake-up makes the idle I/O slots look for new work. The loads in flight continue.
            while run_until(io_slots.as_mut().run(&mut next), self.worker.idle(None))
                .await
                .is_none()
            {}
            if self.worker.is_stopping() {
                return;
            }
            retry_at = retry_at.or_else(|| self.plan_retry());
            self.worker.idle(retry_at).await;
            if retry_at.take_if(|time| *time <= P::now()).is_some() {
                let mut work = self.work.lock();
                let failed = core::mem::take(&mut work.failed);
                widen(&mut work.pins, failed);
            }
        }
    }

    /// Returns when to retry the pinned ranges that failed to load, or `None` if there are none or no retries are left.
    fn plan_retry(&self) -> Option<Nanos> {
        let mut work = self.work.lock();
        if work.failed.is_empty() {
            return None;
        }
        if work.retries < RETRIES {
            work.retries += 1;
            return Some(P::now().saturating_add(SECOND << (work.retries - 1)));
        }
        work.failed = 0..0;
        drop(work);
        let line = format_args!("some pinned pages could not be loaded; they are kept once read");
        self.store.log(Level::Warning, line);
        None
    }

    fn next(&self) -> Option<(Extent, LoadReason)> {
        if self.worker.is_stopping() {
            return None;
        }
        let section = Section::enter();
        let mut work = self.work.lock();
        if let Some(prediction) = work.predictions.pop() {
            return Some(prediction);
        }
        if work.pins.is_empty() || work.pins_in_flight == PIN_IO_SLOTS {
            return None;
        }
        let pending = core::mem::take(&mut work.pins);
        let pins = self
            .store
            .pins
            .get(&section)
            .filter(|_| self.store.io_state.flags().has(IoFlags::KEEP_READS))?;
        let run = pins.first_in(pending.clone())?;
        let pages = run.start..run.end.min(run.start + LOAD_PAGES);
        work.pins = pages.end..pending.end;
        work.pins_in_flight += 1;
        Some((Extent::of_pages(pages), LoadReason::Operator))
    }

    /// Returns the first run of at most 1 MiB in `pages` that is not cached and that the cache would keep, and advances
    /// `pages` past the run. A run may span gaps of cached pages of up to 256 KiB each.
    fn next_prediction(&self, pages: &mut Range<u64>) -> Option<Extent> {
        let section = Section::enter();
        let absent = |page: &u64| {
            self.store
                .tree
                .get(&section, self.store.key(PageNo(*page)).0)
                .is_none()
        };
        let start = pages.find(|page| {
            absent(page)
                && self
                    .store
                    .keeps(&section, PageNo(*page), IoFlags::KEEP_READS)
        })?;
        let limit = pages.end.min(start + LOAD_PAGES);
        pages.start = start + 1;
        for page in (start + 1..limit).filter(absent) {
            if page - pages.start > MAX_GAP_SECTORS / PAGE_SECTORS {
                break;
            }
            pages.start = page + 1;
        }
        Some(Extent::of_pages(start..pages.start))
    }

    /// Asks the thread to load the pinned pages within `pages`.
    pub(crate) fn load_pins(&self, pages: Range<u64>) {
        {
            let mut work = self.work.lock();
            widen(&mut work.pins, pages);
            work.retries = 0;
        }
        self.worker.wake();
    }

    /// Loads all pinned ranges again. Called when the cache resumes keeping pages, after `passthrough` mode or an
    /// absence of the backing device.
    pub(crate) fn reload_pins(&self) {
        self.load_pins(Extent::ALL.pages());
    }

    /// Stops the thread, and subtracts the device's pinned pages from the pool's count.
    pub(crate) async fn close(&self) {
        self.worker.stop().await;
        let pinned = self.store.pinned_pages();
        self.store.pool.change_sizes(|sizes| sizes.pinned -= pinned);
    }

    pub(crate) fn footprint(&self) -> usize {
        Arc::<P, Self>::allocation()
            + self.io_slot_bytes.load(Relaxed)
            + self.work.lock().predictions.footprint()
    }
}

async fn fetch<P: Platform>((extent, reason): (Extent, LoadReason), fetcher: Arc<P, Fetcher<P>>) {
    if reason != LoadReason::Operator {
        // A request may have read the start of the predicted range while it was queued. Look for the missing runs
        // again, so that the rest is still prefetched.
        let mut pages = extent.pages();
        while let Some(rest) = fetcher.next_prediction(&mut pages) {
            let _ = fetcher.load(rest, reason).await;
        }
        return;
    }
    let result = fetcher.load(extent, reason).await;
    let mut work = fetcher.work.lock();
    work.pins_in_flight -= 1;
    if result != Ok(0) {
        widen(&mut work.failed, extent.pages());
    }
}

impl<P: Platform> Loader for Fetcher<P> {
    fn uses_stream_length(&self) -> bool {
        self.tier.is_in_use()
    }

    fn reads_ahead(&self) -> bool {
        self.store.streams.reads_ahead()
    }

    fn load_prediction(&self, mut pages: Range<u64>, before: u64, is_urgent: bool) -> bool {
        let stream = before.saturating_add(pages.end.saturating_sub(pages.start));
        let is_random = self.tier.is_random(stream.saturating_mul(PAGE_SECTORS));
        let reason = LoadReason::Prefetch {
            is_random,
            is_urgent,
        };
        let mut any = false;
        while let Some(extent) = self.next_prediction(&mut pages) {
            let mut work = self.work.lock();
            if work.predictions.len() == BACKLOG {
                work.predictions.pop();
            }
            any |= work.predictions.push((extent, reason)).is_ok();
        }
        if any {
            self.worker.wake();
        }
        any
    }
}
