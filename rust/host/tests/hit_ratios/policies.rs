// SPDX-License-Identifier: GPL-2.0

use super::*;

#[test]
fn lru_agrees_with_a_list() {
    run(async {
        let cache = Cache::new("size=1M policy=lru prefetch=off").await;
        cache.0.pool().set_reserve(0);
        let mut list = Vec::new();
        for read in uniform(1, 0..2 * MIB, 1, 5000) {
            let place = list.iter().position(|page| *page == read.start);
            if let Some(gone) = place.or((list.len() as u64 == MIB).then_some(0)) {
                list.remove(gone);
            }
            list.push(read.start);
            assert_eq!(cache.read(read).await == 1.0, place.is_some());
        }
    });
}

#[test]
fn a_scan_empties_lru_but_not_the_default() {
    for (option, survivors) in [("policy=lru", 0.0), ("", 1.0)] {
        run(async {
            let cache = Cache::new(&format!("size=4M prefetch=off {option}")).await;
            for _ in 0..3 {
                cache.read(0..2 * MIB).await;
            }
            cache.read(100 * MIB..140 * MIB).await;
            assert_eq!(cache.read(0..2 * MIB).await, survivors);
        });
    }
}

#[test]
fn s3fifo_takes_in_a_new_working_set_larger_than_its_small_queue() {
    run(async {
        let cache = Cache::new("size=4M prefetch=off").await;
        cache.read(100 * MIB..108 * MIB).await;
        for _ in 0..4 {
            cache.read(0..2 * MIB).await;
        }
        assert!(cache.read(0..2 * MIB).await > 0.95);
    });
}

#[test]
fn every_switch_keeps_the_pages_and_can_replace_them_all() {
    const NAMES: [&str; 3] = ["lru", "s3fifo", "hotspot"];
    for (from, to) in NAMES
        .into_iter()
        .flat_map(|from| NAMES.map(|to| (from, to)))
    {
        run(async {
            let cache = Cache::new(&format!("size=4M prefetch=off policy={from}")).await;
            cache.read_all(uniform(1, 0..8 * MIB, 4, 2000)).await;
            let before = cache.get("extents").await;
            cache.set("policy", to).await;
            assert_eq!(cache.get("extents").await, before, "{from} to {to}");

            let area = 16 * MIB..16 * MIB + 15 * MIB / 4;
            cache.read_all(uniform(2, area.clone(), 4, 10_000)).await;
            let ratio = cache.read(area).await;
            assert!(ratio > 0.9, "{from} to {to}: {ratio}");
        });
    }
}

#[test]
fn requests_larger_than_the_small_queue_are_cached_whole() {
    run(async {
        let cache = Cache::new("size=4M prefetch=off").await;
        cache.read_all(uniform(1, 0..64 * MIB, MIB, 100)).await;
        assert_eq!(cache.stat(Stat::Bypassed), 0);
    });
}
