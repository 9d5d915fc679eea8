// SPDX-License-Identifier: GPL-2.0

//! A request's way through the log: a [`LogReservation`] before it makes its change, and a [`PendingCommit`] after.

use super::{Inner, Log, Status, BUFFER_PAGES};
use crate::destage::fraction;
use crate::error::IoResult;
use crate::format::log::{Action, Record};
use crate::mem::Arc;
use crate::platform::{Clear, Cursor, Platform, Request};
use crate::units::{Extent, PAGE_SECTORS};

/// A change to be logged.
pub(crate) enum Change<'a, P: Platform> {
    Write(&'a P::Request),
    AtomicWrite(&'a P::Request),
    Clear(Clear),
}

impl<P: Platform> Change<'_, P> {
    fn action(&self) -> Action {
        match self {
            Self::Write(_) => Action::Write,
            Self::AtomicWrite(_) => Action::AtomicWrite,
            Self::Clear(how) => Action::Clear(*how),
        }
    }

    /// The sectors of its record.
    fn sectors(&self, extent: Extent) -> u64 {
        1 + Record::payload(self.action(), extent)
    }
}

impl<P: Platform> Log<P> {
    /// Sets room aside for a change, waiting for a checkpoint if need be. `None` means that this log
    /// has been retired.
    pub(in crate::mirror) async fn reserve(
        this: Arc<P, Self>,
        extent: Extent,
        change: &Change<'_, P>,
    ) -> IoResult<Option<LogReservation<P>>> {
        let sectors = change.sectors(extent) + PAGE_SECTORS;
        let (ticket, used) = {
            let mut inner = this.inner.lock();
            let fits = inner.ring_queue.is_empty() && this.take_space(&mut inner, sectors);
            ((!fits).then(|| inner.ring_queue.join()), inner.used())
        };
        let reserved = match ticket {
            None => true,
            Some(ticket) => {
                let attempt = || this.reserve_in_turn(ticket, sectors);
                this.ring_space.until_some(ticket, attempt).await?
            }
        };
        Ok(reserved.then(|| LogReservation {
            log: this,
            sectors,
            used,
        }))
    }

    fn take_space(&self, inner: &mut Inner<P>, sectors: u64) -> bool {
        let fits = inner.status == Status::Open
            && inner.used() + inner.reserved + sectors <= self.layout.ring_sectors;
        if fits {
            inner.reserved += sectors;
        }
        fits
    }

    /// Ends the wait of `ticket` if it can. The inner `false` means that the log has been retired.
    fn reserve_in_turn(&self, ticket: u64, sectors: u64) -> Option<IoResult<bool>> {
        let mut inner = self.inner.lock();
        if !inner.ring_queue.has_reached(ticket) {
            return None;
        }
        let outcome = match (inner.status, inner.error) {
            (Status::Retired, _) => Ok(false),
            _ if self.take_space(&mut inner, sectors) => Ok(true),
            (_, Some(error)) => Err(error),
            (_, None) => {
                inner.starved = true;
                drop(inner);
                self.attention.notify();
                return None;
            }
        };
        let next = inner.ring_queue.advance();
        drop(inner);
        self.ring_space.notify_progress(next);
        Some(outcome)
    }
}

/// Room in a log for one change. Dropping it gives the room back.
pub(crate) struct LogReservation<P: Platform> {
    log: Arc<P, Log<P>>,
    sectors: u64,
    /// The sectors of the ring that were in use when it was asked for.
    used: u64,
}

impl<P: Platform> LogReservation<P> {
    /// How far the log was on the way from where reclaiming falls behind to all but full.
    pub(crate) fn crowding(&self) -> u64 {
        let part = self.log.layout.ring_sectors / 32;
        fraction(self.used, 26 * part, 31 * part)
    }

    /// Whether the log takes no more records. If it still does while the caller has its range lock,
    /// the caller's change reaches the backing device before the log is retired.
    pub(crate) fn has_failed(&self) -> bool {
        self.log.status() != Status::Open
    }

    /// Gives the change its place in the log. The caller has made the change and still has its
    /// range, so overlapping changes are logged in the order in which they were made.
    ///
    /// It never waits. If the buffer is full, as it soon is when the mirror hangs, the record gets
    /// a ticket and is appended by [`PendingCommit::wait`], after the caller has let go of the range.
    pub(crate) fn append(
        self,
        extent: Extent,
        change: &Change<'_, P>,
        durable: bool,
    ) -> PendingCommit<P> {
        let (stage, mut io_slot, expects_more_records) = {
            let mut inner = self.log.inner.lock();
            let stage = match inner.buffer_queue.is_empty() {
                true => self.log.try_append(&mut inner, extent, change, durable),
                false => None,
            };
            let stage = stage.unwrap_or_else(|| Stage::Queued(inner.buffer_queue.join()));
            (stage, inner.due_io_slot(), inner.group_commit.is_likely())
        };
        self.log.wake(io_slot.take_if(|_| expects_more_records));
        PendingCommit {
            io_slot,
            log: self.log.clone(),
            log_reservation: matches!(stage, Stage::Queued(_)).then_some(self),
            stage,
            durable,
        }
    }
}

impl<P: Platform> Log<P> {
    /// Appends a record, unless it has to wait for an empty buffer.
    fn try_append(
        &self,
        inner: &mut Inner<P>,
        extent: Extent,
        change: &Change<'_, P>,
        durable: bool,
    ) -> Option<Stage> {
        if inner.status != Status::Open {
            // The change has been made, but this log will never have it. It must not be acknowledged
            // while the log can still be replayed. Waiting for a position that no commit reaches
            // holds it until the supervisor has destaged everything and retired the log.
            return Some(Stage::Awaiting(u64::MAX));
        }
        let Some(end) = inner.push(self.layout.generation, extent, change) else {
            inner.crowded = true;
            return None;
        };
        Some(match durable {
            true => {
                inner.awaited = end;
                Stage::Awaiting(end)
            }
            false => {
                inner.promised = end;
                Stage::Done
            }
        })
    }
}

impl<P: Platform> Inner<P> {
    /// Adds a record to the open buffer if it fits, and returns its end.
    fn push(&mut self, generation: u64, extent: Extent, change: &Change<'_, P>) -> Option<u64> {
        let payload = self.filled + 1..self.filled + change.sectors(extent);
        if payload.end > BUFFER_PAGES * PAGE_SECTORS {
            return None;
        }
        let mut crc = !0;
        if let Change::Write(request) | Change::AtomicWrite(request) = change {
            let mut cursor = request.cursor();
            for chunk in self.open.chunks_mut(payload) {
                cursor.get(chunk);
                crc = P::crc32c(crc, chunk);
            }
        }
        self.records += 1;
        Some(self.seal(generation, change.action(), extent, !crc))
    }
}

impl<P: Platform> Drop for LogReservation<P> {
    fn drop(&mut self) {
        let (starved, first) = {
            let mut inner = self.log.inner.lock();
            inner.reserved -= self.sectors;
            (inner.starved, inner.ring_queue.first())
        };
        if starved {
            self.log.ring_space.notify_progress(first);
        }
    }
}

/// How far a change has got on its way into the log.
#[derive(Clone, Copy)]
enum Stage {
    /// It waits for the buffer with this ticket.
    Queued(u64),
    /// It waits for a commit up to this position.
    Awaiting(u64),
    /// It is in the buffer, and need not wait for the mirror.
    Done,
}

/// A change that has been made, and has its place in the log.
#[must_use = "later changes wait until this one has been appended"]
pub(crate) struct PendingCommit<P: Platform> {
    log: Arc<P, Log<P>>,
    /// Kept until the record is in the buffer, where it counts as used.
    log_reservation: Option<LogReservation<P>>,
    stage: Stage,
    durable: bool,
    /// The lane that has become due, and has yet to be woken.
    io_slot: Option<usize>,
}

impl<P: Platform> PendingCommit<P> {
    /// Waits until the change may be acknowledged. The future must run to its end.
    pub(crate) async fn wait(mut self, extent: Extent, change: &Change<'_, P>) -> IoResult {
        match self.enter_buffer(extent, change).await {
            Stage::Awaiting(end) => self.log.secure(end).await.map(drop),
            Stage::Queued(_) | Stage::Done => Ok(()),
        }
    }

    /// Waits until the mirror has the record of a durable change, and returns `false` if the log is
    /// void first. Unlike [`PendingCommit::wait`] it does not wait for the supervisor, so the caller may hold
    /// a range lock.
    pub(crate) async fn await_commit(mut self, extent: Extent, change: &Change<'_, P>) -> bool {
        let Stage::Awaiting(end) = self.enter_buffer(extent, change).await else {
            return false;
        };
        let outcome = || {
            let inner = self.log.inner.lock();
            match inner.status {
                Status::Open => (inner.committed >= end).then_some(true),
                _ => Some(false),
            }
        };
        self.log.progress.until_some(end, outcome).await
    }

    /// Appends the record if it had to queue, and returns the stage after that.
    async fn enter_buffer(&mut self, extent: Extent, change: &Change<'_, P>) -> Stage {
        self.log.run_here(self.io_slot.take()).await;
        if let Stage::Queued(ticket) = self.stage {
            let attempt = || self.append_in_turn(ticket, extent, change);
            self.stage = self.log.buffer_space.until_some(ticket, attempt).await;
            self.log_reservation = None;
        }
        self.stage
    }

    fn append_in_turn(&self, ticket: u64, extent: Extent, change: &Change<'_, P>) -> Option<Stage> {
        let log = &self.log;
        let mut inner = log.inner.lock();
        if !inner.buffer_queue.has_reached(ticket) {
            return None;
        }
        let stage = log.try_append(&mut inner, extent, change, self.durable);
        if stage.is_some() && ticket < inner.wanted_tickets {
            inner.want_all_reclaimed();
        }
        let next = stage.map(|_| inner.buffer_queue.advance());
        let io_slot = inner.due_io_slot();
        drop(inner);
        log.wake(io_slot);
        if let Some(next) = next {
            log.buffer_space.notify_progress(next);
        }
        stage
    }
}
