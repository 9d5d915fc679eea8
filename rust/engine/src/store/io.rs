// SPDX-License-Identifier: GPL-2.0

//! Reading the backing device into claimed pages, and what follows when it refuses I/O.

use super::{Claim, Rules, Stat, Store};
use crate::error::{IoError, IoResult};
use crate::platform::{transfer, Direction, Level, Memory, Piece, Platform, Sink};
use crate::sync::Section;
use crate::units::{Extent, Mask, PageNo};

impl<P: Platform> Store<P> {
    /// Reads all that is missing of each held page that lacks some of `wanted`. What `request`
    /// wants of the other pages goes straight to it. The caller makes the sectors valid.
    pub(crate) async fn fill(
        &self,
        claim: &mut Claim<'_, P>,
        wanted: Extent,
        direction: Direction,
        request: Option<&P::Request>,
    ) -> IoResult {
        let result = transfer::<P>(&self.disk, direction, |sink| {
            for (number, page) in claim.pages() {
                let asked = wanted.mask(number);
                match (page, request) {
                    (Some(page), _) if !page.missing().and(asked).is_empty() => {
                        page.pieces(page.missing()).for_each(&mut *sink);
                    }
                    (None, Some(request)) => forward(sink, request, number, asked),
                    _ => {}
                }
            }
        });
        self.note_result(result.await)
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

/// Makes `sectors` of a page go straight between the request and the disk.
pub(crate) fn forward<'a, P: Platform>(
    sink: Sink<'_, 'a, P>,
    request: &'a P::Request,
    page: PageNo,
    sectors: Mask,
) {
    for run in sectors.runs() {
        sink(Piece {
            extent: run.extent(page),
            memory: Memory::Request(request),
        });
    }
}
