// SPDX-License-Identifier: GPL-2.0

//! Measures the time that the manager and destager threads spend per request.
//!
//! Requests and background tasks take turns on one thread here. So no access record is dropped, and the cost excludes
//! locking and the transfer of cache lines between cores.

use crate::{is_wanted, DISK, READ, SET, WRITE};
use rcache_engine::platform::Op;
use rcache_engine::units::{PageNo, PAGE_SECTORS, PAGE_SIZE, SECOND};
use rcache_host::single_thread::{self, SingleThread};
use rcache_host::{control, executor, ram::RamDisk, serve, Request};
use std::time::{Duration, Instant};

/// The number of requests between two runs of the background tasks. It is below the number of free pages that the
/// manager keeps in reserve.
const BATCH: u64 = 128;
const EVENTS: u64 = 1 << 20;

async fn cost(policy: &str, op: Op, pages: u64) -> f64 {
    let size = 4 * SET as usize * PAGE_SIZE;
    let options = format!("size={size} mode=writeback policy={policy}");
    let cache = control::create::<SingleThread>(RamDisk::null(DISK * PAGE_SECTORS), &options);
    let (cache, mut spent) = (cache.await.unwrap(), Duration::ZERO);
    // The first half of the batches warms the cache, and is not timed.
    for batch in 0..2 * EVENTS / BATCH {
        for _ in 0..BATCH {
            let request = Request::new(op, PageNo(fastrand::u64(..pages)).extent());
            serve(&cache, &request).await.unwrap();
        }
        executor::advance(BATCH * SECOND / 1_000_000);
        let start = Instant::now();
        executor::settle().await;
        if batch >= EVENTS / BATCH {
            spent += start.elapsed();
        }
    }
    control::remove(cache).await;
    spent.as_nanos() as f64 / EVENTS as f64
}

/// The background cost of each kind of request under each policy, as (kind, policy, nanoseconds).
pub fn costs() -> impl Iterator<Item = (&'static str, &'static str, f64)> {
    let events = [
        ("hit", READ, SET),
        ("read miss, with eviction", READ, DISK),
        ("write miss, with destage", WRITE, DISK),
    ];
    let wanted = events.into_iter().filter(|(event, ..)| is_wanted(event));
    wanted.flat_map(|(event, op, pages)| {
        // SAFETY: No engine object leaves this thread.
        let measure = move |policy| unsafe { single_thread::run(cost(policy, op, pages)) };
        ["s3fifo", "lru"].map(|policy| (event, policy, measure(policy)))
    })
}
