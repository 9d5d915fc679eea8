// SPDX-License-Identifier: GPL-2.0

//! Applying a log to the backing device.
//!
//! One pass reads and checks the whole log, and makes an [`Index`] of it. Then only the data that no
//! later record has replaced is read again, and written in the order of the disk. A log with more such
//! data than an index holds is applied in several stretches. The result does not depend on what the
//! disk holds of the log already, so a replay can be cut short and run again.

mod index;
mod reader;

use super::samples::Selection;
use crate::auxiliary::{AuxDisk, COMMAND_TIMEOUT};
use crate::error::{Error, IoError, Kind, Result};
use crate::format::log::Superblock;
use crate::format::scan::{Scanner, Summary};
use crate::mem::{Arc, Vec};
use crate::page::Buffer;
use crate::platform::{transfer, Clear, Direction, Disk, Level, Origin, Platform};
use crate::units::{Extent, Nanos, PAGE_SECTORS, SECOND};
use crate::{store::Store, sync::Lock, task::IoSlots};
use core::{fmt, ops::Range, pin::pin};
use index::{Index, Piece};
use reader::scan;

/// The pieces that are read and written at once, and the discards or zeroings in flight.
const BATCH: usize = 512;
const CLEARS: usize = 32;
/// The time between two lines about its progress.
const REPORTS: Nanos = 2 * SECOND;
const MIB_SECTORS: u64 = 2048;

const CANNOT_WRITE: Error =
    Kind::Io.because("the backing device failed while the log was replayed");
const CHANGED: Error = Kind::Io.because("the log changed while it was replayed");

/// Whether the disk may lack something that is in the log. It reads no further than it has to.
pub(super) async fn has_records<P: Platform>(
    aux: &Arc<P, AuxDisk<P>>,
    log: &Superblock,
) -> Result<bool> {
    let mut scanner = Scanner::new(log, P::crc32c);
    scan(aux, log, &mut scanner, |scanner, _| {
        !scanner.summary().needs_recovery()
    })
    .await?;
    Ok(scanner.summary().needs_recovery())
}

/// Logs how far a replay has got, now and then.
struct Progress<'a, P: Platform> {
    store: &'a Store<P>,
    last: Nanos,
}

impl<P: Platform> Progress<'_, P> {
    fn report(&mut self, line: fmt::Arguments<'_>) {
        if P::now().saturating_sub(self.last) >= REPORTS {
            self.last = P::now();
            self.store.log(Level::Notice, line);
        }
    }
}

/// A log that has been read and checked.
pub(super) struct Replay<'a, P: Platform> {
    aux: &'a Arc<P, AuxDisk<P>>,
    log: &'a Superblock,
    disk: &'a P::Disk,
    /// What it holds.
    pub(super) found: Summary,
    index: Index<P>,
    progress: Progress<'a, P>,
}

impl<'a, P: Platform> Replay<'a, P> {
    /// Reads all of `log`, and writes nothing.
    pub(super) async fn scan_log(
        store: &'a Store<P>,
        aux: &'a Arc<P, AuxDisk<P>>,
        log: &'a Superblock,
    ) -> Result<Self> {
        let (mut index, mut scanner) = (Index::new(log)?, Scanner::new(log, P::crc32c));
        let mut progress = Progress {
            store,
            last: P::now(),
        };
        let mut reported = 0;
        scan(aux, log, &mut scanner, |scanner, step| {
            index.note(scanner, step);
            let read = (scanner.summary().end - log.tail) / MIB_SECTORS;
            if read != core::mem::replace(&mut reported, read) {
                progress.report(format_args!("replay: read {read} MiB of the log"));
            }
            true
        })
        .await?;
        Ok(Self {
            aux,
            log,
            disk: &store.disk,
            found: scanner.summary(),
            index,
            progress,
        })
    }

    /// The sampled pages that it would change.
    pub(super) fn touched_samples(&self) -> Selection {
        self.index.samples
    }

    /// Applies the records as far as the disk reaches, and flushes it. After a failure it can be called again.
    pub(super) async fn run(&mut self) -> Result {
        let result = self.apply_all().await;
        self.index.restart(self.log.tail);
        result
    }

    async fn apply_all(&mut self) -> Result {
        let mut start = self.log.tail;
        loop {
            self.index.compact();
            self.clear().await?;
            self.write(start).await?;
            start = self.index.end;
            if start >= self.found.end {
                return self.disk.flush().await.map_err(|_| CANNOT_WRITE);
            }
            let (index, end) = (&mut self.index, self.found.end);
            index.restart(start);
            let rest = Superblock {
                tail: start,
                ..*self.log
            };
            scan(
                self.aux,
                self.log,
                &mut Scanner::new(&rest, P::crc32c),
                |scanner, step| {
                    index.note(scanner, step);
                    !index.is_full && index.end < end && !scanner.is_past_end()
                },
            )
            .await?;
            if !index.is_full && index.end < end {
                return Err(CHANGED);
            }
        }
    }

    /// Sends the discards, and then the zeroings. Zeroes will do for a sector that was discarded later,
    /// and the writes that follow are only those that came after both.
    async fn clear(&self) -> Result {
        let (disk, failed) = (self.disk, &Lock::<P, _>::new(false));
        for how in [Clear::Discard, Clear::Zero, Clear::ZeroInPlace] {
            let clearings = self.index.clearings.iter().filter(|one| one.how == how);
            let whole = Extent::between(0, disk.sectors());
            let mut extents = clearings
                .map(|one| one.extent.within(whole))
                .filter(|it| !it.is_empty());
            let clear = |extent| async move {
                match disk.clear(how, Origin::Cache, extent).await {
                    Err(IoError::Unsupported) if how == Clear::Discard => {}
                    result => *failed.lock() |= result.is_err(),
                }
            };
            let next = || Some(clear(extents.next().filter(|_| !*failed.lock())?));
            pin!(IoSlots::<P, _>::new(CLEARS)?).run(next).await;
        }
        let failed = *failed.lock();
        (!failed).then_some(()).ok_or(CANNOT_WRITE)
    }

    /// Writes the pieces of the stretch that begins at `start`.
    async fn write(&mut self, start: u64) -> Result {
        let (pieces, stretch) = (&self.index.pieces, self.index.end - start);
        for (number, batch) in pieces.chunks(BATCH).enumerate() {
            let done =
                start - self.log.tail + stretch / pieces.len() as u64 * (number * BATCH) as u64;
            let percent = done.saturating_mul(100) / (self.found.end - self.log.tail).max(1);
            self.progress
                .report(format_args!("replay: {percent}% written"));
            let (extents, mut data) = load(self.aux, self.log, batch).await?;
            let write = transfer::<P>(
                self.disk,
                Direction::Write { fua: false },
                Origin::Cache,
                |sink| {
                    for (extent, frame) in extents.iter().zip(data.0.iter_mut()) {
                        let inside = extent.within(Extent::between(0, self.disk.sectors()));
                        if !inside.is_empty() {
                            sink(frame.piece(inside));
                        }
                    }
                },
            );
            write.await.map_err(|_| CANNOT_WRITE)?;
        }
        Ok(())
    }
}

/// The positions of the data of `piece`.
fn positions(piece: &Piece) -> Range<u64> {
    piece.position..piece.position + u64::from(piece.sectors.0.count_ones())
}

/// Reads `pieces` from the log and checks them again. Returns each run of their live sectors, with its
/// data at the start of a page.
async fn load<P: Platform>(
    aux: &Arc<P, AuxDisk<P>>,
    log: &Superblock,
    pieces: &[Piece],
) -> Result<(Vec<P, Extent>, Buffer<P>)> {
    // The pages of the log to read. Neighbours in a large write share one.
    let (mut pages, mut firsts) = (Vec::<P, u64>::new(), Vec::<P, u64>::new());
    for Range { start, end } in pieces.iter().map(positions) {
        let shares = pages.last() == Some(&(start / PAGE_SECTORS));
        firsts
            .push((pages.len() as u64 - u64::from(shares)) * PAGE_SECTORS + start % PAGE_SECTORS)?;
        for page in start / PAGE_SECTORS + u64::from(shares)..end.div_ceil(PAGE_SECTORS) {
            pages.push(page)?;
        }
    }
    let places = pages
        .iter()
        .map(|page| log.sector_of(page * PAGE_SECTORS) / PAGE_SECTORS);
    let source = AuxDisk::read(aux, places, COMMAND_TIMEOUT).await?;

    let runs = pieces.iter().map(|piece| piece.live.runs().count() as u64);
    let (mut extents, mut data) = (Vec::new(), Buffer::new(0..runs.sum())?);
    for (piece, first) in pieces.iter().zip(firsts.iter()) {
        let whole = piece.sectors.extent(piece.page);
        let sector = |at: u64| source.sector(first + at - whole.start()).ok_or(CHANGED);
        let [mut crc, expected] = piece.crc;
        for at in whole.start()..whole.end() {
            crc = P::crc32c(crc, sector(at)?);
        }
        if crc != expected {
            return Err(CHANGED);
        }
        for run in piece.live.runs().map(|run| run.extent(piece.page)) {
            for (to, at) in (extents.len() as u64 * PAGE_SECTORS..).zip(run.start()..run.end()) {
                *data.sector_mut(to).ok_or(CHANGED)? = *sector(at)?;
            }
            extents.push(run)?;
        }
    }
    Ok((extents, data))
}
