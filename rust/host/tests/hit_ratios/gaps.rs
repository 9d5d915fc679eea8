// SPDX-License-Identifier: GPL-2.0

//! Checks that cached pages in the middle of a read do not split it into many disk commands.

use super::{run, uniform, Cache};
use rcache_engine::platform::Op;
use rcache_engine::units::Extent;

/// Creates a cache that holds a random quarter of the first 1,024 pages. They are clean if `op` is a read, and dirty if
/// it is a write.
async fn scattered(op: Op, prefetch: &str) -> Cache {
    let cache = Cache::new("size=64M mode=writeback prefetch=off").await;
    for pages in uniform(1, 0..1024, 1, 300) {
        cache.serve(op, Extent::of_pages(pages)).await;
    }
    cache.set("prefetch", prefetch).await;
    cache
}

#[test]
fn a_large_read_is_one_command_kept_or_not() {
    for op in [Op::Read, Op::Write { fua: false }] {
        for cutoff in ["0", "4K"] {
            run(async {
                let cache = scattered(op, "off").await;
                cache.set("sequential_cutoff", cutoff).await;
                let before = cache.0.disk().reads();
                cache
                    .read_all((0..4).map(|mib| mib * 256..(mib + 1) * 256))
                    .await;
                assert_eq!(cache.0.disk().reads() - before, 4);
            });
        }
    }
}

#[test]
fn read_ahead_and_warming_cross_gaps_too() {
    run(async {
        let cache = scattered(Op::Read, "sequential").await;
        let before = cache.0.disk().reads();
        assert!(cache.read(0..1024).await > 0.8);
        let reads = cache.0.disk().reads() - before;
        // The uncached disk would have received 64 reads. Splitting at every run of cached pages would add one read per
        // run.
        assert!(reads < 64, "{reads}");
    });
    run(async {
        let cache = scattered(Op::Read, "off").await;
        let before = cache.0.disk().reads();
        cache.set("warm", "0 4M").await;
        assert_eq!(cache.0.disk().reads() - before, 4);
    });
}

#[test]
fn a_large_gap_is_not_read() {
    run(async {
        let cache = Cache::new("size=64M prefetch=off").await;
        cache.read(64..192).await;
        let before = cache.disk_pages_read();
        cache.read_all(std::iter::once(0..256)).await;
        assert_eq!(cache.disk_pages_read() - before, 128);
    });
}
