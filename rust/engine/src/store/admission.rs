// SPDX-License-Identifier: GPL-2.0

//! Whether a request that is no hit is kept.
//!
//! The mode, the pins and the policy have their say on every request. A long stream must also
//! gain something, or else it goes between the request and the disk without a copy:
//!
//! | It is kept if | Its pages then are |
//! |---|---|
//! | It has come back, and fits | Like those that have proved themselves |
//! | The pool has free room | The first to be evicted, unless they are hit |
//! | It is being read ahead, so its pages pass through the cache anyway | The same |
//! | It writes to a slow disk in write-back, and is not far ahead of the destager | The same |
//! | It writes over cached pages, which going around would empty | As they were |
//!
//! The manager moves the pages to those places when it learns of the request.
//!
//! A request of the page cache is not kept while that is short of memory; see `manager/double_cached.rs`.

use super::{IoFlags, Store};
use crate::access::{Access, AccessKind, StreamClass};
use crate::platform::Platform;
use crate::sync::{atomic::Ordering::Relaxed, Section};
use crate::units::{Extent, PageNo, PAGE_SECTORS};

/// What has been decided for a request.
#[derive(Clone, Copy)]
pub(crate) struct Admission {
    /// The sectors of its stream, with it.
    pub(crate) stream: u64,
    pub(crate) stream_class: StreamClass,
    pub(crate) keeps: bool,
    /// Whether it comes from the page cache, so that keeping it makes duplicates.
    pub(crate) buffered: bool,
    /// Whether it is to be destaged at once.
    pub(crate) behind: bool,
}

impl Admission {
    /// For a request that has nothing to keep.
    pub(crate) const NONE: Self = Self {
        stream: 0,
        stream_class: StreamClass::SHORT,
        keeps: false,
        buffered: false,
        behind: false,
    };
}

impl<P: Platform> Store<P> {
    /// Whether any page of `extent` should be cached under `io_flag`. Pins overrule the policy and
    /// every mode but `passthrough`.
    #[inline]
    fn wants(&self, section: &Section<P>, extent: Extent, io_flag: u16, bypasses: bool) -> bool {
        let io_flags = self.io_state.flags();
        io_flags.has(io_flag) && !bypasses && self.pool.admits(section, self.keys(extent))
            || io_flags.has(IoFlags::KEEP_READS) && self.is_pinned(section, extent)
    }

    #[inline]
    pub(crate) fn keeps(&self, section: &Section<P>, page: PageNo, io_flag: u16) -> bool {
        self.wants(section, page.extent(), io_flag, false)
    }

    /// Whether the page cache's requests are left alone under `io_flag`. Dirty data is no duplicate yet.
    #[inline]
    pub(crate) fn declines_double_caching(&self, io_flag: u16) -> bool {
        self.declines_double_caching.load(Relaxed)
            && (io_flag == IoFlags::KEEP_READS || !self.io_state.flags().has(IoFlags::WRITE_BACK))
    }

    pub(crate) fn set_declines_double_caching(&self, declines: bool) {
        if self.declines_double_caching.load(Relaxed) != declines {
            self.declines_double_caching.store(declines, Relaxed);
        }
    }

    /// What the manager is told of a write with this `admission`.
    #[inline]
    pub(crate) fn write_access(&self, extent: Extent, admission: Admission) -> Access {
        Access {
            stream_class: admission.stream_class,
            buffered: admission.buffered,
            ..self.access(AccessKind::Write, extent)
        }
    }

    /// What the manager is told of a read that missed, or would have without a prefetch. Nothing is
    /// prefetched for one whose pages would be declined as duplicates.
    #[inline]
    pub(crate) fn read_access(
        &self,
        extent: Extent,
        stream_class: StreamClass,
        buffered: bool,
    ) -> Access {
        Access {
            stream_class,
            buffered,
            no_readahead: buffered && self.declines_double_caching(IoFlags::KEEP_READS),
            ..self.access(AccessKind::Read, extent)
        }
    }

    /// Adds a miss to its stream, and decides whether to cache it under `io_flag`.
    #[inline]
    pub(crate) fn classify(&self, extent: Extent, io_flag: u16, buffered: bool) -> Admission {
        if self.is_passing_through() {
            return Admission::NONE;
        }
        let section = &Section::enter();
        let (stream, stream_class) = self.track_stream(section, extent, io_flag);
        let bypasses = stream_class.bypasses() || buffered && self.declines_double_caching(io_flag);
        Admission {
            stream,
            stream_class,
            keeps: self.wants(section, extent, io_flag, bypasses),
            buffered,
            behind: false,
        }
    }

    /// Keeps a write that could stay dirty, although its stream was to be passed on, if the disk is slow.
    #[inline(never)]
    pub(crate) fn consider_write_behind(&self, extent: Extent, admission: &mut Admission) {
        let pages = self.pool.dirty.pool_pages();
        if self.write_behind.takes(extent, admission.stream, pages)
            && self.wants(&Section::enter(), extent, IoFlags::KEEP_WRITES, false)
        {
            (admission.keeps, admission.behind) = (true, true);
            admission.stream_class = admission.stream_class.kept();
        }
    }

    /// Adds `extent` to its stream. Returns the stream's sectors, and what becomes of it.
    #[inline]
    pub(crate) fn track_stream(
        &self,
        section: &Section<P>,
        extent: Extent,
        io_flag: u16,
    ) -> (u64, StreamClass) {
        let stream = (self.streams).advance(&self.cpus.local(section).stream, extent);
        match self.streams.is_long(stream) {
            true => (
                stream,
                self.classify_stream(section, extent, io_flag, stream),
            ),
            false => (stream, StreamClass::SHORT),
        }
    }

    #[inline(never)]
    fn classify_stream(
        &self,
        section: &Section<P>,
        extent: Extent,
        io_flag: u16,
        stream: u64,
    ) -> StreamClass {
        if self.streams.cutoff().is_some() {
            return StreamClass::CUT_OFF;
        }
        let Some(stream_history) = self.pool.stream_history.get(section) else {
            return StreamClass::NEW.bypassing();
        };
        let ending_at = |sector: u64| self.key(PageNo(sector.saturating_sub(1) / PAGE_SECTORS));
        let step = ending_at(extent.start())..ending_at(extent.end());
        let stream_class = stream_history.record(step, stream / PAGE_SECTORS);
        let gains = stream_history.has_room()
            || stream_history.fits(stream_class)
            || match io_flag {
                IoFlags::KEEP_READS => self.streams.reads_ahead(),
                _ => self.has_page(section, extent.first_page()) && self.has_last(section, extent),
            };
        match gains {
            true => stream_class,
            false => stream_class.bypassing(),
        }
    }

    #[inline]
    fn has_page(&self, section: &Section<P>, page: PageNo) -> bool {
        self.tree.get(section, self.key(page).0).is_some()
    }

    /// Whether the last page of `extent` is cached.
    #[inline]
    pub(crate) fn has_last(&self, section: &Section<P>, extent: Extent) -> bool {
        self.has_page(section, PageNo(extent.pages().end.saturating_sub(1)))
    }
}
