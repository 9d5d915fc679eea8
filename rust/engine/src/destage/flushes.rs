// SPDX-License-Identifier: GPL-2.0

//! Keeps the amount of dirty data small while flushes are frequent and there is no mirror log to complete them.
//!
//! Without a log, a flush must wait for all dirty data, whoever wrote it. Leaving a write dirty then gains nothing, and
//! delays the next commit of every other user. The block layer also issues flushes one at a time, whereas writes reach
//! the disk in parallel. So during a *series* of closely spaced flushes, and for a while afterwards, writes go through
//! to the disk. Only short sequential bursts stay dirty, because they merge into one command.

use super::Destager;
use crate::error::IoResult;
use crate::platform::Platform;
use crate::store::IoFlags;
use crate::sync::{Lock, Section};
use crate::task::Finally;
use crate::units::{Extent, Nanos, MILLISECOND, SECOND};

/// A pause between flushes that is longer than this ends a series. It is shorter than ext4's periodic commit interval
/// of 5 s, so those commits do not form a series.
const LONGEST_PAUSE: Nanos = 4 * SECOND;
/// The longest interval between flushes is tracked per period of this length. An interval is remembered during its own
/// period and the next.
const PERIOD: Nanos = 8 * SECOND;
/// The minimum time for which a series continues after its last flush, if the series has lasted at least twice this
/// long.
const LEAST_LINGER: Nanos = 100 * MILLISECOND;
/// During a series, sequential writes stay dirty only while the estimated drain time is below this.
const BURST_DRAIN: Nanos = 16 * MILLISECOND;

/// The current series of flushes. It affects only whether writes go through to the disk, never whether data is safe.
#[derive(Default)]
pub(super) struct Series {
    /// The number of flushes in progress.
    waiting: u32,
    /// When the first flush began, and when the last one ended.
    began: Nanos,
    ended: Nanos,
    /// The longest interval seen in the current period and in the previous one. An interval is the pause between two
    /// flushes, or half the time that one flush took.
    longest: [Nanos; 2],
    period: u64,
    /// The sector at which the last write ended, or `None` if a flush has arrived since.
    next_sector: Option<u64>,
}

impl Series {
    fn note_interval(&mut self, now: Nanos, interval: Nanos) {
        let [last, before] = &mut self.longest;
        if core::mem::replace(&mut self.period, now / PERIOD) != now / PERIOD {
            *before = core::mem::take(last);
        }
        *last = interval.max(*last);
    }

    /// Whether the series is still going on at `now`, so that another flush is expected. After its last flush, a series
    /// continues for twice the longest interval, clamped to between 100 ms and 4 s. But it continues for at most half
    /// its own length, so that a single flush does not slow down the next burst of writes.
    fn goes_on(&self, now: Nanos) -> bool {
        let [last, before] = self.longest;
        let linger = (last.max(before).saturating_mul(2)).clamp(LEAST_LINGER, LONGEST_PAUSE);
        let length = self.ended.saturating_sub(self.began);
        self.waiting != 0 || now.saturating_sub(self.ended) < linger.min(length / 2)
    }
}

pub(super) type Flushes<P> = Lock<P, Series>;

impl<P: Platform> Destager<P> {
    /// Serves a user's flush that the mirror's log has not completed. Works like [`Destager::flush_to_backing`], and
    /// also records the flush in the current series.
    pub(crate) async fn serve_flush(&self) -> IoResult {
        if !self.store.io_state.flags().has(IoFlags::WRITE_BACK) || !self.has_automatic_limit() {
            return self.flush_for_user().await;
        }
        let began = P::now();
        {
            let mut series = self.flushes.lock();
            let pause = began.saturating_sub(series.ended);
            if series.waiting == 0 && (series.ended == 0 || pause > LONGEST_PAUSE) {
                *series = Series {
                    began,
                    ..Series::default()
                };
            } else if series.waiting == 0 {
                series.note_interval(began, pause);
            }
            (series.waiting, series.next_sector) = (series.waiting.saturating_add(1), None);
            self.set_flushed_often(true);
        }
        let _end = Finally(|| {
            let (now, mut series) = (P::now(), self.flushes.lock());
            series.note_interval(now, now.saturating_sub(began) / 2);
            (series.waiting, series.ended) = (series.waiting.saturating_sub(1), now);
        });
        self.flush_for_user().await
    }

    /// Whether a write to `extent` that could stay dirty should go through to the disk instead, because flushes are
    /// frequent.
    #[inline]
    pub(crate) fn prefers_write_through(&self, extent: Extent) -> bool {
        self.is_flushed_often() && self.track_series(extent)
    }

    #[inline(never)]
    fn track_series(&self, extent: Extent) -> bool {
        let (now, is_logged) = (P::now(), self.store.io_state.flags().has(IoFlags::LOGGED));
        let continues = {
            let mut series = self.flushes.lock();
            if is_logged || !self.has_automatic_limit() || !series.goes_on(now) {
                self.set_flushed_often(false);
                return false;
            }
            series.next_sector.replace(extent.end()) == Some(extent.start())
        };
        let work = self.work_of(extent);
        let is_cheap = continues || !self.stands_alone(&Section::enter(), extent);
        work.pages != 0 && !(is_cheap && self.drain_time() < BURST_DRAIN)
    }

    /// Whether, during a series, a flush is waiting for more dirty data than a series normally leaves: over 128 ms of
    /// drain time.
    pub(super) fn is_flush_behind(&self) -> bool {
        self.is_flushed_often()
            && self.barriers.waiting().is_some()
            && self.drain_estimate() > 8 * BURST_DRAIN
    }
}
