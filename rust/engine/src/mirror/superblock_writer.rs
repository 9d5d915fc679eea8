// SPDX-License-Identifier: GPL-2.0

//! The two things that tell a recovery what to replay: the superblock and the reservation key.

use super::log::{Log, Status};
use super::samples::{self, Selection};
use super::watch::{Probe, Watch};
use super::Mirror;
use crate::auxiliary::{AuxDisk, Fault};
use crate::destage::CANNOT_DESTAGE;
use crate::error::{Kind, Result};
use crate::format::log::Superblock;
use crate::format::pr_key::Need;
use crate::mem::Arc;
use crate::platform::{Disk, Platform};
use crate::task::Finally;
use crate::units::PAGE_SECTORS;

/// Their only writer.
pub(super) struct SuperblockWriter<P: Platform> {
    mirror: Arc<P, Mirror<P>>,
    pub(super) aux: Arc<P, AuxDisk<P>>,
    /// As last written, or as last attempted.
    superblock: Superblock,
    /// The last generation whose superblock was written for sure.
    confirmed: u64,
    /// Whether both copies are known to be as `superblock`.
    is_written: bool,
    /// Whether both copies are known to say that the disk needs none of the records.
    is_unneeded: bool,
}

impl<P: Platform> SuperblockWriter<P> {
    /// For a device whose contents no longer matter, and whose superblock had this `sequence`.
    pub(super) fn new(mirror: &Arc<P, Mirror<P>>, aux: Arc<P, AuxDisk<P>>, sequence: u64) -> Self {
        let generation = P::random();
        Self {
            superblock: Superblock {
                closed: false,
                reserved: mirror.key().is_some(),
                unneeded: false,
                hibernating: false,
                samples: Default::default(),
                sequence,
                generation,
                tail: 0,
                ring_sectors: aux.data_pages() * PAGE_SECTORS,
                backing_sectors: 0,
                identity: mirror.store.disk.identity(),
            },
            confirmed: generation,
            is_written: false,
            is_unneeded: false,
            mirror: mirror.clone(),
            aux,
        }
    }

    pub(super) fn watch(&self) -> Watch<P> {
        Watch {
            mirror: self.mirror.clone(),
            aux: self.aux.clone(),
            generations: [self.confirmed, self.superblock.generation],
        }
    }

    /// Starts an empty log. The device is paused, so its writes stay durable without one.
    pub(super) async fn begin(&mut self) -> Result<Arc<P, Log<P>>> {
        let flushed = self.mirror.destager.flush_to_backing().await;
        flushed.map_err(|_| CANNOT_DESTAGE)?;
        self.rekey(Need::Nothing).await?;
        // A generation that never got as far as a record can be tried again.
        if self.superblock.generation == self.confirmed {
            self.superblock.generation = P::random();
        }
        (self.superblock.tail, self.superblock.closed) = (0, false);
        self.sample(!0).await;
        self.write_both().await?;
        self.confirmed = self.superblock.generation;
        self.mirror.set_log_remains(false);

        let log = Log::start(&self.aux, &self.superblock)?;
        let abort = Finally(|| log.advance(Status::Failed));
        self.rekey(Need::Log(self.confirmed)).await?;
        core::mem::forget(abort);
        self.mirror.set_log_remains(true);
        Ok(log)
    }

    /// Drops the records before `tail`, which are on the backing device. Returns `false` if the log
    /// is no longer there.
    pub(super) async fn move_tail(
        &mut self,
        tail: u64,
        changed: Selection,
    ) -> core::result::Result<bool, Fault> {
        self.sample(changed).await;
        self.revise().tail = tail;
        for copy in 0..Superblock::COPIES {
            // A partner that has restarted has lost the records. With both copies written to it, it
            // would pass for a good log that is empty. So each copy is preceded by a look, and a
            // restart at any moment leaves at least one of them blank.
            match self.watch().probe().await {
                Probe::Ours => self.write(copy).await?,
                Probe::Unknown => return Err(Fault::NoMemory),
                _ => return Ok(false),
            }
        }
        self.confirm();
        Ok(true)
    }

    /// Reads the `changed` samples again, if the disk needs any. One that cannot be read is left out.
    async fn sample(&mut self, changed: Selection) {
        let disk = &self.mirror.store.disk;
        if changed != 0 && !disk.has_identifier() {
            let _ = samples::take::<P>(disk, &mut self.superblock.samples, changed).await;
        }
    }

    /// Both copies have been written.
    fn confirm(&mut self) {
        (self.is_written, self.is_unneeded) = (true, self.superblock.unneeded);
        (self.mirror.store.io_state).change(|now| now.log_is_unneeded = self.superblock.unneeded);
        self.mirror.shared.lock().says_hibernating = self.superblock.hibernating;
        self.mirror.state_changed.notify();
    }

    /// Whether no recovery would replay the log. A partner's may be read by a release that does not know the flag.
    pub(super) fn is_harmless(&self) -> bool {
        self.is_unneeded && !self.aux.disk.is_remote()
    }

    /// The tail that a superblock may have.
    pub(super) fn tail(&self) -> u64 {
        self.superblock.tail
    }

    /// Whether the superblock has to be written again, although the tail need not move.
    pub(super) fn is_outdated(&self) -> bool {
        let (store, own) = (&self.mirror.store, &self.superblock);
        let now = store.io_state.get();
        !self.is_written
            || own.backing_sectors > store.disk.sectors()
            || (own.unneeded, own.hibernating) != (now.writes_through(), now.hibernating)
    }

    /// Says that the disk is whole, and the mirror device free.
    pub(super) async fn close(&mut self) -> Result {
        self.rekey(Need::Nothing).await?;
        self.superblock.closed = true;
        self.write_both().await?;
        self.mirror.set_log_remains(false);
        Ok(())
    }

    /// Changes what the key says, if there is one.
    pub(super) async fn rekey(&self, need: Need) -> Result {
        let mirror = &*self.mirror;
        let changed = mirror.store.fencing.change(&mirror.store.disk, need).await;
        mirror
            .store
            .note_result(changed)
            .map_err(|_| Kind::Io.because("the reservation key could not be changed"))
    }

    /// The superblock, as its next update.
    fn revise(&mut self) -> &mut Superblock {
        self.is_written = false;
        // Write-back stays off from now until a superblock without this flag is confirmed.
        (self.superblock.unneeded, self.superblock.hibernating) =
            self.mirror.store.io_state.change(|now| {
                now.log_is_unneeded |= now.writes_through();
                (now.writes_through(), now.hibernating)
            });
        self.is_unneeded &= self.superblock.unneeded;
        self.superblock.sequence += 1;
        self.superblock.backing_sectors = self.mirror.store.disk.sectors();
        &mut self.superblock
    }

    /// Writes one copy after the other, so that a crash leaves a good one.
    async fn write_both(&mut self) -> Result {
        self.revise();
        for copy in 0..Superblock::COPIES {
            self.write(copy).await?;
        }
        self.confirm();
        Ok(())
    }

    async fn write(&self, copy: u64) -> core::result::Result<(), Fault> {
        let sector = self.superblock.encode(P::crc32c);
        let timeout = self.mirror.timeout();
        AuxDisk::write_header(&self.aux, copy..copy + 1, &sector, timeout).await
    }
}
