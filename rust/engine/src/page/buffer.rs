// SPDX-License-Identifier: GPL-2.0

//! I/O buffers, made of pages that are not part of the cache.

use super::Frame;
use crate::error::{Error, Result};
use crate::mem::Vec;
use crate::platform::{AllocMode, Platform, Sink};
use crate::units::{Extent, PageNo, PAGE_SECTORS, SECTOR_SIZE};
use core::ops::Range;

/// An I/O buffer of whole pages, indexed by sector. Each page's [`Frame::label`] is its page number on the disk.
pub(crate) struct Buffer<P: Platform>(pub(crate) Vec<P, Frame<P>>);

impl<P: Platform> Buffer<P> {
    /// Allocates one page, with arbitrary contents, for each disk page number in `places`.
    pub(crate) fn new(places: impl Iterator<Item = u64>) -> Result<Self> {
        let mut frames = Vec::with_capacity(places.size_hint().0)?;
        for place in places {
            let mut frame = Frame::alloc(AllocMode::MaySleep).ok_or(Error::NO_MEMORY)?;
            frame.set_label(place);
            frames.push(frame)?;
        }
        Ok(Self(frames))
    }

    /// Allocates one page for each disk page number in `places`. Each page holds `header` followed by zeroes.
    pub(crate) fn headers(places: Range<u64>, header: &[u8]) -> Result<Self> {
        let mut buffer = Self::new(places)?;
        for frame in buffer.0.iter_mut() {
            let page = frame.data_mut();
            page.fill(0);
            page.iter_mut()
                .zip(header)
                .for_each(|(byte, value)| *byte = *value);
        }
        Ok(buffer)
    }

    /// Whether every byte of the buffer is zero.
    pub(crate) fn is_zero(&self) -> bool {
        let is_zero = |page: &[u8]| page.iter().fold(0, |bits, byte| bits | byte) == 0;
        self.0.iter().map(Frame::data).all(is_zero)
    }

    /// The data of `sectors`, counted from the start of the buffer, as one slice for each page.
    pub(crate) fn chunks_mut(&mut self, sectors: Range<u64>) -> impl Iterator<Item = &mut [u8]> {
        let first = (sectors.start / PAGE_SECTORS) as usize;
        let mut offset = (sectors.start % PAGE_SECTORS) as usize * SECTOR_SIZE;
        let mut left = sectors.end.saturating_sub(sectors.start) as usize * SECTOR_SIZE;
        let frames = self.0.get_mut(first..).unwrap_or_default();
        frames.iter_mut().map_while(move |frame| {
            let rest = frame.data_mut().get_mut(core::mem::take(&mut offset)..)?;
            let chunk = rest.split_at_mut_checked(left.min(rest.len()))?.0;
            left -= chunk.len();
            (!chunk.is_empty()).then_some(chunk)
        })
    }

    pub(crate) fn sector(&self, index: u64) -> Option<&[u8; SECTOR_SIZE]> {
        let page = self.0.get((index / PAGE_SECTORS) as usize)?.data();
        page.get((index % PAGE_SECTORS) as usize * SECTOR_SIZE..)?
            .first_chunk()
    }

    #[inline]
    pub(crate) fn sector_mut(&mut self, index: u64) -> Option<&mut [u8; SECTOR_SIZE]> {
        let page = self.0.get_mut((index / PAGE_SECTORS) as usize)?.data_mut();
        page.get_mut((index % PAGE_SECTORS) as usize * SECTOR_SIZE..)?
            .first_chunk_mut()
    }

    /// Passes the buffer's first `sectors` sectors to `sink` as the pieces of a transfer. Each page is transferred at
    /// the disk page number in its label.
    pub(crate) fn pieces<'a>(&'a mut self, mut sectors: u64, sink: Sink<'_, 'a, P>) {
        for frame in self
            .0
            .iter_mut()
            .take(sectors.div_ceil(PAGE_SECTORS) as usize)
        {
            let (start, own) = (
                PageNo(frame.label()).extent().start(),
                sectors.min(PAGE_SECTORS),
            );
            sink(frame.piece(Extent::between(start, start + own)));
            sectors -= own;
        }
    }
}
