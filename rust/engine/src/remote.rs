// SPDX-License-Identifier: GPL-2.0

//! What tiers and mirrors share: a disk that may hang, and that must not hold anybody's data.

use crate::error::{Error, IoError, Kind, Result};
use crate::mem::{Arc, Vec};
use crate::mirror::format::{BadSuperblock, Superblock};
use crate::page::Frame;
use crate::platform::{transfer, Direction, Disk, Patience, Platform, Sink};
use crate::sync::atomic::{AtomicUsize, Ordering};
use crate::sync::Lock;
use crate::task::{before, Finally, Latch};
use crate::units::{Extent, Nanos, PageNo, PAGE_SECTORS, SECOND, SECTOR_SIZE};
use core::ops::Range;

/// The first MiB holds only headers, so a disk that has lost them is blank there.
pub(crate) const HEADER_PAGES: u64 = 256;
/// The start of a tier's first two pages: its name and format version.
pub(crate) const TIER_MAGIC: &[u8] = b"RCACHETR\x01\0\0\0";
/// How long the operator's commands wait for one transfer.
pub(crate) const COMMAND_TIMEOUT: Nanos = 30 * SECOND;

/// Pages that are addressed by the sector. Each one's label is its place on a [`Remote`].
pub(crate) struct Buffer<P: Platform>(pub(crate) Vec<P, Frame<P>>);

impl<P: Platform> Buffer<P> {
    /// A page of arbitrary data for each of `places`.
    pub(crate) fn new(places: impl Iterator<Item = u64>) -> Result<Self> {
        let mut frames = Vec::with_capacity(places.size_hint().0)?;
        for place in places {
            let mut frame = Frame::alloc(Patience::Sleep).ok_or(Error::NO_MEMORY)?;
            frame.set_label(place);
            frames.push(frame)?;
        }
        Ok(Self(frames))
    }

    /// Pages that hold `header` and then zeroes.
    pub(crate) fn headers(places: Range<u64>, header: &[u8]) -> Result<Self> {
        let mut buffer = Self::new(places)?;
        for frame in buffer.0.iter_mut() {
            let padded = header.iter().copied().chain(core::iter::repeat(0));
            frame
                .data_mut()
                .iter_mut()
                .zip(padded)
                .for_each(|(byte, value)| *byte = value);
        }
        Ok(buffer)
    }

    /// Whether each page holds zeroes, with or without `header` at its start.
    fn holds_only(&self, header: &[u8]) -> bool {
        self.0.iter().map(Frame::data).all(|page| {
            let rest = page.strip_prefix(header).unwrap_or(page);
            rest.iter().fold(0, |bits, byte| bits | byte) == 0
        })
    }

    /// The bytes of `sectors`, page by page.
    pub(crate) fn chunks_mut(&mut self, sectors: Range<u64>) -> impl Iterator<Item = &mut [u8]> {
        let extent = Extent::between(sectors.start, sectors.end);
        let frames = self.0.iter_mut().skip(extent.first_page().0 as usize);
        frames
            .zip(extent.masks())
            .filter_map(|(frame, (_, mask))| frame.data_mut().get_mut(mask.bytes()))
    }

    pub(crate) fn sector(&self, index: u64) -> Option<&[u8; SECTOR_SIZE]> {
        let page = self.0.get((index / PAGE_SECTORS) as usize)?.data();
        page.get((index % PAGE_SECTORS) as usize * SECTOR_SIZE..)?
            .first_chunk()
    }

    /// Its sectors, one by one.
    pub(crate) fn sectors(&self) -> impl Iterator<Item = &[u8; SECTOR_SIZE]> {
        (0..).map_while(|index| self.sector(index))
    }

    /// Overwrites one sector.
    pub(crate) fn set_sector(&mut self, index: u64, data: &[u8; SECTOR_SIZE]) {
        self.chunks_mut(index..index + 1)
            .for_each(|sector| sector.copy_from_slice(data));
    }

    /// Names the first `pages` for a transfer, each at its label.
    pub(crate) fn pieces<'a>(&'a mut self, pages: usize, sink: Sink<'_, 'a, P>) {
        for frame in self.0.iter_mut().take(pages) {
            let place = PageNo(frame.label()).extent();
            sink(frame.piece(place));
        }
    }
}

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

/// What the first MiB of a disk holds.
pub(crate) enum Contents {
    Blank,
    Tier,
    Log(Superblock),
    /// An open log with one of its superblocks blank.
    HalfLog(Superblock),
    /// A log that this version cannot read.
    BadLog(BadSuperblock),
    Foreign,
}

pub(crate) const FOREIGN: Error = Kind::Exists
    .because("the device holds other data; zero its first MiB if it may be overwritten");

/// A tier or mirror device. A transfer that hangs keeps it open, and holds up nothing else.
pub(crate) struct Remote<P: Platform> {
    pub(crate) disk: P::Disk,
    /// Transfers in flight, abandoned or not. Ending one releases, and seeing none acquires.
    busy: AtomicUsize,
}

/// One transfer, shared by the task that does it and the one that may give up on it.
struct Job<P: Platform> {
    result: Lock<P, Option<core::result::Result<Buffer<P>, IoError>>>,
    done: Latch<P>,
}

impl<P: Platform> Remote<P> {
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
        mut buffer: Buffer<P>,
        deadline: Nanos,
    ) -> core::result::Result<Buffer<P>, Fault> {
        let job = Arc::<P, _>::new(Job::<P> {
            result: Lock::new(None),
            done: Latch::default(),
        })?;
        let (remote, occupied, shared) = (this.clone(), Self::occupy(this), job.clone());
        P::spawn(async move {
            let result = transfer::<P>(&remote.disk, direction, |sink| {
                buffer.pieces(usize::MAX, sink)
            })
            .await;
            let result = result.map(|()| buffer);
            // Whoever waits may close the disk next, and expects it to be free then.
            drop((remote, occupied));
            *shared.result.lock() = Some(result);
            shared.done.raise();
        })?;
        before::<P, _>(Some(deadline), job.done.wait()).await;
        let result = job.result.lock().take();
        result.unwrap_or(Err(IoError::Timeout)).map_err(Fault::Io)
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

    /// Looks at the first MiB.
    pub(crate) async fn contents(
        this: &Arc<P, Self>,
        timeout: Nanos,
    ) -> core::result::Result<Contents, Fault> {
        let head = Self::read(this, 0..Superblock::COPIES, timeout).await?;
        let pages = || head.0.iter().map(Frame::data);
        let is_zero = |bytes: &[u8]| bytes.iter().all(|byte| *byte == 0);
        let is_superblock = |page: &[u8]| {
            Superblock::newest([page].into_iter(), P::crc32c).is_ok()
                && page.get(SECTOR_SIZE..).is_some_and(is_zero)
        };
        // Closing the log of a partner that has restarted empty may get only as far as one copy.
        let is_unused = |page: &[u8]| is_superblock(page) || is_zero(page);
        let contents = match Superblock::newest(pages(), P::crc32c) {
            // A device whose log was closed may have been put to another use since.
            Ok(log) if log.closed && pages().all(is_unused) => Contents::Log(log),
            Ok(log) if log.closed => return Ok(Contents::Foreign),
            Ok(log) if pages().any(is_zero) => return Ok(Contents::HalfLog(log)),
            Ok(log) => return Ok(Contents::Log(log)),
            Err(BadSuperblock::NoLog) if head.holds_only(&[]) => Contents::Blank,
            // A partition table, for one, leaves the start of the first sector as it was.
            Err(BadSuperblock::NoLog) if head.holds_only(TIER_MAGIC) => Contents::Tier,
            Err(BadSuperblock::NoLog) => return Ok(Contents::Foreign),
            Err(bad) => return Ok(Contents::BadLog(bad)),
        };
        let rest = Self::read(this, Superblock::COPIES..HEADER_PAGES, timeout).await?;
        Ok(match rest.holds_only(&[]) {
            true => contents,
            false => Contents::Foreign,
        })
    }
}
