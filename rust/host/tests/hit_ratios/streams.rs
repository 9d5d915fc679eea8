// SPDX-License-Identifier: GPL-2.0

use super::*;

/// A page number far from every hot set.
const FAR: u64 = 1 << 30;
/// Values of `readahead_streams` that simulate a fast and a slow disk. The null disk has no latency, so `auto` treats
/// it as fast. `always` reads ahead as `auto` would on a slow disk.
const DISKS: [&str; 2] = ["auto", "always"];

async fn cache_on(disk: &str, options: &str) -> Cache {
    let cache = Cache::classifying(&format!("size=32M {options}")).await;
    cache.set("readahead_streams", disk).await;
    cache
}

/// Fills the cache with unrelated pages, so that it has no free space.
async fn fill(cache: &Cache) {
    cache.read_all(uniform(1, 2 * FAR..4 * FAR, 32, 300)).await;
}

/// Reads `pages`, and returns the number of pages that were read from the disk meanwhile.
async fn disk_pages(cache: &Cache, pages: Range<u64>) -> u64 {
    let before = cache.disk_pages_read();
    cache.read(pages).await;
    cache.disk_pages_read() - before
}

#[test]
fn a_stream_uses_free_room() {
    for disk in DISKS {
        run(async {
            let cache = cache_on(disk, "").await;
            cache.read(0..12 * MIB).await;
            cache.write(FAR..FAR + 12 * MIB).await;
            assert_eq!(disk_pages(&cache, 0..12 * MIB).await, 0, "{disk}");
            assert_eq!(disk_pages(&cache, FAR..FAR + 12 * MIB).await, 0, "{disk}");
        });
    }
}

#[test]
fn a_full_cache_keeps_a_stream_that_is_reread_and_fits() {
    for (disk, policy) in [
        ("auto", "adaptive"),
        ("always", "adaptive"),
        ("auto", "lru"),
    ] {
        run(async {
            let cache = cache_on(disk, &format!("policy={policy}")).await;
            fill(&cache).await;
            cache.read(0..20 * MIB).await;
            assert!(disk_pages(&cache, 0..20 * MIB).await > 14 * MIB);
            let third = disk_pages(&cache, 0..20 * MIB).await;
            assert!(third <= MIB, "{disk}, {policy}: {third}");
        });
    }
}

#[test]
fn a_stream_that_gains_nothing_bypasses_the_cache() {
    run(async {
        let cache = cache_on("auto", "").await;
        fill(&cache).await;
        // The stream is re-read, but is twice the size of the cache.
        for _ in 0..3 {
            cache.read(0..64 * MIB).await;
        }
        cache.write(FAR..FAR + 64 * MIB).await;
        let bypassed = cache.stat(Stat::Bypassed);
        assert!(bypassed >= 4 * 58 * MIB, "{bypassed}");
    });
}

#[test]
fn a_stream_is_read_ahead_only_on_a_slow_disk() {
    for (disk, ratio) in DISKS.into_iter().zip([0.0..0.1, 0.99..1.0]) {
        run(async {
            let cache = cache_on(disk, "").await;
            fill(&cache).await;
            assert!(ratio.contains(&cache.read(0..64 * MIB).await), "{disk}");
        });
    }
}

#[test]
fn a_long_write_does_not_empty_what_is_cached() {
    run(async {
        let cache = cache_on("auto", "").await;
        for seed in 0..6 {
            cache.read_all(uniform(seed, 0..16 * MIB, 16, 512)).await;
        }
        fill(&cache).await;
        cache.write(0..16 * MIB).await;
        assert_eq!(disk_pages(&cache, 0..16 * MIB).await, 0);
    });
}

#[test]
fn no_scan_pushes_out_a_hot_set() {
    let (read, write) = (Op::Read, Op::Write { fua: false });
    // `shift` offsets the requests by that many sectors, so that each request shares a page with the next.
    for (disk, options, op, shift) in [
        ("auto", "", read, 0),
        ("always", "", read, 0),
        ("always", "", read, 3),
        ("always", "policy=lru", read, 3),
        ("always", "policy=s3fifo", read, 0),
        ("always", "mode=writeback", write, 0),
    ] {
        run(async {
            let (cache, hot) = (cache_on(disk, options).await, 0..24 * MIB);
            for _ in 0..2 {
                cache.read(hot.clone()).await;
            }
            for start in (FAR..FAR + 320 * MIB).step_by(16) {
                let extent = Extent::new(start * PAGE_SECTORS + shift, 16 * PAGE_SECTORS);
                cache.serve(op, extent.unwrap()).await;
            }
            cache.set("prefetch", "off").await;
            let lost = disk_pages(&cache, hot).await;
            assert!(lost <= MIB, "{disk}, {options}, {shift}: {lost}");
        });
    }
}

#[test]
fn a_cutoff_that_is_set_holds_until_it_is_auto_again() {
    run(async {
        let cache = cache_on("always", "").await;
        for (value, shown, lost) in [
            ("4M", "4194304 cut-off", 7 * MIB..=8 * MIB),
            ("auto", "auto judged", 0..=MIB / 4),
            ("0", "0 kept", 0..=MIB / 4),
        ] {
            cache.set("sequential_cutoff", value).await;
            cache.set("drop", "1").await;
            let words = [
                cache.get("sequential_cutoff").await,
                cache.get("streams").await,
            ];
            assert_eq!(words.join(" "), shown);
            cache.read(0..12 * MIB).await;
            let again = disk_pages(&cache, 0..12 * MIB).await;
            assert!(lost.contains(&again), "{value}: {again}");
        }
    });
}
