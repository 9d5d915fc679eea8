// SPDX-License-Identifier: GPL-2.0

//! Reading what will be asked for next.
//!
//! The manager shows a device's reads to its [`Predictor`], which passes guesses to a
//! [`Loader`]. Each predictor keeps score of how often it would have been right, whether or not it
//! was followed, and guesses only as far ahead as the odds stay good.

mod accuracy;
mod markov;
mod sequential;
mod table;

use crate::access::{Access, AccessKind, StreamClass};
use crate::error::Result;
use crate::platform::Platform;
use crate::text::choice;
use core::{cell::Cell, ops::Range};
use {markov::Markov, sequential::Sequential};

/// The most pages that are guessed ahead at once are this share of the pool. It keeps them within
/// the small queue of the policy until they are read.
const REACH_SHARE: u64 = 16;
/// The automatic cap on the tables of a pool's devices, in bytes for each page.
const TABLE_BYTES_PER_PAGE: u64 = 24;
/// The least automatic cap of one table. Half of it is granted only to a table that proves useful.
const LEAST_TABLE_BYTES: u64 = 2 << 20;
/// The reads after a guess for which another one is thought likely.
const EAGER_READS: u32 = 16;
/// The same on a slow disk, where a late guess costs far more than waking the manager in vain.
const ALERT_READS: u32 = 1024;
/// The reads for which the guesses of the Markov chain stay urgent after a reader has overtaken one.
const URGENT_READS: u32 = 1024;
/// The plain hits after a miss that the predictors are shown, if they are not and if they are
/// eager. A load that hits anyway has no use for them, and does not pay for them.
const HITS_SHOWN: (u32, u32) = (4, 256);
/// Wasted pages are forgiven at the rate of one for so many that are read.
const FORGIVENESS: i64 = 32;
/// Pages that were used make up for later waste, up to this many times the reach. A guess is known
/// to be wrong only when its page is evicted, and a burst of writes may evict many at once.
const SAVINGS: i64 = 4;
/// A read that overtakes a prefetch has the disk read its pages twice. Guessing pauses so that this
/// happens to at most one in so many of the pages that are read, beyond a first [`BACKOFF_GRACE`].
const BACKOFF_SHARE: u64 = 16;
const BACKOFF_GRACE: u64 = 512;

choice! {
    /// The predictors in use.
    pub enum Mode {
        /// None.
        Off = "off",
        /// Read-ahead for streams.
        Sequential = "sequential",
        /// The reads that followed last time.
        Markov = "markov",
        /// Both.
        Both = "both",
    }
}

impl Mode {
    pub(crate) fn reads_ahead(self) -> bool {
        matches!(self, Self::Sequential | Self::Both)
    }
}

/// What the operator has chosen. Sizes are in pages.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) mode: Mode,
    pub(crate) readahead: u64,
    /// A power of two.
    pub(crate) chunk: u64,
    /// In chunks; a power of two.
    pub(crate) cluster: u64,
    /// In chunks; zero is the extent that was read last time.
    pub(crate) window: u64,
    pub(crate) depth: u64,
    /// In bytes; zero is automatic.
    pub(crate) memory: u64,
}

impl Settings {
    const DEFAULT: Self = Self {
        mode: Mode::Both,
        readahead: 256,
        chunk: 1,
        cluster: 4,
        window: 0,
        depth: 8,
        memory: 0,
    };
}

/// What the Markov chain has learnt about one read.
pub(crate) struct SavedRow {
    /// Where the read starts.
    pub(crate) page: u64,
    /// The pages of the reads that have followed it, with their counts. The likeliest is first.
    pub(crate) successors: [Option<(Range<u64>, u64)>; 3],
}

/// Loads what a predictor guesses.
pub(crate) trait Loader {
    /// Whether it treats guesses by the length of their stream.
    fn uses_stream_length(&self) -> bool;

    /// Whether reading ahead of a long stream pays just now.
    fn reads_ahead(&self) -> bool;

    /// Has the absent ones among `pages` loaded soon, for a stream that has had `before` pages.
    /// Returns whether there were any. Those that are `urgent` go at ordinary priority.
    fn load_prediction(&self, pages: Range<u64>, before: u64, urgent: bool) -> bool;
}

/// Takes the page numbers that a predictor expects to be read.
trait PredictionSink: FnMut(Range<u64>) {}
impl<F: FnMut(Range<u64>)> PredictionSink for F {}

/// A device's predictors, under the manager lock.
pub(crate) struct Predictor<P: Platform> {
    settings: Settings,
    sequential: Sequential<P>,
    markov: Markov<P>,
    /// The most pages to guess ahead.
    reach: u64,
    /// Its share of the automatic cap, in bytes.
    table_share: u64,
    /// The plain hits that it will still look at.
    attention: u32,
    /// The reads that it has seen since its last guess.
    since_prediction: u32,
    /// The reads for which the guesses of the Markov chain will still be urgent.
    urgency: u32,
    /// Guessed pages that were evicted unread, less those that were read, in parts of
    /// [`FORGIVENESS`]. The odds cannot tell that a right guess comes too early to last.
    debt: Cell<i64>,
    /// The pages that were read twice, times [`BACKOFF_SHARE`], less all that have been read since.
    backoff: u64,
}

impl<P: Platform> Predictor<P> {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            settings: Settings::DEFAULT,
            sequential: Sequential::new()?,
            markov: Markov::new(),
            reach: 0,
            table_share: 0,
            attention: 0,
            since_prediction: u32::MAX,
            debt: Cell::new(0),
            backoff: 0,
            urgency: 0,
        })
    }

    pub(crate) fn settings(&self) -> Settings {
        self.settings
    }

    pub(crate) fn configure(&mut self, settings: Settings) {
        (self.settings, self.since_prediction) = (settings, u32::MAX);
        self.fit_table();
    }

    /// Adapts to a pool of `size` pages, which it shares with others to make `members`.
    pub(crate) fn fit(&mut self, size: u64, members: u64) {
        self.reach = size / REACH_SHARE;
        self.table_share = size * TABLE_BYTES_PER_PAGE / members.max(1);
        self.fit_table();
    }

    fn fit_table(&mut self) {
        let automatic = [LEAST_TABLE_BYTES / 2, LEAST_TABLE_BYTES];
        let caps = match (self.settings.mode, self.settings.memory) {
            (Mode::Off | Mode::Sequential, _) => [0; 2],
            (_, 0) => automatic.map(|least| least.max(self.table_share)),
            (_, bytes) => [bytes; 2],
        };
        self.markov.fit(&self.settings, caps);
    }

    /// Learns of a request.
    #[inline]
    pub(crate) fn observe(&mut self, loader: &impl Loader, access: &Access) {
        let plain_hit = access.missed == 0 && access.prefetch_used == 0;
        if access.kind != AccessKind::Read {
            self.attention = self.attention.saturating_sub(plain_hit.into());
        } else if self.observes_hits() || !plain_hit {
            self.predict(loader, access, plain_hit);
        }
    }

    #[inline(never)]
    fn predict(&mut self, loader: &impl Loader, access: &Access, plain_hit: bool) {
        self.since_prediction = self.since_prediction.saturating_add(1);
        if self.settings.mode == Mode::Off || access.no_readahead {
            self.attention = 0;
            return;
        }
        self.repay(access);
        let solvent =
            self.debt.get() <= self.credit() && self.backoff <= BACKOFF_GRACE * BACKOFF_SHARE;
        let mut predicted = false;
        let first = access.key.page().0;
        let read = first..first + u64::from(access.pages);
        let stream = match loader.uses_stream_length() {
            true => self.sequential.pages_before(first) + u64::from(access.pages),
            false => 0,
        };
        let mut load_prediction =
            |pages, urgent| predicted |= solvent && loader.load_prediction(pages, stream, urgent);

        let is_short = access.stream_class == StreamClass::SHORT;
        let pays = is_short || access.stream_class.is_classified() && loader.reads_ahead();
        if pays && self.settings.mode.reads_ahead() {
            let reach = self.reach.min(self.settings.readahead);
            (self.sequential).observe(
                read.clone(),
                access.boosts_prefetch,
                reach,
                &mut load_prediction,
            );
        }
        if is_short && self.settings.mode != Mode::Sequential {
            self.urgency = match access.boosts_prefetch {
                true => URGENT_READS,
                false => self.urgency.saturating_sub(1),
            };
            let urgent = self.urgency != 0;
            (self.markov).observe(read, &self.settings, self.reach, &mut |pages| {
                load_prediction(pages, urgent)
            });
        }
        if predicted {
            self.since_prediction = 0;
        }
        self.attention = match (plain_hit, self.since_prediction < EAGER_READS) {
            (true, _) => self.attention - 1,
            (false, false) => HITS_SHOWN.0,
            (false, true) => HITS_SHOWN.1,
        };
    }

    /// Any read wears a debt down, but only the use of guessed pages builds savings.
    #[inline]
    fn repay(&mut self, access: &Access) {
        let twice = u64::from(access.raced_prefetch) * u64::from(access.missed);
        self.backoff = (self.backoff + twice * BACKOFF_SHARE).saturating_sub(access.pages.into());
        let mut debt = self.debt.get();
        if debt > 0 {
            debt = (debt - i64::from(access.pages)).max(0);
        }
        if access.prefetch_used != 0 {
            debt -= i64::from(access.prefetch_used) * FORGIVENESS;
            debt = debt.max(-SAVINGS * self.credit());
        }
        self.debt.set(debt);
    }

    /// The debt up to which it goes on guessing.
    fn credit(&self) -> i64 {
        self.reach as i64 * FORGIVENESS
    }

    /// What the Markov chain has learnt, each with its index, from the index `from` on.
    pub(crate) fn saved_rows(&self, from: u64) -> impl Iterator<Item = (u64, SavedRow)> + '_ {
        self.markov.saved_rows(from, &self.settings)
    }

    /// Gives the Markov chain what an earlier one had learnt.
    pub(crate) fn restore_row(&mut self, saved_row: &SavedRow) {
        self.markov.restore_row(saved_row, &self.settings);
    }

    /// Learns that a prefetched page was evicted unused.
    pub(crate) fn wasted(&self) {
        self.debt
            .set((self.debt.get() + FORGIVENESS).min(2 * self.credit()));
    }

    /// Whether it wants to see the next plain hit.
    pub(crate) fn observes_hits(&self) -> bool {
        self.attention != 0
    }

    /// Whether the next read miss is likely enough to lead to a prefetch to be shown at once.
    pub(crate) fn is_eager(&self, loader: &impl Loader) -> bool {
        self.since_prediction < EAGER_READS
            || self.since_prediction < ALERT_READS && loader.reads_ahead()
    }

    pub(crate) fn footprint(&self) -> usize {
        self.sequential.footprint() + self.markov.footprint()
    }
}
