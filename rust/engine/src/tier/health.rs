// SPDX-License-Identifier: GPL-2.0

//! Taking a member out of service when it fails, and back in when it has recovered.

use super::{slots::MAX_DEVICES, Shared, Tier, TierDevice};
use crate::auxiliary::{AuxDisk, Contents, Fault};
use crate::error::IoError;
use crate::mem::Arc;
use crate::page::Buffer;
use crate::platform::{Direction, DiskName, Level, Medium, Platform};
use crate::store::Stat;
use crate::sync::Section;
use crate::task::{before, run_until};
use crate::units::{Nanos, SECOND};

const PROBE_INTERVAL: Nanos = SECOND;
/// A member that keeps failing right after its return stays out for twice as long each time, up
/// to this.
const MAX_REST: Nanos = 32 * SECOND;
/// The hits after which a member that has returned counts as recovered.
const PROBATION: u64 = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Condition {
    Healthy,
    /// It is left alone until it passes a probe. Its pages may still be good.
    Failed,
    /// As `Failed`, and its pages are to be forgotten.
    Corrupt,
    /// As `Failed`, and it was last seen with other data in place of its header.
    Foreign,
    /// Its saved index is being read and checked.
    Joining,
    /// The operator is removing it.
    Leaving,
}

impl Condition {
    fn is_out(self) -> bool {
        matches!(self, Self::Failed | Self::Corrupt | Self::Foreign)
    }
}

/// How a member has behaved.
#[derive(Clone, Copy)]
pub(super) struct Record {
    pub(super) condition: Condition,
    pub(super) hits: u64,
    pub(super) errors: u64,
    /// The pages that have been sent to it, and those that it had when it joined.
    pub(super) written: u64,
    pub(super) restored: u64,
    /// The number of hits at which its probation ends.
    trusted_at: u64,
    /// The time from its last failure to the first probe.
    rest: Nanos,
    next_probe: Nanos,
}

impl Record {
    pub(super) const NEW: Self = Self {
        condition: Condition::Joining,
        hits: 0,
        errors: 0,
        written: 0,
        restored: 0,
        trusted_at: 0,
        rest: 0,
        next_probe: 0,
    };
}

impl<P: Platform> Shared<P> {
    /// The member that is to be probed next, and when.
    fn next_probe(&self) -> Option<(Nanos, usize)> {
        let due = |device: usize| {
            let record = self.devices.get(device)?.as_ref()?.record;
            let due = (record.next_probe, device);
            record.condition.is_out().then_some(due)
        };
        (0..MAX_DEVICES).filter_map(due).min()
    }
}

impl<P: Platform> Tier<P> {
    pub(crate) fn is_degraded(&self) -> bool {
        self.with(|shared| shared.next_probe()).is_some()
    }

    /// Changes a member's record, and lets everybody who waits on its condition know.
    pub(super) fn amend<T>(
        &self,
        device: usize,
        change: impl FnOnce(&mut TierDevice<P>) -> Option<T>,
    ) -> Option<T> {
        let result = self.with(|shared| {
            let entry = shared.device(device)?;
            let result = change(entry);
            let healthy = entry.record.condition == Condition::Healthy;
            shared.healthy.set(device, healthy);
            result
        });
        self.changed.notify();
        result
    }

    /// Puts a member in `condition`, and returns the one that it was in.
    pub(super) fn set_condition(&self, device: usize, condition: Condition) -> Option<Condition> {
        self.amend(device, |entry| {
            Some(core::mem::replace(&mut entry.record.condition, condition))
        })
    }

    /// Moves `buffer` to or from slots that the caller owns. It gives up as soon as the member is
    /// out of service, and takes it out if it fails or is late.
    pub(super) async fn transfer(
        &self,
        device: usize,
        direction: Direction,
        buffer: Buffer<P>,
    ) -> Option<Buffer<P>> {
        let (aux, medium) = self.with(|shared| {
            let healthy = shared.healthy.contains(device);
            let entry = shared.device(device).filter(|_| healthy)?;
            Some((entry.aux.clone(), entry.medium))
        })?;
        let (timeout, late, failed) = match direction {
            Direction::Write { .. } => (self.timeout(), "a write was late", "a write failed"),
            _ => (self.deadline(), "a read was late", "a read failed"),
        };
        let deadline = P::now().saturating_add(timeout);
        let is_out = || self.with(|shared| Some(shared.healthy.contains(device))) != Some(true);
        let transfer = AuxDisk::transfer(&aux, direction, buffer, deadline);
        let why = match run_until(transfer, self.changed.until(is_out)).await? {
            Ok(buffer) => return Some(buffer),
            Err(Fault::NoMemory) => return None,
            Err(Fault::Io(IoError::Timeout)) => late,
            // It is full.
            Err(Fault::Io(_)) if medium == Medium::Compressed && direction.is_write() => {
                return None
            }
            Err(Fault::Io(_)) => failed,
        };
        self.fail(device, Condition::Failed, why);
        None
    }

    /// Takes a member out of service.
    pub(super) fn fail(&self, device: usize, worse: Condition, why: &str) {
        self.store.count(&Section::enter(), Stat::TierErrors, 1);
        let now = P::now();
        let newly_out = self.amend(device, |TierDevice { aux, record, .. }| {
            record.errors += 1;
            let was = record.condition;
            if matches!(was, Condition::Healthy | Condition::Failed) {
                record.condition = worse;
            }
            (was == Condition::Healthy).then(|| {
                record.rest = match record.hits < record.trusted_at {
                    true => (2 * record.rest).min(MAX_REST),
                    false => PROBE_INTERVAL,
                };
                record.next_probe = now.saturating_add(record.rest);
                aux.clone()
            })
        });
        if let Some(aux) = newly_out {
            let name = DiskName::<P>(&aux.disk);
            self.store.log(
                Level::Warning,
                format_args!("tier member {name} is out: {why}"),
            );
        }
    }

    /// Probes the members that are out, for ever.
    pub(super) async fn watch(&self) {
        let next = || self.with(|shared| shared.next_probe());
        loop {
            let due = next();
            let changed = self.changed.until(|| next() != due);
            let expired = before::<P, _>(due.map(|(time, _)| time), changed).await;
            if let (None, Some((_, device))) = (expired, due) {
                self.examine(device).await;
            }
        }
    }

    /// Probes one member, and acts on the result unless something else has happened to it.
    async fn examine(&self, device: usize) {
        let again = P::now().saturating_add(PROBE_INTERVAL);
        let out = self.with(|shared| {
            let TierDevice { aux, record, .. } = shared.device(device)?;
            record.next_probe = again;
            let condition = record.condition;
            condition.is_out().then(|| (aux.clone(), condition))
        });
        let Some((aux, was)) = out else {
            return;
        };
        let is_same =
            |entry: &TierDevice<P>| entry.aux.ptr_eq(&aux) && entry.record.condition == was;
        let superseded = self
            .changed
            .until(|| self.with(|shared| Some(is_same(shared.device(device)?))) != Some(true));
        let Some(Some(outcome)) = run_until(self.probe(device, &aux, was), superseded).await else {
            return;
        };
        let changed = self.amend(device, |entry| {
            (is_same(entry) && outcome != was).then(|| {
                entry.record.condition = outcome;
                entry.record.trusted_at = entry.record.hits + PROBATION;
            })
        });
        if changed.is_none() {
            return;
        }
        let (level, message) = match outcome {
            Condition::Healthy => (Level::Notice, "is back"),
            _ => (
                Level::Warning,
                "holds other data, and stays out until its first MiB is zeroed",
            ),
        };
        let name = DiskName::<P>(&aux.disk);
        self.store
            .log(level, format_args!("tier member {name} {message}"));
    }

    /// Returns `Healthy` or `Foreign`, or nothing if the member is still unwell.
    async fn probe(
        &self,
        device: usize,
        aux: &Arc<P, AuxDisk<P>>,
        was: Condition,
    ) -> Option<Condition> {
        if was == Condition::Corrupt {
            self.purge(device).await;
        }
        // A write that was abandoned may still be on its way. If the member came back now, its slot
        // could be given to another page, and the late write would then destroy that page's copy.
        if !aux.is_quiet() {
            return None;
        }
        AuxDisk::read(aux, 0..1, self.deadline()).await.ok()?;
        let contents = AuxDisk::contents(aux, self.timeout()).await.ok()?;
        if !matches!(contents, Contents::Tier(None)) {
            self.purge(device).await;
        }
        if !matches!(contents, Contents::Tier(_) | Contents::Blank) {
            return Some(Condition::Foreign);
        }
        Self::label(aux, self.timeout()).await.ok()?;
        Some(Condition::Healthy)
    }
}
