// SPDX-License-Identifier: GPL-2.0

//! Which media an evicted page is worth a write to.
//!
//! RAM takes any page. Compressed RAM takes those that look as if they compress. Flash wears out, so
//! it takes a page only once that has shown reuse, and only so many in a day.

use super::index::MEDIA;
use super::Shared;
use crate::platform::{Medium, Platform};
use crate::text::choice;
use crate::units::{Nanos, PageKey, PageNo, PAGE_SIZE, SECOND};

const DAY: Nanos = 24 * 3600 * SECOND;
/// The bytes of a page that are looked at, and the most different values among them that promise a
/// gain. Random bytes have about 221, and text has under 100.
const SAMPLE: usize = 512;
const MOST_VALUES: u32 = 200;

choice! {
    /// Which pages the members take.
    pub(crate) enum Admit {
        /// Flash takes those that have shown reuse, and RAM takes all.
        Auto = "auto",
        All = "all",
        Reused = "reused",
    }
}

/// What the operator has set.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) admit: Admit,
    /// The most bytes that the flash members together take in a day; zero is no limit.
    pub(crate) daily_bytes: u64,
}

impl Settings {
    pub(super) const DEFAULT: Self = Self {
        admit: Admit::Auto,
        daily_bytes: 0,
    };

    fn wants_reuse(self, medium: Medium) -> bool {
        self.admit == Admit::Reused || self.admit == Admit::Auto && medium == Medium::Flash
    }
}

/// What flash has taken in the present day, which began with its first page.
#[derive(Default)]
pub(super) struct Wear {
    day_end: Nanos,
    bytes: u64,
}

impl Wear {
    fn allows(&self, settings: Settings, now: Nanos) -> bool {
        let spent = if now < self.day_end { self.bytes } else { 0 };
        settings.daily_bytes == 0 || settings.daily_bytes.saturating_sub(spent) >= PAGE_SIZE as u64
    }

    pub(super) fn add_page(&mut self, now: Nanos) {
        if now >= self.day_end {
            (self.day_end, self.bytes) = (now.saturating_add(DAY), 0);
        }
        self.bytes = self.bytes.saturating_add(PAGE_SIZE as u64);
    }
}

/// The media that would take a page.
pub(super) type Candidates = [Option<Medium>; MEDIA];

impl<P: Platform> Shared<P> {
    /// The offers for `page`, which may be known to be `reused`.
    pub(super) fn candidates(
        &mut self,
        settings: Settings,
        page: PageNo,
        reused: bool,
    ) -> Candidates {
        let mut is_known = None;
        [Medium::Memory, Medium::Compressed, Medium::Flash].map(|medium| {
            let takes_it = !self
                .index
                .class(medium)
                .devices
                .and(self.healthy)
                .is_empty()
                && (!settings.wants_reuse(medium)
                    || *is_known.get_or_insert_with(|| self.evicted.test_and_add(PageKey(page.0)))
                    || reused)
                && (medium != Medium::Flash || self.wear.allows(settings, P::now()));
            takes_it.then_some(medium)
        })
    }
}

/// Withdraws the offer of compressed RAM if `data` looks random.
pub(super) fn check_compression(candidates: &mut Candidates, data: &[u8]) {
    let looks_random = || {
        let mut seen = [0u64; 4];
        for byte in data
            .chunks_exact(PAGE_SIZE / 32)
            .flat_map(|part| part.iter().take(SAMPLE / 32))
        {
            if let Some(word) = seen.get_mut(usize::from(byte / 64)) {
                *word |= 1 << (byte % 64);
            }
        }
        seen.iter().map(|word| word.count_ones()).sum::<u32>() > MOST_VALUES
    };
    for candidate in candidates {
        candidate.take_if(|medium| *medium == Medium::Compressed && looks_random());
    }
}
