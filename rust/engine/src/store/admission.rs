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
//! | It writes over cached pages, which going around would empty | As they were |
//!
//! The manager moves the pages to those places when it learns of the request.

use super::{Rules, Store};
use crate::access::Verdict;
use crate::platform::Platform;
use crate::sync::Section;
use crate::units::{Extent, PageNo, PAGE_SECTORS};

/// What has been decided for a request.
#[derive(Clone, Copy)]
pub(crate) struct Admission {
    /// The sectors of its stream, with it.
    pub(crate) stream: u64,
    pub(crate) verdict: Verdict,
    pub(crate) keeps: bool,
}

impl Admission {
    /// For a request that has nothing to keep.
    pub(crate) const NONE: Self = Self {
        stream: 0,
        verdict: Verdict::SHORT,
        keeps: false,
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

    /// Adds a miss to its stream, and decides whether to cache it under `rule`.
    #[inline]
    pub(crate) fn classify(&self, extent: Extent, rule: u16) -> Admission {
        if self.is_passing_through() {
            return Admission::NONE;
        }
        let section = &Section::enter();
        let (stream, verdict) = self.follow_stream(section, extent, rule);
        Admission {
            stream,
            verdict,
            keeps: self.wants(section, extent, rule, verdict.passes()),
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

    /// Whether the last page of `extent` is cached, or being loaded.
    #[inline]
    pub(crate) fn has_last(&self, section: &Section<P>, extent: Extent) -> bool {
        self.has_page(section, PageNo(extent.pages().end.saturating_sub(1)))
    }
}
