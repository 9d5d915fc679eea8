// SPDX-License-Identifier: GPL-2.0

use super::*;

/// Every read of `length` pages in the first `pages`, once, in an order that `seed` decides.
fn chain(seed: u64, pages: u64, length: u64) -> Vec<Range<u64>> {
    let mut reads: Vec<_> = (0..pages / length)
        .map(|n| n * length..(n + 1) * length)
        .collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut reads);
    reads
}

fn unused(cache: &Cache) -> u64 {
    cache.stat(Stat::Prefetched) - cache.stat(Stat::PrefetchUsed)
}

#[test]
fn a_chain_is_known_on_its_second_pass() {
    for (policy, length) in [("lru", 1), ("lru", 16), ("s3fifo", 1), ("adaptive", 16)] {
        run(async {
            let cache = Cache::new(&format!("size=4M policy={policy} prefetch=markov")).await;
            let chain = chain(1, 16 * MIB, length);
            assert_eq!(cache.read_all(chain.clone()).await, 0.0);
            let ratio = cache.read_all(chain).await;
            assert!(ratio > 0.9, "{policy}, {length} pages: {ratio}");
            assert!(unused(&cache) < MIB);
        });
    }
}

/// What `markov_rows` lists, without the indexes.
async fn rows(cache: &Cache) -> Vec<String> {
    let (mut rows, mut from) = (Vec::new(), 0);
    loop {
        cache.set("markov_rows", &from.to_string()).await;
        let text = cache.get("markov_rows").await;
        if text.is_empty() {
            return rows;
        }
        for (index, row) in text.lines().filter_map(|line| line.split_once(' ')) {
            from = index.parse::<u64>().unwrap() + 1;
            rows.push(row.to_owned());
        }
    }
}

#[test]
fn a_chain_is_known_to_a_cache_that_was_given_its_rows() {
    for chunk in ["4K", "16K"] {
        run(async {
            let (old, chain) = (Cache::new("size=4M").await, chain(1, 16 * MIB, 4));
            old.read_all(chain.clone()).await;
            let learnt = rows(&old).await;
            assert_eq!(learnt.len(), chain.len() - 1);

            let new = Cache::new("size=4M prefetch=markov").await;
            new.set("markov_chunk", chunk).await;
            for batch in learnt.chunks(24) {
                new.set("markov_learn", &batch.join("\n")).await;
            }
            assert_eq!(rows(&new).await.len(), learnt.len());
            let ratio = new.read_all(chain).await;
            assert!(ratio > 0.9, "{chunk}: {ratio}");
        });
    }
}

#[test]
fn rows_keep_their_order_and_replace_nothing() {
    run(async {
        let cache = Cache::new("size=4M").await;
        let row = "8192 65536 4096 3 0 8192 1 1048576 16384 1";
        cache.set("markov_learn", row).await;
        cache.set("markov_learn", "8192 4096 4096 3").await;
        for bad in [
            "0",
            "0 0 4096",
            "0 0 0 1",
            "0 0 1 0",
            "0 0 1 4",
            "0 0 1 1 0",
            "9999999T 0 1 1",
        ] {
            cache
                .refuses("markov_learn", &format!("4096 0 1 1\n{bad}"))
                .await;
        }
        assert_eq!(rows(&cache).await, [row]);
    });
}

#[test]
fn a_new_chain_replaces_an_old_one_and_random_reads() {
    run(async {
        let cache = Cache::new("size=2M policy=lru").await;
        let passes = |seed, count: usize| {
            chain(seed, 8 * MIB, 2)
                .into_iter()
                .cycle()
                .take(count * 1024)
        };
        cache.read_all(passes(1, 10)).await;
        cache.read_all(uniform(1, 0..8 * MIB, 2, 10_000)).await;
        cache.read_all(passes(2, 4)).await;
        let ratio = cache.read_all(passes(2, 1)).await;
        assert!(ratio > 0.9, "{ratio}");
    });
}

#[test]
fn the_papers_window_fetches_whole_chunks() {
    run(async {
        let cache = Cache::new("size=4M policy=lru prefetch=markov").await;
        for (name, value) in [
            ("markov_chunk", "16K"),
            ("markov_window", "2"),
            ("markov_depth", "1"),
        ] {
            cache.set(name, value).await;
        }
        let reads = || {
            (0..20)
                .map(|n| n * 7 % 20 * 100 + 1)
                .map(|page| page..page + 1)
        };
        for _ in 0..3 {
            cache.read_all(reads()).await;
            cache.set("drop", "1").await;
        }
        cache.read(1..2).await;
        let expected = format!("4096 4096\n{} 32768", 700 * 4096);
        assert_eq!(cache.get("extents").await, expected);
    });
}

#[test]
fn interleaved_unaligned_streams_are_read_ahead_among_random_reads() {
    run(async {
        let cache = Cache::new("size=64M prefetch=sequential").await;
        let mut noise = uniform(1, 1 << 30..1 << 31, 1, usize::MAX);
        for step in 0..200 {
            for stream in 0..8 {
                let extent = Extent::new(stream * 1_000_000 + 3 + step * 32, 32).unwrap();
                cache.serve(Op::Read, extent).await;
                cache.read_all(noise.next()).await;
            }
        }
        let stream_misses = cache.stat(Stat::ReadMisses) - 200 * 8;
        assert!(stream_misses < 200 * 8 * 4 / 10, "{stream_misses}");
        assert!(unused(&cache) <= 8 * MIB);
    });
}

#[test]
fn a_stream_is_not_read_ahead_beyond_the_cutoff() {
    run(async {
        let cache = Cache::new("size=64M").await;
        cache.set("sequential_cutoff", "4M").await;
        cache.read(0..32 * MIB).await;
        assert!((3 * MIB..=5 * MIB).contains(&cache.stat(Stat::Prefetched)));
    });
}

#[test]
fn a_read_is_fetched_whole_or_not_at_all() {
    for (reach, ratio) in [("1M", 0.7..1.0), ("512K", 0.0..0.001)] {
        run(async {
            let cache = Cache::new("size=64M").await;
            cache.set("readahead_max", reach).await;
            let reads = (0..32).map(|n| n * MIB..(n + 1) * MIB);
            assert!(ratio.contains(&cache.read_all(reads).await), "{reach}");
            assert!(cache.0.disk().reads() <= 33, "{reach}");
        });
    }
}

#[test]
fn random_reads_are_left_alone() {
    for (pages, length) in [
        (3 * MIB, 1),
        (8 * MIB, 1),
        (8 * MIB, 32),
        (4 * MIB, 16),
        (1 << 30, 4),
    ] {
        run(async {
            let cache = Cache::new("size=2M").await;
            cache.read_all(uniform(1, 0..pages, length, 10_000)).await;
            let (predicted, read) = (cache.stat(Stat::Prefetched), cache.disk_pages_read());
            assert!(
                predicted * 50 < read,
                "{pages}, {length}: {predicted} of {read}"
            );
        });
    }
}

#[test]
fn right_predictions_that_do_not_last_are_throttled() {
    run(async {
        // Between two reads, writes flush the whole cache.
        let cache = Cache::new("size=1M policy=lru").await;
        for page in 0..1000 {
            cache.read(page..page + 1).await;
            let flood = (page + 100) * MIB..(page + 101) * MIB;
            cache
                .serve(Op::Write { fua: false }, Extent::of_pages(flood))
                .await;
        }
        assert!((1..150).contains(&unused(&cache)), "{}", unused(&cache));
    });
}

#[test]
fn the_table_keeps_to_its_cap_and_recycles() {
    run(async {
        let cache = Cache::new("size=1M policy=lru prefetch=markov").await;
        cache.set("markov_memory", "256K").await;
        cache.read_all(uniform(1, 0..1 << 40, 1, 20_000)).await;
        let reads = || uniform(2, 0..1 << 40, 1, 1000);
        // After so much noise only a sample is learnt, and the second pass shows that more would pay.
        cache.read_all(reads()).await;
        assert!(cache.read_all(reads()).await < 0.2);
        assert!(cache.read_all(reads()).await > 0.9);

        let with_table = cache.stat(Stat::MetadataBytes);
        cache.set("prefetch", "off").await;
        let table = with_table - cache.stat(Stat::MetadataBytes);
        assert!((192 << 10..=256 << 10).contains(&table), "{table}");
    });
}
