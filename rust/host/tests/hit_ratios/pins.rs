// SPDX-License-Identifier: GPL-2.0

use super::*;

#[test]
fn pins_load_by_themselves_and_stay_until_unpinned() {
    for policy in ["lru", "s3fifo", "hotspot"] {
        run(async {
            let cache = Cache::new(&format!("size=4M prefetch=off policy={policy}")).await;
            let crowd = || uniform(1, 100 * MIB..104 * MIB, 8, 5000);
            cache.read_all(crowd()).await;
            cache.set("pin", "1M 3M").await;
            assert!(cache.read_all(crowd()).await < 0.3, "{policy}");
            cache.set("drop", "1").await;
            assert_eq!(cache.read(MIB..4 * MIB).await, 1.0, "{policy}");

            cache.read_all(crowd()).await;
            cache.set("unpin", "0 1G").await;
            cache.read_all(crowd()).await;
            assert!(cache.read_all(crowd()).await > 0.9, "{policy}");
        });
    }
}

#[test]
fn the_whole_pool_can_be_pinned_and_no_more() {
    run(async {
        let cache = Cache::new("size=4M").await;
        cache.read(100 * MIB..110 * MIB).await;
        assert_eq!(
            cache.refuses("pin", "0 1M\n8M 3145729").await,
            Kind::NoSpace
        );
        assert_eq!(cache.get("pin").await, "");
        cache.set("pin", "0 4M").await;
        assert_eq!(cache.read(100 * MIB..101 * MIB).await, 0.0);
        assert_eq!(cache.read(0..4 * MIB).await, 1.0);
        assert_eq!(cache.refuses("size", "2M").await, Kind::NoSpace);
    });
}

#[test]
fn members_share_the_limit_and_take_their_pins_along() {
    run(async {
        let first = Cache::new("size=4M").await;
        let second = control::join(first.0.pool(), RamDisk::null(1 << 20), "id=1");
        let second = Cache(second.await.unwrap());
        second.set("pin", "0 3M").await;
        assert_eq!(first.refuses("pin", "0 2M").await, Kind::NoSpace);
        second.0.close().await;
        first.set("pin", "0 4M").await;
    });
}

#[test]
fn pins_come_back_after_passthrough() {
    run(async {
        let cache = Cache::new("size=4M prefetch=off").await;
        cache.set("pin", "0 1M").await;
        cache.set("mode", "passthrough").await;
        assert_eq!(cache.stat(Stat::CachedPages), 0);
        cache.set("mode", "writearound").await;
        assert_eq!(cache.read(0..MIB).await, 1.0);
    });
}

#[test]
fn the_list_agrees_with_a_bitmap() {
    run(async {
        let cache = Cache::new("size=1M").await;
        let (mut random, mut pinned) = (fastrand::Rng::with_seed(1), [false; 128]);
        for _ in 0..500 {
            let (offset, length) = (random.usize(..100 * 4096), random.usize(1..20 * 4096));
            let pin = random.bool();
            let name = if pin { "pin" } else { "unpin" };
            cache.set(name, &format!("{offset} {length}")).await;
            pinned[offset / 4096..(offset + length).div_ceil(4096)].fill(pin);

            let (mut lines, mut at) = (Vec::new(), 0);
            for run in pinned.chunk_by(|a, b| a == b) {
                lines.extend(run[0].then(|| format!("{} {}", at * 4096, run.len() * 4096)));
                at += run.len();
            }
            assert_eq!(cache.get("pin").await, lines.join("\n"));
            let bytes = pinned.iter().filter(|page| **page).count() * 4096;
            assert_eq!(cache.get("pinned_bytes").await, bytes.to_string());
        }
    });
}
