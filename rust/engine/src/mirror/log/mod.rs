// SPDX-License-Identifier: GPL-2.0

//! The in-memory state of one generation of the log: how far it has been appended, committed and reclaimed, and the
//! tasks that wait for each of these.

mod io_slot;
mod queue;
mod writer;

pub(crate) use writer::{Change, LogReservation, PendingCommit};

use super::{samples, Traffic};
use crate::auxiliary::AuxDisk;
use crate::error::{IoError, IoResult, Result};
use crate::format::log::{Action, Record, Superblock, SAMPLES};
use crate::invariant::broken;
use crate::mem::Arc;
use crate::page::Buffer;
use crate::platform::Platform;
use crate::sync::{Event, Lock};
use crate::task::{eagerly, yield_now};
use crate::units::{Extent, Nanos, MAX_TRANSFER_PAGES, PAGE_SECTORS, PAGE_SIZE};
use core::pin::pin;
use queue::Queue;

/// Reclaim starts when the ring is this many eighths full, by destaging the data of the oldest records. Writers are
/// throttled from 6.5 eighths on. The space in between must absorb bursts, such as a database's batches of pages.
const RECLAIM_FROM: u64 = 5;

/// The most log writes in flight.
const IO_SLOTS: usize = 4;
/// The size of a log buffer. It holds the largest record and its padding.
const BUFFER_PAGES: u64 = MAX_TRANSFER_PAGES as u64;

/// The states of a log. A log only moves forward through them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Status {
    Open,
    /// The log takes no more records, and writers wait for the supervisor to retire it.
    Failed,
    /// The log has failed, and the supervisor has tried to retire it without success.
    Stuck,
    /// Every change made while the log was in use is on the backing device, and the log will not be replayed.
    Retired,
}

struct Inner<P: Platform> {
    status: Status,
    /// The error that keeps the supervisor from freeing space or retiring the log. Waiting writers fail with it.
    error: Option<IoError>,
    /// The operator has promised that this log will not be replayed (`mirror_release`).
    released: bool,
    open: Buffer<P>,
    /// The log position at which the `open` buffer starts. `filled` and `records` count the sectors and records in it.
    head: u64,
    filled: u64,
    records: u64,
    /// A record did not fit into the open buffer, and is waiting for an empty one.
    crowded: bool,
    /// The changes that have been made but not yet appended, in the order in which they were made.
    buffer_queue: Queue,
    /// For each I/O slot with a write in flight: the log position of the write, and the time when it was submitted.
    in_flight: [Option<(u64, Nanos)>; IO_SLOTS],
    /// Everything before this position is on the mirror.
    committed: u64,
    /// The tail in the superblock. The ring is free from `head` up to `tail` plus the size of the ring.
    tail: u64,
    /// A drain has asked for the tail to advance to this position.
    wanted_tail: u64,
    /// The drain also covers the changes in `buffer_queue` whose tickets are below this number. Each of them raises
    /// `wanted_tail` when it is appended.
    wanted_tickets: u64,
    /// The sectors reserved by writers that have not appended yet. `starved` says that another writer found no space.
    reserved: u64,
    starved: bool,
    /// The writers that wait for space in the ring.
    ring_queue: Queue,
    /// The end position of the last record whose write was acknowledged without waiting for the commit.
    promised: u64,
    /// The end position of the last record whose commit some task waits for.
    awaited: u64,
    /// For each sampled page of the disk, the end position of the last record that changes the page.
    sampled: [u64; SAMPLES],
    group_commit: io_slot::GroupCommit,
    traffic: Traffic,
}

impl<P: Platform> Inner<P> {
    fn used(&self) -> u64 {
        (self.head + self.filled).next_multiple_of(PAGE_SECTORS) - self.tail
    }

    /// Requests that all records so far be sent to the mirror and then reclaimed. Returns their end position.
    fn want_all_reclaimed(&mut self) -> u64 {
        let end = self.head + self.filled;
        (self.wanted_tail, self.awaited) = (end, end);
        end
    }

    /// Writes the header of a record whose payload is in place, and returns the record's end.
    fn seal(&mut self, generation: u64, action: Action, extent: Extent, checksum: u32) -> u64 {
        let (position, committed) = (self.head + self.filled, self.committed);
        let record = Record {
            generation,
            position,
            committed,
            extent,
            action,
            checksum,
        };
        match self.open.sector_mut(self.filled) {
            Some(sector) => record.encode_into(sector, P::crc32c),
            None => broken!("a record's header lies beyond the buffer"),
        }
        self.filled = record.end() - self.head;
        let touched = samples::touched_by(extent);
        if touched != 0 && action != Action::Pad {
            let ends = self.sampled.iter_mut().enumerate();
            (ends.filter(|(index, _)| touched >> index & 1 != 0))
                .for_each(|(_, end)| *end = record.end());
        }
        record.end()
    }
}

/// One generation of a mirror's log.
pub(super) struct Log<P: Platform> {
    /// The superblock as it was when the log started. Only the fields that never change are used.
    layout: Superblock,
    inner: Lock<P, Inner<P>>,
    /// Wakes I/O slots. The wait key is the slot's number.
    work: Event<P>,
    /// Wakes writers that wait for a commit. The wait key is the log position that the writer waits for.
    progress: Event<P>,
    /// These two events wake writers that wait for space in the ring and in the open buffer. The wait key is the
    /// writer's ticket.
    ring_space: Event<P>,
    buffer_space: Event<P>,
    /// Wakes the supervisor when the log has failed or needs a checkpoint.
    pub(super) attention: Event<P>,
}

impl<P: Platform> Log<P> {
    pub(super) const FOOTPRINT: usize = (IO_SLOTS + 1) * BUFFER_PAGES as usize * PAGE_SIZE;

    /// Creates an empty log, and spawns a task for each I/O slot. The tasks exit when the log is no longer open.
    pub(super) fn start(aux: &Arc<P, AuxDisk<P>>, layout: &Superblock) -> Result<Arc<P, Self>> {
        let log = Arc::new(Self {
            layout: *layout,
            inner: Lock::new(Inner {
                status: Status::Open,
                error: None,
                released: false,
                open: Self::buffer()?,
                head: layout.tail,
                filled: 0,
                records: 0,
                crowded: false,
                buffer_queue: Queue::default(),
                in_flight: [None; IO_SLOTS],
                committed: layout.tail,
                tail: layout.tail,
                wanted_tail: layout.tail,
                wanted_tickets: 0,
                reserved: 0,
                starved: false,
                ring_queue: Queue::default(),
                promised: layout.tail,
                awaited: layout.tail,
                sampled: [0; SAMPLES],
                group_commit: Default::default(),
                traffic: Traffic::default(),
            }),
            work: Event::default(),
            progress: Event::default(),
            ring_space: Event::default(),
            buffer_space: Event::default(),
            attention: Event::default(),
        })?;
        let spawn = |io_slot| {
            let (buffer, occupied) = (Self::buffer()?, AuxDisk::occupy(aux));
            let (log, aux) = (log.clone(), aux.clone());
            P::spawn_eager(async move {
                log.run_io_slot(io_slot, &aux.disk, buffer).await;
                // Move to a worker first, because dropping the last reference closes the disk, which may sleep.
                yield_now().await;
                drop((aux, occupied));
            })
        };
        (0..IO_SLOTS)
            .try_for_each(spawn)
            .inspect_err(|_| log.advance(Status::Failed))?;
        Ok(log)
    }

    /// Allocates a zeroed buffer. The payload of a pad record is whatever the buffer last held, so uninitialized pages
    /// would leak unrelated memory to the mirror.
    fn buffer() -> Result<Buffer<P>> {
        Buffer::headers(0..BUFFER_PAGES, &[])
    }

    fn is_checkpoint_due(&self, inner: &Inner<P>) -> bool {
        let (tail, committed) = (inner.tail, inner.committed);
        (inner.starved || inner.used() >= self.layout.ring_sectors / 8 * RECLAIM_FROM)
            && committed > tail
            || tail < inner.wanted_tail && inner.wanted_tail <= committed
    }

    pub(super) fn wants_checkpoint(&self) -> bool {
        self.is_checkpoint_due(&self.inner.lock())
    }

    /// The position that the tail must at least advance to, or `None` if no checkpoint is due.
    pub(super) fn least_tail(&self) -> Option<u64> {
        let inner = self.inner.lock();
        // Free only an eighth of the ring at a time, so that the destager can write the rest of the dirty data at its
        // own pace.
        let eighth = self.layout.ring_sectors / 8;
        let for_space = inner
            .committed
            .saturating_sub((RECLAIM_FROM - 1) * eighth)
            .max(inner.tail + 1);
        self.is_checkpoint_due(&inner)
            .then_some(for_space.max(inner.wanted_tail))
    }

    /// The sampled pages that are changed by a record after the tail.
    pub(super) fn changed_samples(&self) -> samples::Selection {
        let inner = self.inner.lock();
        (inner.sampled.iter().rev()).fold(0, |set, end| set << 1 | u32::from(*end > inner.tail))
    }

    pub(super) fn generation(&self) -> u64 {
        self.layout.generation
    }

    pub(super) fn ring_sectors(&self) -> u64 {
        self.layout.ring_sectors
    }

    /// Waits until everything before `position` has been committed.
    pub(super) async fn await_position(&self, position: u64) {
        let is_there = || (self.committed() >= position).then_some(());
        self.progress.until_some(position, is_there).await;
    }

    /// Whether the record of every acknowledged write has been committed, and no record waits for the buffer.
    pub(super) fn owes_nothing(&self) -> bool {
        let inner = self.inner.lock();
        inner.promised <= inner.committed && inner.buffer_queue.is_empty()
    }

    pub(super) fn committed(&self) -> u64 {
        self.inner.lock().committed
    }

    /// When the oldest transfer in flight began.
    pub(super) fn waiting_since(&self) -> Option<Nanos> {
        self.inner
            .lock()
            .in_flight
            .iter()
            .flatten()
            .map(|(_, since)| *since)
            .min()
    }

    pub(super) fn used_sectors(&self) -> u64 {
        self.inner.lock().used()
    }

    pub(super) fn traffic(&self) -> Traffic {
        self.inner.lock().traffic
    }

    pub(super) fn status(&self) -> Status {
        self.inner.lock().status
    }

    /// Applies `change` under the lock, and wakes the waiters of all events.
    fn change(&self, change: impl FnOnce(&mut Inner<P>)) {
        change(&mut self.inner.lock());
        [&self.work, &self.progress, &self.attention]
            .into_iter()
            .chain([&self.ring_space, &self.buffer_space])
            .for_each(Event::notify);
    }

    /// Advances the log to `status`, unless it is already in a later state.
    pub(super) fn advance(&self, status: Status) {
        self.change(|inner| inner.status = inner.status.max(status));
    }

    /// Records the operator's promise that this log will not be replayed.
    pub(super) fn release(&self) {
        self.inner.lock().released = true;
    }

    pub(super) fn is_released(&self) -> bool {
        self.inner.lock().released
    }

    pub(super) fn set_error(&self, error: Option<IoError>) {
        self.change(|inner| inner.error = error);
    }

    /// Frees the ring before `tail`. Both copies of the superblock must already have the new tail.
    pub(super) fn reclaim(&self, tail: u64) {
        self.change(|inner| (inner.tail, inner.starved, inner.error) = (tail, false, None));
    }

    /// Waits until every change before `position` is durable. Returns `true` if the records have been committed, and
    /// `false` if the log was retired, so that the changes are on the backing device. The caller may resume in I/O
    /// completion context.
    async fn secure(&self, position: u64) -> IoResult<bool> {
        let outcome = || {
            let inner = self.inner.lock();
            match inner.status {
                Status::Open => (inner.committed >= position).then_some(Ok(true)),
                Status::Failed | Status::Stuck => inner.error.map(Err),
                Status::Retired => Some(Ok(false)),
            }
        };
        eagerly::<P, _>(pin!(self.progress.until_some(position, outcome))).await
    }

    /// Sends the records of all acknowledged writes, and waits for them as [`Log::secure`] does.
    pub(super) async fn flush(&self) -> IoResult<bool> {
        let (promised, io_slot) = self.want_promised();
        self.run_here(io_slot).await;
        self.secure(promised).await
    }

    /// Requests a checkpoint that covers every change made so far, including those that still wait for the buffer.
    /// Returns the end position of the last record that has been appended.
    pub(super) fn start_drain(&self) -> u64 {
        let mut end = 0;
        self.change(|inner| {
            end = inner.want_all_reclaimed();
            inner.wanted_tickets = inner.buffer_queue.end();
            // Clear the error of an earlier checkpoint, so that the drain fails only if the next checkpoint does.
            inner.error.take_if(|_| inner.status == Status::Open);
        });
        end
    }

    /// Waits until no record of a completed write can be replayed. Returns `false` if some still can, because the log
    /// is [`Status::Stuck`].
    pub(super) async fn drain(&self) -> IoResult<bool> {
        // A change that was made before this call may still be waiting for the buffer.
        let queued = self.inner.lock().buffer_queue.end();
        let appended = || {
            self.inner
                .lock()
                .buffer_queue
                .has_reached(queued)
                .then_some(())
        };
        self.buffer_space.until_some(queued, appended).await;
        let end = self.start_drain();
        let outcome = || {
            let inner = self.inner.lock();
            match (inner.status, inner.error) {
                _ if inner.tail >= end => Some(Ok(true)),
                (Status::Retired, _) => Some(Ok(true)),
                (_, Some(error)) => Some(Err(error)),
                (Status::Stuck, None) => Some(Ok(false)),
                (Status::Open | Status::Failed, None) => None,
            }
        };
        self.progress.until_some(u64::MAX, outcome).await
    }
}
