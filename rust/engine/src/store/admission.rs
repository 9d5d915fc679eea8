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
//! A request of the page cache is not kept while that is short of memory; see `manager/duplicates.rs`.

use super::{Rules, Store};
use crate::access::{Access, AccessKind, Verdict};
use crate::platform::Platform;
use crate::sync::{atomic::Ordering::Relaxed, Section};
use crate::units::{Extent, PageNo, PAGE_SECTORS};

/// What has been decided for a request.
#[derive(Clone, Copy)]
pub(crate) struct Admission {
    /// The sectors of its stream, with it.
    pub(crate) stream: u64,
    pub(crate) verdict: Verdict,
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
        verdict: Verdict::SHORT,
        keeps: false,
        buffered: false,
        behind: false,
    };
}

impl<P: Platform> Store<P> {
    /// Whether any page of `extent` should be cached under `rule`. Pins overrule the policy and
    /// every mode but `passthrough`.
    #[inline]
    fn wants(&self, section: &Section<P>, extent: Extent, rule: u16, passes: bool) -> bool {
        let rules = self.gate.rules();
        rules.has(rule) && !passes && self.pool.admits(section, self.keys(extent))
            || rules.has(Rules::KEEP_READS) && self.is_pinned(section, extent)
    }

    #[inline]
    pub(crate) fn keeps(&self, section: &Section<P>, page: PageNo, rule: u16) -> bool {
        self.wants(section, page.extent(), rule, false)
    }

    /// Whether the page cache's requests are left alone under `rule`. Dirty data is no duplicate yet.
    #[inline]
    pub(crate) fn declines_duplicates(&self, rule: u16) -> bool {
        self.declines_duplicates.load(Relaxed)
            && (rule == Rules::KEEP_READS || !self.gate.rules().has(Rules::WRITE_BACK))
    }

    pub(crate) fn set_declines_duplicates(&self, declines: bool) {
        if self.declines_duplicates.load(Relaxed) != declines {
            self.declines_duplicates.store(declines, Relaxed);
        }
    }

    /// What the manager is told of a write with this `admission`.
    #[inline]
    pub(crate) fn judged_write(&self, extent: Extent, admission: Admission) -> Access {
        Access {
            verdict: admission.verdict,
            buffered: admission.buffered,
            ..self.access(AccessKind::Write, extent)
        }
    }

    /// What the manager is told of a read that missed, or would have without a prefetch. Nothing is
    /// prefetched for one whose pages would be declined as duplicates.
    #[inline]
    pub(crate) fn judged_read(&self, extent: Extent, verdict: Verdict, buffered: bool) -> Access {
        Access {
            verdict,
            buffered,
            rationed: buffered && self.declines_duplicates(Rules::KEEP_READS),
            ..self.access(AccessKind::Read, extent)
        }
    }

    /// Adds a miss to its stream, and decides whether to cache it under `rule`.
    #[inline]
    pub(crate) fn classify(&self, extent: Extent, rule: u16, buffered: bool) -> Admission {
        if self.is_passing_through() {
            return Admission::NONE;
        }
        let section = &Section::enter();
        let (stream, verdict) = self.follow_stream(section, extent, rule);
        let passes = verdict.passes() || buffered && self.declines_duplicates(rule);
        Admission {
            stream,
            verdict,
            keeps: self.wants(section, extent, rule, passes),
            buffered,
            behind: false,
        }
    }

    /// Keeps a write that could stay dirty, although its stream was to be passed on, if the disk is slow.
    #[inline(never)]
    pub(crate) fn consider_write_behind(&self, extent: Extent, admission: &mut Admission) {
        let pages = self.pool.dirty.pool_pages();
        if self.write_behind.takes(extent, admission.stream, pages)
            && self.wants(&Section::enter(), extent, Rules::KEEP_WRITES, false)
        {
            (admission.keeps, admission.behind) = (true, true);
            admission.verdict = admission.verdict.kept();
        }
    }

    /// Adds `extent` to its stream. Returns the stream's sectors, and what becomes of it.
    #[inline]
    pub(crate) fn follow_stream(
        &self,
        section: &Section<P>,
        extent: Extent,
        rule: u16,
    ) -> (u64, Verdict) {
        let stream = (self.streams).advance(&self.cpus.local(section).stream, extent);
        match self.streams.is_long(stream) {
            true => (stream, self.judge(section, extent, rule, stream)),
            false => (stream, Verdict::SHORT),
        }
    }

    #[inline(never)]
    fn judge(&self, section: &Section<P>, extent: Extent, rule: u16, stream: u64) -> Verdict {
        if self.streams.cutoff().is_some() {
            return Verdict::CUT_OFF;
        }
        let Some(trail) = self.pool.trail.get(section) else {
            return Verdict::NEW.passing();
        };
        let ending_at = |sector: u64| self.key(PageNo(sector.saturating_sub(1) / PAGE_SECTORS));
        let step = ending_at(extent.start())..ending_at(extent.end());
        let verdict = trail.follow(step, stream / PAGE_SECTORS);
        let gains = trail.has_room()
            || trail.fits(verdict)
            || match rule {
                Rules::KEEP_READS => self.streams.reads_ahead(),
                _ => self.has_page(section, extent.first_page()) && self.has_last(section, extent),
            };
        match gains {
            true => verdict,
            false => verdict.passing(),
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
