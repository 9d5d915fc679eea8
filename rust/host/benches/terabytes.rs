// SPDX-License-Identifier: GPL-2.0

//! Whether the cost of a page, and the waits for the manager, stay the same in a very large cache.
//!
//! `cargo bench -p rcache-host --bench terabytes [-- GIB]` fills a pool of 256 GiB with a tier of sixteen
//! times that, resizes it, switches its policy and removes it, and does the same at a tenth of the size.
//! No data moves, and times are those of the one thread's CPU. It needs 50 MiB of RAM for each GiB.
//!
//! A virtual machine's host now and then takes the CPU for up to 100 ms, which the guest counts as its
//! own time. The work is deterministic, so it is done twice, and each time counts at its lower value.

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
/// What the child process is given in its environment: the pages of its pool.
const PAGES: &str = "POOL_PAGES";

/// Shorter waits are not recorded.
const NOTABLE: Duration = Duration::from_micros(500);

/// A step's name, its nanoseconds for each page of the pool, and its notable waits in milliseconds by
/// the number of their request.
type Step = (String, f64, BTreeMap<u64, f64>);

fn cpu_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: It writes to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

struct Bench {
    cache: Cache<SingleThread>,
    pages: u64,
    requests: u64,
    /// Counts the repeated reads too.
    served: u64,
    /// When the present step began, and its waits.
    began: Duration,
    waits: BTreeMap<u64, f64>,
}

impl Bench {
    /// Reads pages that have not been read before, within each GiB in a scattered order. Its wait
    /// includes one turn of every other task.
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

    /// Writes an attribute while reads go on.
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

    /// Prints the [`Step`].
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
    // SAFETY: This is the only thread, and with the tier's label written, nothing moves data.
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
        // Going back over the newest pages makes `hotspot` swap its regions.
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

/// The steps that a child process prints for a pool of `pages`.
fn run_child(pages: u64) -> Vec<Step> {
    let program = env::current_exe().expect("this program");
    let output = Command::new(program)
        .env(PAGES, pages.to_string())
        // The kernel's own memory takes no page faults. Huge pages spare the child most of them.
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

/// Each step's name, cost and longest wait, at the lower values of two runs.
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
        // SAFETY: Nothing leaves this thread.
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
