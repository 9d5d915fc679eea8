// SPDX-License-Identifier: GPL-2.0

//! Flushing the backing device, and what follows when it refuses I/O.

use super::{Rules, Stat, Store};
use crate::error::{IoError, IoResult};
use crate::fencing::fenced_write;
use crate::platform::{Disk, Level, Memory, Piece, Platform, Sink};
use crate::sync::Section;
use crate::units::Extent;

impl<P: Platform> Store<P> {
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
