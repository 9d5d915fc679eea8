// SPDX-License-Identifier: GPL-2.0

//! Saving a persistent member's index at an orderly stop, and taking it up again.
//!
//! The danger is a disk that has changed in between. So an index is trusted only if all of this holds,
//! and otherwise the member starts empty:
//!
//! - It is whole. Its header is written last, and is overwritten before the member is used again.
//! - The disk has the same identity, size and [`witness`], and a sample of the pages matches it.
//! - Nothing has been written through this cache before the member has joined.
//! - The members that joined before it were saved at the same stop.

use super::slots::{MemberSet, SlotId, MEMBERS};
use super::{witness, Condition, Shared, Tier};
use crate::auxiliary::{AuxDisk, Command, Contents, COMMAND_TIMEOUT};
use crate::error::{Error, Kind, Result};
use crate::format::log::Superblock;
use crate::format::tier::{Entry, Saved, ENTRIES};
use crate::format::HEADER_PAGES;
use crate::mem::{Arc, Vec};
use crate::page::{Buffer, Flags, Frame};
use crate::platform::{Direction, Disk, DiskName, Level, Platform};
use crate::store::Stat;
use crate::sync::{atomic::Ordering::Relaxed, Section};
use crate::task::sleep;
use crate::units::{Nanos, PageNo, MILLISECOND, PAGE_SECTORS};
use core::ops::Range;

/// The pages of the index in one transfer.
const WINDOW: u64 = 256;
/// About so many of the saved pages are compared with the disk.
const SAMPLES: u64 = 256;

const DAMAGED: Error = Kind::Io.because("its saved index is damaged");
const DISK_CHANGED: Error = Kind::WrongMedium.because("the disk has been used since");

fn doubt(cause: &'static str) -> Error {
    Kind::WrongMedium.because(cause)
}

/// The places of the index of `saved` on its member, a transfer at a time.
fn windows(saved: &Saved) -> impl Iterator<Item = Range<u64>> {
    let Range { start, end } = saved.index_pages();
    let window = move |first: u64| HEADER_PAGES + first..HEADER_PAGES + end.min(first + WINDOW);
    (start..end).step_by(WINDOW as usize).map(window)
}

/// The slots that the page of the index at `place` describes.
fn slots_at(saved: &Saved, place: u64) -> Range<u64> {
    let first = (place - HEADER_PAGES - saved.capacity) * ENTRIES;
    first..saved.entries.min(first + ENTRIES)
}

impl<P: Platform> Shared<P> {
    /// The persistent members that are in service.
    fn savers(&mut self) -> MemberSet {
        let mut savers = self.healthy;
        for member in 0..MEMBERS {
            if !self.member(member).is_some_and(|entry| entry.is_persistent) {
                savers.set(member, false);
            }
        }
        savers
    }
}

impl<P: Platform> Tier<P> {
    /// Says that the disk may change in a way that is not counted as a write.
    pub(crate) fn note_disk_change(&self) {
        self.disk_changed.store(true, Relaxed);
    }

    fn aux(&self, member: usize) -> Result<Arc<P, AuxDisk<P>>> {
        self.with(|shared| Some(shared.member(member)?.aux.clone()))
            .ok_or(DAMAGED)
    }

    fn report(&self, member: usize, level: Level, news: core::fmt::Arguments<'_>) {
        if let Ok(aux) = self.aux(member) {
            let name = DiskName::<P>(&aux.disk);
            self.store
                .log(level, format_args!("tier member {name} {news}"));
        }
    }

    /// Returns whether there is a persistent member to save, unless there is an `obstacle` to that. From
    /// now on, evicted pages go only to those.
    pub(crate) fn begin_closing(&self, obstacle: Option<&str>) -> bool {
        let others = self.with(|shared| {
            shared.is_closing = true;
            let savers = Some(shared.savers()).filter(|savers| !savers.is_empty())?;
            Some(shared.healthy.without(savers))
        });
        if let (Some(_), Some(obstacle)) = (others, obstacle) {
            (self.store).log(
                Level::Warning,
                format_args!("the tier is not saved: {obstacle}"),
            );
            return false;
        }
        for member in others.iter().flat_map(|others| others.iter()) {
            self.set_condition(member, Condition::Leaving);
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

    /// Saves the index of each persistent member. The thread has stopped, so no slot gets new data.
    pub(super) async fn save(&self) {
        let (disk, stop) = (&self.store.disk, P::random());
        let savers = self
            .with(|shared| Some(shared.savers()))
            .unwrap_or_default();
        let witness = witness::take::<P>(disk).await;
        for member in savers.iter() {
            let header = self.with(|shared| {
                let slots = shared.index.member(member)?;
                Some((slots.capacity(), slots.reach()))
            });
            let (capacity, entries) = header.unwrap_or_default();
            let (backing_sectors, identity) = (disk.sectors(), disk.identity());
            let saved = witness.map(|witness| Saved {
                stop,
                capacity,
                entries,
                backing_sectors,
                witness,
                identity,
            });
            if let Err(Error { cause, .. }) =
                async { self.write_index(member, &saved?).await }.await
            {
                self.report(
                    member,
                    Level::Warning,
                    format_args!("is not saved: {cause}"),
                );
            }
        }
    }

    async fn write_index(&self, member: usize, saved: &Saved) -> Result {
        let (aux, write) = (self.aux(member)?, Direction::Write { fua: false });
        for places in windows(saved) {
            let mut buffer = Buffer::<P>::headers(places, &[])?;
            for frame in buffer.0.iter_mut() {
                let (place, page) = (frame.label(), frame.data_mut());
                self.update(|shared| {
                    let entry = |index| shared.index.held_in(SlotId::new(member, index));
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

    /// Fills the index of a member that is joining from what it had saved, or leaves it empty.
    pub(super) async fn restore(&self, member: usize, contents: &Contents) {
        match self.load(member, contents).await {
            Ok(pages) => {
                self.amend(member, |entry| {
                    entry.record.restored = pages;
                    Some(())
                });
                self.report(
                    member,
                    Level::Notice,
                    format_args!("starts with {pages} pages"),
                );
            }
            Err(Error { cause, .. }) => {
                self.purge(member).await;
                self.report(member, Level::Notice, format_args!("starts empty: {cause}"));
            }
        }
    }

    /// Returns the pages that the member has. After an error, none of them may be used.
    async fn load(&self, member: usize, contents: &Contents) -> Result<u64> {
        let (store, disk) = (&*self.store, &self.store.disk);
        let Contents::Tier(saved) = contents else {
            return Err(doubt("it is new"));
        };
        if saved.is_some_and(|saved| saved.identity != disk.identity()) {
            return Err(doubt("it was saved for another disk"));
        }
        let stop = saved.map_or(0, |saved| saved.stop);
        if self.with(|shared| Some(*shared.restored_stop.get_or_insert(stop))) != Some(stop) {
            // The cache may have run without one of them, and nothing says which.
            self.clear().await;
            return Err(doubt("the members were not saved together"));
        }
        let saved = &saved.ok_or(doubt("it was not saved at the last stop"))?;
        let capacity = self.with(|shared| Some(shared.index.member(member)?.capacity()));
        if saved.backing_sectors != disk.sectors() || Some(saved.capacity) != capacity {
            return Err(doubt("it or the disk has changed its size"));
        }
        if saved.entries > saved.capacity {
            return Err(DAMAGED);
        }
        self.check_unwritten()?;
        if witness::take::<P>(disk).await? != saved.witness {
            return Err(DISK_CHANGED);
        }
        // After this, every read marks the pages that it fills, and every write tells the index.
        store.outwait_requests().await;
        let samples = self.read_index(member, saved).await?;
        let mut ours = Buffer::<P>::new(samples.iter().map(|(page, _)| page.0))?;
        witness::read_disk(disk, &mut ours, u64::MAX).await?;
        // The data is compared, since two pages that end with their own CRC have the same checksum.
        let places = samples.iter().map(|(_, slot)| HEADER_PAGES + slot);
        let theirs = AuxDisk::read(&self.aux(member)?, places, COMMAND_TIMEOUT).await?;
        if !ours
            .0
            .iter()
            .map(Frame::data)
            .eq(theirs.0.iter().map(Frame::data))
        {
            return Err(DISK_CHANGED);
        }
        // A write that told the index before its page was entered has been counted after this.
        store.outwait_requests().await;
        self.check_unwritten()?;
        self.with(|shared| Some(shared.index.member(member)?.used()))
            .ok_or(DAMAGED)
    }

    fn check_unwritten(&self) -> Result {
        let is_zero = |stat| self.store.counted(stat) == 0;
        let is_unwritten = is_zero(Stat::WriteHits) && is_zero(Stat::WriteMisses);
        (is_unwritten && !self.disk_changed.load(Relaxed))
            .then_some(())
            .ok_or(doubt("the cache has been written to, or has a mirror"))
    }

    /// Enters the saved pages in the index, and returns a sample of them with their slots.
    async fn read_index(&self, member: usize, saved: &Saved) -> Result<Vec<P, (PageNo, u64)>> {
        let (aux, stride) = (self.aux(member)?, saved.entries.div_ceil(SAMPLES));
        let (mut samples, mut next_sample) = (Vec::with_capacity(SAMPLES as usize)?, 0);
        for places in windows(saved) {
            for frame in AuxDisk::read(&aux, places, COMMAND_TIMEOUT).await?.0.iter() {
                let (place, data) = (frame.label(), frame.data());
                let entries = saved.entries(place, data, P::crc32c).ok_or(DAMAGED)?;
                self.stock(member, ENTRIES)?;
                for (index, entry) in slots_at(saved, place).zip(entries) {
                    if entry.is_some_and(|(page, _)| page.0 >= saved.backing_sectors / PAGE_SECTORS)
                    {
                        return Err(DAMAGED);
                    }
                    if let Some((page, _)) = entry.filter(|_| index >= next_sample) {
                        next_sample = index + stride;
                        samples.push((page, index))?;
                    }
                    let entry = self.unless_unmarked(entry);
                    self.with(|shared| shared.index.restore(member, entry))
                        .ok_or(DAMAGED)?;
                }
            }
        }
        samples.sort_unstable_by_key(|(page, _)| *page);
        Ok(samples)
    }

    /// A page that came into RAM before the tier was in use has no mark, so a write hit on it would not
    /// tell the index.
    fn unless_unmarked(&self, entry: Entry) -> Entry {
        entry.filter(|(page, _)| {
            let section = Section::enter();
            let cached = self.store.tree.get(&section, self.store.key(*page).0);
            cached.is_none_or(|cached| cached.state().has(Flags::TIERED))
        })
    }
}
