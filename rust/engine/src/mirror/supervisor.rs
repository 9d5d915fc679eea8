// SPDX-License-Identifier: GPL-2.0

//! The thread that looks after a mirror: checkpoints while it works, and the way out when it fails.
//!
//! A log that has missed a write must not be replayed once that write is acknowledged. So when the
//! mirror is lost, writers wait while everything is destaged and the log is disowned: by changing
//! the reservation key, by overwriting its superblock, or by the operator's promise. An orderly
//! detach takes the same way.

use super::fencing::Need;
use super::ledger::Ledger;
use super::log::{Log, Status};
use super::watch::{Probe, HEARTBEAT};
use super::{Mirror, State};
use crate::platform::{Level, Platform};
use crate::task::{before, sleep, unless};
use crate::{error::Result, mem::Arc, remote::Fault, units::MILLISECOND, Device};

pub(super) struct Supervisor<P: Platform> {
    device: Arc<P, Device<P>>,
    ledger: Ledger<P>,
}

impl<P: Platform> Supervisor<P> {
    /// Begins a log, and starts the thread.
    pub(super) async fn start(device: &Arc<P, Device<P>>, mut ledger: Ledger<P>) -> Result {
        let (mirror, remote) = (&device.mirror, ledger.remote.clone());
        let _pause = device.pause().await;
        let log = ledger.begin().await?;
        // A request to detach the last mirror does not apply to this one.
        if let Some(ticket) = mirror.departures.waiting() {
            mirror.departures.serve(ticket);
        }
        let this = Self {
            device: device.clone(),
            ledger,
        };
        let started = mirror
            .worker
            .start(format_args!("rcache{}-mirror", device.id), || {
                this.run(log.clone())
            });
        started.inspect_err(|_| log.advance(Status::Void))?;
        mirror.install(device, State::Active, Some(log), Some(remote));
        Ok(())
    }

    fn mirror(&self) -> &Mirror<P> {
        &self.device.mirror
    }

    async fn run(mut self, first: Arc<P, Log<P>>) {
        let device = self.device.clone();
        let installed = || device.gate.conditions().mirror != State::None;
        device.mirror.state_changed.until(installed).await;
        let mut next = Some(first);
        while let Some(log) = next {
            self.attend(log).await;
            next = self.find_way_out().await;
        }
        // The mirror device is free again before anybody is told.
        drop(self);
        device.mirror.install(&device, State::None, None, None);
    }

    /// Keeps `log` going until it fails or is to be detached. Afterwards it is void, and no change
    /// is being made.
    async fn attend(&mut self, log: Arc<P, Log<P>>) {
        let watch = self.ledger.watch();
        let trouble = unless(watch.until_trouble(&log), self.checkpoints(&log)).await;
        log.advance(Status::Void);
        if let Some(trouble) = trouble.flatten() {
            self.device.log(
                Level::Error,
                format_args!("the mirror is lost ({trouble}); destaging"),
            );
            self.mirror().set_state(&self.device, State::Lost);
        }
        self.device.outwait_requests().await;

        // The lanes end at once, unless the mirror hangs.
        let patience = match self.mirror().is_leaving() {
            true => self.mirror().timeout(),
            false => 10 * MILLISECOND,
        };
        let quiet = async {
            while !self.ledger.remote.is_quiet() {
                sleep::<P>(MILLISECOND).await;
            }
        };
        before::<P, _>(Some(P::now().saturating_add(patience)), quiet).await;
    }

    /// Frees the log whenever it wants that. Ends when the mirror is to be detached.
    async fn checkpoints(&mut self, log: &Log<P>) {
        while !self.mirror().is_leaving() {
            if !log.wants_checkpoint() && !self.ledger.has_disk_shrunk() {
                let wanted = log.attention.until(|| log.wants_checkpoint());
                unless(self.mirror().worker.idle(None), wanted).await;
            } else if !self.checkpoint(log).await {
                let retry = P::now().saturating_add(HEARTBEAT / 4);
                self.mirror().worker.idle(Some(retry)).await;
            }
        }
    }

    async fn checkpoint(&mut self, log: &Log<P>) -> bool {
        // Each committed record was applied before it was appended, so the flush covers it.
        let tail = log.committed();
        if let Err(error) = self.device.flush_to_backing().await {
            log.set_obstacle(Some(error));
            return false;
        }
        let moved = self.ledger.move_tail(tail).await;
        match moved {
            Ok(true) => log.reclaim(tail),
            Ok(false) | Err(Fault::Io(_)) => log.advance(Status::Void),
            Err(Fault::NoMemory) => {}
        }
        moved == Ok(true)
    }

    /// Gets on without the void log. Ends with the next log, or with none once it is detached.
    async fn find_way_out(&mut self) -> Option<Arc<P, Log<P>>> {
        let device = self.device.clone();
        let (mirror, is_fenced) = (&device.mirror, || device.gate.conditions().fenced);
        loop {
            let (departure, stopping) = (mirror.departures.waiting(), mirror.worker.is_stopping());
            let leaving = departure.is_some() || stopping;
            let probe = self.ledger.watch().examine().await;
            let usable = matches!(probe, Probe::Ours | Probe::Blank);
            if !is_fenced() && self.destage().await {
                if leaving && usable && self.ledger.close().await.is_ok() {
                    return None;
                }
                self.disown().await;
                if leaving && mirror.log().is_none() {
                    return None;
                }
                if usable && !leaving {
                    if let Ok(log) = self.renew().await {
                        return Some(log);
                    }
                }
            }
            if stopping {
                return None;
            }
            mirror.note_stuck(&device);
            if let Some(ticket) = departure {
                mirror.departures.serve(ticket);
            }
            let retry = (!is_fenced()).then(|| P::now().saturating_add(HEARTBEAT));
            mirror.worker.idle(retry).await;
        }
    }

    /// Makes the disk whole without the void log, if that is still there. Returns whether it is.
    async fn destage(&self) -> bool {
        let Some(log) = self.mirror().log() else {
            return true;
        };
        let flushed = self.device.flush_to_backing().await;
        log.set_obstacle(flushed.err());
        flushed.is_ok()
    }

    /// Retires the void log, if the key or the operator can keep it from being replayed.
    async fn disown(&self) {
        let (device, mirror) = (&*self.device, self.mirror());
        let Some(log) = mirror.log() else {
            return;
        };
        let rekeyed = mirror.key().is_some() && self.ledger.rekey(Need::Nothing).await.is_ok();
        if rekeyed || log.is_released() && !device.gate.conditions().fenced {
            let remote = self.ledger.remote.clone();
            mirror.install(device, State::Degraded, None, Some(remote));
            device.log(Level::Warning, format_args!("going on without the mirror"));
        }
    }

    async fn renew(&mut self) -> Result<Arc<P, Log<P>>> {
        let (device, remote) = (self.device.clone(), self.ledger.remote.clone());
        let _pause = device.pause().await;
        let log = self.ledger.begin().await?;
        let mirror = &device.mirror;
        mirror.install(&device, State::Active, Some(log.clone()), Some(remote));
        device.log(Level::Notice, format_args!("the mirror is back"));
        Ok(log)
    }
}
