// SPDX-License-Identifier: GPL-2.0

//! Keeps little dirty data while flushes are frequent and no log answers them.
//!
//! Such a flush has to wait for all dirty data, whoever wrote it. A write that stays dirty then gains
//! nothing, and costs every other user's next commit. Flushes also pass through the block layer one at a
//! time, whereas writes go to the disk side by side. So during a *series* of flushes, and for a while after
//! it, writes go through. Only short sequential bursts stay, since they become one command.

use super::Destager;
use crate::error::IoResult;
use crate::platform::Platform;
use crate::store::IoFlags;
use crate::sync::{Lock, Section};
use crate::task::Finally;
use crate::units::{Extent, Nanos, MILLISECOND, SECOND};

/// A longer pause ends a series. It is shorter than the 5 s after which ext4 commits unasked.
const LONGEST_PAUSE: Nanos = 4 * SECOND;
/// A pause is remembered for between one and two of these.
const PERIOD: Nanos = 8 * SECOND;
/// The least that a long series outlasts its last flush.
const LEAST_LINGER: Nanos = 100 * MILLISECOND;
/// The drain time up to which sequential bursts stay dirty.
const BURST_DRAIN: Nanos = 16 * MILLISECOND;

/// The present series of flushes. It decides where writes go, never whether data is safe.
#[derive(Default)]
pub(super) struct Series {
    /// The flushes that are being served.
    waiting: u32,
    /// When the first flush began, and when the last one ended.
    began: Nanos,
    ended: Nanos,
    /// The longest time between the starts of two flushes, or that one took: in the last period, and in
    /// the one before.
    longest: [Nanos; 2],
    period: u64,
    /// The sector after the last write, unless a flush has come since.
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

    /// Whether another flush is to be expected `now`. One is awaited for twice the longest interval. But a
    /// series is outlasted by at most half its length, so that a lone flush does not slow the next burst.
    fn goes_on(&self, now: Nanos) -> bool {
        let [last, before] = self.longest;
        let linger = (last.max(before).saturating_mul(2)).clamp(LEAST_LINGER, LONGEST_PAUSE);
        let length = self.ended.saturating_sub(self.began);
        self.waiting != 0 || now.saturating_sub(self.ended) < linger.min(length / 2)
    }
}

pub(super) type Flushes<P> = Lock<P, Series>;

impl<P: Platform> Destager<P> {
    /// [`Destager::flush_to_backing`], for a user's flush that no log has answered.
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

    /// Whether a write to `extent` that could stay dirty should go to the disk instead.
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

    /// Whether a flush waits for more dirty data than a series leaves.
    pub(super) fn is_flush_behind(&self) -> bool {
        self.is_flushed_often()
            && self.barriers.waiting().is_some()
            && self.drain_estimate() > 8 * BURST_DRAIN
    }
}
