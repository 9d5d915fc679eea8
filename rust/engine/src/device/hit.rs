// SPDX-License-Identifier: GPL-2.0

//! The hit path: look up, take hold, copy, let go. It waits for nothing, allocates nothing, and
//! writes only to the page and to data of its own CPU.

use super::{gate::Rules, Device, Stat};
use crate::page::{Reader, Stash, Touch, Writer};
use crate::platform::{Cursor, Op, Platform, Request};
use crate::pool::{Access, AccessKind};
use crate::sync::Section;
use crate::units::{Extent, Mask, PageNo};

/// The pages of a request. The usual case, one whole page, gets code of its own from the compiler.
trait Shape: Copy {
    fn extent(self) -> Extent;

    /// Takes hold of every page with `take`, or of none. If `proceed` then gives a value, passes
    /// that and each page to `each`. Holding all at once keeps overlapping requests from mixing.
    fn with_pages<'s, T, V>(
        self,
        stash: impl FnOnce() -> &'s Stash,
        take: impl Fn(PageNo, Mask) -> Option<T>,
        proceed: impl FnOnce(&[T]) -> Option<V>,
        each: impl FnMut(&mut V, T),
    ) -> Option<V>;
}

impl Shape for PageNo {
    #[inline(always)]
    fn extent(self) -> Extent {
        Extent::of_whole_page(self)
    }

    #[inline(always)]
    fn with_pages<'s, T, V>(
        self,
        _: impl FnOnce() -> &'s Stash,
        take: impl Fn(PageNo, Mask) -> Option<T>,
        proceed: impl FnOnce(&[T]) -> Option<V>,
        mut each: impl FnMut(&mut V, T),
    ) -> Option<V> {
        let grip = take(self, Mask::ALL)?;
        let mut value = proceed(core::slice::from_ref(&grip))?;
        each(&mut value, grip);
        Some(value)
    }
}

impl Shape for Extent {
    #[inline(always)]
    fn extent(self) -> Extent {
        self
    }

    #[inline(always)]
    fn with_pages<'s, T, V>(
        self,
        stash: impl FnOnce() -> &'s Stash,
        take: impl Fn(PageNo, Mask) -> Option<T>,
        proceed: impl FnOnce(&[T]) -> Option<V>,
        each: impl FnMut(&mut V, T),
    ) -> Option<V> {
        let grips = self.masks().map(|(page, sectors)| take(page, sectors));
        stash().with(grips, proceed, each)
    }
}

impl<P: Platform> Device<P> {
    /// Serves `request` if it is a hit, without sleeping. Otherwise nothing has happened, and it is
    /// a case for [`Device::serve`].
    #[inline]
    pub fn try_serve(&self, request: &P::Request) -> bool {
        let section = Section::enter();
        let rules = self.gate.rules();
        let hit = match request.op() {
            Op::Read if !rules.has(Rules::FENCED) => match request.extent().as_page() {
                Some(page) => self.read_hit(&section, request, page),
                None => self.read_span(&section, request),
            },
            Op::Write { fua: false } if rules.has(Rules::WRITE_HITS) => {
                match request.extent().as_page() {
                    Some(page) => self.write_hit(&section, request, page),
                    None => self.write_span(&section, request),
                }
            }
            _ => None,
        };
        hit.is_some()
    }

    #[inline(never)]
    fn read_span(&self, section: &Section<P>, request: &P::Request) -> Option<()> {
        let extent = Some(request.extent()).filter(|extent| !extent.is_empty())?;
        self.read_hit(section, request, extent)
    }

    #[inline(never)]
    fn write_span(&self, section: &Section<P>, request: &P::Request) -> Option<()> {
        let extent = Some(request.extent()).filter(|extent| !extent.is_empty())?;
        self.write_hit(section, request, extent)
    }

    #[inline(always)]
    fn read_hit(
        &self,
        section: &Section<P>,
        request: &P::Request,
        shape: impl Shape,
    ) -> Option<()> {
        let (extent, local) = (shape.extent(), self.cpus.local(section));
        let stream = local.stream.length_with(extent);
        let touch = Touch(self.tier.flags_for(stream));
        let finger = self.tree.finger(section);
        let (_, prefetch_used) = shape.with_pages(
            || self.pool.stashes.local(section),
            |page, sectors| {
                let key = self.key(page);
                Reader::<P>::whole(finger.get(key.0)?, key, sectors)
            },
            |_| Some((request.cursor(), 0u16)),
            |(cursor, prefetch_used), reader| {
                cursor.put(reader.data(Mask::ALL));
                *prefetch_used = prefetch_used.wrapping_add(reader.finish(touch).into());
            },
        )?;
        local.counters.add(Stat::ReadHits, extent.page_count());
        if prefetch_used == 0 {
            local.stream.advance(extent, stream);
            self.pool
                .note(section, self.access(AccessKind::Read, extent));
        } else {
            self.note_prefetch_hit(section, extent, prefetch_used);
        }
        Some(())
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
    fn write_hit(
        &self,
        section: &Section<P>,
        request: &P::Request,
        shape: impl Shape,
    ) -> Option<()> {
        let (extent, finger) = (shape.extent(), self.tree.finger(section));
        let (_, dirtied) = shape.with_pages(
            || self.pool.stashes.local(section),
            |page, sectors| {
                let key = self.key(page);
                Writer::<P>::new(finger.get(key.0)?, key, sectors)
            },
            |writers| {
                let announced = !writers.iter().any(Writer::is_clean)
                    || !self.pool.dirty.seems_full() && self.destager.announce(section, extent);
                announced.then(|| (request.cursor(), 0u64))
            },
            |(cursor, dirtied), mut writer| {
                cursor.get(writer.data());
                *dirtied = dirtied.wrapping_add(writer.finish().into());
            },
        )?;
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
        Some(())
    }
}
