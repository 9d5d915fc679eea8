// SPDX-License-Identifier: GPL-2.0

//! The thread that looks after a mirror: checkpoints while it works, and the way out when it fails.
//!
//! A log that has missed a write must not be replayed once that write is acknowledged. So when the
//! mirror is lost, writers wait while everything is destaged and the log is disowned: by changing
//! the reservation key, by overwriting its superblock, or by the operator's promise. An orderly
//! detach takes the same way.

use super::ledger::Ledger;
use super::log::{Log, Status};
use super::marks::{Mark, Marks};
use super::watch::{Probe, HEARTBEAT};
use super::{Mirror, Renewal};
use crate::auxiliary::Fault;
use crate::error::{IoError, Result};
use crate::fencing::Need;
use crate::mem::Arc;
use crate::platform::{Level, Platform};
use crate::store::MirrorState;
use crate::task::{before, run_until, sleep};
use crate::units::{Nanos, MILLISECOND};
use core::pin::pin;

pub(super) struct Supervisor<P: Platform> {
    mirror: Arc<P, Mirror<P>>,
    ledger: Ledger<P>,
}

impl<P: Platform> Supervisor<P> {
    /// Begins a log, and starts the thread.
    pub(super) async fn start(mirror: &Arc<P, Mirror<P>>, mut ledger: Ledger<P>) -> Result {
        let aux = ledger.aux.clone();
        let _pause = mirror.store.pause().await;
        let log = ledger.begin().await?;
        // A request to detach the last mirror does not apply to this one.
        if let Some(ticket) = mirror.departures.waiting() {
            mirror.departures.serve(ticket);
        }
        let this = Self {
            mirror: mirror.clone(),
            ledger,
        };
        let started = mirror
            .worker
            .start(format_args!("rcache{}-mirror", mirror.store.id), || {
                this.run(log.clone())
            });
        started.inspect_err(|_| log.advance(Status::Void))?;
        mirror.install(MirrorState::Active, Some(log), Some(aux));
        Ok(())
    }

    async fn run(mut self, first: Arc<P, Log<P>>) {
        let mirror = self.mirror.clone();
        let installed = || mirror.store.gate.conditions().mirror != MirrorState::None;
        mirror.state_changed.until(installed).await;
        let mut next = Some(first);
        while let Some(log) = next {
            self.attend(log).await;
            next = self.find_way_out().await;
        }
        // The mirror device is free again before anybody is told.
        drop(self);
        mirror.install(MirrorState::None, None, None);
    }

    /// Keeps `log` going until it fails or is to be detached. Afterwards it is void, and no change
    /// is being made.
    async fn attend(&mut self, log: Arc<P, Log<P>>) {
        let watch = self.ledger.watch();
        let (mirror, marks) = (self.mirror.clone(), Marks::new());
        let store = &mirror.store;
        let interruption = run_until(store.fenced.wait(), marks.follow(&mirror, &log));
        let trouble = run_until(watch.until_trouble(&log), interruption);
        let trouble = {
            // Dropping a checkpoint waits for its flush, which may hang. So the writers are told first.
            let mut work = pin!(run_until(trouble, self.checkpoints(&log, &marks)));
            let trouble = work.as_mut().await;
            if store.gate.conditions().fenced {
                log.set_obstacle(Some(IoError::Conflict));
            }
            log.advance(Status::Void);
            trouble
        };
        if let Some(Some(Some(trouble))) = trouble {
            self.mirror.store.log(
                Level::Error,
                format_args!("the mirror is lost ({trouble}); destaging"),
            );
            self.mirror.set_state(MirrorState::Lost);
        }
        self.mirror.store.outwait_requests().await;

        // The lanes end at once, unless the mirror hangs.
        let wait = match self.mirror.is_leaving() {
            true => self.mirror.timeout(),
            false => 10 * MILLISECOND,
        };
        let quiet = async {
            while !self.ledger.aux.is_quiet() {
                sleep::<P>(MILLISECOND).await;
            }
        };
        before::<P, _>(Some(P::now().saturating_add(wait)), quiet).await;
    }

    /// Moves the tail behind the destager, and urges that on when the log needs room. Ends when the
    /// mirror is to be detached.
    async fn checkpoints(&mut self, log: &Log<P>, marks: &Marks<P>) {
        let mirror = self.mirror.clone();
        while !mirror.is_leaving() {
            let now = || Mark::now(&mirror, log);
            let mark = match log.least_tail() {
                _ if self.ledger.is_outdated() => Some(now()),
                Some(least) => Some(marks.first_from(least).unwrap_or_else(now)),
                None => marks.last_reached(|stamp| mirror.destager.is_destaged(stamp)),
            };
            let Some(mark) = mark else {
                let wanted = log.attention.until(|| log.wants_checkpoint());
                run_until(mirror.worker.idle(None), wanted).await;
                continue;
            };
            if !self.checkpoint(log, marks, mark).await {
                let retry = P::now().saturating_add(HEARTBEAT / 4);
                mirror.worker.idle(Some(retry)).await;
            }
        }
    }

    /// Moves the tail to `mark` or beyond.
    async fn checkpoint(&mut self, log: &Log<P>, marks: &Marks<P>, mark: Mark) -> bool {
        let destager = &self.mirror.destager;
        if let Err(error) = destager.flush_up_to(mark.stamp).await {
            log.set_obstacle(Some(error));
            return false;
        }
        let further = marks.last_reached(|stamp| destager.is_durable(stamp));
        let tail = (further.map_or(0, |mark| mark.position))
            .max(mark.position)
            .max(self.ledger.tail());
        let moved = self.ledger.move_tail(tail, log.changed_samples()).await;
        match moved {
            Ok(true) => {
                marks.forget(tail);
                log.reclaim(tail);
            }
            Ok(false) | Err(Fault::Io(_)) => log.advance(Status::Void),
            Err(Fault::NoMemory) => {}
        }
        moved == Ok(true)
    }

    /// Gets on without the void log. Ends with the next log, or with none once it is detached.
    async fn find_way_out(&mut self) -> Option<Arc<P, Log<P>>> {
        let mirror = self.mirror.clone();
        let is_fenced = || mirror.store.gate.conditions().fenced;
        let since = P::now();
        loop {
            let (departure, stopping) = (mirror.departures.waiting(), mirror.worker.is_stopping());
            let leaving = departure.is_some() || stopping;
            let probe = self.ledger.watch().examine().await;
            let usable = matches!(probe, Probe::Ours | Probe::Blank);
            mirror.shared.lock().answers = usable;
            if !is_fenced() && self.destage(since).await {
                if leaving && usable && self.ledger.close().await.is_ok() {
                    return None;
                }
                self.disown().await;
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
        log.set_obstacle(flushed.err().or(is_overdue.then_some(IoError::Failed)));
        flushed.is_ok()
    }

    /// Retires the void log, if the key, its own superblock or the operator can keep it from being replayed.
    async fn disown(&self) {
        let mirror = &*self.mirror;
        let Some(log) = mirror.log() else {
            return;
        };
        let rekeyed = mirror.key().is_some() && self.ledger.rekey(Need::Nothing).await.is_ok();
        let is_harmless = log.is_released() || self.ledger.is_harmless();
        if rekeyed || is_harmless && !mirror.store.gate.conditions().fenced {
            let aux = self.ledger.aux.clone();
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
        let (mirror, aux) = (self.mirror.clone(), self.ledger.aux.clone());
        let _pause = mirror.store.pause().await;
        let log = self.ledger.begin().await?;
        mirror.install(MirrorState::Active, Some(log.clone()), Some(aux));
        mirror
            .store
            .log(Level::Notice, format_args!("the mirror is back"));
        Ok(log)
    }
}
