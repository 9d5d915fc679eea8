// SPDX-License-Identifier: GPL-2.0

//! The destager's thread: when to write, and what to do when that fails.

use super::batch::{self, Batch};
use super::group::{self, Group};
use super::{Destager, Run, BUSY, DOZING, IDLE, RING_RECORDS};
use crate::device::{Device, Rules};
use crate::error::{IoError, IoResult, Result};
use crate::mem::{Arc, Deque};
use crate::mirror::fenced_write;
use crate::platform::{Disk, Level, Platform};
use crate::sync::atomic::{fence, Ordering};
use crate::sync::Lock;
use crate::task::{unless, yield_now, Lanes};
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
    fn collect(&mut self, device: &Device<P>) -> bool {
        let (before, now, mut complete) = (self.0.len(), P::now(), true);
        for ring in device.destager.rings.iter() {
            complete &= ring.drain(|[run]| self.0.push((Run(run), now)).is_ok());
        }
        if self.0.len() != before {
            device.pool.dirty.relief.notify();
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

struct Thread<'a, P: Platform, F, W> {
    device: &'a Device<P>,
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
    pub(crate) fn start(device: &Arc<P, Device<P>>) -> Result {
        let (backlog, batch, lanes) = (Backlog::new()?, Batch::new()?, Lanes::new(LANES)?);
        let (owned, outcome) = (
            device.clone(),
            Arc::<P, _>::new(Lock::new(Outcome::default()))?,
        );
        let thread = || async move {
            let write = |group| write_and_report(owned.clone(), group, outcome.clone());
            let (device, lanes, outcome, retry) =
                (&*owned, pin!(lanes), &*outcome, (0, FIRST_RETRY));
            Thread {
                device,
                backlog,
                batch,
                lanes,
                write,
                outcome,
                retry,
            }
            .run()
            .await;
        };
        device
            .destager
            .worker
            .start(format_args!("rcache{}-destage", device.id), thread)
    }
}

async fn write_and_report<P: Platform>(
    device: Arc<P, Device<P>>,
    group: Group,
    outcome: Arc<P, Lock<P, Outcome>>,
) {
    let result = group.write(&device).await;
    let mut outcome = outcome.lock();
    outcome.any_written |= result.is_ok();
    outcome.error = outcome.error.or(result.err());
}

impl<P: Platform, F: Future<Output = ()>, W: FnMut(Group) -> F> Thread<'_, P, F, W> {
    async fn run(&mut self) {
        let destager = &self.device.destager;
        while !destager.worker.is_stopping() {
            self.device.truncate().await;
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
        let (device, destager) = (self.device, &self.device.destager);
        let (complete, now) = (self.backlog.collect(device), P::now());
        if destager.is_failing() {
            if device.gate.rules().has(Rules::FENCED) {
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
        // Announcements outnumber pages only if they were cleaned another way, or are repeated.
        let crowded = !complete || self.backlog.0.len() as u64 > device.pool.sizes().limit;
        let (due, pages) = match crowded || device.pool.dirty.is_pressing() {
            true => (self.backlog.0.len(), device.pool.dirty.above_low()),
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
        let destager = &self.device.destager;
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
        self.device.pool.dirty.relief.notify();
        if self.backlog.0.capacity() > Backlog::<P>::least_capacity() {
            if let Ok(small) = Backlog::new() {
                self.backlog = small;
            }
        }
        true
    }

    /// Tracks failures. Only writing `everything` shows that they are over.
    fn note(&mut self, result: IoResult, everything: bool) {
        let (device, failing) = (self.device, self.device.destager.is_failing());
        match result {
            Err(error) if !self.backlog.0.is_empty() => {
                self.retry = (
                    P::now().saturating_add(self.retry.1),
                    (2 * self.retry.1).min(SLOWEST_RETRY),
                );
                if !failing {
                    device.destager.failing.store(true, Ordering::Relaxed);
                    device.pool.dirty.relief.notify();
                    device.log(
                        Level::Error,
                        format_args!("cannot destage ({error:?}); keeping the data and retrying"),
                    );
                }
            }
            _ if failing && everything => {
                self.retry = (0, FIRST_RETRY);
                device.destager.failing.store(false, Ordering::Relaxed);
                device.log(Level::Notice, format_args!("destaging works again"));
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
            let complete = self.backlog.collect(self.device) || was_empty;
            let mut owed = self.backlog.0.len();
            loop {
                // Without memory the rings wait, so that the backlog runs empty.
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
        let (device, mut attempts) = (self.device, 1);
        let (taken, outcome) = loop {
            let (taken, mut outcome) = self.write_oldest(most, pages, collect).await;
            // Pages beyond the end of a disk that has just shrunk are no failure.
            if outcome.error.is_some() && device.truncate().await {
                continue;
            }
            if device.destager.repeat.swap(false, Ordering::Relaxed) && outcome.error.is_none() {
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
                oldest.filter(|(run, _)| outcome.error.is_some() && batch::is_pending(device, *run))
            {
                // It has just made room for itself.
                let _ = self.backlog.0.push(failed);
            }
        }
        (taken, outcome)
    }

    /// One attempt at [`Self::write_batch`]. It leaves the announcements where they are.
    async fn write_oldest(&mut self, most: usize, pages: u64, collect: bool) -> (usize, Outcome) {
        let (device, backlog) = (self.device, &mut self.backlog);
        // The disk runs dry between batches, so they should be long. But with a volatile cache, no
        // writer gets room before the flush at the end.
        let longest = match device.disk.has_volatile_cache() {
            true => device.pool.sizes().limit / 8,
            false => u64::MAX,
        };
        let (pages, extra) = (pages.min(longest).clamp(LEAST_PAGES, MOST_PAGES), pages);
        let oldest = (0..most)
            .map_while(|at| backlog.0.get(at))
            .map(|(run, _)| run);
        let taken = self.batch.plan(device, oldest, pages, extra);

        let (batch, write, lanes, outcome) = (
            &mut self.batch,
            &mut self.write,
            self.lanes.as_mut(),
            self.outcome,
        );
        let writing = async {
            let mut runs = core::iter::from_fn(|| batch.next_run(device));
            // A bad sector fails its whole group, so retries go one by one.
            let most = if device.destager.is_failing() {
                1
            } else {
                group::MAX_RUNS
            };
            lanes
                .run(|| Group::gather(&mut runs, most).map(&mut *write))
                .await;
            let flushed = match device.gate.rules().has(Rules::FENCED) {
                true => Err(IoError::Conflict),
                false => device.checked(fenced_write!(device, device.disk.flush())),
            };
            batch.settle(device, flushed.is_ok()).await;
            let mut outcome = core::mem::take(&mut *outcome.lock());
            outcome.error = outcome.error.or(flushed.err());
            outcome
        };
        // A slow disk must not keep writers from announcing.
        let collecting = async {
            loop {
                device.destager.worker.idle(None).await;
                if collect {
                    backlog.collect(device);
                }
                yield_now().await;
            }
        };
        (taken, unless(writing, collecting).await.unwrap_or_default())
    }
}
