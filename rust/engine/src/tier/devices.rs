// SPDX-License-Identifier: GPL-2.0

//! Adding, listing and removing tier devices.

use super::index::{Buckets, Index};
use super::slots::{DeviceSet, SlotId, Slots, MAX_DEVICES, MAX_SLOTS};
use super::{
    write::PREALLOCATED_SLOTS, Backlog, Condition, Record, Shared, Tier, TierDevice, CHUNK,
};
use crate::auxiliary::{AuxDisk, Contents, COMMAND_TIMEOUT, ERASE_TIME, FOREIGN};
use crate::error::{Kind, Result};
use crate::format::log::Superblock;
use crate::format::tier;
use crate::invariant::must;
use crate::mem::{Arc, Vec};
use crate::platform::{Disk, DiskName, Level, Medium, Platform};
use crate::policy::Ghost;
use crate::task::{run_until, sleep, yield_now, Finally};
use crate::text::{line, Choice, Out};
use crate::units::{Nanos, MILLISECOND, PAGE_SIZE, SECOND};

/// An upper bound on the index's memory per slot.
const BYTES_PER_SLOT: u64 = 32;
/// How long a removal waits for a healthy device's last transfers, so that the device is closed when the command that
/// removes it returns.
const GRACE: Nanos = SECOND;
const POLL: Nanos = 2 * MILLISECOND;

/// Whether a tier device keeps its pages across an orderly stop.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Persistence {
    Volatile,
    /// The device's index is saved at a stop and restored at the next start. If the saved index has the stop ID
    /// `trusted`, its pages need not be compared with the disk.
    Persistent {
        trusted: Option<u64>,
    },
}

impl<P: Platform> Tier<P> {
    /// Adds the device at `path`.
    pub(crate) async fn add(this: &Arc<P, Self>, path: &str, persistence: Persistence) -> Result {
        let (aux, is_persistent) = (
            AuxDisk::<P>::open(path)?,
            persistence != Persistence::Volatile,
        );
        this.store.disk.check_aux_device(&aux.disk, false)?;
        let (medium, pages) = (aux.disk.medium(), aux.data_pages());
        if is_persistent && medium == Medium::Compressed {
            return Err(Kind::Invalid.because("compressed RAM cannot be persistent"));
        }
        let room = if is_persistent {
            tier::slots_beside_index(pages)
        } else {
            pages
        };
        let count = room.min(MAX_SLOTS);
        let contents = this.check_usable(&aux, count).await?;
        let _control = this.store.control.lock().await;
        Self::start(this)?;
        let device = this
            .with(|shared| shared.devices.iter().position(Option::is_none))
            .ok_or(Kind::NoSpace.because("the tier has 64 devices already"))?;
        let mut slots = Some(Slots::new(device, medium, count)?);
        this.resize(this.capacity() + count).await?;
        Self::label(&aux, COMMAND_TIMEOUT).await?;
        if count < room {
            let name = DiskName::<P>(&aux.disk);
            (this.store).log(
                Level::Warning,
                format_args!("using only 16 TiB of tier device {name}"),
            );
        }
        let entry = TierDevice {
            aux,
            medium,
            is_persistent,
            record: Record::NEW,
            hand: 0,
        };
        this.swap_device(device, &mut Some(entry), &mut slots);
        // If this future is dropped, mark the device as corrupt. A probe then empties it and puts it into service.
        let undo = Finally(|| {
            let _ = this.preallocate(device, PREALLOCATED_SLOTS);
            this.set_condition(device, Condition::Corrupt);
        });
        if let Persistence::Persistent { trusted } = persistence {
            this.restore(device, &contents, trusted).await;
        }
        if this.unchecked() != 0 && Self::start_check(this).await.is_err() {
            this.clear().await;
        }
        core::mem::forget(undo);
        if let Err(error) = this.preallocate(device, PREALLOCATED_SLOTS) {
            this.purge(device).await;
            this.swap_device(device, &mut None, &mut None);
            return Err(error);
        }
        this.set_condition(device, Condition::Healthy);
        this.checker.wake();
        Ok(())
    }

    /// Checks that `aux` may be overwritten, and that there is memory to index `count` slots. Returns what the device
    /// held.
    async fn check_usable(&self, aux: &Arc<P, AuxDisk<P>>, count: u64) -> Result<Contents> {
        if count == 0 {
            return Err(Kind::NoSpace.because("a tier device must be larger than 1M"));
        }
        let contents = AuxDisk::contents(aux, COMMAND_TIMEOUT).await?;
        // Overwrite the header of a saved index now. The index is valid only for this start, even if adding the device
        // fails and the cache runs without it.
        if let Contents::Tier(Some(_)) = contents {
            Self::label(aux, COMMAND_TIMEOUT).await?;
        }
        if !(self.store.pool.can_spare)(count * BYTES_PER_SLOT / PAGE_SIZE as u64) {
            return Err(
                Kind::NoMemory.because("the machine cannot hold the index for so large a tier")
            );
        }
        match contents {
            ours @ (Contents::Blank
            | Contents::Tier(_)
            | Contents::Log(Superblock { closed: true, .. })) => Ok(ours),
            Contents::Log(_) | Contents::HalfLog(_) | Contents::BadLog(_) => {
                Err(Kind::Exists.because("the device holds a mirror log that was not closed"))
            }
            Contents::Foreign => Err(FOREIGN),
        }
    }

    /// Allocates the shared state and starts the tier's thread, when the first device is added.
    fn start(this: &Arc<P, Self>) -> Result {
        if this.shared.lock().is_some() {
            return Ok(());
        }
        let shared = Shared {
            index: Index::new()?,
            devices: Vec::from_fn(MAX_DEVICES, |_| Ok(None))?,
            healthy: DeviceSet::default(),
            backlog: Backlog::new()?,
            evicted: Ghost::new(0)?,
            wear: Default::default(),
            restores: 0,
            is_closing: false,
        };
        let (writer, owner) = (Self::writer(this.clone())?, this.clone());
        let thread = || async move { _ = run_until(writer, owner.watch()).await };
        this.worker
            .start(format_args!("rcache{}-tier", this.store.id), thread)?;
        *this.shared.lock() = Some(shared);
        Ok(())
    }

    /// Writes the tier label to the first two pages of `aux`, over any log superblocks or header of a saved index.
    pub(super) async fn label(aux: &Arc<P, AuxDisk<P>>, timeout: Nanos) -> Result {
        Ok(AuxDisk::write_header(aux, 0..Superblock::COPIES, tier::LABEL, timeout).await?)
    }

    /// Installs or removes a tier device, by swapping it with `entry` and its slot table with `slots`. The caller drops
    /// the old values, outside the lock.
    fn swap_device(
        &self,
        device: usize,
        entry: &mut Option<TierDevice<P>>,
        slots: &mut Option<Slots<P>>,
    ) {
        self.reconfigure(|shared| {
            let shared = must!(shared.as_mut());
            shared.healthy.set(device, false);
            core::mem::swap(must!(shared.devices.get_mut(device)), entry);
            shared.index.swap_device(device, slots);
        });
    }

    fn capacity(&self) -> u64 {
        self.with(|shared| Some(shared.index.capacity()))
            .unwrap_or(0)
    }

    /// Resizes the hash table and the ghost list for a total of `slots`. Requests continue meanwhile.
    async fn resize(&self, slots: u64) -> Result {
        // An earlier resize may have been interrupted.
        self.finish_resize().await;
        let buckets = Buckets::new(slots)?;
        // The ghost list takes one byte per slot, rounded up to whole pages.
        let mut evicted = Ghost::new(slots.next_multiple_of(PAGE_SIZE as u64))?;
        self.update(|shared| {
            shared.index.begin_resize(buckets);
            core::mem::swap(&mut shared.evicted, &mut evicted);
        });
        self.finish_resize().await;
        Ok(())
    }

    async fn finish_resize(&self) {
        let step = |shared: &mut Shared<P>| {
            (shared.index.is_resizing()).then(|| shared.index.continue_resize(CHUNK))
        };
        while let Some(None) = self.with(step) {
            yield_now().await;
        }
    }

    pub(crate) async fn remove(&self, path: &str) -> Result {
        let _control = self.store.control.lock().await;
        let is_it = |device: &usize| {
            self.with(|shared| Some(shared.device(*device)?.aux.clone()))
                .is_some_and(|aux| aux.disk.is_at(path))
        };
        let device = (0..MAX_DEVICES)
            .find(is_it)
            .ok_or(Kind::NoDevice.because("that device is not in the tier"))?;
        let set = |condition| self.set_condition(device, condition);
        let was_healthy = set(Condition::Leaving) == Some(Condition::Healthy);
        // If this future is dropped, the device stays in the tier as failed, and a probe puts it back into service.
        let undo = Finally(|| _ = set(Condition::Failed));
        self.purge(device).await;
        // Transfers release their slots as soon as they see that the device is no longer healthy.
        while self.with(|shared| Some(shared.index.device(device)?.is_empty())) == Some(false) {
            sleep::<P>(POLL).await;
        }
        if was_healthy {
            self.shut_down_device(device, P::now()).await;
        }
        core::mem::forget(undo);
        self.swap_device(device, &mut None, &mut None);
        // Ignore a failure to shrink: an oversized table only wastes memory.
        let _ = self.resize(self.capacity()).await;
        Ok(())
    }

    /// Waits up to [`GRACE`] for a healthy device's last transfers, and then discards its data unless its index has
    /// been saved. Both time limits count from `began`, the start of the removal.
    async fn shut_down_device(&self, device: usize, began: Nanos) {
        let deadline = began.saturating_add(GRACE);
        let is_alone = |shared: &mut Shared<P>| Some(shared.device(device)?.aux.is_unique());
        while self.with(is_alone) == Some(false) && P::now() < deadline {
            sleep::<P>(POLL).await;
        }
        let now = self.store.io_state.get();
        if let Some(aux) = self.aux(device).ok().filter(|_| now.allows_erasing()) {
            AuxDisk::erase(&aux, began.saturating_add(ERASE_TIME)).await;
        }
    }

    /// Discards the data on the tier devices that are RAM or compressed RAM. The index must have no pages on them.
    pub(crate) async fn erase_memory(&self) {
        let began = P::now();
        for device in 0..MAX_DEVICES {
            let aux = self.with(|shared| {
                let entry = shared
                    .device(device)
                    .filter(|it| it.medium != Medium::Flash)?;
                Some(entry.aux.clone())
            });
            if let Some(aux) = aux {
                AuxDisk::erase(&aux, began.saturating_add(ERASE_TIME)).await;
            }
        }
    }

    /// Removes every page from the index.
    pub(crate) async fn clear(&self) {
        for device in 0..MAX_DEVICES {
            self.purge(device).await;
        }
    }

    /// Removes the pages of one device from the index.
    pub(super) async fn purge(&self, device: usize) {
        let mut next = 0;
        let mut forget_some = |shared: &mut Shared<P>| {
            let slots = shared.index.device(device)?;
            let chunk = next..slots.reach().min(next + CHUNK as u64);
            if slots.is_empty() || chunk.is_empty() {
                return None;
            }
            next = chunk.end;
            chunk.for_each(|index| shared.index.forget_slot(SlotId::new(device, index)));
            Some(next)
        };
        while self.with(&mut forget_some).is_some() {
            yield_now().await;
        }
    }

    /// Saves the persistent devices and shuts the tier down, without waiting for a hung device. No request may be
    /// running. `is_current` says that all writes are durable on the disk, and that nothing else writes to it.
    pub(crate) async fn close(&self, is_current: bool) {
        self.worker.stop().await;
        self.save(is_current).await;
        let began = P::now();
        for device in 0..MAX_DEVICES {
            let condition = self.with(|shared| Some(shared.device(device)?.record.condition));
            if matches!(condition, Some(Condition::Healthy | Condition::Leaving)) {
                self.shut_down_device(device, began).await;
            }
        }
        drop(self.reconfigure(Option::take));
    }

    pub(crate) fn show(&self, out: Out<'_>) {
        let row = |shared: &mut Shared<P>, device| {
            let slots = shared.index.device(device)?;
            let (capacity, used) = (slots.capacity(), slots.used());
            let TierDevice { aux, record, .. } = shared.device(device)?;
            Some((aux.clone(), *record, capacity, used))
        };
        let rows = (0..MAX_DEVICES).filter_map(|device| self.with(|shared| row(shared, device)));
        for (aux, record, capacity, used) in rows {
            let state = match record.condition {
                Condition::Healthy | Condition::Joining => "ok",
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

    /// Prints the sysfs file `tier_media`, which has the details of each device that `tiers` has no columns for.
    pub(crate) fn show_media(&self, out: Out<'_>) {
        let row = |shared: &mut Shared<P>, device| {
            let entry = shared.device(device)?;
            Some((
                entry.aux.clone(),
                entry.medium,
                entry.is_persistent,
                entry.record,
            ))
        };
        let mut rows =
            (0..MAX_DEVICES).filter_map(|device| self.with(|shared| row(shared, device)));
        rows.all(
            |(
                aux,
                medium,
                is_persistent,
                Record {
                    written, restored, ..
                },
            )| {
                let (name, medium) = (DiskName::<P>(&aux.disk), medium.name());
                let persistence = if is_persistent {
                    "persistent"
                } else {
                    "volatile"
                };
                line(
                    out,
                    format_args!("{name} {medium} {persistence} {written} {restored}"),
                )
            },
        );
    }
}
