// SPDX-License-Identifier: GPL-2.0

//! I/O to an auxiliary disk, which is a tier device or a mirror device. Such a disk is usually another machine's RAM,
//! and may hang at any time. So each transfer runs in its own task, and the caller can stop waiting for it.

mod contents;
mod erase;

pub(crate) use contents::{Contents, FOREIGN};
pub(crate) use erase::ERASE_TIME;

use crate::error::{Error, IoError, Kind, Result};
use crate::platform::{clear, transfer, Clear, Direction, Disk, Origin, Platform};
use crate::sync::atomic::{AtomicUsize, Ordering};
use crate::sync::{Latch, Lock};
use crate::task::{before, Finally};
use crate::units::{Extent, Nanos, PAGE_SECTORS, SECOND};
use crate::{format::HEADER_PAGES, mem::Arc, page::Buffer};
use core::ops::Range;

/// The timeout of each transfer in a control operation, such as attaching a device or replaying a log.
pub(crate) const COMMAND_TIMEOUT: Nanos = 30 * SECOND;

/// Why a transfer failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// A local allocation failed. The disk is not at fault.
    NoMemory,
    Io(IoError),
}

impl From<Error> for Fault {
    fn from(_: Error) -> Self {
        Self::NoMemory
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::NoMemory => Self::NO_MEMORY,
            Fault::Io(IoError::Timeout) => {
                Kind::Io.because("the tier or mirror device does not answer")
            }
            Fault::Io(_) => Kind::Io.because("the tier or mirror device fails I/O"),
        }
    }
}

/// An operation on an auxiliary disk.
#[derive(Clone, Copy)]
pub(crate) enum Command {
    Transfer(Direction),
    Flush,
    Discard(Extent),
}

/// A tier or mirror device. A hung transfer keeps the device open, but blocks nothing else.
pub(crate) struct AuxDisk<P: Platform> {
    pub(crate) disk: P::Disk,
    /// The number of tasks that may still do I/O on the disk: one for each transfer in flight, even if abandoned, and
    /// one for each I/O slot of a running log, even if idle. The decrement is a release, and pairs with the acquire
    /// load in [`AuxDisk::is_quiet`].
    busy: AtomicUsize,
}

/// The state of one transfer, shared by the task that performs it and the caller, which may stop waiting.
struct Job<P: Platform> {
    result: Lock<P, Option<core::result::Result<Buffer<P>, IoError>>>,
    done: Latch<P>,
}

/// A handle to a transfer in flight. Dropping the handle abandons the transfer: the I/O continues, and its result is
/// ignored.
pub(crate) struct Transfer<P: Platform>(Arc<P, Job<P>>);

impl<P: Platform> Transfer<P> {
    /// Waits for the transfer to complete. At `deadline`, abandons it and fails with a timeout.
    pub(crate) async fn finish(self, deadline: Nanos) -> core::result::Result<Buffer<P>, Fault> {
        before::<P, _>(Some(deadline), self.0.done.wait()).await;
        let result = self.0.result.lock().take();
        result.unwrap_or(Err(IoError::Timeout)).map_err(Fault::Io)
    }
}

impl<P: Platform> AuxDisk<P> {
    pub(crate) fn open(path: &str) -> Result<Arc<P, Self>> {
        let disk = P::open(path)?;
        if disk.is_read_only() {
            return Err(Kind::ReadOnly.because("the device is read only"));
        }
        Arc::new(Self {
            disk,
            busy: AtomicUsize::new(0),
        })
    }

    /// The size of the data area, which follows the first MiB, in pages.
    pub(crate) fn data_pages(&self) -> u64 {
        (self.disk.sectors() / PAGE_SECTORS).saturating_sub(HEADER_PAGES)
    }

    /// Whether no task may still do I/O on the disk, so that no abandoned write can reach it.
    pub(crate) fn is_quiet(&self) -> bool {
        self.busy.load(Ordering::Acquire) == 0
    }

    /// Counts a task as a transfer in flight, and keeps the disk open, until the returned guard is dropped.
    pub(crate) fn occupy(this: &Arc<P, Self>) -> Finally<impl FnMut()> {
        let this = this.clone();
        this.busy.fetch_add(1, Ordering::Relaxed);
        Finally(move || {
            this.busy.fetch_sub(1, Ordering::Release);
        })
    }

    /// Reads or writes `buffer`. Abandons the transfer at `deadline`, or when the future is dropped.
    pub(crate) async fn transfer(
        this: &Arc<P, Self>,
        direction: Direction,
        buffer: Buffer<P>,
        deadline: Nanos,
    ) -> core::result::Result<Buffer<P>, Fault> {
        Self::begin(this, Command::Transfer(direction), buffer)?
            .finish(deadline)
            .await
    }

    /// Runs a command that has no data (a flush or a discard), and abandons it after `timeout`.
    pub(crate) async fn command(
        this: &Arc<P, Self>,
        command: Command,
        timeout: Nanos,
    ) -> core::result::Result<(), Fault> {
        let begun = Self::begin(this, command, Buffer::new(0..0)?)?;
        begun
            .finish(P::now().saturating_add(timeout))
            .await
            .map(drop)
    }

    /// Starts `command` in a new task, with `buffer` as its data.
    pub(crate) fn begin(
        this: &Arc<P, Self>,
        command: Command,
        mut buffer: Buffer<P>,
    ) -> Result<Transfer<P>> {
        let job = Arc::<P, _>::new(Job::<P> {
            result: Lock::new(None),
            done: Latch::default(),
        })?;
        let (aux, occupied, shared) = (this.clone(), Self::occupy(this), job.clone());
        P::spawn(async move {
            let (disk, origin) = (&aux.disk, Origin::Cache);
            let result = match command {
                Command::Transfer(direction) => {
                    transfer::<P>(disk, direction, origin, |sink| {
                        buffer.pieces(u64::MAX, sink)
                    })
                    .await
                }
                Command::Flush => disk.flush().await,
                Command::Discard(extent) if extent.is_empty() => Ok(()),
                Command::Discard(extent) => clear::<P>(disk, Clear::Discard, origin, extent).await,
            };
            let result = result.map(|()| buffer);
            // Drop the references to the disk before waking the waiter, which may close the disk next and expects it to
            // be released at once.
            drop((aux, occupied));
            *shared.result.lock() = Some(result);
            shared.done.raise();
        })?;
        Ok(Transfer(job))
    }

    /// Reads the pages whose numbers on the device are `places`.
    pub(crate) async fn read(
        this: &Arc<P, Self>,
        places: impl Iterator<Item = u64>,
        timeout: Nanos,
    ) -> core::result::Result<Buffer<P>, Fault> {
        let buffer = Buffer::new(places)?;
        Self::transfer(
            this,
            Direction::Read,
            buffer,
            P::now().saturating_add(timeout),
        )
        .await
    }

    /// Writes `header`, padded with zeroes, to each of the pages numbered `places`, with FUA.
    pub(crate) async fn write_header(
        this: &Arc<P, Self>,
        places: Range<u64>,
        header: &[u8],
        timeout: Nanos,
    ) -> core::result::Result<(), Fault> {
        let (buffer, deadline) = (
            Buffer::headers(places, header)?,
            P::now().saturating_add(timeout),
        );
        Self::transfer(this, Direction::Write { fua: true }, buffer, deadline)
            .await
            .map(drop)
    }
}
