// SPDX-License-Identifier: GPL-2.0

//! Replays requests through simulated caches, which store no data. Each cache runs on its own
//! thread.

use std::sync::mpsc::{self, Receiver};
use std::sync::Arc;
use std::thread;

use anyhow::{anyhow, Context, Result};
use rcache_engine::platform::{Clear, Op};
use rcache_engine::units::{
    Extent, MAX_CLEAR_SECTORS, MAX_SECTORS, MAX_TRANSFER_SECTORS, PAGE_SECTORS,
};
use rcache_engine::{ManagedPool, Stat};
use rcache_host::control::{self, Cache};
use rcache_host::ram::RamDisk;
use rcache_host::single_thread::{self, SingleThread};
use rcache_host::{executor, memory};
use serde::Serialize;

use super::format::reader::Action;
use super::trace::Request;
use crate::base::error::fail;
use crate::base::output::ratio;
use crate::base::size::PAGE;
use crate::cache::settings::Setting;

/// How many batches the trace reader may be ahead of the slowest cache.
const BACKLOG: usize = 4;
/// The pool's manager runs after at most this many requests, so that its buffer of recorded
/// accesses does not overflow.
const REQUESTS_PER_TICK: usize = 128;
/// With `--pages`, requests are split into pieces of at most 1/16 of the cache. A request holds all
/// its pages at once, so a larger request would limit which pages the policy can evict.
const REQUEST_SHARE: u64 = 16;

type Batch = Arc<Vec<Request>>;

pub struct Scenario {
    pub pages: u64,
    pub policy_alone: bool,
    pub policy: Option<&'static str>,
    pub prefetch: Option<&'static str>,
    pub settings: Vec<Setting>,
}

/// The result of a scenario. Counts are in pages.
#[derive(Serialize)]
pub struct Outcome {
    pub size: u64,
    pub pages: u64,
    pub policy: String,
    pub prefetch: String,
    /// The miss ratio of reads and writes together.
    pub miss_ratio: Option<f64>,
    pub read_hit_ratio: Option<f64>,
    pub pages_read: u64,
    pub pages_written: u64,
    pub read_hits: u64,
    pub write_hits: u64,
    pub bypassed: u64,
    pub evictions: u64,
    pub prefetched: u64,
    pub prefetch_used: u64,
    pub disk_pages_read: u64,
    /// The hit ratios that the engine estimates for other cache sizes, as in the module's
    /// `hit_curve` attribute.
    pub hit_curve: Vec<Estimate>,
}

#[derive(Serialize)]
pub struct Estimate {
    size: u64,
    hit_ratio: f64,
}

/// Replays the trace in every scenario. `next` returns the next batch of requests, and an empty
/// batch at the end.
pub fn run(
    scenarios: &[Scenario],
    mut next: impl FnMut() -> Result<Vec<Request>>,
) -> Result<Vec<Outcome>> {
    if scenarios.len() == 1 {
        // SAFETY: With one scenario, only one thread allocates pages. Neither its requests nor its
        // disk read or write the pages' data.
        unsafe { memory::share_data(0) };
    }
    thread::scope(|scope| {
        let (mut senders, mut threads) = (Vec::new(), Vec::new());
        for scenario in scenarios {
            let (sender, batches) = mpsc::sync_channel(BACKLOG);
            // SAFETY: The cache is made, used and closed within this thread.
            let replay = move || unsafe { single_thread::run(scenario.replay(batches)) };
            threads.push(thread::Builder::new().spawn_scoped(scope, replay)?);
            senders.push(sender);
        }
        loop {
            let batch = Arc::new(next()?);
            // A send fails only if that thread has ended early. Joining the thread below returns
            // its error.
            if batch.is_empty() || senders.iter().any(|to| to.send(batch.clone()).is_err()) {
                break;
            }
        }
        drop(senders);
        let results = threads.into_iter().map(|thread| thread.join());
        results
            .map(|result| result.map_err(|_| anyhow!("the simulation failed"))?)
            .collect()
    })
}

impl Scenario {
    async fn replay(&self, batches: Receiver<Batch>) -> Result<Outcome> {
        let cache = self.open().await?;
        let prefetches = chosen(&cache, "prefetch").await? != "off";
        for batch in batches {
            for requests in batch.chunks(REQUESTS_PER_TICK) {
                for request in requests {
                    self.serve(&cache, *request).await?;
                    // Run the manager after each read. This assumes that reads are far enough apart
                    // for a prefetch to complete between two of them.
                    if prefetches && request.action == Action::Read {
                        cache.pool().catch_up().await;
                    }
                    // Let background tasks run. With `--pages` and no prefetch, skip that for
                    // speed: the policy has nothing to do until a miss needs a free page.
                    if prefetches || !self.policy_alone {
                        executor::settle().await;
                    }
                }
                cache.pool().catch_up().await;
                executor::settle().await;
            }
            if memory::has_run_out() {
                break;
            }
        }
        let outcome = self.outcome(&cache).await;
        control::remove(cache).await;
        if memory::has_run_out() {
            fail!("the simulation has run out of memory or of address space";
                "simulate one size at a time, or raise ulimit -v or vm.overcommit_memory");
        }
        outcome
    }

    async fn open(&self) -> Result<Cache<SingleThread>> {
        let pool = match self.policy_alone {
            true => ManagedPool::exact(self.pages)?,
            false => ManagedPool::open("", self.pages * PAGE, |_| true)?,
        };
        let cache = control::join(&pool, RamDisk::null(MAX_SECTORS), "").await?;
        let basics = [
            ("policy", self.policy),
            ("prefetch", self.prefetch),
            ("sequential_cutoff", self.policy_alone.then_some("0")),
            // The simulated disk answers instantly, so `auto` would turn read-ahead off. Force
            // read-ahead on, as for a slow disk.
            ("readahead_streams", Some("always")),
        ];
        for (key, value) in basics {
            if let Some(value) = value {
                control::store(&cache, key, value).await?;
            }
        }
        for setting in &self.settings {
            let result = control::store(&cache, setting.key, &setting.sysfs_value()?).await;
            result.with_context(|| format!("cannot set {setting}"))?;
        }
        pool.catch_up().await;
        Ok(cache)
    }

    async fn serve(&self, cache: &Cache<SingleThread>, request: Request) -> Result<()> {
        let (mut rest, mut most) = (request.extent, MAX_TRANSFER_SECTORS);
        if self.policy_alone && request.action != Action::Discard {
            rest = rest.whole_pages();
            most = most.min(self.pages.div_ceil(REQUEST_SHARE) * PAGE_SECTORS);
        }
        let op = match request.action {
            Action::Read => Op::Read,
            Action::Write => Op::Write { fua: false },
            Action::Discard => {
                most = MAX_CLEAR_SECTORS;
                Op::Clear {
                    how: Clear::Discard,
                    fua: false,
                }
            }
        };
        while !rest.is_empty() {
            let end = match rest.sectors() <= most {
                true => rest.end(),
                // Split at a page boundary, so that no page is counted in two pieces.
                false => (rest.start() + most) / PAGE_SECTORS * PAGE_SECTORS,
            };
            let part = rcache_host::Request::new(op, Extent::between(rest.start(), end));
            let result = rcache_host::serve(cache, &part).await;
            result.map_err(|error| anyhow!("the engine failed a request: {error:?}"))?;
            rest = Extent::between(end, rest.end());
        }
        Ok(())
    }

    async fn outcome(&self, cache: &Cache<SingleThread>) -> Result<Outcome> {
        let (read_hits, write_hits) = (cache.stat(Stat::ReadHits), cache.stat(Stat::WriteHits));
        let pages_read = read_hits + cache.stat(Stat::ReadMisses);
        let pages_written = write_hits + cache.stat(Stat::WriteMisses);
        let accesses = pages_read + pages_written;
        let estimate = |line: &str| {
            let (size, hit_ratio) = line.split_once(' ')?;
            let (size, hit_ratio) = (size.parse().ok()?, hit_ratio.parse().ok()?);
            Some(Estimate { size, hit_ratio })
        };
        let curve = control::show(cache, "hit_curve").await?;
        Ok(Outcome {
            size: self.pages * PAGE,
            pages: self.pages,
            policy: chosen(cache, "policy").await?,
            prefetch: chosen(cache, "prefetch").await?,
            miss_ratio: ratio(accesses - read_hits - write_hits, accesses),
            read_hit_ratio: ratio(read_hits, pages_read),
            pages_read,
            pages_written,
            read_hits,
            write_hits,
            bypassed: cache.stat(Stat::Bypassed),
            evictions: cache.stat(Stat::Evictions),
            prefetched: cache.stat(Stat::Prefetched),
            prefetch_used: cache.stat(Stat::PrefetchUsed),
            disk_pages_read: cache.disk().sectors_read().div_ceil(PAGE_SECTORS),
            hit_curve: curve.lines().filter_map(estimate).collect(),
        })
    }
}

/// Reads an attribute that lists choices, as in `a [b] c`, and returns the selected word.
async fn chosen(cache: &Cache<SingleThread>, name: &str) -> Result<String> {
    let text = control::show(cache, name).await?;
    Ok(text.split(['[', ']']).nth(1).unwrap_or_default().to_owned())
}
