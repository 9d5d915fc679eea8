// SPDX-License-Identifier: GPL-2.0

//! Reads that no request asked for: prefetch, pins and warming.
//!
//! They go at idle priority, so a busy disk may leave one waiting for seconds. No request waits for
//! them: a read that needs the same pages fetches those itself.
//!
//! A reader that keeps catching up would have the disk read much twice. So once one at ordinary priority
//! has done that, the guesses for it are *urgent*. They are sent as its own reads would be, and it waits
//! for them.

use super::Fetcher;
use crate::error::IoResult;
use crate::mem::Vec;
use crate::page::{Flags, Frame};
use crate::platform::{transfer, AllocMode, Direction, Disk, Origin, Piece, Platform};
use crate::store::{Fill, Gaps, IoFlags, Stat, MANAGER_WAITS};
use crate::sync::{Section, Sharing, Watcher};
use crate::units::{Extent, Mask, PageNo, MAX_TRANSFER_SECTORS, PAGE_SECTORS};
use core::pin::pin;

/// The most pages of one load.
pub(crate) const LOAD_PAGES: u64 = MAX_TRANSFER_SECTORS / PAGE_SECTORS;
/// How often the operator's pages are read while writes keep overlapping them.
const ATTEMPTS: usize = 8;

/// Why pages are loaded.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum LoadReason {
    /// They may be read soon. The load leaves out what any request is reading or writing.
    Prefetch {
        /// Whether they are no part of a stream, so that the tier may supply them.
        is_random: bool,
        is_urgent: bool,
    },
    /// The operator wants them.
    #[default]
    Operator,
}

impl<P: Platform> Fetcher<P> {
    /// Caches what is missing of the pages of `extent`, which is at most 1 MiB. Returns the number
    /// of pages that it found no room for.
    pub(crate) async fn load(&self, extent: Extent, reason: LoadReason) -> IoResult<u64> {
        for _ in 0..ATTEMPTS {
            let (short, changed) = self.load_once(extent, reason).await?;
            let Some(page) = changed.filter(|_| short == 0 && reason == LoadReason::Operator)
            else {
                return Ok(short);
            };
            let range = pin!(self.store.ranges.range(page.extent(), Sharing::Shared));
            range.lock().await;
        }
        Ok(0)
    }

    /// Also returns the first page that it left out because a write overlapped it.
    async fn load_once(
        &self,
        extent: Extent,
        reason: LoadReason,
    ) -> IoResult<(u64, Option<PageNo>)> {
        let store = &*self.store;
        let pages = (extent.whole_pages()).within(Extent::between(0, store.disk.sectors()));
        if pages.is_empty() || store.io_state.flags().has(IoFlags::FENCED) {
            return Ok((0, None));
        }
        let predicted = Flags::UNASKED | Flags::PREFETCHED;
        let (watcher, flags) = match reason {
            LoadReason::Prefetch {
                is_urgent: true, ..
            } => (Watcher::UrgentPrefetch, predicted),
            LoadReason::Prefetch { .. } => (Watcher::Prefetch, predicted),
            LoadReason::Operator => (Watcher::Demand, Flags::UNASKED),
        };
        let watch = pin!(store.ranges.watch(pages, watcher));
        watch.as_ref().start();
        let (mut fill, mut changed, mut incomplete) = (Fill::new(store, pages), None, 0);
        for ((number, sectors), wanted) in fill.plan() {
            let section = Section::enter();
            let page = store.tree.get(&section, store.key(number).0);
            let missing = sectors.without(page.map_or(Mask::NONE, |page| page.state().valid()));
            if !missing.is_empty() && watch.seems_changed(number) {
                changed = changed.or(Some(number));
            } else if !missing.is_empty() {
                (*wanted, incomplete) = (missing, incomplete + 1);
            }
        }
        // Others may take the pages that are freed for this load.
        let waits_again = |waits| {
            waits < MANAGER_WAITS || reason == LoadReason::Operator && store.pool.room() != 0
        };
        let keeps = |section: &Section<P>, page| store.keeps(section, page, IoFlags::KEEP_READS);
        fill.take_frames(keeps, waits_again).await;
        let short = incomplete - fill.frames();
        if fill.frames() == 0 {
            return Ok((short, changed));
        }
        if matches!(
            reason,
            LoadReason::Prefetch {
                is_random: true,
                ..
            }
        ) {
            self.tier.fetch(&mut fill).await;
        }
        let mut gaps = Gaps::small();
        let is_timed = matches!(
            reason,
            LoadReason::Prefetch {
                is_random: false,
                ..
            }
        );
        let stopwatch = is_timed.then(|| store.streams.latency.watch::<P>());
        match self.read(&mut fill, watcher, &mut gaps).await {
            Err(_) if gaps.any_crossed() => {
                self.read(&mut fill, watcher, &mut Gaps::none()).await?
            }
            result => result?,
        }
        if let Some(stopwatch) = stopwatch {
            stopwatch.end_prefetch(pages.page_count());
        }
        let published = fill.publish(&watch, |from_tier| match from_tier {
            true => flags | Flags::RANDOM | Flags::TIERED,
            false => flags | self.tier.flags_for_bypass(),
        });
        if reason != LoadReason::Operator {
            store.count(&Section::enter(), Stat::Prefetched, published.pages);
        }
        Ok((short, changed.or(published.changed)))
    }

    /// Reads into the frames of `fill`. The `gaps` that it crosses go to pages of their own, as far as
    /// there is memory: the disk may use its buffers for anything before it answers.
    async fn read(&self, fill: &mut Fill<'_, P>, watcher: Watcher, gaps: &mut Gaps) -> IoResult {
        let (store, bounds) = (&*self.store, fill.extent());
        let mut waste = Vec::<P, Frame<P>>::new();
        for_each_piece(fill, |piece| {
            let pages = gaps
                .before(piece.extent, bounds)
                .map_or(0, Extent::page_count);
            for frame in (0..pages).map_while(|_| Frame::alloc(AllocMode::NoWait)) {
                let _ = waste.push(frame);
            }
        });
        gaps.restart();
        let (direction, origin) = match watcher {
            Watcher::Demand => (Direction::Read, Origin::Background),
            Watcher::Prefetch => (Direction::ReadAhead, Origin::Background),
            Watcher::UrgentPrefetch => (Direction::ReadAhead, Origin::Cache),
        };
        let read = transfer::<P>(&store.disk, direction, origin, |sink| {
            let mut waste = waste.iter_mut();
            for_each_piece(fill, |piece| {
                if let Some(gap) = gaps.before(piece.extent, bounds) {
                    for (page, frame) in gap.pages().zip(&mut waste) {
                        sink(frame.piece(PageNo(page).extent().within(gap)));
                    }
                }
                sink(piece);
            });
        });
        store.note_result(read.await)
    }
}

/// Passes what the frames of `fill` have yet to get to `each`.
fn for_each_piece<'f, P: Platform>(fill: &'f mut Fill<'_, P>, mut each: impl FnMut(Piece<'f, P>)) {
    for page in fill.wanted() {
        if let Some(frame) = page.frame.filter(|_| !page.from_tier) {
            frame.pieces(page.number, page.sectors).for_each(&mut each);
        }
    }
}
