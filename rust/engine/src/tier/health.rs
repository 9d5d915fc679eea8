// SPDX-License-Identifier: GPL-2.0

//! Taking a member out of service when it fails, and back in when it has recovered.

use super::{slots::MEMBERS, Member, Shared, Tier};
use crate::device::{Device, Stat};
use crate::platform::{Direction, Level, Platform};
use crate::remote::{Buffer, Contents, Fault, Remote};
use crate::task::{before, unless};
use crate::units::{Nanos, SECOND};
use crate::{control::DiskName, error::IoError, mem::Arc, sync::Section};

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
    /// The number of hits at which its probation ends.
    trusted_at: u64,
    /// The time from its last failure to the first probe.
    rest: Nanos,
    next_probe: Nanos,
}

impl Record {
    pub(super) const NEW: Self = Self {
        condition: Condition::Healthy,
        hits: 0,
        errors: 0,
        trusted_at: 0,
        rest: 0,
        next_probe: 0,
    };
}

impl<P: Platform> Shared<P> {
    /// The member that is to be probed next, and when.
    fn next_probe(&self) -> Option<(Nanos, usize)> {
        let due = |member: usize| {
            let record = self.members.get(member)?.as_ref()?.record;
            let due = (record.next_probe, member);
            record.condition.is_out().then_some(due)
        };
        (0..MEMBERS).filter_map(due).min()
    }
}

impl<P: Platform> Tier<P> {
    pub(crate) fn is_degraded(&self) -> bool {
        self.with(|shared| shared.next_probe()).is_some()
    }

    /// Changes a member's record, and lets everybody who waits on its condition know.
    pub(super) fn amend<T>(
        &self,
        member: usize,
        change: impl FnOnce(&mut Member<P>) -> Option<T>,
    ) -> Option<T> {
        let result = self.with(|shared| {
            let entry = shared.member(member)?;
            let result = change(entry);
            let healthy = entry.record.condition == Condition::Healthy;
            shared.healthy.set(member, healthy);
            result
        });
        self.changed.notify();
        result
    }

    /// Moves `buffer` to or from slots that the caller owns. It gives up as soon as the member is
    /// out of service, and takes it out if it fails or is late.
    pub(super) async fn transfer(
        &self,
        device: &Device<P>,
        member: usize,
        direction: Direction,
        buffer: Buffer<P>,
    ) -> Option<Buffer<P>> {
        let remote = self.with(|shared| {
            let healthy = shared.healthy.contains(member);
            Some(shared.member(member).filter(|_| healthy)?.remote.clone())
        })?;
        let (patience, late, failed) = match direction {
            Direction::Write { .. } => (self.timeout(), "a write was late", "a write failed"),
            _ => (self.deadline(), "a read was late", "a read failed"),
        };
        let deadline = P::now().saturating_add(patience);
        let is_out = || self.with(|shared| Some(shared.healthy.contains(member))) != Some(true);
        let transfer = Remote::transfer(&remote, direction, buffer, deadline);
        let why = match unless(transfer, self.changed.until(is_out)).await? {
            Ok(buffer) => return Some(buffer),
            Err(Fault::NoMemory) => return None,
            Err(Fault::Io(IoError::Timeout)) => late,
            Err(Fault::Io(_)) => failed,
        };
        self.fail(device, member, Condition::Failed, why);
        None
    }

    /// Takes a member out of service.
    pub(super) fn fail(&self, device: &Device<P>, member: usize, worse: Condition, why: &str) {
        device.count(&Section::enter(), Stat::TierErrors, 1);
        let now = P::now();
        let newly_out = self.amend(member, |Member { remote, record }| {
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
                remote.clone()
            })
        });
        if let Some(remote) = newly_out {
            let name = DiskName::<P>(&remote.disk);
            device.log(
                Level::Warning,
                format_args!("tier member {name} is out: {why}"),
            );
        }
    }

    /// Probes the members that are out, for ever.
    pub(super) async fn watch(&self, device: &Device<P>) {
        let next = || self.with(|shared| shared.next_probe());
        loop {
            let due = next();
            let news = self.changed.until(|| next() != due);
            let expired = before::<P, _>(due.map(|(time, _)| time), news).await;
            if let (None, Some((_, member))) = (expired, due) {
                self.examine(device, member).await;
            }
        }
    }

    /// Probes one member, and acts on the result unless something else has happened to it.
    async fn examine(&self, device: &Device<P>, member: usize) -> Option<()> {
        let again = P::now().saturating_add(PROBE_INTERVAL);
        let (remote, was) = self.with(|shared| {
            let Member { remote, record } = shared.member(member)?;
            record.next_probe = again;
            let condition = record.condition;
            condition.is_out().then(|| (remote.clone(), condition))
        })?;
        let is_same =
            |entry: &Member<P>| entry.remote.ptr_eq(&remote) && entry.record.condition == was;
        let overtaken = self
            .changed
            .until(|| self.with(|shared| Some(is_same(shared.member(member)?))) != Some(true));
        let verdict = unless(self.probe(member, &remote, was), overtaken).await??;
        self.amend(member, |entry| {
            (is_same(entry) && verdict != was).then(|| {
                entry.record.condition = verdict;
                entry.record.trusted_at = entry.record.hits + PROBATION;
            })
        })?;
        let (level, news) = match verdict {
            Condition::Healthy => (Level::Notice, "is back"),
            _ => (
                Level::Warning,
                "holds other data, and stays out until its first MiB is zeroed",
            ),
        };
        let name = DiskName::<P>(&remote.disk);
        device.log(level, format_args!("tier member {name} {news}"));
        Some(())
    }

    /// Returns `Healthy` or `Foreign`, or nothing if the member is still unwell.
    async fn probe(
        &self,
        member: usize,
        remote: &Arc<P, Remote<P>>,
        was: Condition,
    ) -> Option<Condition> {
        if was == Condition::Corrupt {
            self.purge(member).await;
        }
        // An abandoned write could still land on a slot that has been reused.
        if !remote.is_quiet() {
            return None;
        }
        Remote::read(remote, 0..1, self.deadline()).await.ok()?;
        let contents = Remote::contents(remote, self.timeout()).await.ok()?;
        if !matches!(contents, Contents::Tier) {
            self.purge(member).await;
        }
        if !matches!(contents, Contents::Tier | Contents::Blank) {
            return Some(Condition::Foreign);
        }
        Self::label(remote, self.timeout()).await.ok()?;
        Some(Condition::Healthy)
    }
}
