// SPDX-License-Identifier: GPL-2.0

use super::*;

#[test]
fn a_listing_warms_another_cache() {
    run(async {
        let old = Cache::new("size=8M prefetch=off").await;
        let reads = || uniform(1, 0..8 * MIB, 3, 300).chain(Some(100 * MIB..101 * MIB));
        old.read_all(reads()).await;
        let new = Cache::new("size=8M prefetch=off").await;
        new.set("warm", &old.get("extents").await).await;
        assert_eq!(new.disk_pages_read(), old.stat(Stat::CachedPages));
        assert_eq!(new.read_all(reads()).await, 1.0);

        new.set("extents", "8M").await;
        assert_eq!(new.get("extents").await, "104857600 1048576");
        new.set("extents", "101M").await;
        assert_eq!(new.get("extents").await, "");
    });
}

#[test]
fn warming_stops_where_it_would_evict() {
    for policy in ["lru", "s3fifo", "hotspot"] {
        run(async {
            let cache = Cache::new(&format!("size=8M prefetch=off policy={policy}")).await;
            cache.read(100 * MIB..102 * MIB).await;
            assert_eq!(cache.refuses("warm", "0 64M").await, Kind::NoSpace);
            assert_eq!(cache.stat(Stat::Evictions), 0);
            assert!(cache.stat(Stat::CachedPages) > 8 * MIB * 98 / 100);
            // These ranges are already cached, so warming them needs no free space and succeeds.
            cache.set("warm", "0 5M\n100M 2M").await;
            assert_eq!(cache.read(0..5 * MIB).await, 1.0);
        });
    }
}

#[test]
fn a_bad_line_loads_nothing() {
    run(async {
        let cache = Cache::new("size=8M").await;
        assert_eq!(cache.refuses("warm", "0 1M\n2M").await, Kind::Invalid);
        assert_eq!(cache.disk_pages_read(), 0);
    });
}
