// SPDX-License-Identifier: GPL-2.0

//! Tests what the cache keeps and what it reads ahead: policies, pins, warming, prefetch and the hit-ratio curve.

mod causes;
mod curve;
mod double_cached;
mod gaps;
mod hotspot;
mod pins;
mod policies;
mod prefetch;
mod streams;
mod warming;

use rcache_engine::platform::Op;
use rcache_engine::units::{Extent, MAX_SECTORS, PAGE_SECTORS};
use rcache_engine::{Kind, Stat};
use rcache_host::{
    control, executor, ram::RamDisk, single_thread, single_thread::SingleThread, Request,
};
use std::{future::Future, ops::Range};

/// Pages in a mebibyte.
const MIB: u64 = 256;

fn run(test: impl Future<Output = ()>) {
    // SAFETY: No test starts a thread.
    unsafe { single_thread::run(test) }
}

/// A cache on a null disk. The methods that change it return only after the resulting background work has finished.
struct Cache(control::Cache<SingleThread>);

impl Cache {
    /// Creates a cache with the default `sequential_cutoff=auto`, which classifies each long sequential stream to
    /// decide whether to cache it.
    async fn classifying(options: &str) -> Self {
        let cache = control::create(RamDisk::null(MAX_SECTORS), options).await;
        executor::settle().await;
        Self(cache.unwrap())
    }

    /// Creates a cache with `sequential_cutoff=0`, so that no stream bypasses it and only the policy decides what
    /// stays.
    async fn new(options: &str) -> Self {
        let cache = Self::classifying(options).await;
        cache.set("sequential_cutoff", "0").await;
        cache
    }

    async fn get(&self, name: &str) -> String {
        control::show(&self.0, name).await.unwrap()
    }

    async fn set(&self, name: &str, text: &str) {
        control::store(&self.0, name, text).await.unwrap();
        executor::settle().await;
    }

    async fn refuses(&self, name: &str, text: &str) -> Kind {
        control::store(&self.0, name, text).await.unwrap_err().kind
    }

    fn stat(&self, stat: Stat) -> u64 {
        self.0.stat(stat)
    }

    fn disk_pages_read(&self) -> u64 {
        self.0.disk().sectors_read() / PAGE_SECTORS
    }

    async fn serve(&self, op: Op, extent: Extent) {
        self.send(Request::new(op, extent)).await;
    }

    async fn send(&self, request: Request) {
        rcache_host::serve(&self.0, &request).await.unwrap();
        self.0.pool().catch_up().await;
        executor::settle().await;
    }

    /// Sends one read for each range of pages in `reads`, and returns the hit ratio in pages.
    async fn read_all(&self, reads: impl IntoIterator<Item = Range<u64>>) -> f64 {
        let (before, mut pages) = (self.stat(Stat::ReadHits), 0);
        for read in reads {
            pages += read.end - read.start;
            self.serve(Op::Read, Extent::of_pages(read)).await;
        }
        (self.stat(Stat::ReadHits) - before) as f64 / pages as f64
    }

    /// Writes `pages` sequentially, 16 pages per request.
    async fn write(&self, pages: Range<u64>) {
        for start in pages.clone().step_by(16) {
            let extent = Extent::of_pages(start..pages.end.min(start + 16));
            self.serve(Op::Write { fua: false }, extent).await;
        }
    }

    /// Reads `pages` sequentially, 16 pages per request, and returns the hit ratio.
    async fn read(&self, pages: Range<u64>) -> f64 {
        let starts = pages.clone().step_by(16);
        self.read_all(starts.map(|start| start..pages.end.min(start + 16)))
            .await
    }
}

/// `count` uniformly random reads within `area`. Each is `length` pages long and aligned to that length.
fn uniform(
    seed: u64,
    area: Range<u64>,
    length: u64,
    count: usize,
) -> impl Iterator<Item = Range<u64>> {
    let mut random = fastrand::Rng::with_seed(seed);
    let start = move || random.u64(area.start / length..area.end / length) * length;
    std::iter::repeat_with(start)
        .take(count)
        .map(move |start| start..start + length)
}
