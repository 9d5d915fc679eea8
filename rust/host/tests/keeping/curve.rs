// SPDX-License-Identifier: GPL-2.0

use super::*;

/// Skewed reads, with a scan among them that only `lru` falls for.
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

#[test]
fn the_curve_predicts_the_policy_in_force() {
    for policy in ["lru", "s3fifo"] {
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
fn the_curve_moves_with_the_size() {
    run(async {
        let cache = Cache::new("size=1M").await;
        cache.set("size", "16M").await;
        cache.read(0..MIB).await;
        assert!(cache.get("hit_curve").await.starts_with("4194304 "));
    });
}
