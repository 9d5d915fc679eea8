// SPDX-License-Identifier: GPL-2.0

//! Pages that carry data to or from a disk, outside the cache.

use super::Frame;
use crate::error::{Error, Result};
use crate::mem::Vec;
use crate::platform::{AllocMode, Platform, Sink};
use crate::units::{Extent, PageNo, PAGE_SECTORS, SECTOR_SIZE};
use core::ops::Range;

/// Pages that are addressed by the sector. Each one's label is its place on the disk.
pub(crate) struct Buffer<P: Platform>(pub(crate) Vec<P, Frame<P>>);

impl<P: Platform> Buffer<P> {
    /// A page of arbitrary data for each of `places`.
    pub(crate) fn new(places: impl Iterator<Item = u64>) -> Result<Self> {
        let mut frames = Vec::with_capacity(places.size_hint().0)?;
        for place in places {
            let mut frame = Frame::alloc(AllocMode::MaySleep).ok_or(Error::NO_MEMORY)?;
            frame.set_label(place);
            frames.push(frame)?;
        }
        Ok(Self(frames))
    }

    /// Pages that hold `header` and then zeroes.
    pub(crate) fn headers(places: Range<u64>, header: &[u8]) -> Result<Self> {
        let mut buffer = Self::new(places)?;
        for frame in buffer.0.iter_mut() {
            let padded = header.iter().copied().chain(core::iter::repeat(0));
            frame
                .data_mut()
                .iter_mut()
                .zip(padded)
                .for_each(|(byte, value)| *byte = value);
        }
        Ok(buffer)
    }

    /// Whether each page holds zeroes, with or without `header` at its start.
    pub(crate) fn holds_only(&self, header: &[u8]) -> bool {
        self.0.iter().map(Frame::data).all(|page| {
            let rest = page.strip_prefix(header).unwrap_or(page);
            rest.iter().fold(0, |bits, byte| bits | byte) == 0
        })
    }

    /// The bytes of `sectors`, page by page.
    pub(crate) fn chunks_mut(&mut self, sectors: Range<u64>) -> impl Iterator<Item = &mut [u8]> {
        let extent = Extent::between(sectors.start, sectors.end);
        let frames = self.0.iter_mut().skip(extent.first_page().0 as usize);
        frames
            .zip(extent.masks())
            .filter_map(|(frame, (_, mask))| frame.data_mut().get_mut(mask.bytes()))
    }

    pub(crate) fn sector(&self, index: u64) -> Option<&[u8; SECTOR_SIZE]> {
        let page = self.0.get((index / PAGE_SECTORS) as usize)?.data();
        page.get((index % PAGE_SECTORS) as usize * SECTOR_SIZE..)?
            .first_chunk()
    }

    /// Its sectors, one by one.
    pub(crate) fn sectors(&self) -> impl Iterator<Item = &[u8; SECTOR_SIZE]> {
        (0..).map_while(|index| self.sector(index))
    }

    /// Overwrites one sector.
    pub(crate) fn set_sector(&mut self, index: u64, data: &[u8; SECTOR_SIZE]) {
        self.chunks_mut(index..index + 1)
            .for_each(|sector| sector.copy_from_slice(data));
    }

    /// Names the first `pages` for a transfer, each at its label.
    pub(crate) fn pieces<'a>(&'a mut self, pages: usize, sink: Sink<'_, 'a, P>) {
        for frame in self.0.iter_mut().take(pages) {
            let place = PageNo(frame.label()).extent();
            sink(frame.piece(place));
        }
    }
}
