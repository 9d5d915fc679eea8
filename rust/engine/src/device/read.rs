// SPDX-License-Identifier: GPL-2.0

//! Reads that are no hits.
//!
//! Such a read holds no page and no range while it waits. It copies what is cached, and then reads the
//! rest: into the frames of a [`Fill`] if it is kept, and otherwise straight into the request. The disk
//! has every completed write to a sector that was not cached, so that needs no lock.
//!
//! The read of the disk crosses small gaps. For clean sectors the disk has the same data as the cache.
//! For dirty ones it has older data, so a second round fetches those once more.

use super::Device;
use crate::access::{Access, AccessKind, StreamClass};
use crate::error::IoResult;
use crate::page::{Flags, Reader, Touch};
use crate::page_set::PageSet;
use crate::platform::{sent, transfer, Cursor, Direction, Disk, Origin, Platform, Request};
use crate::store::{
    forward, Admission, Fill, Gaps, IoFlags, Stat, Stopwatch, Wanted, MANAGER_WAITS,
};
use crate::sync::{Section, Sharing, Watch, Watcher};
use crate::task::leave_completion_if_large;
use crate::units::{Extent, Mask, PageKey, PageNo};
use core::pin::pin;

/// Reads that the disk may hold back for their owners' priority or limits take at most this part of the pool
/// for their frames, or so many pages if that is more.
const HELD_BACK_SHARE: u64 = 8;
const LEAST_HELD_BACK: u64 = 256;

/// What a read found in the cache. The counts are in pages.
#[derive(Clone, Copy, Default)]
struct Found {
    hits: u16,
    misses: u16,
    prefetch_used: u16,
    /// The pages of which it copied sectors that the disk may lack.
    newer: PageSet,
}

/// How a read copies from the cache.
#[derive(Clone, Copy)]
struct Copying {
    /// What it leaves on the pages that it hits. Only the first round leaves anything.
    touch: Option<Touch>,
    /// The page that a long stream shares with its read before, which is no sign of reuse.
    seam: Option<PageNo>,
    /// The sectors that it reads for the cache's sake, if a page that it needs lacks them.
    widened: Extent,
}

impl<P: Platform> Device<P> {
    #[inline]
    pub(super) async fn read(&self, request: &P::Request) -> IoResult {
        let (store, extent) = (&*self.store, request.extent());
        let mut admission = self.classify(request, IoFlags::KEEP_READS);
        let mut access = store.read_access(extent, admission.stream_class, admission.buffered);
        access.no_readahead |= store.disk.is_throttled(request);
        // One that is served from the cache after all tells nothing about the disk.
        let is_timed =
            admission.stream_class.is_classified() && !store.has_last(&Section::enter(), extent);
        let mut stopwatch = is_timed.then(|| store.streams.latency.watch::<P>());
        let result = 'served: {
            if let Some(number) = extent.as_page().filter(|_| admission.keeps) {
                if let Some(result) = self.read_new_page(request, number, access).await {
                    break 'served result;
                }
            }
            if !admission.keeps && self.feeds_tier(admission) && !request.should_bypass() {
                // The manager must still put a stream's pages first in line for eviction.
                (admission.keeps, access.stream_class) = (true, access.stream_class.kept());
            }
            if admission.keeps
                || (store.next_cached(&Section::enter(), store.keys(extent))).is_some()
            {
                break 'served self
                    .read_around(request, admission, access, &mut stopwatch)
                    .await;
            }
            let misses = extent.page_count() as u16;
            let found = Found {
                misses,
                ..Found::default()
            };
            self.report(&found, misses.into(), access);
            let origin = Origin::Request(request);
            store.note_result(sent!(transfer::<P>(
                &store.disk,
                Direction::Read,
                origin,
                |sink| { forward(sink, request, extent) }
            )))
        };
        if let Some(stopwatch) = stopwatch {
            stopwatch.end_request(extent.page_count());
        }
        result
    }

    /// Whether a read is kept even if the policy would not admit it. The way to the tier leads
    /// through RAM, where such pages are the first to be evicted.
    #[inline]
    fn feeds_tier(&self, admission: Admission) -> bool {
        self.tier.is_random(admission.stream)
            && admission.stream_class != StreamClass::CUT_OFF
            && self.store.io_state.flags().has(IoFlags::KEEP_READS)
    }

    /// Serves a read of which anything may be cached, or is to be kept.
    async fn read_around(
        &self,
        request: &P::Request,
        mut admission: Admission,
        mut access: Access,
        stopwatch: &mut Option<Stopwatch<'_, P>>,
    ) -> IoResult {
        let (store, extent) = (&*self.store, request.extent());
        let watch = pin!(store.ranges.watch(extent, Watcher::Demand));
        let mut copying = Copying {
            touch: Some(Touch(self.tier.flags_for(admission.stream))),
            seam: Some(extent.first_page()).filter(|first| {
                access.stream_class.is_classified() && first.extent().start() != extent.start()
            }),
            widened: extent,
        };
        let (is_ordinary, mut _frames) = (store.disk.is_ordinary(request), None);
        if admission.keeps && !is_ordinary {
            let limit = (store.pool.dirty.pool_pages() / HELD_BACK_SHARE).max(LEAST_HELD_BACK);
            _frames = store.held_back.try_take(extent.page_count(), limit);
            admission.keeps = _frames.is_some();
        }
        let mut is_behind = admission.keeps && watch.as_ref().start();
        if is_behind && is_ordinary {
            (is_behind, *stopwatch) = (false, None);
            watch.as_ref().wait_for_prefetch().await;
        }
        if admission.keeps {
            let disk = Extent::between(0, store.disk.sectors().max(extent.end()));
            copying.widened = extent.whole_pages().within(disk);
        }
        let (mut fill, mut gaps, mut may_destage) = (Fill::new(store, extent), Gaps::small(), true);
        fill.want_all();
        loop {
            let found = self.copy_cached(request, &mut fill, copying).await;
            if copying.touch.take().is_some() {
                let keeps = admission.keeps && found.misses != 0;
                if keeps {
                    let picks = |section: &Section<P>, page| {
                        store.keeps(section, page, IoFlags::KEEP_READS)
                            || self.feeds_tier(admission)
                    };
                    (fill.take_frames(picks, |waits| waits < MANAGER_WAITS)).await;
                    access.raced_prefetch = is_behind || watch.meets_prefetch();
                    access.boosts_prefetch = access.raced_prefetch && is_ordinary;
                }
                self.report(&found, u64::from(found.misses) - fill.frames(), access);
                if keeps {
                    self.tier.promote(&mut fill, admission.stream).await;
                }
            }
            if found.misses == 0 {
                return Ok(());
            }
            let block = store.disk.block_sectors();
            if block != 1
                && fill
                    .plan()
                    .any(|(_, wanted)| wanted.in_blocks(block) != *wanted)
                && core::mem::take(&mut may_destage)
            {
                // The disk's blocks have grown since a part of one was written. Destaging completes it.
                self.destager.flush_cancellably().await?;
                fill.drop_frames();
                fill.want_all();
                continue;
            }
            let result = self.read_wanted(request, &mut fill, &mut gaps).await;
            let has_crossed = core::mem::replace(&mut gaps, Gaps::none()).any_crossed();
            let was_widened = core::mem::replace(&mut copying.widened, extent) != extent;
            let is_stale = has_crossed && !found.newer.is_empty();
            if fill.frames() != 0 || is_stale || result.is_err() {
                leave_completion_if_large::<P>(extent).await;
            }
            match result {
                // More was read than was asked for, and the bad sector may be among that.
                Err(_) if has_crossed || was_widened && fill.frames() != 0 => {
                    fill.drop_frames();
                    fill.want_all();
                    continue;
                }
                Err(error) => return Err(error),
                Ok(()) if fill.frames() == 0 => {}
                Ok(()) => self.deliver(request, &mut fill, &watch, admission, access),
            }
            if !is_stale {
                return Ok(());
            }
            for (index, ((_, asked), wanted)) in fill.plan().enumerate() {
                *wanted = match found.newer.has(index) {
                    true => asked.without(*wanted),
                    false => Mask::NONE,
                };
            }
        }
    }

    /// Copies what is cached of the sectors that `fill` wants, and leaves it wanting the rest.
    #[inline]
    async fn copy_cached(
        &self,
        request: &P::Request,
        fill: &mut Fill<'_, P>,
        how: Copying,
    ) -> Found {
        let (mut found, mut done) = (Found::default(), 0);
        while let Some(hidden) =
            self.copy_until_hidden(request, fill, how, &mut found, &mut done, None)
        {
            // The only copy of these sectors is being replaced. Such a write is not kept waiting by
            // anybody's priority or limits.
            let range = pin!(self.store.ranges.range(hidden, Sharing::Shared));
            range.lock().await;
            let only = Some(hidden.first_page());
            self.copy_until_hidden(request, fill, how, &mut found, &mut done, only);
        }
        found
    }

    /// Goes on after the pages that are `done`, and returns the asked sectors of the first page that has
    /// to be waited for. With `only`, it stops after that page, whose range the caller has.
    fn copy_until_hidden(
        &self,
        request: &P::Request,
        fill: &mut Fill<'_, P>,
        how: Copying,
        found: &mut Found,
        done: &mut usize,
        only: Option<PageNo>,
    ) -> Option<Extent> {
        let (store, mut out) = (&*self.store, Output::new(request));
        let count = only.map_or(usize::MAX, |_| 1);
        for ((number, asked), wanted) in fill.plan().skip(*done).take(count) {
            let (section, key) = (Section::enter(), store.key(number));
            let mut cached = Mask::NONE;
            while let Some(page) = store
                .tree
                .get(&section, key.0)
                .filter(|_| !wanted.is_empty())
            {
                let Some(reader) = Reader::<P>::partial(page, key, *wanted) else {
                    if only.is_none() && !page.state().unreadable().and(*wanted).is_empty() {
                        return Some(asked.extent(number));
                    }
                    // Only a hit or an eviction is in the way.
                    P::spin();
                    continue;
                };
                let state = page.state();
                cached = reader.sectors();
                if store.io_state.flags().has(IoFlags::STALE) {
                    cached = cached.and(state.newer());
                }
                for run in cached.and(*wanted).runs() {
                    out.put(run.extent(number), reader.data(run));
                }
                if !cached.and(*wanted).is_empty() && state.needs_writeback() {
                    found.newer.add(*done);
                }
                let counts = how.seam != Some(number) || state.has(Flags::UNASKED);
                if let Some(touch) = how.touch.filter(|_| counts && cached.covers(*wanted)) {
                    found.prefetch_used += u16::from(reader.finish(touch));
                }
                break;
            }
            let is_missed = !cached.covers(*wanted);
            found.hits += u16::from(!is_missed);
            found.misses += u16::from(is_missed);
            *wanted = match (is_missed, how.touch) {
                (false, _) => Mask::NONE,
                (true, Some(_)) => how.widened.mask(number).without(cached),
                (true, None) => wanted.without(cached),
            };
            *done += 1;
        }
        None
    }

    /// Reads what `fill` wants from the disk. What it has no frame for goes straight to the request, and
    /// so do the `gaps` that are read across.
    #[inline]
    async fn read_wanted(
        &self,
        request: &P::Request,
        fill: &mut Fill<'_, P>,
        gaps: &mut Gaps,
    ) -> IoResult {
        let (store, extent, origin) = (&*self.store, request.extent(), Origin::Request(request));
        store.note_result(sent!(transfer::<P>(
            &store.disk,
            Direction::Read,
            origin,
            |sink| {
                // What goes to the request is collected, so that a whole bio can be passed on as it is.
                let mut run = None::<Extent>;
                gaps.restart();
                for page in fill.wanted().filter(|page| !page.from_tier) {
                    let Wanted {
                        number,
                        sectors,
                        frame,
                        ..
                    } = page;
                    let Some(frame) = frame else {
                        for next in sectors.and(extent.mask(number)).runs() {
                            let next = next.extent(number);
                            let start = gaps.before(next, extent).unwrap_or(next).start();
                            if let Some(done) = run.take_if(|run| run.end() != start) {
                                forward(sink, request, done);
                            }
                            let start = run.map_or(start, Extent::start);
                            run = Some(Extent::between(start, next.end()));
                        }
                        continue;
                    };
                    for piece in frame.pieces(number, sectors) {
                        let gap = gaps.before(piece.extent, extent);
                        for before in [run.take(), gap].into_iter().flatten() {
                            forward(sink, request, before);
                        }
                        sink(piece);
                    }
                }
                if let Some(last) = run {
                    forward(sink, request, last);
                }
            }
        )))
    }

    /// Copies from the frames into the request, and then puts them into the cache.
    fn deliver(
        &self,
        request: &P::Request,
        fill: &mut Fill<'_, P>,
        watch: &Watch<'_, P>,
        admission: Admission,
        access: Access,
    ) {
        let (extent, mut out) = (request.extent(), Output::new(request));
        for page in fill.wanted() {
            if let Some(mut frame) = page.frame {
                for run in page.sectors.and(extent.mask(page.number)).runs() {
                    out.put(run.extent(page.number), frame.data(run));
                }
            }
        }
        fill.publish(watch, |_| self.tier.flags_for_fill(admission.stream));
        if access.raced_prefetch {
            self.credit_prefetch(access, Touch(self.tier.flags_for(admission.stream)));
        }
        self.note_filled(access);
    }

    /// Follows up on a read whose pages have only now come into the cache.
    #[inline]
    pub(super) fn note_filled(&self, access: Access) {
        if access.buffered || access.stream_class.is_classified() {
            let kind = AccessKind::Filled;
            (self.store).note_miss(&Section::enter(), Access { kind, ..access });
        }
    }

    /// The prefetch that a read has overtaken may have landed first. Its pages have then been used.
    #[inline(never)]
    fn credit_prefetch(&self, access: Access, touch: Touch) {
        let (store, section) = (&*self.store, Section::enter());
        for key in access.keys() {
            let page = store.tree.get(&section, key);
            let page = page.filter(|page| page.state().has(Flags::UNASKED));
            let reader = page.and_then(|page| Reader::<P>::partial(page, PageKey(key), Mask::NONE));
            if reader.is_some_and(|reader| reader.finish(touch)) {
                store.count(&section, Stat::PrefetchUsed, 1);
            }
        }
    }

    /// Counts what was `found` and how many pages are `bypassed`, and tells the manager of the `access`.
    #[inline]
    fn report(&self, found: &Found, bypassed: u64, access: Access) {
        let (store, section) = (&*self.store, Section::enter());
        store.count(&section, Stat::ReadHits, found.hits.into());
        store.count(&section, Stat::ReadMisses, found.misses.into());
        store.count(&section, Stat::Bypassed, bypassed);
        store.count(&section, Stat::PrefetchUsed, found.prefetch_used.into());
        let access = Access {
            missed: found.misses,
            prefetch_used: found.prefetch_used,
            ..access
        };
        store.note_miss(&section, access);
    }
}

/// Writes ascending parts of a read's data.
struct Output<C> {
    cursor: C,
    /// The sector at which the cursor stands.
    at: u64,
}

impl Output<()> {
    #[inline]
    fn new<R: Request>(request: &R) -> Output<impl Cursor + use<'_, R>> {
        Output {
            cursor: request.cursor(),
            at: request.extent().start(),
        }
    }
}

impl<C: Cursor> Output<C> {
    #[inline]
    fn put(&mut self, extent: Extent, data: &[u8]) {
        if extent.start() != self.at {
            (self.cursor).skip(Extent::between(self.at, extent.start()).bytes());
        }
        self.cursor.put(data);
        self.at = extent.end();
    }
}
