// SPDX-License-Identifier: GPL-2.0

//! The thread that does a pool's housekeeping, in batches, so that requests need not.
//!
//! It owns the eviction queues, the policy and the predictors. Control operations reach those through
//! the manager lock, between two passes of the thread.

mod cached;
mod causes;
mod double_cached;
mod members;
mod memory;
mod reclaim;
mod reconfigure;
mod retention;
mod streams;
mod thread;

pub(crate) use members::PoolMember;
pub(crate) use thread::Manager;

use crate::error::{Kind, Result};
use crate::pool::{checked_pages, CanSpare, Pool, Shortfall};
use crate::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use crate::sync::Mutex;
use crate::task::{before, sleep, yield_now, Finally};
use crate::units::Nanos;
use crate::{mem::Arc, platform::Platform, policy, prefetch, store::Store, units::MILLISECOND};
use core::ops::Deref;

/// A pool that closes frees so many pages before it lets other work run.
const CLOSING_PAGES: u64 = 1 << 16;

/// A [`Pool`] with its manager running.
pub struct ManagedPool<P: Platform> {
    pool: Arc<P, Pool<P>>,
    /// The bytes of the manager's own tables after a recent pass; a statistic.
    table_bytes: AtomicUsize,
    pub(crate) manager: Mutex<P, Manager<P>>,
}

impl<P: Platform> Deref for ManagedPool<P> {
    type Target = Pool<P>;

    fn deref(&self) -> &Pool<P> {
        &self.pool
    }
}

impl<P: Platform> ManagedPool<P> {
    /// Starts a pool of `size` bytes. A private one has an empty `name`.
    pub fn open(name: &str, size: u64, can_spare: CanSpare) -> Result<Arc<P, Self>> {
        Self::with_pages(name, checked_pages(size)?, can_spare)
    }

    /// Starts a pool of `pages`, however few, that keeps none of them free. It is for simulations.
    pub fn exact(pages: u64) -> Result<Arc<P, Self>> {
        Self::with_pages("", pages, |_| true).inspect(|pool| pool.set_reserve(0))
    }

    fn with_pages(name: &str, pages: u64, can_spare: CanSpare) -> Result<Arc<P, Self>> {
        let this = Arc::new(Self {
            pool: Pool::new(name, pages, can_spare)?,
            table_bytes: AtomicUsize::new(0),
            manager: Mutex::new(Manager::new(pages)?),
        })?;
        let thread = || thread::run(this.clone());
        this.worker.start(format_args!("rcache-manager"), thread)?;
        Ok(this)
    }

    /// Stops the manager and frees the pages, once every device of the pool is closed.
    pub async fn close(&self) {
        self.worker.stop().await;
        self.release_free_pages().await;
    }

    /// Gives all free pages back to the system. A running manager then takes its reserve again.
    pub(crate) async fn release_free_pages(&self) {
        let (mut manager, mut pages) = (self.manager.lock().await, self.supply.withdraw());
        while !pages.is_empty() {
            let some = pages.split(CLOSING_PAGES);
            let count = some.len();
            manager.release(self, some.into(), count).await;
            yield_now().await;
        }
    }

    /// The pool itself, for a store to keep.
    pub(crate) fn shared(&self) -> &Arc<P, Pool<P>> {
        &self.pool
    }

    /// Grows at once, or shrinks and waits until the memory is back with the system.
    pub(crate) async fn resize(&self, bytes: u64) -> Result {
        let pages = checked_pages(bytes)?;
        let old = self.set_size(pages)?;
        let undo = Finally(|| self.undo_size(pages, old));
        let mut stalled = 0;
        while let Some(before) = self.excess() {
            self.catch_up().await;
            if self.excess().is_none_or(|after| after < before) {
                stalled = 0;
                continue;
            }
            stalled += 1;
            if stalled > 10
                && self
                    .manager
                    .lock()
                    .await
                    .members
                    .iter()
                    .any(PoolMember::is_stuck)
            {
                return Err(Kind::Io.because("dirty data that cannot be written is in the way"));
            }
            sleep::<P>(10 * MILLISECOND).await;
        }
        core::mem::forget(undo);
        // The last pages are freed within the pass that counted them out.
        self.catch_up().await;
        Ok(())
    }

    /// Gives up to `pages` clean pages back to a system that is short of memory, on `node` if one is
    /// given, and returns how many it freed. If the manager is busy for longer than `timeout`, the
    /// manager frees them afterwards. It allocates nothing and waits for no I/O.
    pub async fn give_back(&self, pages: u64, node: Option<usize>, timeout: Nanos) -> u64 {
        let manager = match timeout {
            0 => self.manager.try_lock(),
            _ => before::<P, _>(Some(P::now().saturating_add(timeout)), self.manager.lock()).await,
        };
        self.lower_limit(pages, Shortfall::Pressure, node);
        match manager {
            Some(mut manager) => {
                let mut freed = 0;
                while freed < pages {
                    match manager.trim(self).await {
                        0 => break,
                        more => freed += more,
                    }
                }
                freed
            }
            None => {
                self.worker.wake();
                0
            }
        }
    }

    /// Changes the policy or its settings. The pages stay.
    pub(crate) async fn tune_policy(&self, change: impl FnOnce(&mut policy::Settings)) -> Result {
        let mut manager = self.manager.lock().await;
        let mut settings = manager.retention.settings;
        change(&mut settings);
        manager.set_policy(self, settings)
    }

    /// Calls `action` with a store's predictors, unless it has left the pool.
    pub(crate) async fn with_predictor<T>(
        &self,
        store: &Store<P>,
        action: impl FnOnce(&mut prefetch::Predictor<P>) -> T,
    ) -> Option<T> {
        let mut manager = self.manager.lock().await;
        // A new member's table has no room until it has been fitted.
        manager.fit(self.sizes().size);
        Some(action(
            &mut manager.members.get_mut(store.member)?.predictor,
        ))
    }

    pub(crate) async fn tune_prefetch(
        &self,
        store: &Store<P>,
        change: impl FnOnce(&mut prefetch::Settings),
    ) {
        let tune = |predictor: &mut prefetch::Predictor<P>| {
            let mut settings = predictor.settings();
            change(&mut settings);
            predictor.configure(settings);
            store.streams.set_predicted(settings.mode.reads_ahead());
            self.wake();
        };
        self.with_predictor(store, tune).await;
    }

    /// The bytes of everything but cached data.
    pub(crate) fn footprint(&self) -> usize {
        Arc::<P, Self>::allocation() + self.pool.footprint() + self.table_bytes.load(Relaxed)
    }
}
