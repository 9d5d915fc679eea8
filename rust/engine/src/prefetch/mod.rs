// SPDX-License-Identifier: GPL-2.0

//! Predicts which pages will be read next.
//!
//! The manager passes a device's reads to its [`Predictor`], which passes predictions to a [`Loader`]. Each prediction
//! algorithm tracks how often it would have been right, whether or not its predictions were loaded, and predicts only
//! as far ahead as that accuracy justifies.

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

/// At most 1/16 of the pool is prefetched ahead at once. That keeps prefetched pages within the replacement policy's
/// small queue until they are read.
const REACH_SHARE: u64 = 16;
/// The automatic memory cap for the Markov tables of all devices in a pool, in bytes per page of the pool.
const TABLE_BYTES_PER_PAGE: u64 = 24;
/// The lower bound on the automatic cap of one Markov table. A table gets the second half of this amount only after its
/// predictions have proved right.
const LEAST_TABLE_BYTES: u64 = 2 << 20;
/// For this many reads after a prefetch, another prefetch is considered likely. See [`Predictor::is_eager`].
const EAGER_READS: u32 = 16;
/// Replaces [`EAGER_READS`] on a slow disk, where a late prefetch costs far more than a needless wake-up of the
/// manager.
const ALERT_READS: u32 = 1024;
/// After a reader has caught up with a prefetch, Markov prefetches stay urgent (at normal I/O priority) for this many
/// reads.
const URGENT_READS: u32 = 1024;
/// How many plain hits the predictors see after a miss or a hit on a prefetched page: 4 normally, and 256 if there was
/// a prefetch within the last [`EAGER_READS`] reads. A plain hit is one that uses no prefetched page. A workload that
/// hits anyway gains nothing from prediction, and so does not pay for it.
const HITS_SHOWN: (u32, u32) = (4, 256);
/// The debt for one wasted prefetched page is paid off by this many pages of any reads.
const FORGIVENESS: i64 = 32;
/// Prefetched pages that were used offset later waste, up to this many times `reach` pages. A prediction is known to be
/// wrong only when its page is evicted, and a burst of writes may evict many such pages at once.
const SAVINGS: i64 = 4;
/// Prefetch backoff. A read that races with a prefetch makes the disk read its pages twice. Prefetching pauses as
/// needed to limit this to 1 in 16 of the pages read, after an allowance of [`BACKOFF_GRACE`] pages.
const BACKOFF_SHARE: u64 = 16;
const BACKOFF_GRACE: u64 = 512;

choice! {
    /// The predictors in use.
    pub enum Mode {
        /// No prefetching.
        Off = "off",
        /// Read-ahead for sequential streams.
        Sequential = "sequential",
        /// A Markov chain, which prefetches the reads that have followed the current read before.
        Markov = "markov",
        /// Both `Sequential` and `Markov`.
        Both = "both",
    }
}

impl Mode {
    pub(crate) fn reads_ahead(self) -> bool {
        matches!(self, Self::Sequential | Self::Both)
    }
}

/// The prefetch settings. Sizes are in pages unless stated otherwise.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) mode: Mode,
    pub(crate) readahead: u64,
    /// The granularity of the Markov chain, which has one row per chunk. A power of two.
    pub(crate) chunk: u64,
    /// The number of chunks whose rows are allocated together. A power of two.
    pub(crate) cluster: u64,
    /// The chunks to prefetch for each Markov prediction. Zero means the extent that was read there last time.
    pub(crate) window: u64,
    pub(crate) depth: u64,
    /// The memory cap of the Markov table, in bytes. Zero means automatic.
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

/// One row of the Markov chain, in the form in which it is saved and restored.
pub(crate) struct SavedRow {
    /// The first page of the row's chunk.
    pub(crate) page: u64,
    /// The page ranges of the reads that have followed a read of this chunk, with their counts. The likeliest is first.
    pub(crate) successors: [Option<(Range<u64>, u64)>; 3],
}

/// Loads the pages that a predictor expects to be read.
pub(crate) trait Loader {
    /// Whether [`Loader::load_prediction`] uses its `before` argument, so that the caller has to compute it.
    fn uses_stream_length(&self) -> bool;

    /// Whether read-ahead of long streams is currently worthwhile.
    fn reads_ahead(&self) -> bool;

    /// Queues the uncached pages among `pages` for loading, and returns whether there were any. `before` is the length
    /// of their stream so far, in pages. An `urgent` load has normal instead of idle I/O priority.
    fn load_prediction(&self, pages: Range<u64>, before: u64, urgent: bool) -> bool;
}

/// A callback that receives the page ranges that a predictor expects to be read.
trait PredictionSink: FnMut(Range<u64>) {}
impl<F: FnMut(Range<u64>)> PredictionSink for F {}

/// A device's predictors, under the manager lock.
pub(crate) struct Predictor<P: Platform> {
    settings: Settings,
    sequential: Sequential<P>,
    markov: Markov<P>,
    /// The most pages to prefetch ahead.
    reach: u64,
    /// This device's share of the automatic memory cap for Markov tables, in bytes.
    table_share: u64,
    /// The number of further plain hits that the predictors will see. See [`HITS_SHOWN`].
    attention: u32,
    /// The number of reads seen since the last prediction that queued a load.
    since_prediction: u32,
    /// The number of further reads for which Markov prefetches are urgent.
    urgency: u32,
    /// Prefetched pages that were evicted unread, minus those that were read, in units of 1/[`FORGIVENESS`] page. This
    /// limits waste that the accuracy does not show: a correct prediction whose pages are evicted before they are read.
    debt: Cell<i64>,
    /// The pages that were read twice, times [`BACKOFF_SHARE`], minus all pages that have been read since.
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

    /// Sets the limits for a pool of `size` pages that is shared by `members` devices, including this one.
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

    /// Trains the predictors on a request, and passes any predictions to `loader`.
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

    /// Updates `backoff` and `debt` for a read. Any read reduces a positive debt, but only the use of prefetched pages
    /// can make the debt negative.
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

    /// The largest `debt` at which prefetching continues.
    fn credit(&self) -> i64 {
        self.reach as i64 * FORGIVENESS
    }

    /// The non-empty rows of the Markov chain, each with its index, starting at index `from`.
    pub(crate) fn saved_rows(&self, from: u64) -> impl Iterator<Item = (u64, SavedRow)> + '_ {
        self.markov.saved_rows(from, &self.settings)
    }

    /// Restores a row that was saved from an earlier Markov chain.
    pub(crate) fn restore_row(&mut self, saved_row: &SavedRow) {
        self.markov.restore_row(saved_row, &self.settings);
    }

    /// Records that a prefetched page was evicted unused.
    pub(crate) fn wasted(&self) {
        self.debt
            .set((self.debt.get() + FORGIVENESS).min(2 * self.credit()));
    }

    /// Whether the predictors need to see the next plain hit.
    pub(crate) fn observes_hits(&self) -> bool {
        self.attention != 0
    }

    /// Whether the next read miss is likely to lead to a prefetch, so that it should wake the manager at once.
    pub(crate) fn is_eager(&self, loader: &impl Loader) -> bool {
        self.since_prediction < EAGER_READS
            || self.since_prediction < ALERT_READS && loader.reads_ahead()
    }

    pub(crate) fn footprint(&self) -> usize {
        self.sequential.footprint() + self.markov.footprint()
    }
}
