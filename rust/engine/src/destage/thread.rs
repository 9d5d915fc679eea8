// SPDX-License-Identifier: GPL-2.0

//! The destager thread: decides when to write dirty data, and handles write failures.

use super::backlog::Backlog;
use super::bad_sectors::{self, Search};
use super::batch::{self, Batch, Limits};
use super::cost::Work;
use super::group::{Group, WriteOptions, MAX_RUNS};
use super::traffic::{Competition, Traffic, WRITES_LINGER};
use super::window::{Outcome, Window, IO_SLOTS, LONGEST_SPAN};
use super::{Destager, Maintenance, BUSY, DOZING, IDLE};
use crate::error::{IoError, IoResult, Result};
use crate::mem::Arc;
use crate::platform::{Disk, Level, Platform};
use crate::store::{IoFlags, Store};
use crate::sync::atomic::{fence, Ordering};
use crate::sync::Lock;
use crate::task::{run_until, yield_now, IoSlots};
use crate::units::{Nanos, MILLISECOND, SECOND};
use core::{future::Future, pin::pin, pin::Pin};

/// The lower and upper bounds on a batch's page limit: 1 MiB and 32 MiB. A batch ends below its page limit if it runs
/// out of dirty extents or reaches its time limit.
const LEAST_PAGES: u64 = 256;
const MOST_PAGES: u64 = 8192;
/// The interval at which the estimates are revised while a batch runs: 10 ms while writers are paced, and otherwise
/// 200 ms. It grows to 1/16 of the batch's running time if that is longer.
const REVISIONS: (Nanos, Nanos) = (10 * MILLISECOND, 200 * MILLISECOND);
/// The most times that a batch is written when failures of other I/O keep making its pages dirty again. After that, the
/// batch itself counts as failed.
const ATTEMPTS: usize = 4;
const FIRST_RETRY: Nanos = 100 * MILLISECOND;
const SLOWEST_RETRY: Nanos = 2 * SECOND;
/// A disk may take seconds to fail a write to a bad sector. After a retry that took longer than this, known bad sectors
/// are skipped for [`BAD_REST`] times the duration of that retry.
const SLOW_REFUSAL: Nanos = 250 * MILLISECOND;
const BAD_REST: u64 = 16;

/// The reason for writing a batch.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// The dirty data exceeds a threshold (watermark, drain time or write-behind), but none of it has expired yet.
    Surplus,
    /// The oldest data has expired, or the backlog has too many entries.
    Due,
    /// A flush, or a retry after a failure. `collect` is false if the backlog could not grow for lack of memory; the
    /// rings are then not collected during the batch.
    Flush { collect: bool },
}

struct Thread<'a, P: Platform, O, F, W> {
    destager: &'a Destager<P>,
    store: &'a Store<P>,
    owner: O,
    backlog: Backlog<P>,
    batch: Batch<P>,
    io_slots: Pin<&'a mut IoSlots<P, F>>,
    /// Creates the future that writes one group and records the result in `window`.
    write: W,
    window: &'a Lock<P, Window>,
    traffic: Traffic,
    /// While destaging is failing: the time of the next retry, and the delay to use if that retry fails too.
    retry: (Nanos, Nanos),
    /// Whether the current retry skips the known bad sectors, and the time until which retries skip them.
    skips_bad: (bool, Nanos),
    /// The combined outcome of the batches since the last [`Thread::review`].
    attempt: Outcome,
    /// The value of the store's `refusals` counter at the last [`Thread::review`].
    refusals: u64,
}

impl<P: Platform> Destager<P> {
    /// Starts the destager thread, which holds on to `owner` until the thread is stopped.
    #[inline(never)]
    pub(crate) fn start(this: &Arc<P, Self>, owner: impl Maintenance) -> Result {
        let (backlog, batch, io_slots) = (Backlog::new()?, Batch::new()?, IoSlots::new(IO_SLOTS)?);
        let (destager, window) = (
            this.clone(),
            Arc::<P, _>::new(Lock::new(Window::default()))?,
        );
        let thread = || async move {
            // Raise the thread's priority: whenever it waits for a CPU the disk goes idle, and writers are waiting for
            // the disk.
            P::raise_priority();
            let write = |group, search| {
                write_and_report(destager.store.clone(), group, search, window.clone())
            };
            Thread {
                destager: &destager,
                store: &destager.store,
                owner,
                backlog,
                batch,
                io_slots: pin!(io_slots),
                write,
                window: &window,
                traffic: Traffic::default(),
                retry: (0, FIRST_RETRY),
                skips_bad: (false, 0),
                attempt: Outcome::default(),
                refusals: 0,
            }
            .run()
            .await;
        };
        this.worker
            .start(format_args!("rcache{}-destage", this.store.id), thread)
    }
}

async fn write_and_report<P: Platform>(
    store: Arc<P, Store<P>>,
    group: Group,
    search: Option<Search>,
    window: Arc<P, Lock<P, Window>>,
) {
    let planned = group.work();
    let result = match search.zip(group.first_run()) {
        Some((search, run)) => search.write(&store, run, &window).await,
        None => group.write(&store).await,
    };
    window.lock().end_group(P::now(), planned, result);
}

impl<P: Platform, O: Maintenance, F: Future<Output = ()>, W: FnMut(Group, Option<Search>) -> F>
    Thread<'_, P, O, F, W>
{
    async fn run(&mut self) {
        let destager = self.destager;
        while !destager.worker.is_stopping() {
            self.owner.catch_up().await;
            if let Some(flush_seq) = destager.barriers.waiting() {
                let result = self.serve(flush_seq).await;
                // Go idle before completing the flush, because its caller may check straight away whether anything is
                // dirty.
                self.try_idle();
                destager.barriers.settle(flush_seq, result);
            } else if let Some(deadline) = self.step().await {
                let bytes =
                    self.backlog.footprint() + self.batch.footprint() + self.io_slots.footprint();
                destager.bytes.store(bytes, Ordering::Relaxed);
                destager.worker.idle(deadline).await;
            }
            yield_now().await;
        }
    }

    /// Destages and flushes the writes that `flush_seq` covers, and returns the result for that flush.
    async fn serve(&mut self, flush_seq: u64) -> IoResult {
        let destager = self.destager;
        if destager.is_failing() {
            let result = self.retry_all(true).await;
            return result.or_else(|error| {
                destager
                    .bad
                    .lock()
                    .may_be_skipped()
                    .then_some(())
                    .ok_or(error)
            });
        }
        let result = self.write_up_to(flush_seq, true).await;
        self.note(result, false);
        if destager.is_failing() {
            // Retry at once to identify any bad sectors, so that the failure of this flush counts as their report.
            let _ = self.retry_all(true).await;
        }
        result
    }

    /// Retries the whole backlog, because failed entries are no longer in flush order. Then records the sectors that
    /// still fail as bad sectors, unless the disk as a whole is failing. `stubborn` is passed to [`Self::write_up_to`].
    async fn retry_all(&mut self, stubborn: bool) -> IoResult {
        let (destager, takes_writes) = (self.destager, &self.store.losses.takes_writes);
        let is_asked = destager.retry.swap(false, Ordering::Relaxed);
        let mut may_repeat = true;
        loop {
            let (began, took_writes) = (P::now(), takes_writes.load(Ordering::Relaxed));
            self.skips_bad.0 =
                !is_asked && began < self.skips_bad.1 && !destager.bad.lock().is_empty();
            let result = self.write_up_to(u64::MAX, stubborn).await;
            let Outcome {
                is_general,
                bad_pages,
                ..
            } = self.attempt;
            self.note(result, true);
            let took = P::now().saturating_sub(began);
            if !self.skips_bad.0 && took > SLOW_REFUSAL {
                self.skips_bad.1 = P::now().saturating_add(took.saturating_mul(BAD_REST));
            }
            let is_partial = result.is_err() && takes_writes.load(Ordering::Relaxed);
            // A write has succeeded during this attempt, but none had before it. The disk may simply have recovered
            // part way through, so try once more before declaring any sector bad.
            if is_partial && !took_writes && core::mem::take(&mut may_repeat) {
                continue;
            }
            let are_bad =
                is_partial && took_writes && !is_general && bad_pages <= bad_sectors::MOST_PAGES;
            let runs = self.backlog.iter().map(|entry| entry.run());
            destager.name_bad_sectors(runs.take_while(|_| are_bad));
            return result;
        }
    }

    /// After an attempt, records any newly failed data as not yet reported, and updates whether the disk is known to
    /// accept writes.
    fn review(&mut self) {
        let (losses, any_written) = (
            &self.store.losses,
            core::mem::take(&mut self.attempt).any_written,
        );
        let refusals = losses.refusals.load(Ordering::Relaxed);
        let is_new = core::mem::replace(&mut self.refusals, refusals) != refusals;
        if is_new {
            let refused = self
                .backlog
                .iter()
                .filter(|entry| bad_sectors::has_refused(self.store, entry.run()));
            self.destager
                .note_refusal(refused.map(|entry| entry.flush_seq()).max().unwrap_or(0));
        }
        // Clear `takes_writes` only if a page outside the known bad ranges has failed. Another failure of a known bad
        // sector says nothing new about the disk.
        let is_spreading = || {
            self.destager
                .has_unnamed_refusals(self.backlog.iter().map(|entry| entry.run()))
        };
        if any_written || is_new && is_spreading() {
            losses.takes_writes.store(any_written, Ordering::Relaxed);
        }
    }

    /// Does one step of background destaging. Returns `None` if the thread should continue at once. Otherwise returns
    /// the deadline to sleep until, where `Some(None)` means sleeping until woken.
    async fn step(&mut self) -> Option<Option<Nanos>> {
        let (store, destager) = (self.store, self.destager);
        let (complete, now) = (self.backlog.collect(destager), P::now());
        if destager.is_failing() {
            if store.io_state.flags().has(IoFlags::FENCED) {
                return Some(None);
            }
            if now < self.retry.0 && !destager.retry.load(Ordering::Relaxed) {
                return Some(Some(self.retry.0));
            }
            let _ = self.retry_all(false).await;
            return None;
        }
        destager.barriers.set_destaged(self.backlog.destaged());
        destager.revise_drain_time(self.backlog.commands(), Work::default());
        let Some(oldest) = self.backlog.iter().next().map(|entry| entry.since) else {
            return self.try_idle().then_some(None);
        };
        let expiry = destager.expiry();
        // When a write-through cleans a page, the page's dirty extent stays in the backlog, and another is queued when
        // the page is dirtied again. To keep the backlog bounded, destage once it has more entries than the pool may
        // have pages, or cannot grow.
        let crowded = !complete || self.backlog.len() as u64 > store.pool.sizes().limit;
        let (due, pages) = if crowded || store.pool.dirty.is_above_watermark() {
            (self.backlog.len(), store.pool.dirty.above_low())
        } else if destager.is_drain_long() {
            (self.backlog.len(), MOST_PAGES)
        } else if let Some(pages) = store.write_behind.overdue() {
            (self.backlog.len(), pages)
        } else {
            let oldest = self.backlog.iter().take(batch::MAX_RECORDS);
            let expired = oldest.take_while(|entry| now.saturating_sub(entry.since) >= expiry);
            (expired.count(), u64::MAX)
        };
        if due == 0 {
            // Dirty extents are timestamped when they are collected, so wake up to collect the rings after 1/8 of the
            // expiry time (at least 10 ms). Otherwise they would expire late.
            let collect = now.saturating_add((expiry / 8).max(10 * MILLISECOND));
            return Some(Some(oldest.saturating_add(expiry).min(collect)));
        }
        let purpose = match crowded || now.saturating_sub(oldest) >= expiry {
            true => Purpose::Due,
            false => Purpose::Surplus,
        };
        if purpose == Purpose::Surplus && self.traffic.look(destager) == Competition::Readers {
            return Some(Some(now.saturating_add(WRITES_LINGER)));
        }
        let flush_seq = self.backlog.collected();
        let (_, outcome) = self.write_batch(due, pages, purpose).await;
        self.note(outcome.error.map_or(Ok(()), Err), false);
        if outcome.error.is_none() {
            self.report_progress(flush_seq);
        }
        None
    }

    /// Enters the `IDLE` phase if nothing is dirty. Returns whether the destager is now idle.
    fn try_idle(&mut self) -> bool {
        let destager = self.destager;
        if !self.backlog.is_empty() {
            return false;
        }
        if destager.is_idle() {
            return true;
        }
        destager.phase.store(DOZING, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        let next = if destager.rings.iter().all(|ring| ring.is_empty()) {
            IDLE
        } else {
            BUSY
        };
        let phase = &destager.phase;
        if phase
            .compare_exchange(DOZING, next, Ordering::Release, Ordering::Relaxed)
            .is_err()
            || next == BUSY
        {
            return false;
        }
        self.store.pool.dirty.relief.notify();
        // Reset the write-behind lead. Some of its pages may have been discarded rather than destaged, and so were
        // never subtracted.
        self.store.write_behind.destaged(u64::MAX);
        self.backlog.shrink();
        true
    }

    /// Updates the `failing` flag and the retry delay from the `result` of an attempt. The flag is cleared only by an
    /// attempt that covered the whole backlog (`everything`).
    fn note(&mut self, result: IoResult, everything: bool) {
        self.review();
        let (store, destager, failing) = (self.store, self.destager, self.destager.is_failing());
        match result {
            Err(error) if !self.backlog.is_empty() => {
                self.retry = (
                    P::now().saturating_add(self.retry.1),
                    (2 * self.retry.1).min(SLOWEST_RETRY),
                );
                if !failing {
                    destager.failing.store(true, Ordering::Relaxed);
                    store.pool.dirty.relief.notify();
                    store.log(
                        Level::Error,
                        format_args!("cannot destage ({error:?}); keeping the data and retrying"),
                    );
                }
            }
            _ if failing && everything => {
                self.retry = (0, FIRST_RETRY);
                destager.failing.store(false, Ordering::Relaxed);
                store.log(Level::Notice, format_args!("destaging works again"));
            }
            _ => {}
        }
    }

    /// Completes the flush sequence numbers, up to `flush_seq`, whose dirty extents have all been retired. Called after
    /// a batch whose disk flush was sent after `flush_seq` was issued. The backlog must contain no failed entry.
    fn report_progress(&mut self, flush_seq: u64) {
        // Go idle before completing any flush, because its caller may check straight away whether anything is dirty.
        self.try_idle();
        let durable = flush_seq.min(self.backlog.destaged());
        self.destager.barriers.settle(durable, Ok(()));
    }

    /// Writes all dirty extents that `flush_seq` covers, and flushes the disk. Unless `stubborn` is set, gives up after
    /// a batch in which the disk as a whole failed and nothing was written.
    async fn write_up_to(&mut self, flush_seq: u64, stubborn: bool) -> IoResult {
        let mut result = Ok(());
        loop {
            let was_empty = self.backlog.is_empty();
            let complete = self.backlog.collect(self.destager) || was_empty;
            let mut owed = self
                .backlog
                .needed_by(if complete { flush_seq } else { u64::MAX });
            loop {
                // If the backlog could not grow for lack of memory, collect nothing more during the batch. The backlog
                // then drains completely, and an empty backlog has room for the contents of all rings.
                let collected = self.backlog.collected();
                let purpose = Purpose::Flush { collect: complete };
                let (retired, outcome) = self.write_batch(owed, u64::MAX, purpose).await;
                result = result.and(outcome.error.map_or(Ok(()), Err));
                if result.is_ok() && !self.destager.is_failing() {
                    self.report_progress(collected);
                }
                owed = owed.saturating_sub(retired);
                if owed == 0 || !stubborn && outcome.is_general && !outcome.any_written {
                    break;
                }
            }
            if complete || result.is_err() {
                self.attempt.is_general |= !complete;
                return result;
            }
        }
    }

    /// Writes up to `most` of the oldest dirty extents, or about `pages` pages, and flushes the disk. Returns the
    /// number of extents taken off the front of the backlog, and the outcome. Extents that failed are requeued at the
    /// back.
    async fn write_batch(&mut self, most: usize, pages: u64, purpose: Purpose) -> (usize, Outcome) {
        let (store, destager, mut attempts) = (self.store, self.destager, 1);
        let known = self.backlog.len();
        let (taken, outcome) = loop {
            let (taken, mut outcome) = self.write_oldest(most, pages, purpose).await;
            // If the disk has just shrunk, the error may come from pages beyond its new end. That is not a destage
            // failure: those pages have now been dropped, so write the batch again.
            if outcome.error.is_some() && self.owner.catch_up().await {
                continue;
            }
            let repeats = destager.repeat.swap(false, Ordering::Relaxed);
            outcome.is_general |= repeats && outcome.error.is_some();
            if repeats && outcome.error.is_none() {
                if attempts < ATTEMPTS {
                    attempts += 1;
                    continue;
                }
                (outcome.error, outcome.is_general) = (Some(IoError::Failed), true);
            }
            break (taken, outcome);
        };
        self.attempt.any_written |= outcome.any_written;
        self.attempt.is_general |= outcome.is_general;
        self.attempt.bad_pages += outcome.bad_pages;
        // A batch is written in order of position, not of age. If it stopped early, even the oldest extents may be
        // unwritten, so retire none here.
        let mut retired = if outcome.gave_way { 0 } else { taken };
        for _ in 0..retired {
            (self.backlog).retire(|run| outcome.error.is_some() && batch::is_pending(store, run));
        }
        // The neighbouring pages that the batch also wrote have dirty extents further back in the backlog. Retire those
        // too. Otherwise they would cause the pages to be written again as soon as they are redirtied, and would keep
        // the tail of the mirror's log from advancing.
        let reach = taken.saturating_add(self.batch.piggybacked().saturating_mul(16));
        let others = known.min(reach).saturating_sub(retired);
        if outcome.error.is_none() {
            retired += self
                .backlog
                .retire_covered(others, |run| self.batch.covers(run));
        }
        destager.revise_drain_time(self.backlog.commands(), Work::default());
        store.pool.report_reclaimable();
        (retired, outcome)
    }

    /// Makes one attempt at the batch for [`Self::write_batch`]. Removes no dirty extent from the backlog.
    async fn write_oldest(
        &mut self,
        most: usize,
        pages: u64,
        purpose: Purpose,
    ) -> (usize, Outcome) {
        let (store, destager, backlog) = (self.store, self.destager, &mut self.backlog);
        // The disk's queue runs empty between batches, so batches should be long.
        let longest = destager.volatile_batch().unwrap_or(u64::MAX);
        let limits = Limits {
            pages: pages.min(longest).clamp(LEAST_PAGES, MOST_PAGES),
            piggybacked: pages,
            time: match purpose {
                Purpose::Flush { .. } => LONGEST_SPAN,
                _ => self.window.lock().span(),
            },
        };
        let taken = (self.batch).plan(store, &destager.costs, backlog.iter().take(most), limits);

        let (batch, write, io_slots) = (&mut self.batch, &mut self.write, self.io_slots.as_mut());
        let (window, traffic) = (self.window, &mut self.traffic);
        let search = destager.is_failing().then(|| Search {
            takes_writes: store.losses.takes_writes.load(Ordering::Relaxed),
            skips_bad: self.skips_bad.0,
        });
        let failures = store.losses.failures();
        // This batch may write clean pages to bridge gaps, which must not overwrite data that reached the disk without
        // passing through rcache. So check for such writes first.
        if let Some(cause) = (batch.gap() != 0)
            .then(|| store.disk.look_for_break())
            .flatten()
        {
            store.note_break(cause);
            destager.wake();
        }
        let (gap, most_copied) = (batch.gap(), window.lock().most_copied());
        window.lock().begin_batch(P::now());
        let writing = async {
            let mut runs = core::iter::from_fn(|| batch.next_run(store));
            let mut gave_way = false;
            let next = || {
                // While a flush is waiting, do not hold back for reads: submit as much as the disk accepts.
                let with = (destager.barriers.waiting().is_none()).then(|| traffic.look(destager));
                gave_way |= purpose == Purpose::Surplus && with == Some(Competition::Readers);
                let room = match with {
                    _ if gave_way || !store.spans.has_room(window.lock().long_pages()) => 0,
                    Some(with) => window.lock().room(destager, with),
                    None => MAX_RUNS,
                };
                // One bad sector fails its whole group, so while failing, write one run per group and bridge no gaps.
                let group = match destager.is_failing() {
                    true => Group::gather(&mut runs, room.min(1), WriteOptions::default()),
                    false => Group::gather(
                        &mut runs,
                        room,
                        WriteOptions {
                            gap,
                            most_copied,
                            ..WriteOptions::default()
                        },
                    ),
                }?;
                window.lock().begin_group(group.work());
                Some(write(group, search))
            };
            io_slots.run(next).await;
            let flushed = store.flush_disk().await;
            // If another flush or FUA write failed during the batch, it may have consumed the error for this batch's
            // data. The batch must then be written again, even if this flush succeeded.
            let is_in_doubt = store.losses.failures() != failures;
            if flushed.is_ok() && is_in_doubt {
                destager.repeat_batch();
            }
            batch
                .end_flush(store, flushed.is_ok() && !is_in_doubt)
                .await;
            let outcome = window.lock().end_batch(destager, flushed);
            Outcome {
                gave_way,
                ..outcome
            }
        };
        // While the batch is being written, keep collecting the rings and revising the drain time. Otherwise a slow
        // disk would leave writers blocked on full rings, or paced by an outdated estimate.
        let collecting = async {
            loop {
                let pause = if destager.is_pacing() {
                    REVISIONS.0
                } else {
                    REVISIONS.1
                };
                let pause = pause.max(P::now().saturating_sub(window.lock().began()) / 16);
                destager
                    .worker
                    .idle(Some(P::now().saturating_add(pause)))
                    .await;
                let written = window.lock().check_progress(destager);
                if purpose != (Purpose::Flush { collect: false }) {
                    backlog.collect(destager);
                    destager.revise_drain_time(backlog.commands(), written);
                }
                yield_now().await;
            }
        };
        (
            taken,
            run_until(writing, collecting).await.unwrap_or_default(),
        )
    }
}
