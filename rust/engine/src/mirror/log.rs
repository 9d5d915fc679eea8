// SPDX-License-Identifier: GPL-2.0

//! One generation of the log: appending records, and sending them in shared transfers.
//!
//! Records gather in the *open* buffer. A *lane* swaps that for its own and sends it: at once if
//! nothing is in flight, and otherwise when enough has gathered to be worth another transfer.

use super::format::{Action, Record, Superblock};
use super::Traffic;
use crate::error::{IoError, IoResult, Result};
use crate::mem::Arc;
use crate::platform::{transfer, Clear, Cursor, Direction, Platform, Request};
use crate::remote::{Buffer, Remote};
use crate::sync::{Event, Lock};
use crate::units::{Extent, Nanos, MAX_TRANSFER_PAGES, PAGE_SECTORS, PAGE_SIZE};

/// Transfers in flight.
const LANES: usize = 4;
/// A buffer holds the largest record and its padding.
const BUFFER_PAGES: u64 = MAX_TRANSFER_PAGES as u64;
/// This many records, or sectors, do not wait for the transfers in flight.
const WORTH_RECORDS: u64 = 8;
const WORTH_SECTORS: u64 = 128;

/// A change to be logged.
pub(crate) enum Change<'a, P: Platform> {
    Write(&'a P::Request),
    Clear(Clear),
}

impl<P: Platform> Change<'_, P> {
    fn action(&self) -> Action {
        match self {
            Self::Write(_) => Action::Write,
            Self::Clear(how) => Action::Clear(*how),
        }
    }

    /// The sectors of its record.
    fn sectors(&self, extent: Extent) -> u64 {
        1 + Record::payload(self.action(), extent)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    Open,
    /// It takes no more records, and writers wait.
    Void,
    /// Every change made under it is on the backing device, and it will not be replayed.
    Retired,
}

struct Inner<P: Platform> {
    status: Status,
    /// Why the supervisor cannot do what waiting writers need. They fail with it.
    obstacle: Option<IoError>,
    open: Buffer<P>,
    /// The position of `open`, and its sectors and records.
    head: u64,
    filled: u64,
    records: u64,
    /// A record is waiting for an empty buffer.
    crowded: bool,
    /// For each lane that is sending: the position of its transfer, and when it began.
    flights: [Option<(u64, Nanos)>; LANES],
    /// The position in the superblock. The ring is free from `head` up to one lap beyond it.
    tail: u64,
    /// Sectors promised to writers that have yet to append, and whether another found no room.
    reserved: u64,
    starved: bool,
    /// The end of the last record that was acknowledged without waiting.
    promised: u64,
    traffic: Traffic,
}

impl<P: Platform> Inner<P> {
    /// Everything before this position is on the mirror.
    fn committed(&self) -> u64 {
        let starts = self.flights.iter().flatten().map(|(start, _)| *start);
        starts.min().unwrap_or(self.head)
    }

    fn used(&self) -> u64 {
        (self.head + self.filled).next_multiple_of(PAGE_SECTORS) - self.tail
    }

    /// The lane that should send the open buffer now.
    fn due_lane(&self) -> Option<usize> {
        let worthwhile = self.crowded
            || self.records >= WORTH_RECORDS
            || self.filled >= WORTH_SECTORS
            || self.flights.iter().all(Option::is_none);
        self.flights
            .iter()
            .position(Option::is_none)
            .filter(|_| self.records != 0 && worthwhile)
    }

    /// Writes the header of a record whose payload is in place, and returns the record's end.
    fn seal(&mut self, generation: u64, action: Action, extent: Extent, checksum: u32) -> u64 {
        let (position, committed) = (self.head + self.filled, self.committed());
        let record = Record {
            generation,
            position,
            committed,
            extent,
            action,
            checksum,
        };
        self.open.set_sector(self.filled, &record.encode(P::crc32c));
        self.filled = record.end() - self.head;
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
    /// Wakes writers that wait for room in the ring or the buffer.
    room: Event<P>,
    /// Wakes the supervisor when the log is void or wants a checkpoint.
    pub(super) attention: Event<P>,
}

impl<P: Platform> Log<P> {
    pub(super) const FOOTPRINT: usize = (LANES + 1) * BUFFER_PAGES as usize * PAGE_SIZE;

    /// Starts the lanes of an empty log. They end when it is void.
    pub(super) fn start(remote: &Arc<P, Remote<P>>, layout: &Superblock) -> Result<Arc<P, Self>> {
        let log = Arc::new(Self {
            layout: *layout,
            inner: Lock::new(Inner {
                status: Status::Open,
                obstacle: None,
                open: Buffer::new(0..BUFFER_PAGES)?,
                head: layout.tail,
                filled: 0,
                records: 0,
                crowded: false,
                flights: [None; LANES],
                tail: layout.tail,
                reserved: 0,
                starved: false,
                promised: layout.tail,
                traffic: Traffic::default(),
            }),
            work: Event::default(),
            progress: Event::default(),
            room: Event::default(),
            attention: Event::default(),
        })?;
        let spawn = |lane| {
            let (buffer, occupied) = (Buffer::new(0..BUFFER_PAGES)?, Remote::occupy(remote));
            let (log, remote) = (log.clone(), remote.clone());
            P::spawn(async move {
                log.run_lane(lane, &remote.disk, buffer).await;
                drop((remote, occupied));
            })
        };
        (0..LANES)
            .try_for_each(spawn)
            .inspect_err(|_| log.set_status(Status::Void))?;
        Ok(log)
    }

    async fn run_lane(&self, lane: usize, disk: &P::Disk, mut buffer: Buffer<P>) {
        while let Some((start, pages)) = self
            .work
            .until_some(lane as u64, || self.launch(lane, &mut buffer))
            .await
        {
            self.room.notify();
            for (frame, page) in buffer.0.iter_mut().zip(0..pages) {
                frame.set_label(self.layout.sector_of(start + page * PAGE_SECTORS) / PAGE_SECTORS);
            }
            let transfer = transfer::<P>(disk, Direction::Write { fua: true }, |sink| {
                buffer.pieces(pages as usize, sink)
            });
            if transfer.await.is_err() {
                // The flight stays, so nothing beyond it is ever committed.
                return self.set_status(Status::Void);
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

    fn is_checkpoint_due(&self, inner: &Inner<P>) -> bool {
        (inner.starved || inner.used() >= self.layout.ring_sectors / 2)
            && inner.committed() > inner.tail
    }

    pub(super) fn wants_checkpoint(&self) -> bool {
        self.is_checkpoint_due(&self.inner.lock())
    }

    pub(super) fn committed(&self) -> u64 {
        self.inner.lock().committed()
    }

    /// When the oldest transfer in flight began.
    pub(super) fn waiting_since(&self) -> Option<Nanos> {
        self.inner
            .lock()
            .flights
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
        [&self.work, &self.progress, &self.room, &self.attention]
            .into_iter()
            .for_each(Event::notify);
    }

    /// Moves on to `status`. There is no way back.
    pub(super) fn set_status(&self, status: Status) {
        self.change(|inner| {
            if inner.status != Status::Retired {
                inner.status = status;
            }
        });
    }

    pub(super) fn set_obstacle(&self, obstacle: Option<IoError>) {
        self.change(|inner| inner.obstacle = obstacle);
    }

    /// Frees the ring before `tail`, which both superblocks now name.
    pub(super) fn reclaim(&self, tail: u64) {
        self.change(|inner| (inner.tail, inner.starved, inner.obstacle) = (tail, false, None));
    }

    /// Sets room aside for a change, waiting for a checkpoint if need be. `None` means that this log
    /// has been retired.
    pub(super) async fn reserve(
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

    /// Waits until all before `position` is safe. Returns whether it is the log that makes it so.
    async fn secure(&self, position: u64) -> IoResult<bool> {
        let verdict = || {
            let inner = self.inner.lock();
            match inner.status {
                Status::Open => (inner.committed() >= position).then_some(Ok(true)),
                Status::Void => inner.obstacle.map(Err),
                Status::Retired => Some(Ok(false)),
            }
        };
        self.progress.until_some(position, verdict).await
    }

    /// As [`Log::secure`], for every write that has been acknowledged.
    pub(super) async fn flush(&self) -> IoResult<bool> {
        let promised = self.inner.lock().promised;
        self.secure(promised).await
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

    /// Appends the record. The caller still has the range lock.
    pub(crate) async fn append(self, extent: Extent, change: &Change<'_, P>) -> Receipt<P> {
        let log = &self.log;
        let attempt = || {
            let (end, lane) = {
                let mut inner = log.inner.lock();
                if inner.status != Status::Open {
                    return Some(u64::MAX);
                }
                let payload = inner.filled + 1..inner.filled + change.sectors(extent);
                let end = (payload.end <= BUFFER_PAGES * PAGE_SECTORS).then(|| {
                    let mut crc = !0;
                    if let Change::Write(request) = change {
                        let mut cursor = request.cursor();
                        for chunk in inner.open.chunks_mut(payload) {
                            cursor.get(chunk);
                            crc = P::crc32c(crc, chunk);
                        }
                    }
                    inner.records += 1;
                    inner.seal(log.layout.generation, change.action(), extent, !crc)
                });
                inner.crowded |= end.is_none();
                (end, inner.due_lane())
            };
            if let Some(lane) = lane {
                log.work.notify_progress(lane as u64);
            }
            end
        };
        let end = log.room.until_some(0, attempt).await;
        Receipt {
            log: log.clone(),
            end,
        }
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
    /// Waits until the change may be acknowledged: until it is safe if it must be `durable`, and
    /// otherwise only if the log is void.
    pub(crate) async fn acknowledge(self, durable: bool) -> IoResult {
        {
            let mut inner = self.log.inner.lock();
            if !durable && inner.status == Status::Open {
                inner.promised = inner.promised.max(self.end);
                return Ok(());
            }
        }
        self.log.secure(self.end).await.map(drop)
    }
}
