// SPDX-License-Identifier: GPL-2.0

//! The hit path: look up, take hold, copy, let go. It waits for nothing, allocates nothing, and
//! writes only to the page and to data of its own CPU.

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
        match request.op() {
            Op::Read if !rules.has(Rules::FENCED) => self.read_hit(&section, request),
            Op::Write { fua: false } if rules.has(Rules::WRITE_HITS) => {
                self.write_hit(&section, request)
            }
            _ => false,
        }
    }

    /// Takes hold of every page of `extent` with `take`, or of none. If `proceed` then agrees,
    /// passes them to `each`. Holding all at once keeps overlapping requests from mixing.
    #[inline(always)]
    fn with_pages<T>(
        &self,
        section: &Section<P>,
        extent: Extent,
        take: impl Fn(PageNo, Mask) -> Option<T>,
        proceed: impl FnOnce(&[T]) -> bool,
        mut each: impl FnMut(T),
    ) -> bool {
        if let Some(sectors) = extent.within_one_page() {
            let grip = take(extent.first_page(), sectors);
            let grip = grip.filter(|grip| proceed(core::slice::from_ref(grip)));
            return grip.map(&mut each).is_some();
        }
        let grips = extent.masks().map(|(page, sectors)| take(page, sectors));
        !extent.is_empty() && self.pool.stashes.local(section).with(grips, proceed, each)
    }

    #[inline]
    fn read_hit(&self, section: &Section<P>, request: &P::Request) -> bool {
        let (extent, local) = (request.extent(), self.cpus.local(section));
        let stream = local.stream.length_with(extent);
        let touch = Touch(self.tier.flags_for(stream));
        let (mut cursor, mut prefetch_used) = (request.cursor(), 0u16);
        let take = |page, sectors| {
            let key = self.key(page);
            Reader::<P>::whole(self.tree.get(section, key.0)?, key, sectors)
        };
        let copy = |reader: Reader<'_, P>| {
            cursor.put(reader.data(Mask::ALL));
            prefetch_used = prefetch_used.wrapping_add(reader.finish(touch).into());
        };
        if !self.with_pages(section, extent, take, |_| true, copy) {
            return false;
        }
        let mut access = self.access(AccessKind::Read, extent);
        local.counters.add(Stat::ReadHits, extent.page_count());
        if prefetch_used == 0 {
            local.stream.advance(extent, stream);
        } else {
            local.counters.add(Stat::PrefetchUsed, prefetch_used.into());
            let streaming = self
                .streams
                .is_cut_off(self.streams.advance(&local.stream, extent));
            access = Access {
                prefetch_used,
                streaming,
                ..access
            };
        }
        self.pool.note(section, access);
        true
    }

    #[inline]
    fn write_hit(&self, section: &Section<P>, request: &P::Request) -> bool {
        let (extent, local) = (request.extent(), self.cpus.local(section));
        let (mut cursor, mut dirtied) = (request.cursor(), 0u64);
        let take = |page, sectors| {
            let key = self.key(page);
            Writer::<P>::new(self.tree.get(section, key.0)?, key, sectors)
        };
        let announce = |writers: &[Writer<'_, P>]| {
            !writers.iter().any(Writer::was_clean)
                || !self.pool.dirty.seems_full() && self.destager.announce(section, extent)
        };
        let copy = |mut writer: Writer<'_, P>| {
            cursor.get(writer.data());
            dirtied = dirtied.wrapping_add(writer.finish().into());
        };
        if !self.with_pages(section, extent, take, announce, copy) {
            return false;
        }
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
        true
    }
}
