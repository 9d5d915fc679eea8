// SPDX-License-Identifier: GPL-2.0

use super::*;
use rcache_engine::units::SECOND;

const DIRECT: Range<u64> = 0..4 * MIB;
const BUFFERED: Range<u64> = 64 * MIB..72 * MIB;
const ELSEWHERE: Range<u64> = 1 << 20..1 << 24;

async fn buffered(cache: &Cache, op: Op, pages: Range<u64>) {
    for start in pages.step_by(16) {
        let request = Request::new(op, Extent::of_pages(start..start + 16));
        cache.send(request.buffered(true)).await;
    }
}

async fn filled(options: &str) -> Cache {
    let cache = Cache::new(&format!("size=16M prefetch=off {options}")).await;
    cache.read(DIRECT).await;
    buffered(&cache, Op::Read, BUFFERED).await;
    cache
}

/// The page cache reads from the disk, and the machine reports `refaults` for each 16 pages.
async fn thrash(cache: &Cache, reads: usize, refaults: u64) {
    executor::advance(SECOND);
    for (number, pages) in uniform(1, ELSEWHERE, 16, reads).enumerate() {
        buffered(cache, Op::Read, pages).await;
        if number % 4 == 3 {
            cache.0.pool().report_refaults(4 * refaults);
            settle(cache).await;
        }
    }
}

async fn settle(cache: &Cache) {
    cache.0.pool().catch_up().await;
    executor::settle().await;
}

fn allocated(cache: &Cache) -> u64 {
    16 * MIB - cache.0.pool().unallocated()
}

#[test]
fn refaults_evict_only_double_cached_pages() {
    run(async {
        let cache = filled("").await;
        thrash(&cache, 40, 16).await;
        assert_eq!(cache.stat(Stat::CachedPages), 4 * MIB);
        assert!(allocated(&cache) < 5 * MIB, "{}", allocated(&cache));
        assert_eq!(cache.read(DIRECT).await, 1.0);

        // Direct I/O is still kept, and buffered I/O again once the refaults have stopped.
        buffered(&cache, Op::Write { fua: false }, BUFFERED).await;
        cache.read(4 * MIB..6 * MIB).await;
        assert_eq!(cache.stat(Stat::CachedPages), 6 * MIB);
        executor::advance(61 * SECOND);
        cache.0.pool().catch_up().await;
        buffered(&cache, Op::Read, BUFFERED).await;
        assert_eq!(cache.stat(Stat::CachedPages), 14 * MIB);
    });
}

#[test]
fn a_backup_and_the_refaults_of_other_disks_take_nothing() {
    run(async {
        let cache = filled("").await;
        thrash(&cache, 40, 0).await;
        // The first report is small beside what was read, and before the second nothing has been.
        for refaults in [100, 1 << 20] {
            cache.0.pool().report_refaults(refaults);
            settle(&cache).await;
        }
        assert_eq!(cache.read(BUFFERED).await, 1.0);
    });
}

#[test]
fn a_floor_and_pins_keep_double_cached_pages() {
    run(async {
        let cache = filled("").await;
        cache.set("size_floor", "10M").await;
        thrash(&cache, 40, 16).await;
        assert!((10 * MIB..12 * MIB).contains(&allocated(&cache)));
    });
    run(async {
        let cache = filled("").await;
        cache.set("pin", "256M 1M").await;
        thrash(&cache, 40, 16).await;
        assert_eq!(cache.stat(Stat::CachedPages), 5 * MIB);
    });
}

#[test]
fn write_back_still_holds_dirty_data() {
    run(async {
        let cache = filled("mode=writeback").await;
        thrash(&cache, 40, 16).await;
        buffered(&cache, Op::Write { fua: false }, 64 * MIB..65 * MIB).await;
        thrash(&cache, 40, 16).await;
        assert_eq!(cache.stat(Stat::DirtyPages), MIB);
        cache.set("flush", "1").await;
        thrash(&cache, 40, 16).await;
        assert_eq!(cache.stat(Stat::CachedPages), 4 * MIB);
    });
}
