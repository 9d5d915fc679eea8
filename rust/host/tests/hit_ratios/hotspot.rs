// SPDX-License-Identifier: GPL-2.0

use super::*;

/// The data set. It and the cache sizes below are those of Yoshida, Kourai and Yamaguchi's experiment, divided by 128:
/// 4 GiB of data, and caches of 2.625 and 1.5 GiB.
const DATA: Range<u64> = 0..32 * MIB;

/// Stacks two caches: an upper cache with `settings`, and a lower LRU cache that receives the upper cache's misses.
/// Returns their hit ratios, upper first.
async fn two_levels(settings: &[(&str, &str)]) -> (f64, f64) {
    let upper = Cache::new("size=21M prefetch=off").await;
    let lower = Cache::new("size=12M prefetch=off policy=lru").await;
    for (name, value) in settings {
        upper.set(name, value).await;
    }
    let mut ratios = (0.0, 0.0);
    for seed in 0..2 {
        let mut misses = Vec::new();
        for read in uniform(seed, DATA, 8, 8000) {
            if upper.read(read.clone()).await < 1.0 {
                misses.push(read);
            }
        }
        ratios = (
            1.0 - misses.len() as f64 / 8000.0,
            lower.read_all(misses).await,
        );
    }
    ratios
}

#[test]
fn the_cache_below_hits_beneath_hotspot_and_not_beneath_lru() {
    run(async {
        let lru = two_levels(&[("policy", "lru")]).await;
        let hotspot = two_levels(&[("policy", "hotspot")]).await;
        assert!(lru.1 < 0.1 && hotspot.1 > 0.92, "{lru:?} {hotspot:?}");
        assert!(hotspot.0 > lru.0 - 0.05, "{lru:?} {hotspot:?}");
    });
}

#[test]
fn the_papers_settings_churn() {
    run(async {
        let (_, lower) = two_levels(&[
            ("policy", "hotspot"),
            ("hotspot_region", "1M"),
            ("hotspot_history", "100"),
            ("hotspot_margin", "0"),
        ])
        .await;
        assert!(lower < 0.6, "{lower}");
    });
}

#[test]
fn uniform_load_passes_through_and_evicts_nothing() {
    for times in [2, 8] {
        run(async {
            let cache = Cache::new("size=4M policy=hotspot").await;
            let area = 0..times * 4 * MIB;
            cache.read_all(uniform(1, area.clone(), 16, 8000)).await;
            let before = [Stat::Evictions, Stat::Bypassed].map(|stat| cache.stat(stat));
            cache.read_all(uniform(2, area, 16, 10_000)).await;
            assert!(cache.stat(Stat::Evictions) - before[0] <= 64);
            assert!(cache.stat(Stat::Bypassed) - before[1] > 70_000);
        });
    }
}

#[test]
fn it_follows_a_hot_area_that_moves() {
    // The 32 MiB area is so large that none of its regions gets a high access count.
    for (pages, expected) in [(3 * MIB, 0.95), (32 * MIB, 0.11)] {
        run(async {
            let cache = Cache::new("size=4M policy=hotspot prefetch=off").await;
            cache.read_all(uniform(1, 0..6 * MIB, 8, 5000)).await;
            let area = 1000 * MIB..1000 * MIB + pages;
            cache.read_all(uniform(2, area.clone(), 8, 20_000)).await;
            let ratio = cache.read_all(uniform(3, area, 8, 3000)).await;
            assert!(ratio > expected, "{ratio}");
        });
    }
}

#[test]
fn scattered_data_that_fits_is_all_kept() {
    run(async {
        let cache = Cache::new("size=4M policy=hotspot prefetch=off").await;
        cache.read_all(uniform(1, 0..1 << 40, 1, 900)).await;
        assert_eq!(cache.read_all(uniform(1, 0..1 << 40, 1, 900)).await, 1.0);
    });
}

#[test]
fn its_memory_does_not_grow_with_the_disk() {
    run(async {
        let cache = Cache::new("size=4M policy=hotspot prefetch=off").await;
        cache.read_all(uniform(1, 0..1 << 50, 1, 100_000)).await;
        let before = cache.stat(Stat::MetadataBytes);
        cache.read_all(uniform(2, 0..1 << 50, 1, 100_000)).await;
        assert!(cache.stat(Stat::MetadataBytes) < before + before / 10);
    });
}
