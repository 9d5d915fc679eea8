// SPDX-License-Identifier: GPL-2.0

//! The destager's thread: when to write, and what to do when that fails.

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

/// The pages of a batch, where there are enough.
const LEAST_PAGES: u64 = 256;
const MOST_PAGES: u64 = 8192;
/// How often the estimates are revised while a batch runs, at most and at least.
const REVISIONS: (Nanos, Nanos) = (10 * MILLISECOND, 200 * MILLISECOND);
/// How often a batch is written before failed writes, which keep dirtying it, count as its failure.
const ATTEMPTS: usize = 4;
const FIRST_RETRY: Nanos = 100 * MILLISECOND;
const SLOWEST_RETRY: Nanos = 2 * SECOND;
/// A disk may take seconds to refuse a sector. After an attempt that has taken longer than this, bad sectors
/// are left alone for [`BAD_REST`] times as long.
const SLOW_REFUSAL: Nanos = 250 * MILLISECOND;
const BAD_REST: u64 = 16;

/// Why a batch is written.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// There is much dirty data, but none that is due yet.
    Surplus,
    /// The data has expired, or the backlog must shrink.
    Due,
    /// A flush, or a retry after a failure. Unless it may `collect`, the backlog could not grow.
    Flush { collect: bool },
}

struct Thread<'a, P: Platform, O, F, W> {
    destager: &'a Destager<P>,
    store: &'a Store<P>,
    owner: O,
    backlog: Backlog<P>,
    batch: Batch<P>,
    io_slots: Pin<&'a mut IoSlots<P, F>>,
    /// Makes the future that writes a group and reports to `window`.
    write: W,
    window: &'a Lock<P, Window>,
    traffic: Traffic,
    /// While it is failing: when to try again, and the delay after that.
    retry: (Nanos, Nanos),
    /// Whether the running attempt leaves the bad sectors alone, and until when attempts do.
    skips_bad: (bool, Nanos),
    /// What the batches since the last [`Thread::review`] have come to.
    attempt: Outcome,
    /// The store's count of refusals at that time.
    refusals: u64,
}

impl<P: Platform> Destager<P> {
    /// Starts the thread, which keeps `owner` until it is stopped.
    #[inline(never)]
    pub(crate) fn start(this: &Arc<P, Self>, owner: impl Maintenance) -> Result {
        let (backlog, batch, io_slots) = (Backlog::new()?, Batch::new()?, IoSlots::new(IO_SLOTS)?);
        let (destager, window) = (
            this.clone(),
            Arc::<P, _>::new(Lock::new(Window::default()))?,
        );
        let thread = || async move {
            // The disk idles whenever this thread waits for a CPU, and writers wait for the disk.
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
                // The flush's owner may go on to ask whether anything is dirty.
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

    /// Writes what a flush needs.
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
            // This flush reports the bad sectors, if there are any, so they are found now.
            let _ = self.retry_all(true).await;
        }
        result
    }

    /// Writes everything, since failed announcements are out of order, and sees what is left.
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
            // A write that has succeeded since may only show that the disk has recovered.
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

    /// Takes note of the data that the disk has newly refused, and of whether it has taken any.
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
        // That a known bad sector has failed again says nothing new about the disk.
        let is_spreading = || {
            self.destager
                .has_unnamed_refusals(self.backlog.iter().map(|entry| entry.run()))
        };
        if any_written || is_new && is_spreading() {
            losses.takes_writes.store(any_written, Ordering::Relaxed);
        }
    }

    /// Writes something if that is due. Otherwise returns how long to sleep.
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
        // A page that is cleaned by a write through the cache leaves its announcement behind, and
        // gets another when it is dirtied again. Working those off keeps the backlog bounded.
        let crowded = !complete || self.backlog.len() as u64 > store.pool.sizes().limit;
        let (due, pages) = if crowded || store.pool.dirty.is_pressing() {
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
            // Announcements get their time when they are collected, so that must not be late.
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

    /// Goes idle if nothing is dirty, and returns whether it did.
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
        // Some of what streams had kept may have been discarded.
        self.store.write_behind.destaged(u64::MAX);
        self.backlog.shrink();
        true
    }

    /// Tracks failures. Only writing `everything` shows that they are over.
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

    /// Answers the stamps that need no more, after a batch whose flush was sent after `flush_seq` was
    /// taken. No announcement has failed.
    fn report_progress(&mut self, flush_seq: u64) {
        // A flush's owner may go on to ask whether anything is dirty.
        self.try_idle();
        let durable = flush_seq.min(self.backlog.destaged());
        self.destager.barriers.settle(durable, Ok(()));
    }

    /// Writes all that `flush_seq` needs, and flushes. Unless `stubborn`, it gives up on a batch of which
    /// nothing could be written.
    async fn write_up_to(&mut self, flush_seq: u64, stubborn: bool) -> IoResult {
        let mut result = Ok(());
        loop {
            let was_empty = self.backlog.is_empty();
            let complete = self.backlog.collect(self.destager) || was_empty;
            let mut owed = self
                .backlog
                .needed_by(if complete { flush_seq } else { u64::MAX });
            loop {
                // If the backlog could not grow, nothing more is collected during the batch. The
                // backlog then runs empty, and an empty one has room for all the rings.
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

    /// Writes and flushes up to `most` of the oldest announcements, or about `pages` pages, and
    /// returns how many announcements. Those that fail go to the back.
    async fn write_batch(&mut self, most: usize, pages: u64, purpose: Purpose) -> (usize, Outcome) {
        let (store, destager, mut attempts) = (self.store, self.destager, 1);
        let known = self.backlog.len();
        let (taken, outcome) = loop {
            let (taken, mut outcome) = self.write_oldest(most, pages, purpose).await;
            // Pages beyond the end of a disk that has just shrunk are no failure.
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
        // A batch goes by position, so one that ended early may have left some of even the oldest.
        let mut retired = if outcome.gave_way { 0 } else { taken };
        for _ in 0..retired {
            (self.backlog).retire(|run| outcome.error.is_some() && batch::is_pending(store, run));
        }
        // The neighbours that rode along have announcements further back. Left there, those would
        // have the pages written again as soon as they are dirty, and hold up the mirror's tail.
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

    /// One attempt at [`Self::write_batch`]. It leaves the announcements where they are.
    async fn write_oldest(
        &mut self,
        most: usize,
        pages: u64,
        purpose: Purpose,
    ) -> (usize, Outcome) {
        let (store, destager, backlog) = (self.store, self.destager, &mut self.backlog);
        // The disk runs dry between batches, so they should be long.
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
        // Clean pages that fill a gap must not undo a write that has gone round the cache.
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
                // A flush gets all that the disk will take.
                let with = (destager.barriers.waiting().is_none()).then(|| traffic.look(destager));
                gave_way |= purpose == Purpose::Surplus && with == Some(Competition::Readers);
                let room = match with {
                    _ if gave_way || !store.spans.has_room(window.lock().long_pages()) => 0,
                    Some(with) => window.lock().room(destager, with),
                    None => MAX_RUNS,
                };
                // A bad sector fails its whole group, so retries go one by one and cross no gap.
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
            // Somebody else may have been told that the disk has lost this batch.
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
        // A slow disk must not keep writers from announcing, or at their old pace.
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
