// SPDX-License-Identifier: GPL-2.0

//! One generation of the log: how far it is written, committed and reclaimed, and who waits for that.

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

/// The eighths of the ring from which its oldest is destaged. Writers are slowed from 6.5 on, and the
/// room in between has to take their bursts, such as a database's batches of pages.
const RECLAIM_FROM: u64 = 5;

/// Transfers in flight.
const IO_SLOTS: usize = 4;
/// A buffer holds the largest record and its padding.
const BUFFER_PAGES: u64 = MAX_TRANSFER_PAGES as u64;

/// The stages of a log's life, in their order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Status {
    Open,
    /// It takes no more records, and writers wait.
    Failed,
    /// It is void, and the supervisor has tried and failed to retire it.
    Stuck,
    /// Every change made under it is on the backing device, and it will not be replayed.
    Retired,
}

struct Inner<P: Platform> {
    status: Status,
    /// Why the supervisor cannot do what waiting writers need. They fail with it.
    error: Option<IoError>,
    /// The operator has disowned it.
    released: bool,
    open: Buffer<P>,
    /// The position of `open`, and its sectors and records.
    head: u64,
    filled: u64,
    records: u64,
    /// A record is waiting for an empty buffer.
    crowded: bool,
    /// The changes that have been made but not yet appended, in the order in which they were made.
    buffer_queue: Queue,
    /// For each lane that is sending: the position of its transfer, and when it began.
    in_flight: [Option<(u64, Nanos)>; IO_SLOTS],
    /// Everything before this position is on the mirror.
    committed: u64,
    /// The position in the superblock. The ring is free from `head` up to one lap beyond it.
    tail: u64,
    /// Somebody waits for the tail to get this far.
    wanted_tail: u64,
    /// The tail must also pass the records of the tickets before this one, once they are appended.
    wanted_tickets: u64,
    /// Sectors promised to writers that have yet to append, and whether another found no room.
    reserved: u64,
    starved: bool,
    /// The writers that wait for room in the ring.
    ring_queue: Queue,
    /// The end of the last record that was acknowledged without waiting.
    promised: u64,
    /// The end of the last record that somebody waits for.
    awaited: u64,
    /// For each sampled page, the end of its last record.
    sampled: [u64; SAMPLES],
    group_commit: io_slot::GroupCommit,
    traffic: Traffic,
}

impl<P: Platform> Inner<P> {
    fn used(&self) -> u64 {
        (self.head + self.filled).next_multiple_of(PAGE_SECTORS) - self.tail
    }

    /// Has every record so far sent and checkpointed, and returns their end.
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
    /// As the generation began; only its unchanging fields are used.
    layout: Superblock,
    inner: Lock<P, Inner<P>>,
    /// Wakes lanes, whose marks are their numbers.
    work: Event<P>,
    /// Wakes writers that wait for a commit, whose marks are their positions.
    progress: Event<P>,
    /// These wake writers that wait for room in the ring and in the buffer. Marks are tickets.
    ring_space: Event<P>,
    buffer_space: Event<P>,
    /// Wakes the supervisor when the log is void or wants a checkpoint.
    pub(super) attention: Event<P>,
}

impl<P: Platform> Log<P> {
    pub(super) const FOOTPRINT: usize = (IO_SLOTS + 1) * BUFFER_PAGES as usize * PAGE_SIZE;

    /// Starts the lanes of an empty log. They end when it is void.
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
                // Closing the disk may sleep.
                yield_now().await;
                drop((aux, occupied));
            })
        };
        (0..IO_SLOTS)
            .try_for_each(spawn)
            .inspect_err(|_| log.advance(Status::Failed))?;
        Ok(log)
    }

    /// A pad's data is whatever the buffer last held, so that must not be anybody else's memory.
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

    /// The least position that the tail has to get to now, if it has to move.
    pub(super) fn least_tail(&self) -> Option<u64> {
        let inner = self.inner.lock();
        // Freeing an eighth at a time leaves the rest of the dirty data to the destager's own pace.
        let eighth = self.layout.ring_sectors / 8;
        let for_space = inner
            .committed
            .saturating_sub((RECLAIM_FROM - 1) * eighth)
            .max(inner.tail + 1);
        self.is_checkpoint_due(&inner)
            .then_some(for_space.max(inner.wanted_tail))
    }

    /// The sampled pages that have a record beyond the tail.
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

    /// Waits until the mirror has all before `position`.
    pub(super) async fn await_position(&self, position: u64) {
        let is_there = || (self.committed() >= position).then_some(());
        self.progress.until_some(position, is_there).await;
    }

    /// Whether every record that was acknowledged has been committed, and none waits for the buffer.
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

    /// Changes something that any waiter may be waiting for.
    fn change(&self, change: impl FnOnce(&mut Inner<P>)) {
        change(&mut self.inner.lock());
        [&self.work, &self.progress, &self.attention]
            .into_iter()
            .chain([&self.ring_space, &self.buffer_space])
            .for_each(Event::notify);
    }

    /// Moves on to `status`. There is no way back.
    pub(super) fn advance(&self, status: Status) {
        self.change(|inner| inner.status = inner.status.max(status));
    }

    /// Takes the operator's promise that this log will not be replayed.
    pub(super) fn release(&self) {
        self.inner.lock().released = true;
    }

    pub(super) fn is_released(&self) -> bool {
        self.inner.lock().released
    }

    pub(super) fn set_error(&self, error: Option<IoError>) {
        self.change(|inner| inner.error = error);
    }

    /// Frees the ring before `tail`, which both superblocks now name.
    pub(super) fn reclaim(&self, tail: u64) {
        self.change(|inner| (inner.tail, inner.starved, inner.error) = (tail, false, None));
    }

    /// Waits until all before `position` is safe. Returns whether it is the log that makes it so.
    /// It may end in a completion.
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

    /// As [`Log::secure`], for every write that has been acknowledged.
    pub(super) async fn flush(&self) -> IoResult<bool> {
        let (promised, io_slot) = self.want_promised();
        self.run_here(io_slot).await;
        self.secure(promised).await
    }

    /// Asks for a checkpoint beyond every change that has been made, even one that still waits for the
    /// buffer. Returns the end of the last record so far.
    pub(super) fn start_drain(&self) -> u64 {
        let mut end = 0;
        self.change(|inner| {
            end = inner.want_all_reclaimed();
            inner.wanted_tickets = inner.buffer_queue.end();
            // Only the next checkpoint's failure counts.
            inner.error.take_if(|_| inner.status == Status::Open);
        });
        end
    }

    /// Waits until no record of a completed write can be replayed. Returns `false` if some can, since
    /// the log is stuck.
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
