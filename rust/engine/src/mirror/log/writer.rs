// SPDX-License-Identifier: GPL-2.0

//! A request's way through the log: a [`Room`] before it makes its change, and a [`Receipt`] after.

use super::{Inner, Log, Status, BUFFER_PAGES};
use crate::mirror::format::{Action, Record};
use crate::platform::{Clear, Cursor, Platform, Request};
use crate::units::{Extent, PAGE_SECTORS};
use crate::{error::IoResult, mem::Arc};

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
    ) -> IoResult<Option<Room<P>>> {
        let sectors = change.sectors(extent) + PAGE_SECTORS;
        let attempt = || {
            let mut inner = this.inner.lock();
            let fits = inner.used() + inner.reserved + sectors <= this.layout.ring_sectors;
            match (inner.status, inner.obstacle) {
                (Status::Retired, _) => return Some(Ok(false)),
                (Status::Open, _) if fits => {
                    inner.reserved += sectors;
                    return Some(Ok(true));
                }
                (_, Some(obstacle)) => return Some(Err(obstacle)),
                _ => inner.starved = true,
            }
            drop(inner);
            this.attention.notify();
            None
        };
        let reserved = this.room.until_some(0, attempt).await?;
        Ok(reserved.then(|| Room { log: this, sectors }))
    }
}

/// Room in a log for one change. Dropping it gives the room back.
pub(crate) struct Room<P: Platform> {
    log: Arc<P, Log<P>>,
    sectors: u64,
}

impl<P: Platform> Room<P> {
    /// Whether the log takes no more records. If it still does while the caller has its range lock,
    /// the caller's change reaches the backing device before the log is retired.
    pub(crate) fn is_void(&self) -> bool {
        self.log.status() != Status::Open
    }

    /// Appends the record. The caller still has the range lock. There is something to wait for if
    /// the change must be `durable`, or the log has become void.
    pub(crate) async fn append(
        self,
        extent: Extent,
        change: &Change<'_, P>,
        durable: bool,
    ) -> Option<Receipt<P>> {
        let log = &self.log;
        let attempt = || {
            let (end, lane) = {
                let mut inner = log.inner.lock();
                if inner.status != Status::Open {
                    return Some(Some(u64::MAX));
                }
                let end = inner.push(log.layout.generation, extent, change);
                match end {
                    Some(end) if durable => inner.awaited = end,
                    Some(end) => inner.promised = end,
                    None => inner.crowded = true,
                }
                (end, inner.due_lane())
            };
            log.wake(lane);
            end.map(|end| durable.then_some(end))
        };
        let end = log.room.until_some(0, attempt).await?;
        Some(Receipt {
            log: log.clone(),
            end,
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

impl<P: Platform> Drop for Room<P> {
    fn drop(&mut self) {
        let starved = {
            let mut inner = self.log.inner.lock();
            inner.reserved -= self.sectors;
            inner.starved
        };
        if starved {
            self.log.room.notify();
        }
    }
}

/// A change that has been made and appended.
pub(crate) struct Receipt<P: Platform> {
    log: Arc<P, Log<P>>,
    end: u64,
}

impl<P: Platform> Receipt<P> {
    /// Waits until the change is safe, in the log or without it.
    pub(crate) async fn wait(self) -> IoResult {
        self.log.secure(self.end).await.map(drop)
    }

    /// Waits until the log has the record, or is void. Unlike [`Receipt::wait`] it does not wait for
    /// the supervisor, so the caller may hold a range lock.
    pub(crate) async fn is_committed(self) -> bool {
        let verdict = || {
            let inner = self.log.inner.lock();
            match inner.status {
                Status::Open => (inner.committed() >= self.end).then_some(true),
                _ => Some(false),
            }
        };
        self.log.progress.until_some(self.end, verdict).await
    }
}
