// SPDX-License-Identifier: GPL-2.0

//! The destager's thread: when to write, and what to do when that fails.

use super::batch::{self, Batch};
use super::group::{self, Group};
use super::{Destager, Run, Truncate, BUSY, DOZING, IDLE, RING_RECORDS};
use crate::error::{IoError, IoResult, Result};
use crate::fencing::fenced_write;
use crate::invariant::broken;
use crate::mem::{Arc, Deque};
use crate::platform::{Disk, Level, Platform};
use crate::store::{Rules, Store};
use crate::sync::atomic::{fence, Ordering};
use crate::sync::Lock;
use crate::task::{run_until, yield_now, Lanes};
use crate::units::{Nanos, MILLISECOND, SECOND};
use core::{future::Future, pin::pin, pin::Pin};

/// Groups of writes in flight.
const LANES: usize = 8;
/// The pages of a batch, where there are enough.
const LEAST_PAGES: u64 = 256;
const MOST_PAGES: u64 = 8192;
/// How often a batch is written before failed writes, which keep dirtying it, count as its failure.
const ATTEMPTS: usize = 4;
const FIRST_RETRY: Nanos = 100 * MILLISECOND;
const SLOWEST_RETRY: Nanos = 2 * SECOND;

/// The announcements that have been collected, oldest first.
struct Backlog<P: Platform>(Deque<P, (Run, Nanos)>);

impl<P: Platform> Backlog<P> {
    /// An empty backlog can take every ring without an allocation, so a flush can always finish.
    fn new() -> Result<Self> {
        Deque::with_capacity(Self::least_capacity()).map(Self)
    }

    fn least_capacity() -> usize {
        RING_RECORDS * P::cpus()
    }

    /// Empties the rings. Returns whether there was memory for that.
    fn collect(&mut self, destager: &Destager<P>) -> bool {
        let (before, now, mut complete) = (self.0.len(), P::now(), true);
        for ring in destager.rings.iter() {
            complete &= ring.drain(|[run]| self.0.push((Run(run), now)).is_ok());
        }
        if self.0.len() != before {
            destager.store.pool.dirty.relief.notify();
        }
        complete
    }
}

/// What the writes of one batch came to.
#[derive(Clone, Copy, Default)]
struct Outcome {
    any_written: bool,
    error: Option<IoError>,
}

struct Thread<'a, P: Platform, O, F, W> {
    destager: &'a Destager<P>,
    store: &'a Store<P>,
    owner: O,
    backlog: Backlog<P>,
    batch: Batch<P>,
    lanes: Pin<&'a mut Lanes<P, F>>,
    /// Makes the future that writes a group and reports to `outcome`.
    write: W,
    outcome: &'a Lock<P, Outcome>,
    /// While it is failing: when to try again, and the delay after that.
    retry: (Nanos, Nanos),
}

impl<P: Platform> Destager<P> {
    /// Starts the thread, which keeps `owner` until it is stopped.
    pub(crate) fn start(this: &Arc<P, Self>, owner: impl Truncate) -> Result {
        let (backlog, batch, lanes) = (Backlog::new()?, Batch::new()?, Lanes::new(LANES)?);
        let (destager, outcome) = (
            this.clone(),
            Arc::<P, _>::new(Lock::new(Outcome::default()))?,
        );
        let thread = || async move {
            let write = |group| write_and_report(destager.store.clone(), group, outcome.clone());
            Thread {
                destager: &destager,
                store: &destager.store,
                owner,
                backlog,
                batch,
                lanes: pin!(lanes),
                write,
                outcome: &outcome,
                retry: (0, FIRST_RETRY),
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
    outcome: Arc<P, Lock<P, Outcome>>,
) {
    let result = group.write(&store).await;
    let mut outcome = outcome.lock();
    outcome.any_written |= result.is_ok();
    outcome.error = outcome.error.or(result.err());
}

impl<P: Platform, O: Truncate, F: Future<Output = ()>, W: FnMut(Group) -> F>
    Thread<'_, P, O, F, W>
{
    async fn run(&mut self) {
        let destager = self.destager;
        while !destager.worker.is_stopping() {
            self.owner.truncate().await;
            if let Some(ticket) = destager.flushes.waiting() {
                let result = self.write_all(true).await;
                match (result, &mut *destager.outcome.lock()) {
                    (Ok(()), outcome) => outcome.0 = ticket,
                    (Err(error), outcome) => outcome.1 = error,
                }
                self.note(result, true);
                // The flush's owner may go on to ask whether anything is dirty.
                self.doze();
                destager.flushes.serve(ticket);
            } else if let Some(deadline) = self.step().await {
                let bytes =
                    self.backlog.0.footprint() + self.batch.footprint() + self.lanes.footprint();
                destager.bytes.store(bytes, Ordering::Relaxed);
                destager.worker.idle(deadline).await;
            }
            yield_now().await;
        }
    }

    /// Writes something if that is due. Otherwise returns how long to sleep.
    async fn step(&mut self) -> Option<Option<Nanos>> {
        let (store, destager) = (self.store, self.destager);
        let (complete, now) = (self.backlog.collect(destager), P::now());
        if destager.is_failing() {
            if store.gate.rules().has(Rules::FENCED) {
                return Some(None);
            }
            if now < self.retry.0 && !destager.retry.swap(false, Ordering::Relaxed) {
                return Some(Some(self.retry.0));
            }
            let result = self.write_all(false).await;
            self.note(result, true);
            return None;
        }
        let Some((_, oldest)) = self.backlog.0.get(0) else {
            return self.doze().then_some(None);
        };
        let expiry = destager.expiry();
        let expired = |(_, since): (Run, Nanos)| now.saturating_sub(since) >= expiry;
        // A page that is cleaned by a write through the cache leaves its announcement behind, and
        // gets another when it is dirtied again. Working those off keeps the backlog bounded.
        let crowded = !complete || self.backlog.0.len() as u64 > store.pool.sizes().limit;
        let (due, pages) = match crowded || store.pool.dirty.is_pressing() {
            true => (self.backlog.0.len(), store.pool.dirty.above_low()),
            false => {
                let is_due = |at: &usize| self.backlog.0.get(*at).is_some_and(expired);
                ((0..batch::MAX_RECORDS).take_while(is_due).count(), u64::MAX)
            }
        };
        if due == 0 {
            // Announcements get their time when they are collected, so that must not be late.
            let collect = now.saturating_add((expiry / 8).max(10 * MILLISECOND));
            return Some(Some(oldest.saturating_add(expiry).min(collect)));
        }
        let (_, outcome) = self.write_batch(due, pages, true).await;
        self.note(outcome.error.map_or(Ok(()), Err), false);
        None
    }

    /// Goes idle if nothing is dirty, and returns whether it did.
    fn doze(&mut self) -> bool {
        let destager = self.destager;
        if !self.backlog.0.is_empty() {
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
        if self.backlog.0.capacity() > Backlog::<P>::least_capacity() {
            if let Ok(small) = Backlog::new() {
                self.backlog = small;
            }
        }
        true
    }

    /// Tracks failures. Only writing `everything` shows that they are over.
    fn note(&mut self, result: IoResult, everything: bool) {
        let (store, destager, failing) = (self.store, self.destager, self.destager.is_failing());
        match result {
            Err(error) if !self.backlog.0.is_empty() => {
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

    /// Writes all that has been announced, and flushes. Unless `stubborn`, it gives up on a batch of
    /// which nothing could be written.
    async fn write_all(&mut self, stubborn: bool) -> IoResult {
        let mut result = Ok(());
        loop {
            let was_empty = self.backlog.0.is_empty();
            let complete = self.backlog.collect(self.destager) || was_empty;
            let mut owed = self.backlog.0.len();
            loop {
                // If the backlog could not grow, nothing more is collected during the batch. The
                // backlog then runs empty, and an empty one has room for all the rings.
                let (retired, outcome) = self.write_batch(owed, u64::MAX, complete).await;
                result = result.and(outcome.error.map_or(Ok(()), Err));
                owed = owed.saturating_sub(retired);
                if owed == 0 || !stubborn && outcome.error.is_some() && !outcome.any_written {
                    break;
                }
            }
            if complete || result.is_err() {
                return result;
            }
        }
    }

    /// Writes and flushes up to `most` of the oldest announcements, or about `pages` pages, and
    /// returns how many announcements. Those that fail go to the back.
    async fn write_batch(&mut self, most: usize, pages: u64, collect: bool) -> (usize, Outcome) {
        let (store, destager, mut attempts) = (self.store, self.destager, 1);
        let (taken, outcome) = loop {
            let (taken, mut outcome) = self.write_oldest(most, pages, collect).await;
            // Pages beyond the end of a disk that has just shrunk are no failure.
            if outcome.error.is_some() && self.owner.truncate().await {
                continue;
            }
            if destager.repeat.swap(false, Ordering::Relaxed) && outcome.error.is_none() {
                if attempts < ATTEMPTS {
                    attempts += 1;
                    continue;
                }
                outcome.error = Some(IoError::Failed);
            }
            break (taken, outcome);
        };
        for _ in 0..taken {
            let oldest = self.backlog.0.pop();
            if let Some(failed) =
                oldest.filter(|(run, _)| outcome.error.is_some() && batch::is_pending(store, *run))
            {
                if self.backlog.0.push(failed).is_err() {
                    broken!("the backlog has no room for what was just taken from it");
                }
            }
        }
        (taken, outcome)
    }

    /// One attempt at [`Self::write_batch`]. It leaves the announcements where they are.
    async fn write_oldest(&mut self, most: usize, pages: u64, collect: bool) -> (usize, Outcome) {
        let (store, destager, backlog) = (self.store, self.destager, &mut self.backlog);
        // The disk runs dry between batches, so they should be long. But with a volatile cache, no
        // writer gets room before the flush at the end.
        let longest = match store.disk.has_volatile_cache() {
            true => store.pool.sizes().limit / 8,
            false => u64::MAX,
        };
        let (pages, extra) = (pages.min(longest).clamp(LEAST_PAGES, MOST_PAGES), pages);
        let oldest = (0..most)
            .map_while(|at| backlog.0.get(at))
            .map(|(run, _)| run);
        let taken = self.batch.plan(store, oldest, pages, extra);

        let (batch, write, lanes, outcome) = (
            &mut self.batch,
            &mut self.write,
            self.lanes.as_mut(),
            self.outcome,
        );
        let writing = async {
            let mut runs = core::iter::from_fn(|| batch.next_run(store));
            // A bad sector fails its whole group, so retries go one by one.
            let most = if destager.is_failing() {
                1
            } else {
                group::MAX_RUNS
            };
            lanes
                .run(|| Group::gather(&mut runs, most).map(&mut *write))
                .await;
            let flushed = match store.gate.rules().has(Rules::FENCED) {
                true => Err(IoError::Conflict),
                false => store.note_result(fenced_write!(store, store.disk.flush())),
            };
            batch.end_flush(store, flushed.is_ok()).await;
            let mut outcome = core::mem::take(&mut *outcome.lock());
            outcome.error = outcome.error.or(flushed.err());
            outcome
        };
        // A slow disk must not keep writers from announcing.
        let collecting = async {
            loop {
                destager.worker.idle(None).await;
                if collect {
                    backlog.collect(destager);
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
