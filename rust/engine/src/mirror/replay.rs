// SPDX-License-Identifier: GPL-2.0

//! Applying a log to the backing device. It only repeats writes in their order, so it can be cut
//! short and run again.

use crate::auxiliary::{AuxDisk, COMMAND_TIMEOUT};
use crate::error::{Error, IoError, Kind, Result};
use crate::format::log::{Action, Record, Sector, Superblock};
use crate::format::scan::{Scanner, Step, Summary};
use crate::mem::{Arc, Vec};
use crate::page::Buffer;
use crate::platform::{transfer, Clear, Direction, Disk, Origin, Platform};
use crate::units::{Extent, PAGE_SECTORS};

/// The pages of the log that are read at once.
const WINDOW_PAGES: u64 = 256;
/// The pages of data that are written at once; more than the largest record.
const BATCH_PAGES: u64 = 512;

const CANNOT_WRITE: Error =
    Kind::Io.because("the backing device failed while the log was replayed");

/// The pages from `position` on. The scanner only stops within a page when it has finished.
async fn window<P: Platform>(
    aux: &Arc<P, AuxDisk<P>>,
    superblock: &Superblock,
    position: u64,
) -> Result<Buffer<P>> {
    let place = |page| superblock.sector_of(position + page * PAGE_SECTORS) / PAGE_SECTORS;
    Ok(AuxDisk::read(aux, (0..WINDOW_PAGES).map(place), COMMAND_TIMEOUT).await?)
}

/// Reads the log until it ends or what has been found is `enough`.
pub(super) async fn survey<P: Platform>(
    aux: &Arc<P, AuxDisk<P>>,
    superblock: &Superblock,
    enough: fn(&Summary) -> bool,
) -> Result<Summary> {
    let mut scanner = Scanner::new(superblock, P::crc32c);
    while let Some(position) = scanner.wanted().filter(|_| !enough(&scanner.summary())) {
        let window = window(aux, superblock, position).await?;
        window.sectors().for_each(|sector| _ = scanner.feed(sector));
    }
    Ok(scanner.summary())
}

/// Writes that do not overlap, so they can go to the disk together.
struct Batch<'a, P: Platform> {
    disk: &'a P::Disk,
    /// The data of `writes`, each from a page of its own on.
    data: Buffer<P>,
    writes: Vec<P, Extent>,
    /// The sectors of `data` that `writes` take.
    taken: u64,
    /// The sector of `data` to fill next.
    next: u64,
}

impl<P: Platform> Batch<'_, P> {
    /// Makes it safe to apply `record` next, and makes room for its data.
    async fn prepare(&mut self, record: &Record) -> Result {
        if record.extent.end() > self.disk.sectors() {
            return Err(
                Kind::WrongMedium.because("the log writes beyond the end of the backing device")
            );
        }
        let full =
            self.taken + Record::payload(record.action, record.extent) > BATCH_PAGES * PAGE_SECTORS;
        if full
            || record.action == Action::AtomicWrite
            || self
                .writes
                .iter()
                .any(|write| write.overlaps(record.extent))
        {
            self.write().await?;
        }
        self.next = self.taken;
        Ok(())
    }

    fn fill(&mut self, sector: &Sector) {
        self.data.set_sector(self.next, sector);
        self.next += 1;
    }

    /// Applies a record that has been checked.
    async fn apply(&mut self, record: &Record) -> Result {
        let Action::Clear(how) = record.action else {
            self.taken = self.next.next_multiple_of(PAGE_SECTORS);
            self.writes.push(record.extent)?;
            // An atomic write is alone in its batch. If the disk no longer takes it as one, a plain
            // write will do, since a replay that is cut short runs again.
            if record.action == Action::AtomicWrite {
                let atomic = self.send(Direction::AtomicWrite { fua: false }).await;
                return if atomic.is_ok() {
                    Ok(())
                } else {
                    self.write().await
                };
            }
            return Ok(());
        };
        match self.disk.clear(how, Origin::Cache, record.extent).await {
            Err(IoError::Unsupported) if how == Clear::Discard => Ok(()),
            result => result.map_err(|_| CANNOT_WRITE),
        }
    }

    async fn write(&mut self) -> Result {
        self.send(Direction::Write { fua: false }).await
    }

    async fn send(&mut self, direction: Direction) -> Result {
        let (frames, writes) = (self.data.0.iter_mut(), &self.writes);
        let transfer = transfer::<P>(self.disk, direction, Origin::Cache, |sink| {
            let pages = |write: Extent| {
                let starts = (write.start()..write.end()).step_by(PAGE_SECTORS as usize);
                starts.map(move |start| Extent::between(start, write.end()))
            };
            for (extent, frame) in writes.iter().copied().flat_map(pages).zip(frames) {
                sink(frame.piece(extent));
            }
        });
        transfer.await.map_err(|_| CANNOT_WRITE)?;
        self.writes.truncate(0);
        self.taken = 0;
        Ok(())
    }
}

/// Applies the records before `end`, checking each again as it goes, and flushes the disk.
pub(super) async fn replay<P: Platform>(
    aux: &Arc<P, AuxDisk<P>>,
    superblock: &Superblock,
    end: u64,
    disk: &P::Disk,
) -> Result {
    let (data, writes) = (
        Buffer::new(0..BATCH_PAGES)?,
        Vec::with_capacity(BATCH_PAGES as usize)?,
    );
    let mut batch = Batch::<P> {
        disk,
        data,
        writes,
        taken: 0,
        next: 0,
    };
    let (mut scanner, mut current) = (Scanner::new(superblock, P::crc32c), None);
    while scanner.summary().end < end {
        let position = scanner.wanted().filter(|_| !scanner.is_past_end());
        let position = position.ok_or(Kind::Io.because("the log changed while it was replayed"))?;
        let window = window(aux, superblock, position).await?;
        for index in 0..WINDOW_PAGES * PAGE_SECTORS {
            let Some(sector) = window.sector(index).filter(|_| scanner.summary().end < end) else {
                break;
            };
            match scanner.feed(sector) {
                Step::Nothing => continue,
                Step::Header(record) => {
                    batch.prepare(&record).await?;
                    current = Some(record);
                }
                Step::Data => batch.fill(sector),
            }
            if let Some(record) = current.take_if(|record| record.end() == scanner.summary().end) {
                batch.apply(&record).await?;
            }
        }
    }
    batch.write().await?;
    disk.flush().await.map_err(|_| CANNOT_WRITE)
}
