// SPDX-License-Identifier: GPL-2.0

//! Takes a tier device out of service when it fails, and puts it back when it has recovered.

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
/// The longest delay from a failure to the first probe. The delay starts at 1 s, and doubles each time that a device
/// fails again during its probation.
const MAX_REST: Nanos = 32 * SECOND;
/// A device that is back in service is on probation until it has served this many hits.
const PROBATION: u64 = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Condition {
    Healthy,
    /// The device gets no I/O until it passes a probe. Its pages may still be valid.
    Failed,
    /// Like `Failed`, but the device's pages must be removed from the index before it returns.
    Corrupt,
    /// Like `Failed`, and the last probe found other data in place of the tier header.
    Foreign,
    /// The device is being added, and its saved index is being read and verified.
    Joining,
    /// The operator is removing the device, or the cache is stopping and will not save it.
    Leaving,
}

impl Condition {
    fn is_out(self) -> bool {
        matches!(self, Self::Failed | Self::Corrupt | Self::Foreign)
    }
}

/// The health and the statistics of a tier device.
#[derive(Clone, Copy)]
pub(super) struct Record {
    pub(super) condition: Condition,
    pub(super) hits: u64,
    pub(super) errors: u64,
    /// The pages that have been written to the device. `restored` counts those loaded from its saved index.
    pub(super) written: u64,
    pub(super) restored: u64,
    /// The value of `hits` at which the device's probation ends.
    trusted_at: u64,
    /// The delay from the device's last failure to the first probe.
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
    /// The time of the next probe, and the device that it is for. `None` if no device is out of service.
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

    /// Applies `change` to a tier device, updates the set of healthy devices, and wakes the waiters of `changed`.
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

    /// Sets the condition of a tier device, and returns its previous condition.
    pub(super) fn set_condition(&self, device: usize, condition: Condition) -> Option<Condition> {
        self.amend(device, |entry| {
            Some(core::mem::replace(&mut entry.record.condition, condition))
        })
    }

    /// Reads or writes `buffer` at slots that the caller owns. Returns `None` as soon as the device is out of service.
    /// Takes the device out of service if the transfer fails or times out.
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
            // A failed write to compressed RAM means that the device is full, not that it is faulty.
            Err(Fault::Io(_)) if medium == Medium::Compressed && direction.is_write() => {
                return None
            }
            Err(Fault::Io(_)) => failed,
        };
        self.fail(device, Condition::Failed, why);
        None
    }

    /// Counts an error, and takes the device out of service in the condition `worse`.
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
                format_args!("tier device {name} is out: {why}"),
            );
        }
    }

    /// Probes each device that is out of service when its probe is due. Never returns.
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

    /// Probes one device and sets its condition from the result, unless the device has been replaced or has changed its
    /// condition meanwhile.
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
            .log(level, format_args!("tier device {name} {message}"));
    }

    /// Tests a device that is out of service. Returns `Healthy` or `Foreign`, or `None` if the device still fails.
    async fn probe(
        &self,
        device: usize,
        aux: &Arc<P, AuxDisk<P>>,
        was: Condition,
    ) -> Option<Condition> {
        if was == Condition::Corrupt {
            self.purge(device).await;
        }
        // An abandoned write may still be in flight. If the device returned to service now, the write's slot could be
        // given to another page, and the late write would then destroy that page's copy.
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
