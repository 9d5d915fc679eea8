// SPDX-License-Identifier: GPL-2.0

//! Admission: decides whether the data of a request that missed is added to the cache.
//!
//! The cache mode, the pinned ranges and the replacement policy are consulted for every request. A long sequential
//! stream must also benefit from being cached. Otherwise it bypasses the cache: the data moves directly between the
//! request and the disk, without a copy.
//!
//! | A long stream is cached if | Its pages are then |
//! |---|---|
//! | It is being re-read, and fits in the pool | Treated like pages that have already been reused |
//! | The pool has free pages | Evicted first, unless they are hit |
//! | It is being read ahead, so its pages pass through the cache anyway | Evicted first, unless they are hit |
//! | It writes to a slow disk in write-back, not far ahead of the destager | Evicted first, unless they are hit |
//! | It overwrites cached pages, which a bypass would invalidate | Left where they were in the eviction order |
//!
//! The manager thread moves the pages to those places in the eviction order when it processes the request's access
//! record.
//!
//! I/O from the kernel's page cache is not cached while the page cache is short of memory; see
//! `manager/double_cached.rs`.

use super::{IoFlags, Store};
use crate::access::{Access, AccessKind, StreamClass};
use crate::platform::Platform;
use crate::sync::{atomic::Ordering::Relaxed, Section};
use crate::units::{Extent, PageNo, PAGE_SECTORS};

/// The admission decision for one request.
#[derive(Clone, Copy)]
pub(crate) struct Admission {
    /// The length in sectors of the sequential stream that the request belongs to, including the request.
    pub(crate) stream: u64,
    pub(crate) stream_class: StreamClass,
    pub(crate) keeps: bool,
    /// Whether the request comes from the page cache, so that caching it would hold the data in RAM twice.
    pub(crate) buffered: bool,
    /// Whether the write counts as write-behind, and so should be destaged promptly.
    pub(crate) behind: bool,
}

impl Admission {
    /// The decision for a request that caches nothing, such as a discard or any request in `passthrough` mode.
    pub(crate) const NONE: Self = Self {
        stream: 0,
        stream_class: StreamClass::SHORT,
        keeps: false,
        buffered: false,
        behind: false,
    };
}

impl<P: Platform> Store<P> {
    /// Whether any page of `extent` should be cached. `io_flag` is `KEEP_READS` for a read and `KEEP_WRITES` for a
    /// write. A pinned page is cached regardless of the policy, in every mode except `passthrough`.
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

    /// Whether reads or writes (as `io_flag` selects) from the page cache currently bypass rcache, to avoid double
    /// caching. Writes in write-back are exempt, because dirty data is not a redundant copy until it is destaged.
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

    /// Builds the access record that the manager receives for a write with this `admission`.
    #[inline]
    pub(crate) fn write_access(&self, extent: Extent, admission: Admission) -> Access {
        Access {
            stream_class: admission.stream_class,
            buffered: admission.buffered,
            ..self.access(AccessKind::Write, extent)
        }
    }

    /// Builds the access record that the manager receives for a read that missed, or that hit only because of a
    /// prefetch. Sets `no_readahead` if the read's pages would be refused to avoid double caching.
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

    /// Adds a request that missed to its sequential stream, and decides whether to cache it. `io_flag` is `KEEP_READS`
    /// for a read and `KEEP_WRITES` for a write.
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

    /// If the disk is slow, changes `admission` so that a write whose stream would bypass the cache is cached as
    /// write-behind instead. The caller has checked that the write is allowed to stay dirty.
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

    /// Adds `extent` to its sequential stream. Returns the stream's length in sectors and its admission class.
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
