// SPDX-License-Identifier: GPL-2.0

//! An auxiliary disk: a tier's member or a mirror. It is usually another machine's RAM, and may hang
//! at any time. So each transfer runs as a task of its own, which its caller can abandon.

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

/// How long the operator's commands wait for one transfer.
pub(crate) const COMMAND_TIMEOUT: Nanos = 30 * SECOND;

/// Why a transfer gave no data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// This machine is at fault, not the disk.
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

/// What a disk can be told.
#[derive(Clone, Copy)]
pub(crate) enum Command {
    Transfer(Direction),
    Flush,
    Discard(Extent),
}

/// A tier or mirror device. A transfer that hangs keeps it open, and holds up nothing else.
pub(crate) struct AuxDisk<P: Platform> {
    pub(crate) disk: P::Disk,
    /// Transfers in flight, abandoned or not. Ending one releases, and seeing none acquires.
    busy: AtomicUsize,
}

/// One transfer, shared by the task that does it and the one that may give up on it.
struct Job<P: Platform> {
    result: Lock<P, Option<core::result::Result<Buffer<P>, IoError>>>,
    done: Latch<P>,
}

/// A transfer that has begun. Dropping it abandons it.
pub(crate) struct Transfer<P: Platform>(Arc<P, Job<P>>);

impl<P: Platform> Transfer<P> {
    /// Waits for it until `deadline`.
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

    /// The pages after the headers.
    pub(crate) fn data_pages(&self) -> u64 {
        (self.disk.sectors() / PAGE_SECTORS).saturating_sub(HEADER_PAGES)
    }

    /// Whether no transfer is in flight, so that none can land late.
    pub(crate) fn is_quiet(&self) -> bool {
        self.busy.load(Ordering::Acquire) == 0
    }

    /// Counts a task as in flight until the result is dropped. It keeps the disk open.
    pub(crate) fn occupy(this: &Arc<P, Self>) -> Finally<impl FnMut()> {
        let this = this.clone();
        this.busy.fetch_add(1, Ordering::Relaxed);
        Finally(move || {
            this.busy.fetch_sub(1, Ordering::Release);
        })
    }

    /// Transfers `buffer`, and abandons it at `deadline` or when the future is dropped.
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

    /// The same for a command without data.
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

    /// Starts `command`, with `buffer` for its data.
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
            // Whoever waits may close the disk next, and expects it to be free then.
            drop((aux, occupied));
            *shared.result.lock() = Some(result);
            shared.done.raise();
        })?;
        Ok(Transfer(job))
    }

    /// Reads the pages at `places`.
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

    /// Durably writes `header` to each of the pages at `places`.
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
