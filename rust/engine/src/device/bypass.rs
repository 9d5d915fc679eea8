// SPDX-License-Identifier: GPL-2.0

//! Reads that keep nothing: they go straight from the disk into the request.
//!
//! Such a read holds no page while it waits. It copies what is cached first, and reads the rest,
//! across small gaps. For clean sectors the disk has the same data. For dirty ones it has older
//! data, so those are copied once more afterwards.

use super::{read::Found, Device};
use crate::access::Access;
use crate::error::IoResult;
use crate::page::{Flags, Reader, Touch};
use crate::platform::{sent, transfer, Cursor, Direction, Origin, Platform, Request};
use crate::store::{forward, Gaps};
use crate::sync::{Section, Sharing};
use crate::task::make_time_for;
use crate::units::{Extent, Mask, PageNo, MAX_TRANSFER_PAGES};
use core::pin::pin;

/// Some pages of a request, by their index in it.
#[derive(Default, PartialEq, Eq)]
struct PageSet([u64; MAX_TRANSFER_PAGES.div_ceil(64)]);

impl PageSet {
    fn set(&mut self, index: usize, member: bool) {
        if let Some(word) = self.0.get_mut(index / 64) {
            *word = *word & !(1 << (index % 64)) | u64::from(member) << (index % 64);
        }
    }

    fn has(&self, index: usize) -> bool {
        (self.0.get(index / 64)).is_some_and(|word| word >> (index % 64) & 1 != 0)
    }

    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// What the cache has supplied of one page.
struct Copied {
    sectors: Mask,
    /// Whether the disk may have older data for them.
    newer: bool,
    prefetch_used: bool,
}

impl<P: Platform> Device<P> {
    /// Serves a read and keeps nothing. With an `access`, it has not been counted yet.
    #[inline]
    pub(super) async fn read_past(
        &self,
        request: &P::Request,
        access: Option<Access>,
        gaps: Gaps,
    ) -> IoResult {
        let (store, extent) = (&*self.store, request.extent());
        // The disk has every completed write to a page that is not cached, so this needs no lock.
        if (store.next_cached(&Section::enter(), store.keys(extent))).is_some() {
            return self.read_around(request, access, gaps).await;
        }
        if access.is_some() {
            let pages = extent.page_count() as u16;
            let (misses, bypassed) = (pages, pages);
            self.report(
                Found {
                    misses,
                    bypassed,
                    ..Found::default()
                },
                access,
            );
        }
        let origin = Origin::Request(request);
        store.note_result(sent!(transfer::<P>(
            &store.disk,
            Direction::Read,
            origin,
            |sink| { forward(sink, request, extent) }
        )))
    }

    /// The same, where some pages are cached.
    async fn read_around(
        &self,
        request: &P::Request,
        mut access: Option<Access>,
        mut gaps: Gaps,
    ) -> IoResult {
        let range = pin!(self.store.ranges.range(request.extent(), Sharing::Shared));
        range.lock().await;
        let mut newer = PageSet::default();
        while let Err(error) =
            (self.read_missing(request, &mut access, &mut gaps, &mut newer)).await
        {
            if !core::mem::replace(&mut gaps, Gaps::none()).any_crossed() {
                return Err(error);
            }
        }
        match gaps.any_crossed() && !newer.is_empty() {
            true => self.overlay(request, &mut newer).await,
            false => Ok(()),
        }
    }

    /// Copies what is cached and reads the rest. It notes the pages that are `newer` than the disk.
    async fn read_missing(
        &self,
        request: &P::Request,
        access: &mut Option<Access>,
        gaps: &mut Gaps,
        newer: &mut PageSet,
    ) -> IoResult {
        let (store, extent, origin) = (&*self.store, request.extent(), Origin::Request(request));
        store.note_result(sent!(transfer::<P>(
            &store.disk,
            Direction::Read,
            origin,
            |sink| {
                let (mut cursor, mut found) = (request.cursor(), Found::default());
                // A run is sent only when all of it has been copied, so the two never write at once.
                let mut run = None::<Extent>;
                gaps.restart();
                for (index, (number, asked)) in extent.masks().enumerate() {
                    let copied = self.copy_cached(&mut cursor, number, asked);
                    newer.set(index, copied.newer);
                    let missing = asked.without(copied.sectors);
                    for next in missing.runs().map(|sectors| sectors.extent(number)) {
                        let start = gaps.before(next, extent).unwrap_or(next).start();
                        if let Some(done) = run.take_if(|run| run.end() != start) {
                            forward(sink, request, done);
                        }
                        run = Some(Extent::between(run.unwrap_or(next).start(), next.end()));
                    }
                    found.hits += u16::from(missing.is_empty());
                    found.misses += u16::from(!missing.is_empty());
                    found.prefetch_used += u16::from(copied.prefetch_used);
                }
                if let Some(last) = run {
                    forward(sink, request, last);
                }
                found.bypassed = found.misses;
                if access.is_some() {
                    self.report(found, access.take());
                }
            }
        )))
    }

    /// Copies `pages` over what the disk has delivered.
    ///
    /// One of them may have been destaged and evicted during the read, which may have come too early
    /// for the new data. The disk has that now, so the page is read again. Nothing else can have
    /// taken sectors out of a page, since the caller has the range.
    async fn overlay(&self, request: &P::Request, pages: &mut PageSet) -> IoResult {
        let (store, extent, origin) = (&*self.store, request.extent(), Origin::Request(request));
        make_time_for::<P>(extent).await;
        {
            let mut cursor = request.cursor();
            for (index, (number, asked)) in extent.masks().enumerate() {
                if pages.has(index) {
                    let copied = self.copy_cached(&mut cursor, number, asked);
                    pages.set(index, copied.sectors.is_empty());
                } else {
                    cursor.skip(asked.bytes().len());
                }
            }
        }
        if pages.is_empty() {
            return Ok(());
        }
        store.note_result(sent!(transfer::<P>(
            &store.disk,
            Direction::Read,
            origin,
            |sink| {
                for (_, page) in (extent.pages().enumerate()).filter(|(index, _)| pages.has(*index))
                {
                    forward(sink, request, PageNo(page).extent().within(extent));
                }
            }
        )))
    }

    /// Moves `cursor` over the `asked` sectors of a page, and copies those that are cached.
    fn copy_cached(&self, cursor: &mut impl Cursor, number: PageNo, asked: Mask) -> Copied {
        let (section, key) = (Section::enter(), self.store.key(number));
        let mut at = asked.bytes().start;
        let mut copied = Copied {
            sectors: Mask::NONE,
            newer: false,
            prefetch_used: false,
        };
        while let Some(page) = self.store.tree.get(&section, key.0) {
            let Some(reader) = Reader::<P>::partial(page, key, asked) else {
                P::spin();
                continue;
            };
            copied.sectors = reader.sectors();
            copied.newer = !copied.sectors.is_empty() && page.state().needs_writeback();
            for run in copied.sectors.runs() {
                cursor.skip(run.bytes().start - at);
                cursor.put(reader.data(run));
                at = run.bytes().end;
            }
            if copied.sectors == asked {
                copied.prefetch_used = reader.finish(Touch(Flags::NONE));
            }
            break;
        }
        cursor.skip(asked.bytes().end - at);
        copied
    }
}
