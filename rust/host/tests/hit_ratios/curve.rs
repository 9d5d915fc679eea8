// SPDX-License-Identifier: GPL-2.0

use super::*;

/// Reads with a skewed distribution, mixed with a sequential scan that pollutes the cache only under `lru`.
fn load() -> impl Iterator<Item = Range<u64>> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..30_000).map(move |n| {
        let start = match n % 4 {
            0 => 1_000_000 + n,
            _ => (random.f64().powi(4) * 8000.0) as u64 * 4,
        };
        start..start + 4
    })
}

async fn estimate_for_own_size(cache: &Cache) -> f64 {
    let curve = cache.get("hit_curve").await;
    let (_, ratio) = curve.lines().nth(2).unwrap().split_once(' ').unwrap();
    ratio.parse().unwrap()
}

#[test]
fn the_curve_predicts_the_policy_in_force() {
    for policy in ["lru", "s3fifo", "adaptive"] {
        run(async {
            let cache = Cache::new(&format!("size=8M prefetch=off policy={policy}")).await;
            assert_eq!(cache.get("hit_curve").await, "");
            cache.read_all(load()).await;
            let curve = cache.get("hit_curve").await;
            assert!(curve.starts_with("2097152 0.") && curve.contains("\n67108864 0."));
            for (bytes, ratio) in curve.lines().filter_map(|line| line.split_once(' ')) {
                let other = Cache::new(&format!("size={bytes} prefetch=off policy={policy}")).await;
                let error = other.read_all(load()).await - ratio.parse::<f64>().unwrap();
                assert!(error.abs() < 0.03, "{policy} at {bytes}: {error}");
            }
            cache.set("hit_curve", "0").await;
            assert_eq!(cache.get("hit_curve").await, "");
        });
    }
}

#[test]
fn the_curve_knows_at_which_size_a_stream_fits() {
    run(async {
        let cache = Cache::classifying("size=16M").await;
        for _ in 0..4 {
            cache.read(0..48 * MIB).await;
        }
        let curve = cache.get("hit_curve").await;
        let ratios: Vec<f64> = (curve.lines())
            .map(|line| line.split_once(' ').unwrap().1.parse().unwrap())
            .collect();
        // At 16M a third of the 48 MiB stream stays cached, and hits in three of the four passes. At 48M or more, only
        // the first pass misses.
        assert!((ratios[2] - 0.25).abs() < 0.03, "{curve}");
        assert!((ratios[6] - 0.75).abs() < 0.03, "{curve}");
    });
}

#[test]
fn the_curve_moves_with_the_size() {
    run(async {
        let cache = Cache::new("size=1M").await;
        cache.set("size", "16M").await;
        cache.read(0..MIB).await;
        assert!(cache.get("hit_curve").await.starts_with("4194304 "));
    });
}

#[test]
fn the_curve_knows_that_a_long_write_empties_pages() {
    run(async {
        let cache = Cache::new("size=16M prefetch=off").await;
        cache.set("sequential_cutoff", "4K").await;
        for seed in 0..4 {
            cache.read_all(uniform(seed, 0..2 * MIB, 1, 500)).await;
            for start in [0, MIB] {
                let extent = Extent::of_pages(start..start + MIB);
                cache.serve(Op::Write { fua: false }, extent).await;
            }
        }
        let hits = cache.stat(Stat::ReadHits) + cache.stat(Stat::WriteHits);
        let real = hits as f64 / (4 * (500 + 2 * MIB)) as f64;
        let curve = cache.get("hit_curve").await;
        let estimate: f64 = curve.rsplit(' ').next().unwrap().parse().unwrap();
        assert!((estimate - real).abs() < 0.05, "{estimate} for {real}");
    });
}

#[test]
fn the_curve_knows_that_a_write_too_long_to_keep_empties_pages() {
    run(async {
        let cache = Cache::classifying("size=16M prefetch=off").await;
        // The scattered pages fit in the pool. The sequential write that overwrites them does not.
        let scattered = || (0..8 * MIB).rev().map(|n| 4 * n + 1..4 * n + 2);
        let filler = uniform(1, 1 << 20..1 << 30, 1, 32 * MIB as usize);
        cache.read_all(filler).await;
        for _ in 0..6 {
            cache.read_all(scattered()).await;
            cache.write(0..32 * MIB).await;
        }
        let hits = cache.stat(Stat::ReadHits) + cache.stat(Stat::WriteHits);
        let real = hits as f64 / ((32 + 6 * 40) * MIB) as f64;
        let estimate = estimate_for_own_size(&cache).await;
        assert!((estimate - real).abs() < 0.03, "{estimate} for {real}");
    });
}

#[test]
fn the_sample_favours_no_part_of_a_hot_block() {
    for base in [0, 16_000, 1 << 34] {
        // Each read starts at the beginning of a 16-page block, and only a quarter of the reads reach the block's end.
        let load = move || {
            let mut random = fastrand::Rng::with_seed(1);
            (0..10_000).map(move |_| {
                let start = base + (random.f64().powi(4) * 2000.0) as u64 * 16;
                start..start + 4 * random.u64(1..=4)
            })
        };
        run(async {
            let cache = Cache::new("size=2M prefetch=off policy=lru").await;
            let real = cache.read_all(load()).await;
            let estimate = estimate_for_own_size(&cache).await;
            assert!((estimate - real).abs() < 0.015, "{estimate} for {real}");
        });
    }
}
