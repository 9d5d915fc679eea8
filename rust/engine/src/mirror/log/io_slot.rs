// SPDX-License-Identifier: GPL-2.0

//! Writes records to the mirror in batches.
//!
//! Records accumulate in the *open* buffer. An *I/O slot* swaps the open buffer with its own, and writes it with FUA.
//! If a writer is waiting for a commit, the buffer is sent at once when no write is in flight, and otherwise when it
//! holds enough to justify another write.
//!
//! Each I/O slot is a separate task, so that a hung write can be abandoned. However, the writer whose record makes the
//! buffer ready to send polls the task inline, and the task resumes in its write's completion handler, so an idle log
//! needs no thread switch. The task must therefore be able to run in any [`ExecContext`].

use super::{Inner, Log, Status};
use crate::format::log::Action;
use crate::page::Buffer;
use crate::platform::{sent, transfer, Direction, Disk, ExecContext, Origin, Platform};
use crate::task::{leave_submitter, wake_here};
use crate::units::{Extent, Nanos, PAGE_SECTORS};

/// If a writer is waiting, a buffer with 8 records or 128 sectors (64 KiB) is sent even while other writes are in
/// flight.
const BATCH_RECORDS: u64 = 8;
const BATCH_SECTORS: u64 = 128;
/// A buffer with this many sectors (256 KiB) is sent even if no writer is waiting for it.
const IDLE_SECTORS: u64 = 512;

/// A log write that takes less than this (15 µs) is cheaper than waking a thread.
const SLOW_WRITE: Nanos = 15_000;
/// Group commit. While log writes take [`SLOW_WRITE`] or more, hand the first 8 of every 256 consecutive single-record
/// writes to a worker instead of submitting them inline. That gives the submitter time to add more records. A write
/// with several records restarts the count.
const PROBES: (u32, u32) = (8, 256);

/// Predicts whether more records will soon follow a record that finds the log idle.
///
/// If each log write ran inline on the submitter's CPU, a submitter with a burst of requests would send one record per
/// write. Handing the I/O slot to a worker lets the submitter finish its burst first.
#[derive(Default)]
pub(super) struct GroupCommit {
    /// The number of consecutive log writes that held a single record.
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
        // Ignore a slow write with several records, which may be slow only because it is large.
        if self.lone != 0 || took < SLOW_WRITE {
            self.slow = took >= SLOW_WRITE;
        }
    }
}

impl<P: Platform> Inner<P> {
    /// Returns a free I/O slot if the open buffer should be sent now.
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

    /// Wakes `io_slot` and, if possible, polls it inline. The slot then submits its write before this function returns,
    /// unless submitting would block.
    pub(super) async fn run_here(&self, io_slot: Option<usize>) {
        if let Some(waker) =
            io_slot.and_then(|io_slot| self.work.take_waiter(|own| own == io_slot as u64))
        {
            wake_here::<P>(waker).await;
        }
    }

    /// Requests a commit of the records whose writes were acknowledged without waiting. Returns their end position, and
    /// the I/O slot to wake.
    pub(super) fn want_promised(&self) -> (u64, Option<usize>) {
        let mut inner = self.inner.lock();
        inner.awaited = inner.awaited.max(inner.promised);
        (inner.promised, inner.due_io_slot())
    }

    /// Starts sending the records whose writes were acknowledged before their commit.
    pub(in crate::mirror) fn send_pending(&self) {
        self.wake(self.want_promised().1);
    }

    pub(super) async fn run_io_slot(&self, io_slot: usize, disk: &P::Disk, mut buffer: Buffer<P>) {
        while let Some((start, sectors)) = self.next_transfer(io_slot, &mut buffer).await {
            // The payload of a pad record need not be sent, so round up only to the logical block size. But send whole
            // pages to a device with a volatile write cache: flash would need a read-modify-write for a FUA write of
            // part of a page.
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
                // The log now has a hole here, at which a replay would stop. Later log writes may still complete, but
                // their requests must not be acknowledged. So this I/O slot stays marked as in flight, and the
                // committed position never passes the start of the failed write.
                return self.advance(Status::Failed);
            }
            self.complete_transfer(io_slot);
        }
    }

    /// Waits until the open buffer is ready to send, and takes it with [`Log::start_transfer`]. Returns `None` if the
    /// log is no longer open.
    async fn next_transfer(&self, io_slot: usize, buffer: &mut Buffer<P>) -> Option<(u64, u64)> {
        let mut attempts = 0u32;
        let attempt = || {
            attempts = attempts.saturating_add(1);
            self.start_transfer(io_slot, buffer)
        };
        let transfer = self.work.until_some(io_slot as u64, attempt).await;
        // If the slot did not have to wait, move to a worker. Otherwise, with a mirror that completes writes inline,
        // other CPUs could keep the submitter that polls this task busy for ever.
        if attempts == 1 {
            leave_submitter::<P>().await;
        }
        transfer
    }

    /// If the open buffer is ready to send, pads it to a page boundary and swaps it with `buffer`. Returns its log
    /// position, and its length in sectors without the pad's payload. Returns `None` if there is nothing to send yet,
    /// and `Some(None)` if the log is no longer open and the I/O slot must exit.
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
            // If the log has failed, the woken writer goes back to waiting, and this loop would take it again for ever.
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
