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
    for (option, survivors) in [("policy=lru", 0.0), ("policy=s3fifo", 1.0), ("", 1.0)] {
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
        let cache = Cache::new("size=4M prefetch=off policy=s3fifo").await;
        cache.read(100 * MIB..108 * MIB).await;
        for _ in 0..4 {
            cache.read(0..2 * MIB).await;
        }
        assert!(cache.read(0..2 * MIB).await > 0.95);
    });
}

/// A load that favours recency: random reads in a window of 600 pages, which starts at `base` and advances by one page
/// every three reads.
fn drifting(base: u64) -> impl Iterator<Item = Range<u64>> {
    let mut random = fastrand::Rng::with_seed(1);
    let pages = (0..12_000).map(move |n| base + n / 3 + random.u64(..600));
    pages.map(|page| page..page + 1)
}

/// A load that favours frequency: reads of a fixed hot set of 750 pages at `base`, alternating with reads of pages that
/// are used only once.
fn stable(base: u64) -> impl Iterator<Item = Range<u64>> {
    let hot = uniform(1, base..base + 750, 1, 8000);
    let pairs = hot.zip(uniform(2, 1 << 30..1 << 40, 1, usize::MAX));
    pairs.flat_map(<[_; 2]>::from)
}

#[test]
fn the_default_follows_whichever_of_lru_and_s3fifo_suits_the_load() {
    run(async {
        let mut ratios = Vec::new();
        for option in ["policy=lru", "policy=s3fifo", ""] {
            let cache = Cache::new(&format!("size=4M prefetch=off {option}")).await;
            cache.read_all(stable(0)).await;
            let drifting = cache.read_all(drifting(1 << 20)).await;
            cache.read_all(stable(2 << 20)).await;
            ratios.push((
                drifting,
                cache.read_all(stable(2 << 20).skip(1).step_by(3)).await,
            ));
        }
        let [lru, s3fifo, default] = ratios[..] else {
            unreachable!()
        };
        assert!(
            lru.0 > s3fifo.0 + 0.1 && s3fifo.1 > lru.1 + 0.1,
            "{ratios:?}"
        );
        assert!(
            default.0 > lru.0 - 0.05 && default.1 > s3fifo.1 - 0.05,
            "{ratios:?}"
        );
    });
}

#[test]
fn every_switch_keeps_the_pages_and_can_replace_them_all() {
    const NAMES: [&str; 4] = ["lru", "s3fifo", "hotspot", "adaptive"];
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
