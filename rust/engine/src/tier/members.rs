// SPDX-License-Identifier: GPL-2.0

//! Adding, listing and removing members.

use super::index::{Buckets, Index, Slots, MAX_SLOTS, MEMBERS};
use super::{thread, Condition, Member, Shared, Tier, CHUNK};
use crate::control::{line, DiskName, Out};
use crate::error::{Kind, Result};
use crate::mem::{Arc, Vec};
use crate::mirror::format::Superblock;
use crate::platform::{Disk, Level, Platform};
use crate::remote::{Contents, Remote, COMMAND_TIMEOUT, FOREIGN, TIER_MAGIC};
use crate::units::{Nanos, PAGE_SIZE};
use crate::{page::List, sync::Section, task::yield_now, Device, Stat};
use core::fmt;

impl<P: Platform> Tier<P> {
    pub(crate) async fn add(device: &Arc<P, Device<P>>, path: &str) -> Result {
        let (_control, tier) = (device.control.lock().await, &device.tier);
        let remote = Remote::open(path)?;
        let count = remote.data_pages().min(MAX_SLOTS);
        if count == 0 {
            return Err(Kind::NoSpace.because("a tier device must be larger than 1M"));
        }
        if !P::can_spare(count * 32 / PAGE_SIZE as u64) {
            return Err(
                Kind::NoMemory.because("the machine cannot hold the index for so large a tier")
            );
        }
        match Remote::contents(&remote, COMMAND_TIMEOUT).await? {
            Contents::Blank | Contents::Tier | Contents::Log(Superblock { closed: true, .. }) => {}
            Contents::Log(_) | Contents::BadLog(_) => {
                return Err(
                    Kind::Exists.because("the device holds a mirror log that was not closed")
                );
            }
            Contents::Foreign => return Err(FOREIGN),
        }
        Self::start(device)?;
        let vacancy = tier
            .with(|shared| shared.members.iter().position(Option::is_none))
            .flatten();
        let vacancy = vacancy.ok_or(Kind::NoSpace.because("the tier has 64 members already"))?;
        let mut slots = Some(Slots::new(vacancy, count)?);
        let buckets = Buckets::new(tier.capacity() + count)?;
        Self::label(&remote, COMMAND_TIMEOUT).await?;
        tier.resize(buckets);
        let mut member = Some(Member {
            remote,
            condition: Condition::Healthy,
            hits: 0,
            errors: 0,
        });
        tier.reconfigure(|shared| {
            let shared = shared.as_mut()?;
            *shared.index.members.get_mut(vacancy)? = slots.take();
            *shared.members.get_mut(vacancy)? = member.take();
            Some(())
        });
        Ok(())
    }

    /// Sets up for the first member.
    fn start(device: &Arc<P, Device<P>>) -> Result {
        if device.tier.with(|_| ()).is_none() {
            let (index, members) = (Index::new()?, Vec::from_fn(MEMBERS, |_| Ok(None))?);
            device.tier.worker.start(
                format_args!("rcache{}-tier", device.id),
                thread::run(device.clone()),
            )?;
            *device.tier.shared.lock() = Some(Shared {
                index,
                members,
                staged: List::default(),
                turn: 0,
            });
        }
        Ok(())
    }

    /// Marks a device as a tier, over any log's superblocks.
    pub(super) async fn label(remote: &Arc<P, Remote<P>>, timeout: Nanos) -> Result {
        Ok(Remote::write_header(remote, 0..Superblock::COPIES, TIER_MAGIC, timeout).await?)
    }

    fn capacity(&self) -> u64 {
        self.with(|shared| shared.index.capacity()).unwrap_or(0)
    }

    /// Moves the index to `buckets`. It cannot be cancelled, and requests get the lock in between.
    fn resize(&self, buckets: Buckets<P>) {
        self.with(|shared| shared.index.begin_resize(buckets));
        while let Some(None) = self.with(|shared| shared.index.continue_resize(CHUNK)) {}
    }

    pub(super) fn remote(&self, member: usize) -> Option<(Arc<P, Remote<P>>, Condition)> {
        self.with(|shared| {
            shared
                .member(member)
                .map(|member| (member.remote.clone(), member.condition))
        })?
    }

    pub(super) fn healthy_remote(&self, member: usize) -> Option<Arc<P, Remote<P>>> {
        self.remote(member)
            .filter(|(_, condition)| *condition == Condition::Healthy)
            .map(|(remote, _)| remote)
    }

    /// Takes a member out of service.
    pub(super) fn fail(
        &self,
        device: &Device<P>,
        member: usize,
        worse: Condition,
        why: fmt::Arguments<'_>,
    ) {
        device.count(&Section::enter(), Stat::TierErrors, 1);
        let newly_failed = self.with(|shared| {
            let member = shared.member(member)?;
            member.errors += 1;
            let was = member.condition;
            if matches!(was, Condition::Healthy | Condition::Failed) {
                member.condition = worse;
            }
            (was == Condition::Healthy).then(|| member.remote.clone())
        });
        if let Some(remote) = newly_failed.flatten() {
            device.log(
                Level::Warning,
                format_args!("tier member {} is out: {why}", DiskName::<P>(&remote.disk)),
            );
        }
        self.worker.ring();
    }

    pub(crate) async fn remove(&self, device: &Device<P>, path: &str) -> Result {
        let _control = device.control.lock().await;
        let is_it = |member: &usize| {
            self.remote(*member)
                .is_some_and(|(remote, _)| remote.disk.is_at(path))
        };
        let member = (0..MEMBERS)
            .find(is_it)
            .ok_or(Kind::NoDevice.because("that device is no member of the tier"))?;
        self.with(|shared| {
            shared
                .member(member)
                .map(|member| member.condition = Condition::Leaving)
        });
        self.worker.ring();
        self.settled
            .until(|| self.with(|shared| shared.index.member(member).is_some()) != Some(true))
            .await;
        // Too large a table only wastes memory.
        if let Ok(buckets) = Buckets::new(self.capacity()) {
            self.resize(buckets);
        }
        Ok(())
    }

    /// Forgets every page.
    pub(crate) async fn clear(&self) {
        for member in 0..MEMBERS {
            self.purge(member).await;
        }
    }

    /// Forgets the pages of one member.
    pub(super) async fn purge(&self, member: usize) {
        let left = |shared: &mut Shared<P>, from: u64| {
            let slots = shared
                .index
                .member(member)
                .filter(|slots| slots.used() != 0)?;
            Some(from..slots.capacity().min(from + CHUNK as u64)).filter(|chunk| !chunk.is_empty())
        };
        let mut from = 0;
        while let Some(chunk) = self.with(|shared| left(shared, from)).flatten() {
            from = chunk.end;
            self.with(|shared| chunk.for_each(|index| shared.index.forget_slot(member, index)));
            yield_now().await;
        }
    }

    /// Stops, without waiting for a hung member. No request is running.
    pub(crate) async fn close(&self) {
        self.worker.stop().await;
        drop(self.reconfigure(Option::take));
    }

    pub(crate) fn show(&self, out: Out<'_>) {
        for index in 0..MEMBERS {
            let row = self.with(|shared| {
                let (capacity, used) = shared
                    .index
                    .member(index)
                    .map(|slots| (slots.capacity(), slots.used()))?;
                let member = shared.member(index)?;
                let state = if member.condition == Condition::Healthy {
                    "ok"
                } else {
                    "failed"
                };
                Some((
                    member.remote.clone(),
                    state,
                    capacity,
                    used,
                    member.hits,
                    member.errors,
                ))
            });
            if let Some((remote, state, capacity, used, hits, errors)) = row.flatten() {
                let name = DiskName::<P>(&remote.disk);
                if !line(
                    out,
                    format_args!("{name} {state} {capacity} {used} {hits} {errors}"),
                ) {
                    return;
                }
            }
        }
    }
}
