// SPDX-License-Identifier: GPL-2.0

//! Reads that are no hits.

use super::Device;
use crate::access::{Access, AccessKind};
use crate::error::IoResult;
use crate::page::{Flags, GuardMode, Reader, Touch};
use crate::platform::{transfer, Cursor, Direction, Disk, Platform, Request};
use crate::store::{forward, Claim, Rules, Stat};
use crate::sync::{Section, Sharing};
use crate::units::{Extent, Mask, PageNo};
use core::pin::pin;

/// What a read found.
#[derive(Clone, Copy, Default)]
struct Found {
    hits: u16,
    misses: u16,
    bypassed: u16,
    prefetch_used: u16,
}

impl<P: Platform> Device<P> {
    pub(super) async fn read(&self, request: &P::Request) -> IoResult {
        let extent = request.extent();
        let (stream, keeps) = self.store.classify(extent, Rules::KEEP_READS);
        let mut access = Some(Access {
            streaming: self.store.streams.is_cut_off(stream),
            ..self.store.access(AccessKind::Read, extent)
        });
        if keeps || self.feeds_tier(stream) {
            let result = self.read_and_keep(request, stream, &mut access).await;
            // Whole pages were read, so the bad sector may be one that nobody asked for.
            if result.is_ok() || extent == extent.whole_pages() {
                return result;
            }
        }
        self.read_past(request, access).await
    }

    /// Whether a read is kept even if the policy would not admit it. The way to the tier leads
    /// through RAM, where such pages are the first to be evicted.
    #[inline]
    fn feeds_tier(&self, stream: u64) -> bool {
        self.tier.is_random(stream)
            && !self.store.streams.is_cut_off(stream)
            && self.store.gate.rules().has(Rules::KEEP_READS)
    }

    /// The whole pages of `extent`, as far as the disk has them.
    pub(crate) fn pages_on_disk(&self, extent: Extent) -> Extent {
        let disk = Extent::between(0, self.store.disk.sectors().max(extent.end()));
        extent.whole_pages().within(disk)
    }

    async fn read_and_keep(
        &self,
        request: &P::Request,
        stream: u64,
        access: &mut Option<Access>,
    ) -> IoResult {
        let (mut part, mut later) = (request.extent(), None);
        loop {
            let pages = self.pages_on_disk(part);
            let mut range = pin!(self.store.ranges.range(pages, Sharing::Exclusive));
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
                range.lock().await
            };
            let mut claim = Claim::new(&self.store, locked, GuardMode::Hold);
            let found = survey(&mut claim, part);
            self.report(found, access.take());
            let mut flags = self.tier.flags_for(stream);
            if found.misses != 0 {
                claim
                    .populate(|section, page| {
                        self.store.keeps(section, page, Rules::KEEP_READS)
                            || self.feeds_tier(stream)
                    })
                    .await;
                self.store
                    .count(&Section::enter(), Stat::Bypassed, claim.absent());
                flags = self.tier.promote(&mut claim, stream).await;
                self.store
                    .fill(&mut claim, part, Direction::Read, Some(request))
                    .await?;
            }
            self.deliver(claim, part, request, flags);
            match later.take() {
                Some(head) => part = head,
                None => return Ok(()),
            }
        }
    }

    /// Copies `part` from the held pages into the request, and lets go of them.
    fn deliver(&self, mut claim: Claim<'_, P>, part: Extent, request: &P::Request, flags: Flags) {
        let mut cursor = request.cursor();
        cursor.skip(Extent::between(request.extent().start(), part.start()).bytes());
        for (number, page) in claim.pages() {
            let asked = part.mask(number);
            match page {
                Some(page) => cursor.put(page.data(asked)),
                None => cursor.skip(asked.bytes().len()),
            }
        }
        claim.release(
            |number, held, state| match state.valid().covers(part.mask(number)) {
                true => state.touched().with(flags),
                false => state.filled(held).with(flags),
            },
        );
    }

    /// Takes what is cached and reads the rest straight into the request, keeping nothing.
    async fn read_past(&self, request: &P::Request, access: Option<Access>) -> IoResult {
        let extent = request.extent();
        let range = pin!(self.store.ranges.range(extent, Sharing::Shared));
        range.lock().await;
        let result = transfer::<P>(&self.store.disk, Direction::Read, |sink| {
            let (mut cursor, mut found) = (request.cursor(), Found::default());
            for (number, asked) in extent.masks() {
                let missing =
                    asked.without(self.copy_cached(&mut cursor, number, asked, &mut found));
                forward(sink, request, number, missing);
                found.hits += u16::from(missing.is_empty());
                found.misses += u16::from(!missing.is_empty());
            }
            found.bypassed = found.misses;
            if access.is_some() {
                self.report(found, access);
            }
        });
        self.store.note_result(result.await)
    }

    /// Moves `cursor` over the `asked` sectors of a page, and returns those that it could copy.
    fn copy_cached(
        &self,
        cursor: &mut impl Cursor,
        number: PageNo,
        asked: Mask,
        found: &mut Found,
    ) -> Mask {
        let (section, key) = (Section::enter(), self.store.key(number));
        let (mut at, mut copied) = (asked.bytes().start, Mask::NONE);
        while let Some(page) = self.store.tree.get(&section, key.0) {
            let Some(reader) = Reader::<P>::partial(page, key, asked) else {
                P::spin();
                continue;
            };
            copied = reader.sectors();
            for run in copied.runs() {
                cursor.skip(run.bytes().start - at);
                cursor.put(reader.data(run));
                at = run.bytes().end;
            }
            if copied == asked {
                found.prefetch_used += u16::from(reader.finish(Touch(Flags::NONE)));
            }
            break;
        }
        cursor.skip(asked.bytes().end - at);
        copied
    }

    fn report(&self, found: Found, access: Option<Access>) {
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
            self.store.pool.note(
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
