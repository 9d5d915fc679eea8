// SPDX-License-Identifier: GPL-2.0

//! Measures whether the CPU cost per page, and the time that requests wait for the manager thread, stay constant in a
//! very large cache.
//!
//! `cargo bench -p rcache-host --bench terabytes [-- GIB]` fills a pool of `GIB` GiB (default 256) that has a tier 16
//! times as large. It resizes the pool, switches its policy and removes it, and repeats all this at a tenth of the
//! size. No data is copied, and all times are CPU time of the single thread. The benchmark needs 50 MiB of RAM for each
//! GiB of the pool.
//!
//! A hypervisor occasionally takes the CPU away for up to 100 ms, which the guest counts as its own CPU time. The work
//! is deterministic, so it runs twice, and the lower of the two values is used for each measurement.

use rcache_engine::platform::Op;
use rcache_engine::task::yield_now;
use rcache_engine::units::{mix, Extent, MILLISECOND, PAGE_SECTORS};
use rcache_engine::{Platform, Stat};
use rcache_host::control::{self, Cache};
use rcache_host::single_thread::{self, SingleThread};
use rcache_host::{executor, memory, ram::RamDisk, serve, Request};
use serde_json::json;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{collections::BTreeMap, env, process::Command, sync::Arc, time::Duration};

const REQUEST_PAGES: u64 = 16;
/// The environment variable that tells a child process the size of its pool, in pages.
const PAGES: &str = "POOL_PAGES";

/// A request's wait is recorded only if it is at least this long.
const NOTABLE: Duration = Duration::from_micros(500);

/// The result of one step: its name, its CPU time in nanoseconds per page of the pool, and the waits of at least
/// [`NOTABLE`], in milliseconds and keyed by request number.
type Step = (String, f64, BTreeMap<u64, f64>);

fn cpu_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: The call writes only to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

struct Bench {
    cache: Cache<SingleThread>,
    pages: u64,
    requests: u64,
    /// The number of all reads so far. Unlike `requests`, it includes the reads of pages that were read before.
    served: u64,
    /// The CPU time at which the current step began. `waits` holds the waits recorded since then.
    began: Duration,
    waits: BTreeMap<u64, f64>,
}

impl Bench {
    /// Reads 16 pages that have not been read before. Successive calls cover one GiB after another, each in a scattered
    /// order. The measured wait includes one poll of every other ready task.
    async fn read(&mut self) {
        let within = (self.requests * 7919 + mix(self.requests >> 14) % (1 << 14)) % (1 << 14);
        let first = (self.requests >> 14 << 14 | within) * REQUEST_PAGES;
        self.read_at(first).await;
        self.requests += 1;
    }

    async fn read_at(&mut self, first: u64) {
        let (request, began) = (
            Request::new(Op::Read, Extent::of_pages(first..first + REQUEST_PAGES)),
            cpu_time(),
        );
        executor::advance(MILLISECOND / 50);
        yield_now().await;
        serve(&self.cache, &request).await.expect("a read");
        let wait = cpu_time() - began;
        if wait >= NOTABLE {
            self.waits.insert(self.served, wait.as_secs_f64() * 1e3);
        }
        self.served += 1;
    }

    async fn read_pages(&mut self, pages: u64) {
        for _ in 0..pages / REQUEST_PAGES {
            self.read().await;
        }
    }

    /// Writes an attribute, and keeps sending reads until the write has finished.
    async fn set(&mut self, name: &'static str, value: String) {
        let (cache, is_done) = (self.cache.clone(), Arc::new(AtomicBool::new(false)));
        let done = is_done.clone();
        let store = async move {
            control::store(&cache, name, &value).await.expect(name);
            done.store(true, Relaxed);
        };
        SingleThread::spawn(store).expect("a task");
        while !is_done.load(Relaxed) {
            self.read().await;
        }
    }

    /// Prints the current [`Step`] as JSON, and starts the next.
    fn end_step(&mut self, name: &str) {
        let nanos = (cpu_time() - self.began).as_nanos() as f64 / self.pages as f64;
        let waits = std::mem::take(&mut self.waits);
        println!("{}", json!([name, nanos, waits]));
        self.began = cpu_time();
    }
}

async fn measure(pages: u64) {
    let (began, bytes) = (cpu_time(), pages * 4096);
    let options = format!("size={bytes} prefetch=off");
    let cache = control::create(RamDisk::null(1 << 40), &options);
    let cache = cache.await.expect("a cache");
    let tier = (16 * pages * PAGE_SECTORS).to_string();
    control::store(&cache, "tier_add", &tier)
        .await
        .expect("a tier");
    // SAFETY: This is the only thread. The tier's header has already been written, and nothing after that puts data
    // into pages.
    unsafe { memory::share_data(1 << 27) }.expect("memory");
    let mut bench = Bench {
        cache,
        pages,
        requests: 0,
        served: 0,
        began,
        waits: BTreeMap::new(),
    };
    bench.end_step("Create, and add the tier, ns");
    bench.read_pages(pages + pages / 2).await;
    bench.end_step("Fill, and evict half, ns");
    let metadata = bench.cache.stat(Stat::MetadataBytes) as f64 / pages as f64;
    assert!(
        bench.cache.stat(Stat::CachedPages) > pages / 100 * 99,
        "the pool is not full"
    );

    bench.set("size", (bytes / 4 * 3).to_string()).await;
    bench.set("size", bytes.to_string()).await;
    bench.read_pages(pages / 4).await;
    bench.end_step("Shrink by a quarter, and regrow, ns");

    for policy in ["lru", "hotspot", "s3fifo", "adaptive"] {
        bench.set("policy", policy.into()).await;
        // Reading the newest pages again makes the `hotspot` policy replace some of its cached regions.
        for back in 0..pages / 16 / REQUEST_PAGES {
            bench
                .read_at((bench.requests - 1 - back * 15) * REQUEST_PAGES)
                .await;
        }
        bench.read_pages(pages / 32).await;
    }
    bench.end_step("Four changes of policy, ns");
    assert_eq!(bench.cache.stat(Stat::TierErrors), 0);
    control::remove(bench.cache.clone()).await;
    bench.end_step("Remove, ns");
    println!("{}", json!(["Metadata, bytes", metadata, {}]));
}

/// Runs the benchmark in a child process with a pool of `pages` pages, and returns the steps that it prints.
fn run_child(pages: u64) -> Vec<Step> {
    let program = env::current_exe().expect("this program");
    let output = Command::new(program)
        .env(PAGES, pages.to_string())
        // Kernel memory takes no page faults. Huge pages let the child avoid most of its page faults too.
        .env("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1")
        .output()
        .expect("a child");
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let steps = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    steps.map(|step| step.expect("a step")).collect()
}

/// Runs the benchmark twice, and returns each step's name, cost and longest wait. The cost, and each request's wait, is
/// the lower of the two runs' values.
fn run_twice(pages: u64) -> impl Iterator<Item = (String, f64, f64)> {
    let runs = run_child(pages).into_iter().zip(run_child(pages));
    runs.map(|((name, cost, waits), (_, other_cost, other_waits))| {
        let lower = |(request, wait): (&u64, &f64)| Some(wait.min(*other_waits.get(request)?));
        let longest = waits.iter().filter_map(lower).fold(0.0, f64::max);
        (name, cost.min(other_cost), longest)
    })
}

fn main() {
    if let Ok(pages) = env::var(PAGES) {
        // SAFETY: No engine object leaves this thread.
        return unsafe { single_thread::run(measure(pages.parse().expect("a number"))) };
    }
    let gib = env::args()
        .find_map(|word| word.parse().ok())
        .unwrap_or(256u64);
    let (tenth, whole) = (run_twice((gib << 18) / 10), run_twice(gib << 18));
    for ((work, small, _), (_, large, wait)) in tenth.zip(whole) {
        let figures = [
            (format!("For each page of {gib} GiB"), large),
            ("Over a tenth of that size".into(), large / small),
            ("Longest wait of a request, ms".into(), wait),
        ];
        for (device, value) in figures {
            println!(
                "{}",
                json!({ "work": work, "device": device, "unit": "", "value": value })
            );
        }
    }
}
