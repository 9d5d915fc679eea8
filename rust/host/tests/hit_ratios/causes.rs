// SPDX-License-Identifier: GPL-2.0

use super::*;

/// Reads `pages`, and checks that the count for `cause` in `miss_causes` grows by the number of misses, to within 10%.
async fn misses_for(cache: &Cache, cause: &str, pages: Range<u64>) {
    let before = cache.stat(Stat::ReadMisses);
    let count = |text: String| -> u64 {
        let mut counts = text.lines().filter_map(|line| line.strip_prefix(cause));
        counts.next().unwrap().trim().parse().unwrap()
    };
    let earlier = count(cache.get("miss_causes").await);
    cache.read(pages).await;
    let (missed, text) = (
        cache.stat(Stat::ReadMisses) - before,
        cache.get("miss_causes").await,
    );
    let blamed = count(text.clone()) - earlier;
    assert!(
        missed > MIB && blamed.abs_diff(missed) < missed / 10,
        "{missed}:\n{text}"
    );
}

#[test]
fn a_miss_is_a_first_use_and_then_a_want_of_room() {
    for cutoff in ["auto", "0"] {
        run(async {
            let cache = Cache::classifying("size=8M prefetch=off").await;
            cache.set("sequential_cutoff", cutoff).await;
            misses_for(&cache, "first_use", 0..32 * MIB).await;
            misses_for(&cache, "size", 0..32 * MIB).await;
            cache.set("hit_curve", "0").await;
            let text = cache.get("miss_causes").await;
            assert!(text.lines().all(|line| line.ends_with(" 0")), "{text}");
        });
    }
}

#[test]
fn a_setting_that_keeps_pages_out_is_named() {
    run(async {
        let cache = Cache::classifying("size=32M prefetch=off").await;
        cache.set("sequential_cutoff", "1M").await;
        cache.read(0..8 * MIB).await;
        misses_for(&cache, "sequential_cutoff", 0..8 * MIB).await;

        let cache = Cache::classifying("size=32M prefetch=off mode=writearound").await;
        // The first write finds no cached pages. The second write invalidates the pages that the read has cached.
        for _ in 0..2 {
            cache.write(0..3 * MIB).await;
            misses_for(&cache, "mode", 0..3 * MIB).await;
        }

        let cache = Cache::classifying("size=4M prefetch=off policy=hotspot").await;
        cache.read_all(uniform(1, 0..8 * MIB, 4, 2000)).await;
        cache.read(100 * MIB..103 * MIB).await;
        misses_for(&cache, "policy", 100 * MIB..103 * MIB).await;
    });
}

#[test]
fn memory_that_was_given_back_is_blamed_only_for_what_it_would_have_held() {
    run(async {
        let cache = Cache::new("size=16M prefetch=off policy=lru").await;
        cache.read(0..12 * MIB).await;
        assert!(cache.0.pool().give_back(8 * MIB, None, 0).await != 0);
        misses_for(&cache, "memory_pressure", 0..12 * MIB).await;
        cache.read(100 * MIB..140 * MIB).await;
        misses_for(&cache, "size", 100 * MIB..120 * MIB).await;
    });
}
