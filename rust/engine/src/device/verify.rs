// SPDX-License-Identifier: GPL-2.0

//! Comparing clean cached pages with the disk, to find rot and writes behind the cache's back.

use super::Device;
use crate::error::{Kind, Result};
use crate::mem::Vec;
use crate::page::{Buffer, Flags, Frame, Reader};
use crate::page_set::PageSet;
use crate::platform::{transfer, AllocMode, Direction, Disk, Origin, Platform};
use crate::range_set::RangeSet;
use crate::store::IoFlags;
use crate::sync::{Lock, Section, Watcher};
use crate::task::{yield_now, IoSlots};
use crate::text::choice;
use crate::units::{Extent, Mask, PageKey, PageNo, PAGE_SECTORS};
use core::{ops::Range, pin::pin, slice};

/// How often a page is read while writes keep overlapping that.
const ATTEMPTS: usize = 3;
/// The pages that are read at once.
const CHUNK_PAGES: u64 = 64;
/// Chunks in flight.
const IO_SLOTS: usize = 8;
/// As many findings as always fit in one page of text.
const MAX_FINDINGS: usize = 72;

choice! {
    /// What is wrong with some sectors of the disk.
    pub(crate) enum Fault {
        Differs = "differs",
        Unreadable = "unreadable",
    }
}

/// The result of a verification.
pub(crate) struct Report<P: Platform> {
    /// The sectors that were compared, or could not be read.
    pub(crate) compared: u64,
    /// In order of position.
    pub(crate) findings: Vec<P, (Extent, Fault)>,
    /// Whether there were more findings than it has room for.
    pub(crate) overflowed: bool,
}

impl<P: Platform> Default for Report<P> {
    fn default() -> Self {
        Self {
            compared: 0,
            findings: Vec::new(),
            overflowed: false,
        }
    }
}

impl<P: Platform> Report<P> {
    /// Adds a finding, to the one that it continues if there is such. It does not allocate.
    fn note(&mut self, extent: Extent, fault: Fault) {
        let mut earlier = self.findings.iter_mut().rev();
        match earlier.find(|(own, kind)| own.end() == extent.start() && *kind == fault) {
            Some((own, _)) => *own = Extent::between(own.start(), extent.end()),
            None => {
                self.overflowed |= self.findings.len() == MAX_FINDINGS
                    || self.findings.push((extent, fault)).is_err();
            }
        }
    }
}

impl<P: Platform> Device<P> {
    /// Compares what is cached and clean of `pages` with the disk. Requests go on meanwhile.
    pub(crate) async fn verify(&self, pages: &RangeSet<P>) -> Result<Report<P>> {
        let report = Lock::<P, _>::new(Report {
            findings: Vec::with_capacity(MAX_FINDINGS)?,
            ..Report::default()
        });
        let outcome = Lock::<P, Result>::new(Ok(()));
        let (mut ranges, mut left) = (pages.ranges().iter().cloned(), 0..0);
        let next = || {
            outcome.lock().ok()?;
            let chunk = loop {
                match self.next_chunk(&mut left) {
                    Some(chunk) => break chunk,
                    None => left = ranges.next()?,
                }
            };
            let (report, outcome) = (&report, &outcome);
            Some(async move {
                if let Err(error) = self.verify_chunk(chunk, report).await {
                    *outcome.lock() = Err(error);
                }
                yield_now().await;
            })
        };
        pin!(IoSlots::<P, _>::new(IO_SLOTS)?).run(next).await;
        (*outcome.lock())?;
        let mut report = core::mem::take(&mut *report.lock());
        report.findings.sort_unstable_by_key(|(extent, _)| *extent);
        Ok(report)
    }

    /// Whether the disk fails to read each of its first, middle and last block.
    pub async fn fails_reads(&self) -> bool {
        let (disk, mut frame) = (&self.store.disk, Frame::<P>::alloc(AllocMode::MaySleep));
        let last = disk.sectors().saturating_sub(1) / PAGE_SECTORS;
        for page in [0, last / 2, last] {
            let place = PageNo(page)
                .extent()
                .within(Extent::between(0, disk.sectors()));
            let read = transfer::<P>(disk, Direction::Read, Origin::Cache, |sink| {
                frame.iter_mut().for_each(|frame| sink(frame.piece(place)))
            });
            if read.await.is_ok() {
                return false;
            }
        }
        true
    }

    /// Takes from `pages` up to the end of their first chunk that has a cached page.
    fn next_chunk(&self, pages: &mut Range<u64>) -> Option<Extent> {
        let keys = self.store.keys(Extent::of_pages(pages.clone()));
        let (key, _) = self.store.next_cached(&Section::enter(), keys)?;
        let start = PageKey(key).page().0;
        pages.start = (start + 1).next_multiple_of(CHUNK_PAGES).min(pages.end);
        Some(Extent::of_pages(start..pages.start))
    }

    /// Compares the pages of `chunk`. Those that change meanwhile are tried again.
    async fn verify_chunk(&self, chunk: Extent, report: &Lock<P, Report<P>>) -> Result {
        let chunk = chunk.within(Extent::between(0, self.store.disk.sectors()));
        let mut done = PageSet::default();
        for _ in 0..ATTEMPTS {
            if chunk.is_empty() || self.verify_once(chunk, &mut done, report).await? {
                break;
            }
        }
        Ok(())
    }

    /// Compares the pages that are not `done`, and returns whether none of them has changed.
    async fn verify_once(
        &self,
        chunk: Extent,
        done: &mut PageSet,
        report: &Lock<P, Report<P>>,
    ) -> Result<bool> {
        let watch = pin!(self.store.ranges.watch(chunk, Watcher::Demand));
        watch.as_ref().start();
        let index = |page: u64| (page - chunk.first_page().0) as usize;
        let places = chunk.pages().filter(|page| {
            let has_clean = |_: &Reader<'_, P>, clean: Mask| !clean.is_empty();
            !done.has(index(*page))
                && self.with_clean(chunk, PageNo(*page), has_clean) == Some(true)
        });
        let mut copies = Buffer::<P>::new(places)?;
        let (all_read, mut is_complete) = (self.read_copies(chunk, &mut copies.0).await?, true);
        for copy in copies.0.iter_mut() {
            // A bad sector fails the whole transfer, so then each page is tried by itself.
            let read = all_read || self.read_copies(chunk, slice::from_mut(copy)).await?;
            let number = PageNo(copy.label());
            let compared = self.with_clean(chunk, number, |page, clean| match read {
                true => (clean, differing(page, clean, copy.data()), Fault::Differs),
                false => (clean, clean, Fault::Unreadable),
            });
            if watch.has_changed(number) {
                is_complete = false;
            } else if let Some((clean, wrong, fault)) = compared {
                done.add(index(number.0));
                let mut report = report.lock();
                report.compared += u64::from(clean.0.count_ones());
                for run in wrong.runs() {
                    report.note(run.extent(number), fault);
                }
            }
        }
        Ok(is_complete)
    }

    /// Passes a cached page to `look`, with those of its sectors in `chunk` of which the disk must hold the
    /// same. A disk that has not been flushed may have lost a destaged page, which the destager will notice
    /// and write again.
    fn with_clean<T>(
        &self,
        chunk: Extent,
        number: PageNo,
        look: impl FnOnce(&Reader<'_, P>, Mask) -> T,
    ) -> Option<T> {
        let (section, key) = (Section::enter(), self.store.key(number));
        let page = self.store.tree.get(&section, key.0)?;
        let (reader, state) = (Reader::partial(page, key, Mask::NONE)?, page.state());
        let clean = reader
            .sectors()
            .without(state.dirty())
            .and(chunk.mask(number));
        (!state.has(Flags::UNFLUSHED)).then(|| look(&reader, clean))
    }

    /// Reads each of `copies` from the page that its label names. Returns whether that worked, and
    /// fails if the disk as a whole is to blame.
    async fn read_copies(&self, chunk: Extent, copies: &mut [Frame<P>]) -> Result<bool> {
        let read = transfer::<P>(&self.store.disk, Direction::Read, Origin::Cache, |sink| {
            for copy in copies {
                let place = PageNo(copy.label()).extent().within(chunk);
                sink(copy.piece(place));
            }
        });
        let read = self.store.note_result(read.await).is_ok();
        if self.store.io_state.flags().has(IoFlags::FENCED) {
            return Err(Kind::Io.because("another node has taken the backing device"));
        }
        if !self.store.io_state.get().backing_present {
            return Err(Kind::Io.because("the backing device is gone"));
        }
        Ok(read)
    }
}

/// Those of `sectors` in which `page` differs from `copy`.
fn differing<P: Platform>(page: &Reader<'_, P>, sectors: Mask, copy: &[u8]) -> Mask {
    let each = (0..PAGE_SECTORS).map(|sector| Mask(1 << sector).and(sectors));
    let differs =
        |sector: &Mask| !sector.is_empty() && Some(page.data(*sector)) != copy.get(sector.bytes());
    Mask(each.filter(differs).fold(0, |bits, sector| bits | sector.0))
}
