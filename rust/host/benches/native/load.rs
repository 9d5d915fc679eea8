// SPDX-License-Identifier: GPL-2.0

//! Threads that send 4 KiB requests to random pages as fast as they can.

use crate::{DISK, SET};
use rcache_engine::platform::{Cursor, Op, Request as _};
use rcache_engine::units::{PageNo, PAGE_SECTORS, PAGE_SIZE};
use rcache_engine::Stat;
use rcache_host::control::{self, Cache};
use rcache_host::threads::{block_on, Threads};
use rcache_host::{ram::RamDisk, serve, Request};
use std::time::{Duration, Instant};
use std::{mem, sync::Barrier, thread};

/// The number of requests between two reads of the clock.
const BATCH: u32 = 1024;

#[derive(Clone, Copy)]
pub struct Load {
    pub op: Op,
    /// The number of pages over which the requests are spread. Must be a power of two.
    pub pages: u64,
    /// Whether the requests have a data buffer to copy to or from.
    pub copies: bool,
}

#[derive(Clone, Copy)]
pub struct Rate {
    pub per_second: f64,
    /// The fraction of the client threads' time that was lost to other processes or to the hypervisor: the threads were
    /// runnable, but no thread of this process ran.
    pub foreign: f64,
}

pub trait Target {
    fn run(&self, load: Load, threads: usize, duration: Duration) -> Rate;
}

/// Pins this thread to the core at `index` in its affinity mask, wrapping around. A round is too short for the
/// scheduler to spread new threads over the cores.
fn keep_to_core(index: usize) {
    let size = size_of::<libc::cpu_set_t>();
    // SAFETY: Both CPU sets are plain bitmaps, and have the size that is passed to the calls.
    unsafe {
        let (mut allowed, mut one) = (mem::zeroed(), mem::zeroed());
        assert_eq!(libc::sched_getaffinity(0, size, &mut allowed), 0);
        let cores = (0..8 * size).filter(|core| libc::CPU_ISSET(*core, &allowed));
        libc::CPU_SET(cores.cycle().nth(index).unwrap(), &mut one);
        assert_eq!(libc::sched_setaffinity(0, size, &one), 0);
    }
}

/// The CPU time that all threads of this process have used so far.
fn processor_time() -> Duration {
    // SAFETY: The call fills in a structure of plain numbers.
    let time = unsafe {
        let mut time = mem::zeroed();
        libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time);
        time
    };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The number of voluntary context switches of this thread.
fn sleeps() -> libc::c_long {
    // SAFETY: The call fills in a structure of plain numbers.
    unsafe {
        let mut usage: libc::rusage = mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
        usage.ru_nvcsw
    }
}

impl Load {
    fn request(self) -> Request {
        match self.copies {
            true => Request::with_data(self.op, PageNo(0).extent(), vec![1; PAGE_SIZE]),
            false => Request::new(self.op, PageNo(0).extent()),
        }
    }

    /// Calls `serve` in a loop on `threads` threads for `duration`, and returns their combined rate.
    pub fn drive(
        self,
        threads: usize,
        duration: Duration,
        serve: impl AsyncFn(&Request) + Sync,
    ) -> Rate {
        let barrier = Barrier::new(threads);
        let client = |index| {
            keep_to_core(index);
            let (mut request, mut random) = (self.request(), fastrand::Rng::new());
            barrier.wait();
            let (start, slept, mut served) = (Instant::now(), sleeps(), 0.0);
            block_on(async {
                while start.elapsed() < duration {
                    for _ in 0..BATCH {
                        request.move_to(PageNo(random.u64(..) & (self.pages - 1)).extent());
                        serve(&request).await;
                    }
                    served += f64::from(BATCH);
                }
            });
            (served / start.elapsed().as_secs_f64(), sleeps() != slept)
        };
        let (start, used) = (Instant::now(), processor_time());
        let clients: Vec<(f64, bool)> = thread::scope(|scope| {
            let clients =
                Vec::from_iter((0..threads).map(|index| scope.spawn(move || client(index))));
            clients.into_iter().map(|it| it.join().unwrap()).collect()
        });
        let busy_cores = (processor_time() - used).div_duration_f64(start.elapsed());
        // A thread that has slept, waiting for the cache, left its core idle voluntarily. Do not count that as time
        // lost to other processes.
        let awake = clients.iter().filter(|(_, has_slept)| !has_slept).count();
        Rate {
            per_second: clients.iter().map(|(rate, _)| rate).sum(),
            foreign: (awake as f64 - busy_cores) / threads as f64,
        }
    }
}

/// A baseline whose reads only copy from an array. It shows how well the machine's memory scales, which is the limit
/// for any cache.
pub struct BareCopy(Vec<[u8; PAGE_SIZE]>);

impl BareCopy {
    pub fn new() -> Self {
        Self(vec![[1; PAGE_SIZE]; SET as usize])
    }
}

impl Target for BareCopy {
    fn run(&self, load: Load, threads: usize, duration: Duration) -> Rate {
        let serve = async |request: &Request| {
            let page = request.extent().first_page().0;
            request.cursor().put(&self.0[page as usize]);
        };
        load.drive(threads, duration, serve)
    }
}

/// A write-back cache with default settings, on a null disk with no latency.
pub struct Engine(Cache<Threads>);

impl Engine {
    /// Creates a cache and warms it for `load`. The cache is four times the size of the working set `SET`, so that
    /// write hits stay below the dirty watermark.
    pub fn new(load: Load) -> Self {
        let options = format!("size={} mode=writeback", 4 * SET as usize * PAGE_SIZE);
        block_on(async {
            let cache = control::create(RamDisk::null(DISK * PAGE_SECTORS), &options);
            let cache = cache.await.unwrap();
            // Writing to each page faults in its memory. Descending order keeps the writes from being detected as a
            // sequential stream.
            let op = Op::Write { fua: false };
            let mut request = Load {
                op,
                copies: true,
                ..load
            }
            .request();
            for page in (0..load.pages.min(8 * SET)).rev() {
                request.move_to(PageNo(page).extent());
                serve(&cache, &request).await.unwrap();
            }
            Self(cache)
        })
    }

    fn hits_and_misses(&self) -> [f64; 2] {
        let sum = |stats: [Stat; 2]| stats.map(|stat| self.0.stat(stat) as f64).iter().sum();
        [
            [Stat::ReadHits, Stat::WriteHits],
            [Stat::ReadMisses, Stat::WriteMisses],
        ]
        .map(sum)
    }
}

impl Target for Engine {
    fn run(&self, load: Load, threads: usize, duration: Duration) -> Rate {
        let (before, cache) = (self.hits_and_misses(), &*self.0);
        let serve = async |request: &Request| serve(cache, request).await.unwrap();
        let rate = load.drive(threads, duration, serve);
        let after = self.hits_and_misses();
        let (hits, misses) = (after[0] - before[0], after[1] - before[1]);
        // Each load should produce only hits or only misses. Allow less than 1% of the other kind.
        let strays = if load.pages == DISK { hits } else { misses };
        assert!(
            strays < (hits + misses) / 100.0,
            "{hits} hits, {misses} misses"
        );
        rate
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        block_on(control::remove(self.0.clone()));
    }
}
