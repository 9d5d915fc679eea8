// SPDX-License-Identifier: GPL-2.0

//! The thread that looks after a mirror: checkpoints while it works, and the way out when it fails.
//!
//! A log that has missed a write must not be replayed once that write is acknowledged. So when the
//! mirror is lost, writers wait while everything is destaged and the log is disowned: by changing
//! the reservation key, by overwriting its superblock, or by the operator's promise.

use super::format::Superblock;
use super::log::{Log, Status};
use super::watch::{Probe, Watch, HEARTBEAT};
use super::State;
use crate::device::{Device, CANNOT_DESTAGE};
use crate::error::{Kind, Result};
use crate::mem::Arc;
use crate::platform::{Disk, Level, Platform};
use crate::remote::{Fault, Remote};
use crate::task::{before, sleep, unless, Finally};
use crate::units::{MILLISECOND, PAGE_SECTORS};

pub(super) struct Supervisor<P: Platform> {
    device: Arc<P, Device<P>>,
    remote: Arc<P, Remote<P>>,
    /// As last written, or as last attempted.
    superblock: Superblock,
    /// The last generation whose superblock was written for sure.
    confirmed: u64,
}

impl<P: Platform> Supervisor<P> {
    /// Begins a log on `remote`, whose contents no longer matter, and starts the thread.
    pub(super) async fn start(
        device: &Arc<P, Device<P>>,
        remote: Arc<P, Remote<P>>,
        sequence: u64,
    ) -> Result {
        let (mirror, generation) = (&device.mirror, P::random());
        let superblock = Superblock {
            closed: false,
            reserved: mirror.key().is_some(),
            sequence,
            generation,
            tail: 0,
            ring_sectors: remote.data_pages() * PAGE_SECTORS,
            backing_sectors: 0,
            identity: device.disk.identity(),
        };
        let mut this = Self {
            device: device.clone(),
            remote: remote.clone(),
            superblock,
            confirmed: !generation,
        };
        let pause = device.pause().await;
        let log = this.begin_generation().await?;
        // A request to detach the last mirror does not apply to this one.
        mirror
            .departures
            .waiting()
            .into_iter()
            .for_each(|ticket| mirror.departures.serve(ticket));
        let started = mirror
            .worker
            .start(format_args!("rcache{}-mirror", device.id), this.run());
        started.inspect_err(|_| log.set_status(Status::Void))?;
        mirror.install(device, State::Active, Some(log), Some(remote));
        drop(pause);
        Ok(())
    }

    /// Starts an empty log. The device is paused, so its writes stay durable without one.
    async fn begin_generation(&mut self) -> Result<Arc<P, Log<P>>> {
        let device = self.device.clone();
        device
            .flush_to_backing()
            .await
            .map_err(|_| CANNOT_DESTAGE)?;
        self.rekey(None).await?;
        if self.superblock.generation == self.confirmed {
            self.superblock.generation = P::random();
        }
        (self.superblock.tail, self.superblock.closed) = (0, false);
        self.write_superblock().await?;
        self.confirmed = self.superblock.generation;
        device.mirror.set_key(device.mirror.key(), false);
        let log = Log::start(&self.remote, &self.superblock)?;
        let abort = Finally(|| log.set_status(Status::Void));
        self.rekey(Some(self.confirmed)).await?;
        core::mem::forget(abort);
        Ok(log)
    }

    /// Makes the key, if there is one, say that the disk needs the log of `generation`, or none.
    async fn rekey(&self, generation: Option<u64>) -> Result {
        let (device, mirror) = (&*self.device, &self.device.mirror);
        let Some(key) = mirror.key() else {
            return Ok(());
        };
        let changed = key.change::<P>(&device.disk, generation).await;
        changed
            .map(|key| mirror.replace_key(key))
            .or_else(|error| device.checked(Err(error)))
            .map_err(|_| Kind::Io.because("the reservation key could not be changed"))
    }

    /// Writes one copy after the other, so that a crash leaves a good one.
    async fn write_superblock(&mut self) -> core::result::Result<(), Fault> {
        self.superblock.sequence += 1;
        self.superblock.backing_sectors = self.device.disk.sectors();
        let (sector, timeout) = (
            self.superblock.encode(P::crc32c),
            self.device.mirror.timeout(),
        );
        for copy in 0..Superblock::COPIES {
            Remote::write_header(&self.remote, copy..copy + 1, &sector, timeout).await?;
        }
        Ok(())
    }

    fn watch(&self) -> Watch<P> {
        Watch {
            device: self.device.clone(),
            remote: self.remote.clone(),
            generations: [self.confirmed, self.superblock.generation],
        }
    }

    async fn run(mut self) {
        let device = self.device.clone();
        let mirror = &device.mirror;
        mirror
            .state_changed
            .until(|| device.gate.conditions().mirror != State::None)
            .await;
        loop {
            if let Some(log) = mirror
                .log()
                .filter(|_| device.gate.conditions().mirror == State::Active)
            {
                let watch = self.watch();
                let attended = unless(watch.until_trouble(&log), self.checkpoints(&log)).await;
                log.set_status(Status::Void);
                mirror.set_key(mirror.key(), true);
                if let Some(Some(trouble)) = attended {
                    device.log(
                        Level::Error,
                        format_args!("the mirror is lost ({trouble}); destaging"),
                    );
                }
                mirror.set_state(&device, State::Lost);
                device.outwait_requests().await;
                self.outwait_lanes().await;
            }
            let leaving = mirror.departures.waiting();
            let left = self
                .recover(leaving.is_some() || mirror.worker.is_stopping())
                .await;
            if left || mirror.worker.is_stopping() {
                break;
            }
            if let Some(ticket) = leaving {
                mirror.departures.serve(ticket);
            }
            if device.gate.conditions().mirror != State::Active {
                let retry =
                    (!device.gate.conditions().fenced).then(|| P::now().saturating_add(HEARTBEAT));
                mirror.worker.idle(retry).await;
            }
        }
        // The mirror device is free again before anybody is told.
        drop(self);
        mirror.install(&device, State::None, None, None);
    }

    /// Gives the lanes of a void log a moment to end, which they do unless the mirror hangs.
    async fn outwait_lanes(&self) {
        let quiet = async {
            while !self.remote.is_quiet() {
                sleep::<P>(MILLISECOND).await;
            }
        };
        let mirror = &self.device.mirror;
        let leaving = mirror.departures.waiting().is_some() || mirror.worker.is_stopping();
        let patience = if leaving {
            mirror.timeout()
        } else {
            10 * MILLISECOND
        };
        before::<P, _>(Some(P::now().saturating_add(patience)), quiet).await;
    }

    /// Frees the log as it fills, and on request. Ends when the mirror is to be detached.
    async fn checkpoints(&mut self, log: &Log<P>) {
        let device = self.device.clone();
        let mirror = &device.mirror;
        while !mirror.worker.is_stopping() && mirror.departures.waiting().is_none() {
            let ticket = mirror.checkpoints.waiting();
            if ticket.is_none() && !log.wants_checkpoint() {
                unless(
                    mirror.worker.idle(None),
                    log.attention.until(|| log.wants_checkpoint()),
                )
                .await;
                continue;
            }
            if ticket.is_some() {
                // So that the checkpoint covers every completed write. A void log ends the watch.
                let _ = log.flush().await;
            }
            // Each committed record was applied before it was appended, so the flush covers it.
            let tail = log.committed();
            let flushed = device.flush_to_backing().await;
            let done = flushed.is_ok() && self.move_tail(log, tail).await;
            if let Some(ticket) = ticket {
                mirror.checkpoints.serve(ticket);
            }
            if !done {
                log.set_obstacle(flushed.err());
                mirror
                    .worker
                    .idle(Some(P::now().saturating_add(HEARTBEAT / 4)))
                    .await;
            }
        }
    }

    async fn move_tail(&mut self, log: &Log<P>, tail: u64) -> bool {
        // The superblock of a partner that has restarted, or taken over, must not be written back.
        match self.watch().probe().await {
            Probe::Ours => self.superblock.tail = tail,
            _ => return false,
        }
        match self.write_superblock().await {
            Ok(()) => log.reclaim(tail),
            Err(Fault::NoMemory) => return false,
            Err(Fault::Io(_)) => log.set_status(Status::Void),
        }
        true
    }

    /// One attempt to get on without the void log. Returns whether the mirror is now detached.
    async fn recover(&mut self, leaving: bool) -> bool {
        let device = self.device.clone();
        let (mirror, watch) = (&device.mirror, self.watch());
        let mut probe = Probe::Unusable;
        if self.remote.is_quiet() && !device.gate.conditions().fenced {
            probe = watch.probe().await;
        }
        if watch.is_fenced(probe).await {
            mirror.set_state(&device, State::Fenced);
            return false;
        }
        if let Some(log) = mirror.log() {
            let flushed = device.flush_to_backing().await;
            log.set_obstacle(flushed.err());
            if flushed.is_err() {
                return false;
            }
            if mirror.key().is_some() && self.rekey(None).await.is_ok() || mirror.take_release() {
                mirror.install(&device, State::Degraded, None, Some(self.remote.clone()));
                if !leaving {
                    device.log(
                        Level::Warning,
                        format_args!("writing through, without the mirror"),
                    );
                }
            }
        }
        let usable = matches!(probe, Probe::Ours | Probe::Blank);
        if leaving {
            self.superblock.closed = true;
            if usable && self.rekey(None).await.is_ok() && self.write_superblock().await.is_ok() {
                mirror.set_key(mirror.key(), false);
            } else if mirror.log().is_some() {
                return false;
            }
            mirror.install(&device, State::Degraded, None, None);
            return true;
        }
        if usable {
            let _pause = device.pause().await;
            if let Ok(log) = self.begin_generation().await {
                mirror.install(&device, State::Active, Some(log), Some(self.remote.clone()));
                device.log(Level::Notice, format_args!("the mirror is back"));
            }
        }
        false
    }
}
