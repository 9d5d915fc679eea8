// SPDX-License-Identifier: GPL-2.0

//! Sending records in shared transfers.
//!
//! Records gather in the *open* buffer. A *lane* swaps that for its own and sends it. If somebody
//! waits, that is at once when nothing is in flight, and otherwise when enough has gathered to be
//! worth another transfer.

use super::{Inner, Log, Status};
use crate::format::log::Action;
use crate::page::Buffer;
use crate::platform::{transfer, Direction, Origin, Platform};
use crate::units::{Extent, PAGE_SECTORS};

/// This many records, or sectors, do not wait for the transfers in flight.
const WORTH_RECORDS: u64 = 8;
const WORTH_SECTORS: u64 = 128;
/// This many sectors are sent even if nobody waits for them.
const IDLE_SECTORS: u64 = 512;

impl<P: Platform> Inner<P> {
    /// The lane that should send the open buffer now.
    pub(super) fn due_lane(&self) -> Option<usize> {
        let pressing = self.records >= WORTH_RECORDS
            || self.filled >= WORTH_SECTORS
            || self.flights.iter().all(Option::is_none);
        let worthwhile =
            self.crowded || self.filled >= IDLE_SECTORS || self.awaited > self.head && pressing;
        self.flights
            .iter()
            .position(Option::is_none)
            .filter(|_| self.records != 0 && worthwhile)
    }
}

impl<P: Platform> Log<P> {
    pub(super) fn wake(&self, lane: Option<usize>) {
        if let Some(lane) = lane {
            self.work.notify_progress(lane as u64);
        }
    }

    /// Has the records that nobody waited for sent too. Returns their end.
    pub(in crate::mirror) fn hurry(&self) -> u64 {
        let (promised, lane) = {
            let mut inner = self.inner.lock();
            inner.awaited = inner.awaited.max(inner.promised);
            (inner.promised, inner.due_lane())
        };
        self.wake(lane);
        promised
    }

    pub(super) async fn run_lane(&self, lane: usize, disk: &P::Disk, mut buffer: Buffer<P>) {
        while let Some((start, pages)) = self
            .work
            .until_some(lane as u64, || self.launch(lane, &mut buffer))
            .await
        {
            let first = self.inner.lock().buffer_queue.first();
            self.buffer_room.notify_progress(first);
            for (frame, page) in buffer.0.iter_mut().zip(0..pages) {
                frame.set_label(self.layout.sector_of(start + page * PAGE_SECTORS) / PAGE_SECTORS);
            }
            let transfer = transfer::<P>(
                disk,
                Direction::Write { fua: true },
                Origin::Cache,
                |sink| buffer.pieces(pages as usize, sink),
            );
            if transfer.await.is_err() {
                // The log now has a hole here, at which a replay would stop. Later transfers may still
                // land, but their writes must not be acknowledged. So this lane stays marked as in
                // flight, and the committed position never gets past the start of its transfer.
                return self.advance(Status::Void);
            }
            self.land(lane);
        }
    }

    /// Swaps `buffer` for the open one if that is due, and returns its position and pages. The inner
    /// `None` ends the lane.
    fn launch(&self, lane: usize, buffer: &mut Buffer<P>) -> Option<Option<(u64, u64)>> {
        let mut inner = self.inner.lock();
        if inner.status != Status::Open {
            return Some(None);
        }
        inner.due_lane()?;
        if let Some(gap) =
            (inner.filled.next_multiple_of(PAGE_SECTORS) - inner.filled).checked_sub(1)
        {
            // The buffer's earlier contents may be anybody's memory.
            let payload = inner.filled + 1..inner.filled + 1 + gap;
            inner
                .open
                .chunks_mut(payload)
                .for_each(|chunk| chunk.fill(0));
            inner.seal(
                self.layout.generation,
                Action::Pad,
                Extent::between(0, gap),
                0,
            );
        }
        let (start, sectors) = (inner.head, inner.filled);
        *inner.flights.get_mut(lane)? = Some((start, P::now()));
        core::mem::swap(&mut inner.open, buffer);
        inner.traffic.transfers += 1;
        inner.traffic.records += inner.records;
        (inner.head, inner.filled, inner.records, inner.crowded) = (start + sectors, 0, 0, false);
        Some(Some((start, sectors / PAGE_SECTORS)))
    }

    fn land(&self, lane: usize) {
        let (committed, due) = {
            let mut inner = self.inner.lock();
            inner.flights.get_mut(lane).map(Option::take);
            (inner.committed(), self.is_checkpoint_due(&inner))
        };
        self.progress.notify_progress(committed);
        if due {
            self.attention.notify();
        }
    }
}
