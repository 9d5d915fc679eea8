// SPDX-License-Identifier: GPL-2.0

//! The thread that looks after a mirror: checkpoints while it works, and the way out when it fails.
//!
//! A log that has missed a write must not be replayed once that write is acknowledged. So when the
//! mirror is lost, writers wait while everything is destaged and the log is disowned: by changing
//! the reservation key, by overwriting its superblock, or by the operator's promise. An orderly
//! detach takes the same way.

use super::checkpoints::{Checkpoint, Checkpoints};
use super::log::{Log, Status};
use super::superblock_writer::SuperblockWriter;
use super::watch::{Probe, HEARTBEAT};
use super::{Mirror, Renewal};
use crate::auxiliary::Fault;
use crate::error::{IoError, Result};
use crate::format::pr_key::Need;
use crate::mem::Arc;
use crate::platform::{Level, Platform};
use crate::store::MirrorState;
use crate::task::{before, run_until, sleep};
use crate::units::{Nanos, MILLISECOND};
use core::pin::pin;

pub(super) struct Supervisor<P: Platform> {
    mirror: Arc<P, Mirror<P>>,
    superblock_writer: SuperblockWriter<P>,
}

impl<P: Platform> Supervisor<P> {
    /// Begins a log, and starts the thread.
    pub(super) async fn start(
        mirror: &Arc<P, Mirror<P>>,
        mut superblock_writer: SuperblockWriter<P>,
    ) -> Result {
        let aux = superblock_writer.aux.clone();
        let _pause = mirror.store.pause().await;
        let log = superblock_writer.begin().await?;
        // A request to detach the last mirror does not apply to this one.
        if let Some(ticket) = mirror.departures.waiting() {
            mirror.departures.serve(ticket);
        }
        let this = Self {
            mirror: mirror.clone(),
            superblock_writer,
        };
        let started = mirror
            .worker
            .start(format_args!("rcache{}-mirror", mirror.store.id), || {
                this.run(log.clone())
            });
        started.inspect_err(|_| log.advance(Status::Failed))?;
        mirror.install(MirrorState::Active, Some(log), Some(aux));
        Ok(())
    }

    async fn run(mut self, first: Arc<P, Log<P>>) {
        let mirror = self.mirror.clone();
        let installed = || mirror.store.io_state.get().mirror != MirrorState::None;
        mirror.state_changed.until(installed).await;
        let mut next = Some(first);
        while let Some(log) = next {
            self.supervise(log).await;
            next = self.recover_from_failure().await;
        }
        // The mirror device is free again before anybody is told.
        drop(self);
        mirror.install(MirrorState::None, None, None);
    }

    /// Keeps `log` going until it fails or is to be detached. Afterwards it is void, and no change
    /// is being made.
    async fn supervise(&mut self, log: Arc<P, Log<P>>) {
        let watch = self.superblock_writer.watch();
        let (mirror, checkpoints) = (self.mirror.clone(), Checkpoints::new());
        let store = &mirror.store;
        let interruption = run_until(
            store.fenced.wait(),
            checkpoints.record_forever(&mirror, &log),
        );
        let trouble = run_until(watch.until_failure(&log), interruption);
        let trouble = {
            // Dropping a checkpoint waits for its flush, which may hang. So the writers are told first.
            let mut work = pin!(run_until(trouble, self.checkpoints(&log, &checkpoints)));
            let trouble = work.as_mut().await;
            if store.io_state.get().fenced {
                log.set_error(Some(IoError::Conflict));
            }
            log.advance(Status::Failed);
            trouble
        };
        if let Some(Some(Some(trouble))) = trouble {
            self.mirror.store.log(
                Level::Error,
                format_args!("the mirror is lost ({trouble}); destaging"),
            );
            self.mirror.set_state(MirrorState::Lost);
        }
        self.mirror.store.quiesce_requests().await;

        // The lanes end at once, unless the mirror hangs.
        let wait = match self.mirror.is_leaving() {
            true => self.mirror.timeout(),
            false => 10 * MILLISECOND,
        };
        let quiet = async {
            while !self.superblock_writer.aux.is_quiet() {
                sleep::<P>(MILLISECOND).await;
            }
        };
        before::<P, _>(Some(P::now().saturating_add(wait)), quiet).await;
    }

    /// Moves the tail behind the destager, and urges that on when the log needs room. Ends when the
    /// mirror is to be detached.
    async fn checkpoints(&mut self, log: &Log<P>, checkpoints: &Checkpoints<P>) {
        let mirror = self.mirror.clone();
        while !mirror.is_leaving() {
            let now = || Checkpoint::now(&mirror, log);
            let checkpoint = match log.least_tail() {
                _ if self.superblock_writer.is_outdated() => Some(now()),
                Some(least) => Some(checkpoints.first_from(least).unwrap_or_else(now)),
                None => {
                    checkpoints.last_reached(|flush_seq| mirror.destager.is_destaged(flush_seq))
                }
            };
            let Some(checkpoint) = checkpoint else {
                let wanted = log.attention.until(|| log.wants_checkpoint());
                run_until(mirror.worker.idle(None), wanted).await;
                continue;
            };
            if !self.checkpoint(log, checkpoints, checkpoint).await {
                let retry = P::now().saturating_add(HEARTBEAT / 4);
                mirror.worker.idle(Some(retry)).await;
            }
        }
    }

    /// Moves the tail to `checkpoint` or beyond.
    async fn checkpoint(
        &mut self,
        log: &Log<P>,
        checkpoints: &Checkpoints<P>,
        checkpoint: Checkpoint,
    ) -> bool {
        let destager = &self.mirror.destager;
        if let Err(error) = destager.flush_up_to(checkpoint.flush_seq).await {
            log.set_error(Some(error));
            return false;
        }
        let further = checkpoints.last_reached(|flush_seq| destager.is_durable(flush_seq));
        let tail = (further.map_or(0, |checkpoint| checkpoint.position))
            .max(checkpoint.position)
            .max(self.superblock_writer.tail());
        let moved = self
            .superblock_writer
            .move_tail(tail, log.changed_samples())
            .await;
        match moved {
            Ok(true) => {
                checkpoints.forget(tail);
                log.reclaim(tail);
            }
            Ok(false) | Err(Fault::Io(_)) => log.advance(Status::Failed),
            Err(Fault::NoMemory) => {}
        }
        moved == Ok(true)
    }

    /// Gets on without the void log. Ends with the next log, or with none once it is detached.
    async fn recover_from_failure(&mut self) -> Option<Arc<P, Log<P>>> {
        let mirror = self.mirror.clone();
        let is_fenced = || mirror.store.io_state.get().fenced;
        let since = P::now();
        loop {
            let (departure, stopping) = (mirror.departures.waiting(), mirror.worker.is_stopping());
            let leaving = departure.is_some() || stopping;
            let probe = self.superblock_writer.watch().examine().await;
            let usable = matches!(probe, Probe::Ours | Probe::Blank);
            mirror.shared.lock().answers = usable;
            if !is_fenced() && self.destage(since).await {
                if leaving && usable && self.superblock_writer.close().await.is_ok() {
                    return None;
                }
                self.invalidate_log().await;
                if leaving && mirror.log().is_none() {
                    return None;
                }
                if usable && !leaving && self.move_renewal(Renewal::Allowed, Renewal::UnderWay) {
                    if let Ok(log) = self.renew().await {
                        return Some(log);
                    }
                    self.move_renewal(Renewal::UnderWay, Renewal::Allowed);
                }
            }
            if stopping {
                return None;
            }
            let was_fenced = is_fenced();
            mirror.note_stuck();
            if let Some(ticket) = departure {
                mirror.departures.serve(ticket);
            }
            if was_fenced {
                mirror.worker.idle(None).await;
            } else {
                let retry = mirror.worker.idle(Some(P::now().saturating_add(HEARTBEAT)));
                run_until(retry, mirror.store.fenced.wait()).await;
            }
        }
    }

    /// Makes the disk whole without the void log, if that is still there. Returns whether it is.
    /// Writers that have waited for it `since` too long ago are failed.
    async fn destage(&self, since: Nanos) -> bool {
        let Some(log) = self.mirror.log() else {
            return true;
        };
        let flushed = self.mirror.destager.flush_to_backing().await;
        let is_overdue =
            (self.mirror.hold()).is_some_and(|hold| P::now().saturating_sub(since) >= hold);
        log.set_error(flushed.err().or(is_overdue.then_some(IoError::Failed)));
        flushed.is_ok()
    }

    /// Retires the void log, if the key, its own superblock or the operator can keep it from being replayed.
    async fn invalidate_log(&self) {
        let mirror = &*self.mirror;
        let Some(log) = mirror.log() else {
            return;
        };
        let rekeyed =
            mirror.key().is_some() && self.superblock_writer.rekey(Need::Nothing).await.is_ok();
        let is_harmless = log.is_released() || self.superblock_writer.is_harmless();
        if rekeyed || is_harmless && !mirror.store.io_state.get().fenced {
            let aux = self.superblock_writer.aux.clone();
            mirror.install(MirrorState::Degraded, None, Some(aux));
            mirror
                .store
                .log(Level::Warning, format_args!("going on without the mirror"));
        }
    }

    /// Returns whether it was `from`.
    fn move_renewal(&self, from: Renewal, to: Renewal) -> bool {
        let renewal = &mut self.mirror.shared.lock().renewal;
        let matches = *renewal == from;
        if matches {
            *renewal = to;
        }
        matches
    }

    async fn renew(&mut self) -> Result<Arc<P, Log<P>>> {
        let (mirror, aux) = (self.mirror.clone(), self.superblock_writer.aux.clone());
        let _pause = mirror.store.pause().await;
        let log = self.superblock_writer.begin().await?;
        mirror.install(MirrorState::Active, Some(log.clone()), Some(aux));
        mirror
            .store
            .log(Level::Notice, format_args!("the mirror is back"));
        Ok(log)
    }
}
