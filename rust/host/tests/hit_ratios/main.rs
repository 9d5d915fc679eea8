// SPDX-License-Identifier: GPL-2.0

//! What the cache keeps and reads ahead: policies, pins, warming, prefetch and the hit curve.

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

/// A cache on a disk without data, whose background work is done when a call returns.
struct Cache(control::Cache<SingleThread>);

impl Cache {
    /// One that judges long streams, as the default is.
    async fn judging(options: &str) -> Self {
        let cache = control::create(RamDisk::null(MAX_SECTORS), options).await;
        executor::settle().await;
        Self(cache.unwrap())
    }

    /// One that keeps every stream, so that the policy alone decides.
    async fn new(options: &str) -> Self {
        let cache = Self::judging(options).await;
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

    /// Makes these reads of pages, and returns their hit ratio.
    async fn read_all(&self, reads: impl IntoIterator<Item = Range<u64>>) -> f64 {
        let (before, mut pages) = (self.stat(Stat::ReadHits), 0);
        for read in reads {
            pages += read.end - read.start;
            self.serve(Op::Read, Extent::of_pages(read)).await;
        }
        (self.stat(Stat::ReadHits) - before) as f64 / pages as f64
    }

    /// Writes `pages` in order.
    async fn write(&self, pages: Range<u64>) {
        for start in pages.clone().step_by(16) {
            let extent = Extent::of_pages(start..pages.end.min(start + 16));
            self.serve(Op::Write { fua: false }, extent).await;
        }
    }

    /// Reads `pages` in order, and returns their hit ratio.
    async fn read(&self, pages: Range<u64>) -> f64 {
        let starts = pages.clone().step_by(16);
        self.read_all(starts.map(|start| start..pages.end.min(start + 16)))
            .await
    }
}

/// `count` aligned reads of `length` pages, anywhere in `area`.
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
