// SPDX-License-Identifier: GPL-2.0

//! Adding, listing and removing members.

use super::index::{Buckets, Index};
use super::slots::{MemberSet, SlotId, Slots, MAX_SLOTS, MEMBERS};
use super::{Backlog, Condition, Member, Record, Shared, Tier, CHUNK};
use crate::auxiliary::{AuxDisk, Contents, COMMAND_TIMEOUT, FOREIGN};
use crate::error::{Kind, Result};
use crate::format::log::Superblock;
use crate::format::TIER_MAGIC;
use crate::invariant::must;
use crate::mem::{Arc, Vec};
use crate::platform::{Disk, DiskName, Platform};
use crate::task::{run_until, sleep, yield_now, Finally};
use crate::text::{line, Out};
use crate::units::{Nanos, MILLISECOND, PAGE_SIZE, SECOND};

/// An upper bound on the index's memory.
const BYTES_PER_SLOT: u64 = 32;
/// How long a healthy member gets for its last transfers, so that its disk is free when the
/// command that removes it returns.
const GRACE: Nanos = SECOND;
const POLL: Nanos = 2 * MILLISECOND;

impl<P: Platform> Tier<P> {
    pub(crate) async fn add(this: &Arc<P, Self>, path: &str) -> Result {
        let aux = AuxDisk::open(path)?;
        let count = Self::vet(&aux).await?;
        let _control = this.store.control.lock().await;
        Self::start(this)?;
        let member = this
            .with(|shared| shared.members.iter().position(Option::is_none))
            .ok_or(Kind::NoSpace.because("the tier has 64 members already"))?;
        let mut slots = Some(Slots::new(member, count)?);
        let buckets = Buckets::new(this.capacity() + count)?;
        Self::label(&aux, COMMAND_TIMEOUT).await?;
        this.resize(buckets);
        let record = Record::NEW;
        this.swap_member(member, &mut Some(Member { aux, record }), &mut slots);
        Ok(())
    }

    /// Checks that a device may be overwritten, and returns the slots that it would give.
    async fn vet(aux: &Arc<P, AuxDisk<P>>) -> Result<u64> {
        let count = aux.data_pages().min(MAX_SLOTS);
        if count == 0 {
            return Err(Kind::NoSpace.because("a tier device must be larger than 1M"));
        }
        if !P::can_spare(count * BYTES_PER_SLOT / PAGE_SIZE as u64) {
            return Err(
                Kind::NoMemory.because("the machine cannot hold the index for so large a tier")
            );
        }
        match AuxDisk::contents(aux, COMMAND_TIMEOUT).await? {
            Contents::Blank | Contents::Tier | Contents::Log(Superblock { closed: true, .. }) => {
                Ok(count)
            }
            Contents::Log(_) | Contents::HalfLog(_) | Contents::BadLog(_) => {
                Err(Kind::Exists.because("the device holds a mirror log that was not closed"))
            }
            Contents::Foreign => Err(FOREIGN),
        }
    }

    /// Sets up for the first member.
    fn start(this: &Arc<P, Self>) -> Result {
        if this.shared.lock().is_some() {
            return Ok(());
        }
        let shared = Shared {
            index: Index::new()?,
            members: Vec::from_fn(MEMBERS, |_| Ok(None))?,
            healthy: MemberSet::default(),
            backlog: Backlog::new()?,
        };
        let (writer, owner) = (Self::writer(this.clone())?, this.clone());
        let thread = || async move { _ = run_until(writer, owner.watch()).await };
        this.worker
            .start(format_args!("rcache{}-tier", this.store.id), thread)?;
        *this.shared.lock() = Some(shared);
        Ok(())
    }

    /// Marks a device as a tier, over any log's superblocks.
    pub(super) async fn label(aux: &Arc<P, AuxDisk<P>>, timeout: Nanos) -> Result {
        Ok(AuxDisk::write_header(aux, 0..Superblock::COPIES, TIER_MAGIC, timeout).await?)
    }

    /// Puts a member in or takes one out. The caller drops the old one, outside the lock.
    fn swap_member(
        &self,
        member: usize,
        entry: &mut Option<Member<P>>,
        slots: &mut Option<Slots<P>>,
    ) {
        self.reconfigure(|shared| {
            let shared = must!(shared.as_mut());
            shared.healthy.set(member, entry.is_some());
            core::mem::swap(must!(shared.members.get_mut(member)), entry);
            shared.index.swap_member(member, slots);
        });
    }

    fn capacity(&self) -> u64 {
        self.with(|shared| Some(shared.index.capacity()))
            .unwrap_or(0)
    }

    /// Moves the index to `buckets`. It cannot be cancelled, and requests get the lock in between.
    fn resize(&self, buckets: Buckets<P>) {
        self.update(|shared| shared.index.begin_resize(buckets));
        while let Some(None) = self.with(|shared| Some(shared.index.continue_resize(CHUNK))) {}
    }

    pub(crate) async fn remove(&self, path: &str) -> Result {
        let _control = self.store.control.lock().await;
        let is_it = |member: &usize| {
            self.with(|shared| Some(shared.member(*member)?.aux.clone()))
                .is_some_and(|aux| aux.disk.is_at(path))
        };
        let member = (0..MEMBERS)
            .find(is_it)
            .ok_or(Kind::NoDevice.because("that device is no member of the tier"))?;
        let set = |condition| {
            self.amend(member, |entry| {
                Some(core::mem::replace(&mut entry.record.condition, condition))
            })
        };
        let was_healthy = set(Condition::Leaving) == Some(Condition::Healthy);
        // If this is interrupted, the member stays, and a probe brings it back.
        let undo = Finally(|| _ = set(Condition::Failed));
        self.purge(member).await;
        // Transfers give up their slots as soon as they notice.
        while self.with(|shared| Some(shared.index.member(member)?.is_empty())) == Some(false) {
            sleep::<P>(POLL).await;
        }
        if was_healthy {
            self.outwait(member, P::now().saturating_add(GRACE)).await;
        }
        core::mem::forget(undo);
        self.swap_member(member, &mut None, &mut None);
        // Too large a table only wastes memory.
        if let Ok(buckets) = Buckets::new(self.capacity()) {
            self.resize(buckets);
        }
        Ok(())
    }

    /// Waits until `deadline` for abandoned transfers to let go of a member's disk.
    async fn outwait(&self, member: usize, deadline: Nanos) {
        let is_alone = |shared: &mut Shared<P>| Some(shared.member(member)?.aux.is_unique());
        while self.with(is_alone) == Some(false) && P::now() < deadline {
            sleep::<P>(POLL).await;
        }
    }

    /// Forgets every page.
    pub(crate) async fn clear(&self) {
        for member in 0..MEMBERS {
            self.purge(member).await;
        }
    }

    /// Forgets the pages of one member.
    pub(super) async fn purge(&self, member: usize) {
        let mut next = 0;
        let mut forget_some = |shared: &mut Shared<P>| {
            let slots = shared.index.member(member)?;
            let chunk = next..slots.capacity().min(next + CHUNK as u64);
            if slots.is_empty() || chunk.is_empty() {
                return None;
            }
            next = chunk.end;
            chunk.for_each(|index| shared.index.forget_slot(SlotId::new(member, index)));
            Some(next)
        };
        while self.with(&mut forget_some).is_some() {
            yield_now().await;
        }
    }

    /// Stops, without waiting for a hung member. No request is running.
    pub(crate) async fn close(&self) {
        self.worker.stop().await;
        let healthy = self.with(|shared| Some(shared.healthy)).unwrap_or_default();
        let deadline = P::now().saturating_add(GRACE);
        for member in (0..MEMBERS).filter(|member| healthy.contains(*member)) {
            self.outwait(member, deadline).await;
        }
        drop(self.reconfigure(Option::take));
    }

    pub(crate) fn show(&self, out: Out<'_>) {
        let row = |shared: &mut Shared<P>, member| {
            let slots = shared.index.member(member)?;
            let (capacity, used) = (slots.capacity(), slots.used());
            let Member { aux, record } = shared.member(member)?;
            Some((aux.clone(), *record, capacity, used))
        };
        let rows = (0..MEMBERS).filter_map(|member| self.with(|shared| row(shared, member)));
        for (aux, record, capacity, used) in rows {
            let state = match record.condition {
                Condition::Healthy => "ok",
                _ => "failed",
            };
            let (name, Record { hits, errors, .. }) = (DiskName::<P>(&aux.disk), record);
            if !line(
                out,
                format_args!("{name} {state} {capacity} {used} {hits} {errors}"),
            ) {
                return;
            }
        }
    }
}
