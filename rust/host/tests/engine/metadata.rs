// SPDX-License-Identifier: GPL-2.0

//! Checks how much memory the cache uses for metadata.

use rcache_engine::platform::Op;
use rcache_engine::units::{PageNo, PAGE_SECTORS, SECOND};
use rcache_engine::Stat;
use rcache_host::sim::{self, Drive, Node, Sim, SimDisk, Spec};
use rcache_host::single_thread::{self, SingleThread};
use rcache_host::{control, executor, ram::RamDisk, serve, Request};

const GIB_PAGES: u64 = 1 << 18;
const MIB: f64 = (1 << 20) as f64;

/// Returns the peak MiB of metadata per GiB of cached data, sampled after a 1 GiB cache has filled up. `page` maps the
/// index of a request to the page that it accesses.
fn metadata_per_gib(mut page: impl FnMut(u64) -> u64) -> f64 {
    let measure = async {
        let options = "size=1G mode=writeback";
        let cache = control::create::<SingleThread>(RamDisk::null(1 << 48), options);
        let (cache, mut worst) = (cache.await.unwrap(), 0f64);
        control::store(&cache, "sequential_cutoff", "0")
            .await
            .unwrap();
        for index in 0..3 * GIB_PAGES {
            let op = [Op::Read, Op::Write { fua: false }][fastrand::usize(..2)];
            let request = Request::new(op, PageNo(page(index)).extent());
            serve(&cache, &request).await.unwrap();
            executor::advance(SECOND / 100_000);
            executor::settle().await;
            if index > GIB_PAGES && index % 4096 == 0 {
                let cached = cache.stat(Stat::CachedPages) as f64 / GIB_PAGES as f64;
                assert!(cached > 0.98, "the cache is not full");
                worst = worst.max(cache.stat(Stat::MetadataBytes) as f64 / MIB / cached);
            }
        }
        control::remove(cache).await;
        worst
    };
    fastrand::seed(0);
    // SAFETY: No engine object leaves this thread.
    let worst = unsafe { single_thread::run(measure) };
    println!("{worst:.1} MiB of metadata for each GiB");
    worst
}

#[test]
fn dense_data_takes_at_most_16_mib_per_gib() {
    assert!(metadata_per_gib(|index| index) <= 16.0);
}

#[test]
fn scattered_data_takes_at_most_48_mib_per_gib() {
    assert!(metadata_per_gib(|_| fastrand::u64(..(1 << 48) / PAGE_SECTORS)) <= 48.0);
}

#[test]
fn the_statistic_counts_what_is_allocated() {
    sim::run(0, async {
        let [backing, tier] = [32 << 11, 16 << 11].map(|sectors| Drive::new(Spec::of(sectors)));
        let disk = SimDisk::open(&backing.path()).unwrap();
        let cache = control::create::<Sim>(disk, "size=8M mode=writeback");
        let cache = cache.await.unwrap();
        control::store(&cache, "tier_add", &tier.path())
            .await
            .unwrap();
        control::store(&cache, "pin", "0 64K").await.unwrap();
        for index in 0..8000 {
            let op = [Op::Read, Op::Write { fua: false }][index % 2];
            let extent = PageNo(fastrand::u64(..8192)).extent();
            let request = Request::with_data(op, extent, vec![0; extent.bytes()]);
            serve(&cache, &request).await.unwrap();
        }
        executor::sleep(SECOND).await;
        let allocated: usize = Node::current().allocations().iter().sum();
        let ratio = cache.stat(Stat::MetadataBytes) as f64 / allocated as f64;
        assert!(
            (0.97..1.03).contains(&ratio),
            "{ratio} of {allocated} bytes"
        );
        control::remove(cache).await;
    });
}
