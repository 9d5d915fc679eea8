// SPDX-License-Identifier: GPL-2.0

//! Saves the index of a persistent tier device at an orderly stop, and restores it when the device is added again.
//!
//! Only a complete and unchanged index is restored: its header is written last, and is overwritten before the device is
//! used again. Restored pages are not served until they have been compared with the disk, unless the operator
//! guarantees that the disk has not changed.

use super::slots::{DeviceSet, SlotId, MAX_DEVICES};
use super::{Condition, Shared, Tier};
use crate::auxiliary::{AuxDisk, Command, Contents, COMMAND_TIMEOUT};
use crate::error::{Error, Kind, Result};
use crate::format::log::Superblock;
use crate::format::tier::{Saved, ENTRIES};
use crate::format::HEADER_PAGES;
use crate::mem::Arc;
use crate::page::{Buffer, Flags};
use crate::platform::{Direction, Disk, DiskName, Level, Platform};
use crate::sync::Section;
use crate::task::sleep;
use crate::units::{Nanos, PageNo, MAX_SECTORS, MILLISECOND, PAGE_SECTORS};
use core::ops::Range;

/// The number of index pages per transfer: 1 MiB.
const WINDOW: u64 = 256;

const DAMAGED: Error = Kind::Io.because("its saved index is damaged");

fn doubt(cause: &'static str) -> Error {
    Kind::WrongMedium.because(cause)
}

/// The pages of the tier device that hold the index of `saved`, as one range per transfer.
fn windows(saved: &Saved) -> impl Iterator<Item = Range<u64>> {
    let Range { start, end } = saved.index_pages();
    let window = move |first: u64| HEADER_PAGES + first..HEADER_PAGES + end.min(first + WINDOW);
    (start..end).step_by(WINDOW as usize).map(window)
}

/// The slots whose entries are in the index page at page number `place` of the tier device.
fn slots_at(saved: &Saved, place: u64) -> Range<u64> {
    let first = (place - HEADER_PAGES - saved.capacity) * ENTRIES;
    first..saved.entries.min(first + ENTRIES)
}

impl<P: Platform> Shared<P> {
    /// The persistent devices that are healthy.
    fn persistent_devices(&mut self) -> DeviceSet {
        let mut persistent_devices = self.healthy;
        for device in 0..MAX_DEVICES {
            if !self.device(device).is_some_and(|entry| entry.is_persistent) {
                persistent_devices.set(device, false);
            }
        }
        persistent_devices
    }
}

impl<P: Platform> Tier<P> {
    pub(super) fn aux(&self, device: usize) -> Result<Arc<P, AuxDisk<P>>> {
        self.with(|shared| Some(shared.device(device)?.aux.clone()))
            .ok_or(DAMAGED)
    }

    fn report(&self, device: usize, level: Level, message: core::fmt::Arguments<'_>) {
        if let Ok(aux) = self.aux(device) {
            let name = DiskName::<P>(&aux.disk);
            self.store
                .log(level, format_args!("tier device {name} {message}"));
        }
    }

    /// Prepares for an orderly stop, and returns whether there is a persistent device to save. If so, evicted pages go
    /// only to persistent devices from now on.
    pub(crate) async fn begin_closing(&self) -> bool {
        self.checker.stop().await;
        let others = self.with(|shared| {
            shared.is_closing = true;
            let persistent_devices = Some(shared.persistent_devices())
                .filter(|persistent_devices| !persistent_devices.is_empty())?;
            Some(shared.healthy.without(persistent_devices))
        });
        for device in others.iter().flat_map(|others| others.iter()) {
            self.set_condition(device, Condition::Leaving);
        }
        others.is_some()
    }

    /// Waits until the evicted pages have been written, and returns whether that was before `deadline`.
    pub(crate) async fn catch_up(&self, deadline: Nanos) -> bool {
        while self.with(|shared| Some(shared.backlog.is_idle())) == Some(false)
            && P::now() < deadline
        {
            sleep::<P>(MILLISECOND).await;
        }
        P::now() < deadline
    }

    /// Saves the index of each healthy persistent device. The tier's thread has stopped, so no slot gets new data.
    /// Unless `is_current` is set, the next start has to compare the pages with the disk.
    pub(super) async fn save(&self, is_current: bool) {
        let (disk, stop) = (&self.store.disk, P::random());
        let persistent_devices = self.with(|shared| Some(shared.persistent_devices()));
        for device in persistent_devices.unwrap_or_default().iter() {
            let header = self.with(|shared| {
                let slots = shared.index.device(device)?;
                Some((slots.capacity(), slots.reach(), slots.unchecked()))
            });
            let (capacity, entries, unchecked) = header.unwrap_or_default();
            let saved = Saved {
                stop,
                capacity,
                entries,
                backing_sectors: disk.sectors(),
                doubt: u64::from(!is_current || unchecked != 0),
                identity: disk.identity(),
            };
            match self.write_index(device, &saved).await {
                Ok(()) => self.report(
                    device,
                    Level::Notice,
                    format_args!("is saved at stop {stop}"),
                ),
                Err(Error { cause, .. }) => self.report(
                    device,
                    Level::Warning,
                    format_args!("is not saved: {cause}"),
                ),
            }
        }
    }

    async fn write_index(&self, device: usize, saved: &Saved) -> Result {
        let (aux, write) = (self.aux(device)?, Direction::Write { fua: false });
        for places in windows(saved) {
            let mut buffer = Buffer::<P>::headers(places, &[])?;
            for frame in buffer.0.iter_mut() {
                let (place, page) = (frame.label(), frame.data_mut());
                self.update(|shared| {
                    let entry = |index| shared.index.held_in(SlotId::new(device, index));
                    Saved::put_entries(page, slots_at(saved, place).map(entry));
                });
                saved.seal_page(place, page, P::crc32c);
            }
            AuxDisk::transfer(
                &aux,
                write,
                buffer,
                P::now().saturating_add(COMMAND_TIMEOUT),
            )
            .await?;
        }
        AuxDisk::command(&aux, Command::Flush, COMMAND_TIMEOUT).await?;
        let header = saved.encode(P::crc32c);
        Ok(AuxDisk::write_header(&aux, 0..Superblock::COPIES, &header, COMMAND_TIMEOUT).await?)
    }

    /// Loads the saved index of a device that is being added. If the index is unusable, the device starts empty. A
    /// `trusted` stop ID may be given only before the cache's first request.
    pub(super) async fn restore(&self, device: usize, contents: &Contents, trusted: Option<u64>) {
        match self.load(device, contents, trusted).await {
            Ok(pages) => {
                self.amend(device, |entry| {
                    entry.record.restored = pages;
                    Some(())
                });
                self.report(
                    device,
                    Level::Notice,
                    format_args!("starts with {pages} pages"),
                );
            }
            Err(Error { cause, .. }) => {
                self.purge(device).await;
                self.report(device, Level::Notice, format_args!("starts empty: {cause}"));
            }
        }
    }

    /// Validates and loads the saved index, and returns the number of pages restored. After an error, the caller must
    /// purge the pages that were already loaded.
    async fn load(&self, device: usize, contents: &Contents, trusted: Option<u64>) -> Result<u64> {
        let (store, disk) = (&*self.store, &self.store.disk);
        let Contents::Tier(saved) = contents else {
            return Err(doubt("it is new"));
        };
        let saved = &saved.ok_or(doubt("it was not saved at the last stop"))?;
        if saved.identity != disk.identity() {
            return Err(doubt("it was saved for another disk"));
        }
        if self.with(|shared| Some(shared.index.device(device)?.capacity())) != Some(saved.capacity)
        {
            return Err(doubt("it has changed its size"));
        }
        if saved.entries > saved.capacity {
            return Err(DAMAGED);
        }
        let is_trusted =
            (Some(saved.stop), saved.doubt, saved.backing_sectors) == (trusted, 0, disk.sectors());
        // After this wait, every read sets `Flags::TIERED` on the pages that it fills, and every write invalidates its
        // pages in the index.
        store.quiesce_requests().await;
        self.read_index(device, saved, is_trusted).await?;
        // A write may have invalidated its page before the page was loaded. After this wait such a write is on the
        // disk, so the check will find the difference.
        store.quiesce_requests().await;
        self.with(|shared| {
            shared.restores += 1;
            Some(shared.index.device(device)?.used())
        })
        .ok_or(DAMAGED)
    }

    /// Reads the saved entries, and adds their pages to the index.
    async fn read_index(&self, device: usize, saved: &Saved, is_trusted: bool) -> Result {
        let aux = self.aux(device)?;
        for places in windows(saved) {
            for frame in AuxDisk::read(&aux, places, COMMAND_TIMEOUT).await?.0.iter() {
                let (place, data) = (frame.label(), frame.data());
                let entries = saved.entries(place, data, P::crc32c).ok_or(DAMAGED)?;
                self.preallocate(device, ENTRIES)?;
                for (_, entry) in slots_at(saved, place).zip(entries) {
                    let pages = saved.backing_sectors.min(MAX_SECTORS) / PAGE_SECTORS;
                    if entry.is_some_and(|(page, _)| page.0 >= pages) {
                        return Err(DAMAGED);
                    }
                    self.with(|shared| shared.index.restore(device, entry, is_trusted))
                        .ok_or(DAMAGED)?;
                    if let Some((page, _)) = entry.filter(|(page, _)| self.may_change_unseen(*page))
                    {
                        self.update(|shared| shared.index.forget(page));
                    }
                }
            }
        }
        Ok(())
    }

    /// Whether the RAM cache has a copy of `page` that is newer than the disk's, or that could change without
    /// invalidating the tier: a write hit needs no invalidation without [`Flags::TIERED`], and a write in progress may
    /// be past it.
    fn may_change_unseen(&self, page: PageNo) -> bool {
        let section = Section::enter();
        let cached = self.store.tree.get(&section, self.store.key(page).0);
        cached.map(|cached| cached.state()).is_some_and(|state| {
            !state.has(Flags::TIERED) || state.needs_writeback() || !state.held().is_empty()
        })
    }
}
