// SPDX-License-Identifier: GPL-2.0

//! Reading the backing device into claimed pages, and what follows when it refuses I/O.

use super::{Claim, Gaps, Rules, Stat, Store};
use crate::error::{IoError, IoResult};
use crate::fencing::fenced_write;
use crate::platform::{
    sent, transfer, Direction, Disk, Level, Memory, Origin, Piece, Platform, Sink,
};
use crate::sync::Section;
use crate::units::Extent;

impl<P: Platform> Store<P> {
    /// Reads all that is missing of each held page that lacks some of `wanted`. What `request`
    /// wants of absent pages goes straight to it, and so do the `gaps` that are read across. The
    /// caller copies the held pages over those, and makes their sectors valid.
    pub(crate) async fn fill(
        &self,
        claim: &mut Claim<'_, P>,
        wanted: Extent,
        request: &P::Request,
        gaps: &mut Gaps,
    ) -> IoResult {
        let result = sent!(transfer::<P>(
            &self.disk,
            Direction::Read,
            Origin::Request(request),
            |sink| {
                gaps.restart();
                for (number, page) in claim.pages() {
                    let Some(page) = page else {
                        let asked = number.extent().within(wanted);
                        let start = gaps.before(asked, wanted).unwrap_or(asked).start();
                        forward(sink, request, Extent::between(start, asked.end()));
                        continue;
                    };
                    if !page.missing().and(wanted.mask(number)).is_empty() {
                        for piece in page.pieces(page.missing()) {
                            if let Some(gap) = gaps.before(piece.extent, wanted) {
                                forward(sink, request, gap);
                            }
                            sink(piece);
                        }
                    }
                }
            }
        ));
        self.note_result(result)
    }

    /// Makes every completed write to the backing device durable.
    pub(crate) async fn flush_disk(&self) -> IoResult {
        self.check_fence()?;
        self.note_result(fenced_write!(self, self.disk.flush()))
    }

    /// Takes note of the result of I/O to the backing device, and passes it on.
    #[inline]
    pub(crate) fn note_result(&self, result: IoResult) -> IoResult {
        if let Err(error) = result {
            self.note_error(error);
        }
        result
    }

    #[cold]
    fn note_error(&self, error: IoError) {
        self.count(&Section::enter(), Stat::IoErrors, 1);
        // Under our own reservation a conflict means a takeover. A path that only lacked the key
        // does not get this far, because `fenced_write!` registers it and tries again.
        if error == IoError::Conflict && self.fencing.key().is_some() {
            self.fence();
        }
    }

    /// Fails all I/O from now on, because another node has the disk.
    pub(crate) fn fence(&self) {
        if !self
            .gate
            .change(|now| core::mem::replace(&mut now.fenced, true))
        {
            self.log(
                Level::Error,
                format_args!("another node has taken the backing device, or its reservation; failing all I/O"),
            );
        }
        self.fenced.raise();
    }

    /// Fails if [`Store::fence`] has been called.
    #[inline]
    pub(crate) fn check_fence(&self) -> IoResult {
        match self.gate.rules().has(Rules::FENCED) {
            true => Err(IoError::Conflict),
            false => Ok(()),
        }
    }
}

/// Makes `extent` go straight between the request and the disk.
#[inline]
pub(crate) fn forward<'a, P: Platform>(
    sink: Sink<'_, 'a, P>,
    request: &'a P::Request,
    extent: Extent,
) {
    let memory = Memory::Request(request);
    sink(Piece { extent, memory });
}
