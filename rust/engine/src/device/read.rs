// SPDX-License-Identifier: GPL-2.0

//! Reads that are no hits: whether they are kept, and the way of those that are.

use super::Device;
use crate::access::{Access, Verdict};
use crate::error::IoResult;
use crate::page::{Flags, GuardMode};
use crate::platform::{Cursor, Disk, Platform, Request};
use crate::store::{Admission, Claim, Gaps, Rules, Stat};
use crate::sync::{Section, Sharing};
use crate::task::{before, make_time_for};
use crate::units::Extent;
use core::pin::pin;

/// What a read found, in pages.
#[derive(Clone, Copy, Default)]
pub(super) struct Found {
    pub(super) hits: u16,
    pub(super) misses: u16,
    pub(super) bypassed: u16,
    pub(super) prefetch_used: u16,
}

impl<P: Platform> Device<P> {
    #[inline]
    pub(super) async fn read(&self, request: &P::Request) -> IoResult {
        let (store, extent) = (&*self.store, request.extent());
        let admission = self.classify(request, Rules::KEEP_READS);
        let mut access = store.judged_read(extent, admission.verdict, admission.buffered);
        access.rationed |= store.disk.rations(request);
        // One that waits for a prefetch tells nothing about the disk.
        let is_timed = admission.verdict.is_judged() && !store.has_last(&Section::enter(), extent);
        let stopwatch = is_timed.then(|| store.streams.latency.watch::<P>());
        let result = 'served: {
            if let Some(number) = extent.as_page().filter(|_| admission.keeps) {
                if let Some(result) = self.read_new_page(request, number, access).await {
                    break 'served result;
                }
            }
            let (mut access, mut gaps) = (Some(access), Gaps::small());
            if admission.keeps || self.feeds_tier(admission) {
                if let Some(access) = access.as_mut().filter(|_| !admission.keeps) {
                    // The manager must still put a stream's pages first in line for eviction.
                    access.verdict = access.verdict.kept();
                }
                match self
                    .read_and_keep(request, admission, &mut access, &mut gaps)
                    .await
                {
                    // More was read than was asked for, and the bad sector may be among that.
                    Some(Err(_)) if extent != extent.whole_pages() || gaps.any_crossed() => {
                        gaps = Gaps::none();
                    }
                    Some(result) => break 'served result,
                    None => {}
                }
            }
            self.read_past(request, access, gaps).await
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
            && admission.verdict != Verdict::CUT_OFF
            && self.store.gate.rules().has(Rules::KEEP_READS)
    }

    /// The whole pages of `extent`, as far as the disk has them.
    pub(crate) fn pages_on_disk(&self, extent: Extent) -> Extent {
        let disk = Extent::between(0, self.store.disk.sectors().max(extent.end()));
        extent.whole_pages().within(disk)
    }

    /// `None` if it has given up waiting for a background load.
    async fn read_and_keep(
        &self,
        request: &P::Request,
        admission: Admission,
        access: &mut Option<Access>,
        gaps: &mut Gaps,
    ) -> Option<IoResult> {
        let (mut part, mut later) = (request.extent(), None);
        loop {
            let pages = self.pages_on_disk(part);
            let mut range = pin!(self.store.ranges.range(pages, Sharing::Update));
            let locked = if let Some(locked) = range.as_mut().try_lock() {
                locked
            } else {
                // Each read of an unaligned stream shares a page with the one before. Leaving that
                // page for last lets them run side by side.
                let second = part.first_page().extent().end();
                if part.start() != pages.start() && part.end() > second {
                    later = Some(Extent::between(part.start(), second));
                    part = Extent::between(second, part.end());
                    continue;
                }
                let deadline = self.fetcher.deadline();
                let announced = access.take_if(|it| deadline.is_some() && self.announce(part, it));
                let Some(locked) = before::<P, _>(deadline, range.lock()).await else {
                    self.fetcher.note_overtaken();
                    // It has not been counted.
                    *access = access.or(announced);
                    return None;
                };
                locked
            };
            let mut claim = Claim::new(&self.store, locked, GuardMode::Hold);
            let found = survey(&mut claim, part);
            if found.misses != 0 {
                claim
                    .populate(|section, page| {
                        self.store.keeps(section, page, Rules::KEEP_READS)
                            || self.feeds_tier(admission)
                    })
                    .await;
            }
            // The manager looks for the pages of a stream when it learns of the read.
            self.report(found, access.take());
            let mut flags = self.tier.flags_for(admission.stream);
            if found.misses != 0 {
                self.store
                    .count(&Section::enter(), Stat::Bypassed, claim.absent());
                flags = self.tier.promote(&mut claim, admission.stream).await;
                if let Err(error) = self.store.fill(&mut claim, part, request, gaps).await {
                    return Some(Err(error));
                }
                // The part that was left for later may follow in the same poll.
                make_time_for::<P>(request.extent()).await;
            }
            self.deliver(claim, part, request, flags, admission.verdict);
            match later.take() {
                Some(head) => part = head,
                None => return Some(Ok(())),
            }
        }
    }

    /// Tells the manager of a read that is about to wait for a prefetch of `part`, and returns
    /// whether it is one. The next guess is then on its way during the wait. Made afterwards, it
    /// would lose the race with a reader that does not pause.
    #[inline(never)]
    fn announce(&self, part: Extent, access: &Access) -> bool {
        let section = Section::enter();
        let is_loading = self.store.has_last(&section, part);
        if is_loading {
            let prefetch_used = part.page_count() as u16;
            (self.store).note_miss(
                &section,
                Access {
                    prefetch_used,
                    ..*access
                },
            );
        }
        is_loading
    }

    /// Copies `part` from the held pages into the request, and lets go of them.
    fn deliver(
        &self,
        mut claim: Claim<'_, P>,
        part: Extent,
        request: &P::Request,
        flags: Flags,
        verdict: Verdict,
    ) {
        let mut cursor = request.cursor();
        cursor.skip(Extent::between(request.extent().start(), part.start()).bytes());
        for (number, page) in claim.pages() {
            let asked = part.mask(number);
            match page {
                Some(page) => cursor.put(page.data(asked)),
                None => cursor.skip(asked.bytes().len()),
            }
        }
        // A long stream shares this page with its read before, which is no sign of reuse.
        let seam = Some(part.first_page())
            .filter(|first| verdict.is_judged() && first.extent().start() != part.start());
        claim.release(
            |number, held, state| match state.valid().covers(part.mask(number)) {
                true if seam == Some(number) && !state.has(Flags::UNASKED) => state.with(flags),
                true => state.touched().with(flags),
                false => state.filled(held).with(flags),
            },
        );
    }

    /// Counts what was `found`, and tells the manager of the `access` if that is still to do.
    #[inline]
    pub(super) fn report(&self, found: Found, access: Option<Access>) {
        let section = Section::enter();
        self.store
            .count(&section, Stat::ReadHits, found.hits.into());
        self.store
            .count(&section, Stat::ReadMisses, found.misses.into());
        self.store
            .count(&section, Stat::Bypassed, found.bypassed.into());
        self.store
            .count(&section, Stat::PrefetchUsed, found.prefetch_used.into());
        if let Some(access) = access {
            let (missed, prefetch_used) = (found.misses, found.prefetch_used);
            self.store.note_miss(
                &section,
                Access {
                    missed,
                    prefetch_used,
                    ..access
                },
            );
        }
    }
}

fn survey<P: Platform>(claim: &mut Claim<'_, P>, part: Extent) -> Found {
    let mut found = Found::default();
    for (number, page) in claim.pages() {
        let state = page.map(|page| page.state());
        match state.filter(|state| state.valid().covers(part.mask(number))) {
            Some(state) => {
                found.hits += 1;
                found.prefetch_used += u16::from(state.has(Flags::PREFETCHED));
            }
            None => found.misses += 1,
        }
    }
    found
}
