// SPDX-License-Identifier: GPL-2.0

//! Sending records in shared transfers.
//!
//! Records gather in the *open* buffer. A *lane* swaps that for its own and sends it. If somebody
//! waits, that is at once when nothing is in flight, and otherwise when enough has gathered to be
//! worth another transfer.
//!
//! A lane is a task of its own, so that a transfer which hangs can be abandoned. But the writer that
//! makes it due polls it there and then, and it goes on in its transfer's completion, so an idle log
//! needs no thread. It must therefore expect any site.

use super::{Inner, Log, Status};
use crate::format::log::Action;
use crate::page::Buffer;
use crate::platform::{sent, transfer, Direction, Disk, ExecContext, Origin, Platform};
use crate::task::{leave_submitter, wake_here};
use crate::units::{Extent, Nanos, PAGE_SECTORS};

/// This many records, or sectors, do not wait for the transfers in flight.
const BATCH_RECORDS: u64 = 8;
const BATCH_SECTORS: u64 = 128;
/// This many sectors are sent even if nobody waits for them.
const IDLE_SECTORS: u64 = 512;

/// A transfer that takes less than this costs less than waking a thread.
const SLOW_WRITE: Nanos = 15_000;
/// While transfers are dear, so many in so many are left to a thread, to see whether others join.
const PROBES: (u32, u32) = (8, 256);

/// Whether a writer that finds the log idle is likely to get company.
///
/// A submitter with many writes to send would have each go alone, if the transfer's work ran on its own
/// CPU before it got to the next. Leaving the lane to a thread lets it finish its burst first.
#[derive(Default)]
pub(super) struct GroupCommit {
    /// The transfers in a row that had one record.
    lone: u32,
    slow: bool,
}

impl GroupCommit {
    pub(super) fn is_likely(&self) -> bool {
        self.slow && self.lone % PROBES.1 < PROBES.0
    }

    fn note_submission(&mut self, records: u64) {
        self.lone = if records == 1 {
            self.lone.wrapping_add(1)
        } else {
            0
        };
    }

    fn note_completion(&mut self, took: Nanos) {
        // A shared transfer may be slow for its size alone.
        if self.lone != 0 || took < SLOW_WRITE {
            self.slow = took >= SLOW_WRITE;
        }
    }
}

impl<P: Platform> Inner<P> {
    /// The lane that should send the open buffer now.
    pub(super) fn due_io_slot(&self) -> Option<usize> {
        let pressing = self.records >= BATCH_RECORDS
            || self.filled >= BATCH_SECTORS
            || self.in_flight.iter().all(Option::is_none);
        let worthwhile =
            self.crowded || self.filled >= IDLE_SECTORS || self.awaited > self.head && pressing;
        self.in_flight
            .iter()
            .position(Option::is_none)
            .filter(|_| self.records != 0 && worthwhile)
    }
}

impl<P: Platform> Log<P> {
    pub(super) fn wake(&self, io_slot: Option<usize>) {
        if let Some(io_slot) = io_slot {
            self.work.notify_progress(io_slot as u64);
        }
    }

    /// The same, but the lane sends its transfer before this returns, if it can do that without waiting.
    pub(super) async fn run_here(&self, io_slot: Option<usize>) {
        if let Some(waker) =
            io_slot.and_then(|io_slot| self.work.take_waiter(|own| own == io_slot as u64))
        {
            wake_here::<P>(waker).await;
        }
    }

    /// Asks for the records that nobody waited for. Returns their end, and the lane to wake.
    pub(super) fn want_promised(&self) -> (u64, Option<usize>) {
        let mut inner = self.inner.lock();
        inner.awaited = inner.awaited.max(inner.promised);
        (inner.promised, inner.due_io_slot())
    }

    /// Has the records that nobody waited for sent too.
    pub(in crate::mirror) fn send_pending(&self) {
        self.wake(self.want_promised().1);
    }

    pub(super) async fn run_io_slot(&self, io_slot: usize, disk: &P::Disk, mut buffer: Buffer<P>) {
        while let Some((start, sectors)) = self.next_transfer(io_slot, &mut buffer).await {
            // A pad's data need not be sent. But flash that has to write through would then read it.
            let unit = if disk.has_volatile_cache() {
                PAGE_SECTORS
            } else {
                disk.block_sectors()
            };
            let (pages, sectors) = (
                sectors.div_ceil(PAGE_SECTORS),
                sectors.next_multiple_of(unit),
            );
            for (frame, page) in buffer.0.iter_mut().zip(0..pages) {
                frame.set_label(self.layout.sector_of(start + page * PAGE_SECTORS) / PAGE_SECTORS);
            }
            let sent = sent!(transfer::<P>(
                disk,
                Direction::Write { fua: true },
                Origin::Cache,
                |sink| { buffer.pieces(sectors, sink) }
            ));
            if sent.is_err() {
                // The log now has a hole here, at which a replay would stop. Later transfers may still
                // land, but their writes must not be acknowledged. So this lane stays marked as in
                // flight, and the committed position never gets past the start of its transfer.
                return self.advance(Status::Failed);
            }
            self.complete_transfer(io_slot);
        }
    }

    /// Waits until [`Log::start_transfer`] has a result.
    async fn next_transfer(&self, io_slot: usize, buffer: &mut Buffer<P>) -> Option<(u64, u64)> {
        let mut attempts = 0u32;
        let attempt = || {
            attempts = attempts.saturating_add(1);
            self.start_transfer(io_slot, buffer)
        };
        let transfer = self.work.until_some(io_slot as u64, attempt).await;
        // With a mirror that completes at once, other CPUs could keep the writer that polls this busy for ever.
        if attempts == 1 {
            leave_submitter::<P>().await;
        }
        transfer
    }

    /// Swaps `buffer` for the open one if that is due, and returns its position and the sectors
    /// that matter. The inner `None` ends the lane.
    fn start_transfer(&self, io_slot: usize, buffer: &mut Buffer<P>) -> Option<Option<(u64, u64)>> {
        let mut inner = self.inner.lock();
        if inner.status != Status::Open {
            return Some(None);
        }
        inner.due_io_slot()?;
        let (needed, records) = (inner.filled, inner.records);
        inner.group_commit.note_submission(records);
        if let Some(gap) =
            (inner.filled.next_multiple_of(PAGE_SECTORS) - inner.filled).checked_sub(1)
        {
            inner.seal(
                self.layout.generation,
                Action::Pad,
                Extent::between(0, gap),
                0,
            );
        }
        let (start, sectors) = (inner.head, inner.filled);
        *inner.in_flight.get_mut(io_slot)? = Some((start, P::now()));
        core::mem::swap(&mut inner.open, buffer);
        inner.traffic.transfers += 1;
        inner.traffic.records += inner.records;
        (inner.head, inner.filled, inner.records, inner.crowded) = (start + sectors, 0, 0, false);
        let queued = (!inner.buffer_queue.is_empty()).then(|| inner.buffer_queue.first());
        drop(inner);
        queued.inspect(|first| self.buffer_space.notify_progress(*first));
        Some(Some((start, sectors.min(needed + 1))))
    }

    fn complete_transfer(&self, io_slot: usize) {
        let (committed, due) = {
            let mut inner = self.inner.lock();
            if let Some((_, began)) = inner.in_flight.get_mut(io_slot).and_then(Option::take) {
                inner
                    .group_commit
                    .note_completion(P::now().saturating_sub(began));
            }
            let starts = inner.in_flight.iter().flatten().map(|(start, _)| *start);
            inner.committed = starts.min().unwrap_or(inner.head);
            (inner.committed, self.is_checkpoint_due(&inner))
        };
        while let Some(writer) = self.progress.take_waiter(|position| position <= committed) {
            P::wake_here(writer, ExecContext::Completion);
            // A writer of a void log has gone back to waiting, and would be taken again for ever.
            if self.status() != Status::Open {
                self.progress.notify_progress(committed);
                break;
            }
        }
        if due {
            self.attention.notify();
        }
    }
}
