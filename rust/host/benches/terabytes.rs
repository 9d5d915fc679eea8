// SPDX-License-Identifier: GPL-2.0

//! Whether the cost of a page, and the waits for the manager, stay the same in a very large cache.
//!
//! `cargo bench -p rcache-host --bench terabytes [-- GIB]` fills a pool of 256 GiB with a tier of sixteen
//! times that, resizes it, switches its policy and removes it, and does the same at a tenth of the size.
//! No data moves, and times are those of the one thread's CPU. It needs 50 MiB of RAM for each GiB.

use rcache_engine::platform::Op;
use rcache_engine::task::yield_now;
use rcache_engine::units::{mix, Extent, MILLISECOND, PAGE_SECTORS};
use rcache_engine::{Platform, Stat};
use rcache_host::control::{self, Cache};
use rcache_host::single_thread::{self, SingleThread};
use rcache_host::{executor, memory, ram::RamDisk, serve, Request};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{env, process::Command, sync::Arc, time::Duration};

const REQUEST_PAGES: u64 = 16;
/// What the child process is given in its environment: the pages of its pool.
const PAGES: &str = "POOL_PAGES";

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
    /// When the present step began, and its longest wait.
    began: Duration,
    longest: Duration,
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
        self.longest = self.longest.max(cpu_time() - began);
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

    /// Prints the step's nanoseconds for each page of the pool, and its longest wait in milliseconds.
    fn end_step(&mut self, name: &str) {
        let nanos = (cpu_time() - self.began).as_nanos() as f64 / self.pages as f64;
        println!("{name}\t{nanos}\t{}", self.longest.as_secs_f64() * 1e3);
        (self.began, self.longest) = (cpu_time(), Duration::ZERO);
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
    unsafe { memory::share_data() }.expect("memory");
    let mut bench = Bench {
        cache,
        pages,
        requests: 0,
        began,
        longest: Duration::ZERO,
    };
    bench.end_step("create");
    bench.read_pages(pages + pages / 2).await;
    bench.end_step("fill, and evict half");
    let metadata = bench.cache.stat(Stat::MetadataBytes) as f64 / pages as f64;
    assert!(
        bench.cache.stat(Stat::CachedPages) > pages / 100 * 99,
        "the pool is not full"
    );

    bench.set("size", (bytes / 4 * 3).to_string()).await;
    bench.set("size", bytes.to_string()).await;
    bench.read_pages(pages / 4).await;
    bench.end_step("shrink by a quarter, regrow");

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
    bench.end_step("four changes of policy");
    assert_eq!(bench.cache.stat(Stat::TierErrors), 0);
    control::remove(bench.cache.clone()).await;
    bench.end_step("remove");
    println!("bytes of metadata\t{metadata}\t0");
}

/// The rows that a child process prints for a pool of `pages`.
fn run_child(pages: u64) -> Vec<(String, f64, f64)> {
    let program = env::current_exe().expect("this program");
    let output = Command::new(program)
        .env(PAGES, pages.to_string())
        .output()
        .expect("a child");
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let row = |line: &str| {
        let fields = Vec::from_iter(line.split('\t'));
        let number = |at: usize| fields[at].parse().expect("a number");
        (fields[0].to_owned(), number(1), number(2))
    };
    String::from_utf8_lossy(&output.stdout)
        .lines()
        .map(row)
        .collect()
}

fn main() {
    if let Ok(pages) = env::var(PAGES) {
        // SAFETY: Nothing leaves this thread.
        return unsafe { single_thread::run(measure(pages.parse().expect("a number"))) };
    }
    let gib = env::args()
        .find_map(|word| word.parse().ok())
        .unwrap_or(256u64);
    println!(
        "{:28}  ns a page: a tenth  {gib:4} GiB  ratio  longest wait, ms",
        ""
    );
    for ((name, small, _), (_, large, wait)) in run_child((gib << 18) / 10)
        .into_iter()
        .zip(run_child(gib << 18))
    {
        println!(
            "{name:28}  {small:18.1}  {large:8.1}  {:5.2}  {wait:16.1}",
            large / small
        );
    }
}
