// SPDX-License-Identifier: GPL-2.0

//! The hit path: look up, take hold, copy, let go. It waits for nothing, allocates nothing, and
//! writes at most to the page and to data of its own CPU.

use super::{gate::Rules, Device, Stat};
use crate::page::{Reader, Touch, Writer};
use crate::platform::{Cursor, Op, Platform, Request};
use crate::pool::{Access, AccessKind};
use crate::sync::Section;
use crate::units::{Extent, Mask, PageNo};

impl<P: Platform> Device<P> {
    /// Serves `request` if it is a hit, without sleeping. Otherwise nothing has happened, and it is
    /// a case for [`Device::serve`].
    #[inline]
    pub fn try_serve(&self, request: &P::Request) -> bool {
        let section = Section::enter();
        let rules = self.gate.rules();
        let hit = match request.op() {
            Op::Read if !rules.has(Rules::FENCED) => match request.extent().as_page() {
                Some(page) => self.read_page(&section, request, page),
                None => self.read_span(&section, request),
            },
            Op::Write { fua: false } if rules.has(Rules::WRITE_HITS) => {
                match request.extent().as_page() {
                    Some(page) => self.write_page(&section, request, page),
                    None => self.write_span(&section, request),
                }
            }
            _ => None,
        };
        hit.is_some()
    }

    #[inline(always)]
    fn read_page(&self, section: &Section<P>, request: &P::Request, number: PageNo) -> Option<()> {
        let (key, extent) = (self.key(number), Extent::of_whole_page(number));
        let page = self.tree.get(section, key.0)?;
        let stream = self.cpus.local(section).stream.length_with(extent);
        let touch = Touch(self.tier.flags_for(stream));
        let copy = |data: &[u8]| request.cursor().put(data);
        let mut prefetch_used = false;
        if !self.pool.glances.read(section, (page, key), touch, copy) {
            let reader = Reader::<P>::whole(page, key, Mask::ALL)?;
            copy(reader.data(Mask::ALL));
            prefetch_used = reader.finish_or_share(touch);
        }
        self.note_read(section, extent, stream, prefetch_used.into());
        Some(())
    }

    /// It holds all its pages at once, which keeps overlapping requests from mixing.
    #[inline(never)]
    fn read_span(&self, section: &Section<P>, request: &P::Request) -> Option<()> {
        let extent = Some(request.extent()).filter(|extent| !extent.is_empty())?;
        let stream = self.cpus.local(section).stream.length_with(extent);
        let (touch, finger) = (
            Touch(self.tier.flags_for(stream)),
            self.tree.finger(section),
        );
        let readers = extent.masks().map(|(number, sectors)| {
            let key = self.key(number);
            Reader::<P>::whole(finger.get(key.0)?, key, sectors)
        });
        let (_, prefetch_used) = self.pool.stashes.local(section).with(
            readers,
            |_| Some((request.cursor(), 0u16)),
            |(cursor, prefetch_used), reader| {
                cursor.put(reader.data(Mask::ALL));
                *prefetch_used = prefetch_used.wrapping_add(reader.finish(touch).into());
            },
        )?;
        self.note_read(section, extent, stream, prefetch_used);
        Some(())
    }

    #[inline(always)]
    fn note_read(&self, section: &Section<P>, extent: Extent, stream: u64, prefetch_used: u16) {
        let local = self.cpus.local(section);
        local.counters.add(Stat::ReadHits, extent.page_count());
        if prefetch_used == 0 {
            local.stream.advance(extent, stream);
            self.pool
                .note(section, self.access(AccessKind::Read, extent));
        } else {
            self.note_prefetch_hit(section, extent, prefetch_used);
        }
    }

    /// A read that was foreseen stands in for a miss, so its stream is followed as closely.
    #[inline(never)]
    fn note_prefetch_hit(&self, section: &Section<P>, extent: Extent, prefetch_used: u16) {
        let local = self.cpus.local(section);
        local.counters.add(Stat::PrefetchUsed, prefetch_used.into());
        let stream = self.streams.advance(&local.stream, extent);
        let access = Access {
            prefetch_used,
            streaming: self.streams.is_cut_off(stream),
            ..self.access(AccessKind::Read, extent)
        };
        self.pool.note(section, access);
    }

    #[inline(always)]
    fn write_page(&self, section: &Section<P>, request: &P::Request, number: PageNo) -> Option<()> {
        let (key, extent) = (self.key(number), Extent::of_whole_page(number));
        let mut writer = Writer::<P>::new(self.tree.get(section, key.0)?, key, Mask::ALL)?;
        if writer.is_clean() && !self.may_dirty(section, extent) {
            return None;
        }
        request.cursor().get(writer.data());
        self.note_write(section, extent, writer.finish().into());
        Some(())
    }

    #[inline(never)]
    fn write_span(&self, section: &Section<P>, request: &P::Request) -> Option<()> {
        let extent = Some(request.extent()).filter(|extent| !extent.is_empty())?;
        let finger = self.tree.finger(section);
        let writers = extent.masks().map(|(number, sectors)| {
            let key = self.key(number);
            Writer::<P>::new(finger.get(key.0)?, key, sectors)
        });
        let (_, dirtied) = self.pool.stashes.local(section).with(
            writers,
            |writers| {
                let may = !writers.iter().any(Writer::is_clean) || self.may_dirty(section, extent);
                may.then(|| (request.cursor(), 0u64))
            },
            |(cursor, dirtied), mut writer| {
                cursor.get(writer.data());
                *dirtied = dirtied.wrapping_add(writer.finish().into());
            },
        )?;
        self.note_write(section, extent, dirtied);
        Some(())
    }

    /// Announces that held pages are about to be dirty, if there is room for that.
    #[inline(always)]
    fn may_dirty(&self, section: &Section<P>, extent: Extent) -> bool {
        !self.pool.dirty.seems_full() && self.destager.announce(section, extent)
    }

    #[inline(always)]
    fn note_write(&self, section: &Section<P>, extent: Extent, dirtied: u64) {
        let local = self.cpus.local(section);
        if dirtied != 0 {
            local.counters.add(Stat::DirtyPages, dirtied);
            self.pool.count_dirty(section, dirtied as i64);
        }
        local.counters.add(Stat::WriteHits, extent.page_count());
        local
            .stream
            .advance(extent, local.stream.length_with(extent));
        self.pool
            .note(section, self.access(AccessKind::Write, extent));
    }
}
