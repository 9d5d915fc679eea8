// SPDX-License-Identifier: GPL-2.0

//! Updates the log's superblock and the reservation key, which together tell a recovery what to replay.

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

/// The only writer of the superblock and, while the mirror is attached, of the reservation key.
pub(super) struct SuperblockWriter<P: Platform> {
    mirror: Arc<P, Mirror<P>>,
    pub(super) aux: Arc<P, AuxDisk<P>>,
    /// The superblock that was last written. The write may have failed.
    superblock: Superblock,
    /// The last generation whose superblock is known to have been written.
    confirmed: u64,
    /// Whether both copies on the device are known to equal `superblock`.
    is_written: bool,
    /// Whether both copies are known to have the `unneeded` flag, which says that the disk needs none of the records.
    is_unneeded: bool,
}

impl<P: Platform> SuperblockWriter<P> {
    /// Creates a writer for the device `aux`, whose contents may be overwritten. `sequence` is the sequence number of
    /// the superblock that was found there, or zero.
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

    /// Starts an empty log. The caller holds `Store::pause`, so each write is durable on completion without a log.
    pub(super) async fn begin(&mut self) -> Result<Arc<P, Log<P>>> {
        let flushed = self.mirror.destager.flush_to_backing().await;
        flushed.map_err(|_| CANNOT_DESTAGE)?;
        self.rekey(Need::Nothing).await?;
        // Choose a new generation, unless the last attempt failed to write its superblock. That generation has no
        // records, so it can be used again.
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

    /// Writes the new `tail` to the superblock, which drops the records before it. Their data must be durable on the
    /// backing device. Also refreshes the `changed` samples. Returns `false` if the mirror device no longer holds this
    /// log.
    pub(super) async fn move_tail(
        &mut self,
        tail: u64,
        changed: Selection,
    ) -> core::result::Result<bool, Fault> {
        self.sample(changed).await;
        self.revise().tail = tail;
        for copy in 0..Superblock::COPIES {
            // A partner that has restarted has lost the records. If both copies were then written, its device would
            // look like a valid, empty log. So read the superblocks before writing each copy. A restart at any moment
            // then leaves at least one copy blank.
            match self.watch().probe().await {
                Probe::Ours => self.write(copy).await?,
                Probe::Unknown => return Err(Fault::NoMemory),
                _ => return Ok(false),
            }
        }
        self.confirm();
        Ok(true)
    }

    /// Hashes the `changed` sample pages again, if the disk has no unique identifier. If the read fails, the superblock
    /// has no hashes for those pages.
    async fn sample(&mut self, changed: Selection) {
        let disk = &self.mirror.store.disk;
        if changed != 0 && !disk.has_identifier() {
            let _ = samples::take::<P>(disk, &mut self.superblock.samples, changed).await;
        }
    }

    /// Records that both copies have been written, and publishes their flags.
    fn confirm(&mut self) {
        (self.is_written, self.is_unneeded) = (true, self.superblock.unneeded);
        (self.mirror.store.io_state).change(|now| now.log_is_unneeded = self.superblock.unneeded);
        self.mirror.shared.lock().says_hibernating = self.superblock.hibernating;
        self.mirror.state_changed.notify();
    }

    /// Whether the `unneeded` flag guarantees that no recovery will replay the log. It does not for a remote mirror,
    /// because the partner may run an older release that does not know the flag.
    pub(super) fn is_harmless(&self) -> bool {
        self.is_unneeded && !self.aux.disk.is_remote()
    }

    /// The newest tail that may be in a superblock on the device. The write of that superblock may have failed.
    pub(super) fn tail(&self) -> u64 {
        self.superblock.tail
    }

    /// Whether the superblock must be rewritten even if the tail does not move: its last write failed, the disk has
    /// shrunk, or a flag has changed.
    pub(super) fn is_outdated(&self) -> bool {
        let (store, own) = (&self.mirror.store, &self.superblock);
        let now = store.io_state.get();
        !self.is_written
            || own.backing_sectors > store.disk.sectors()
            || (own.unneeded, own.hibernating) != (now.writes_through(), now.hibernating)
    }

    /// Records that the disk is up to date and that the mirror device is free: changes the key to `Need::Nothing`, and
    /// marks the log as closed.
    pub(super) async fn close(&mut self) -> Result {
        self.rekey(Need::Nothing).await?;
        self.superblock.closed = true;
        self.write_both().await?;
        self.mirror.set_log_remains(false);
        Ok(())
    }

    /// Changes the reservation key to encode `need`, if this node has a key.
    pub(super) async fn rekey(&self, need: Need) -> Result {
        let mirror = &*self.mirror;
        let changed = mirror.store.fencing.change(&mirror.store.disk, need).await;
        mirror
            .store
            .note_result(changed)
            .map_err(|_| Kind::Io.because("the reservation key could not be changed"))
    }

    /// Prepares the next update of the superblock: increments the sequence number, and refreshes the flags and the
    /// disk's size.
    fn revise(&mut self) -> &mut Superblock {
        self.is_written = false;
        // If this update sets `unneeded`, write-back caching stays off from now until both copies have been written
        // without that flag.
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

    /// Writes the two copies one after the other, so that a crash leaves at least one of them valid.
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
