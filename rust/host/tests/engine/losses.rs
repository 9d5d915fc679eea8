// SPDX-License-Identifier: GPL-2.0

//! Tests a disk that loses cached writes and reports that only once, and a disk that has bad sectors.

use crate::seeds::{self, pick};
use rcache_engine::platform::Op;
use rcache_engine::{units::*, Health, IoResult, Stat};
use rcache_host::control::{self, Cache};
use rcache_host::executor::sleep;
use rcache_host::sim::{self, chance, up_to, Drive, Node, Sector, Sim, SimDisk, Spec};
use rcache_host::Request;
use std::{collections::BTreeMap, future::Future, ops::Range};

const PAGES: u64 = 4096;

fn scenario<F: Future<Output = ()> + 'static>(count: u64, body: fn(Drive) -> F) {
    seeds::each(count, |seed| {
        sim::run(seed, async move {
            let disk = Drive::new(Spec::of(PAGES * PAGE_SECTORS));
            Node::boot(0).spawn(body(disk)).join().await;
        });
    });
}

async fn create(disk: Drive, is_mirrored: bool) -> Cache<Sim> {
    let mut options = String::from("size=2M mode=writeback");
    if is_mirrored {
        options += &format!(" mirror={}", Drive::new(Spec::of(9 * 2048)).path());
    }
    let disk = SimDisk::open(&disk.path()).unwrap();
    control::create(disk, &options).await.unwrap()
}

async fn write(cache: &Cache<Sim>, pages: Range<u64>, stamp: u64) -> IoResult {
    let extent = Extent::of_pages(pages);
    let data = stamp.to_le_bytes().repeat(extent.bytes() / 8);
    sim::serve(
        cache,
        &Request::with_data(Op::Write { fua: false }, extent, data),
    )
    .await
}

async fn flush(cache: &Cache<Sim>) -> IoResult {
    sim::serve(cache, &Request::new(Op::Flush, Extent::default())).await
}

fn holds(disk: Drive, page: u64, stamp: u64) -> bool {
    let first = (page * PAGE_SECTORS) as usize;
    disk.medium(|medium| medium.current()[first] == Sector::Filled(stamp))
}

#[test]
fn a_lost_write_is_repaired_or_fails_a_flush() {
    scenario(40, |disk| async move {
        let is_mirrored = chance(0.4);
        let cache = create(disk, is_mirrored).await;
        let cutoff = pick(&["64K", "auto"]);
        control::store(&cache, "sequential_cutoff", cutoff)
            .await
            .unwrap();
        control::store(&cache, "dirty_expire_ms", "50")
            .await
            .unwrap();
        let mut written = BTreeMap::new();
        for stamp in 1..60 {
            let (start, count) = (fastrand::u64(..PAGES - 256), pick(&[1, 3, 64, 256]));
            // A write fails if the log is full and its space cannot be reclaimed at that moment, so retry.
            while write(&cache, start..start + count, stamp).await.is_err() {
                sleep(SECOND).await;
            }
            written.extend((start..start + count).map(|page| (page, stamp)));
            if chance(0.1) {
                disk.fail_next_flush();
            }
            sleep(up_to(200 * MILLISECOND)).await;
            if chance(0.2) {
                let is_flushed = flush(&cache).await.is_ok();
                assert!(is_flushed || !is_mirrored, "the log had every write");
                if !is_mirrored {
                    for (page, stamp) in std::mem::take(&mut written) {
                        assert!(
                            !is_flushed || holds(disk, page, stamp),
                            "page {page} is lost"
                        );
                    }
                }
            }
        }
        while control::store(&cache, "flush", "1").await.is_err() {}
        if is_mirrored {
            assert!(written
                .into_iter()
                .all(|(page, stamp)| holds(disk, page, stamp)));
        }
        control::remove(cache).await;
    });
}

#[test]
fn bad_sectors_fail_one_flush_for_each_write_to_them() {
    scenario(30, |disk| async move {
        let cache = create(disk, false).await;
        // Remove the limit on drain time, so that every write stays dirty in the cache.
        control::store(&cache, "dirty_drain_ms", "0").await.unwrap();
        let first = 100 + fastrand::u64(..50);
        let bad = first..first + pick(&[1, 2, 40]);
        disk.set_bad_sectors(bad.start * PAGE_SECTORS..bad.end * PAGE_SECTORS);
        let around = bad.start - pick(&[0, 5])..bad.end + pick(&[0, 5]);
        for stamp in [10, 20] {
            // If the cache has no free pages yet, the write bypasses it and fails on the bad sectors, so retry.
            while write(&cache, around.clone(), stamp).await.is_err() {}
            write(&cache, 1000..1001, stamp).await.unwrap();
            if chance(0.3) {
                sleep(40 * SECOND).await;
            }
            flush(&cache).await.unwrap_err();
            for later in stamp + 1..stamp + 4 {
                if chance(0.7) {
                    write(&cache, 2000..2002, later).await.unwrap();
                    flush(&cache).await.unwrap();
                    assert!(holds(disk, 2001, later));
                }
                flush(&cache).await.unwrap();
            }
            assert!(around
                .clone()
                .all(|page| holds(disk, page, stamp) != bad.contains(&page)));
        }
        let bytes = Extent::of_pages(bad.clone()).bytes();
        let listed = control::show(&cache, "bad_sectors").await.unwrap();
        assert_eq!(
            listed.trim(),
            format!("{} {bytes}", bad.start * PAGE_SIZE as u64)
        );
        control::store(&cache, "flush", "1").await.unwrap_err();

        disk.set_bad_sectors(0..0);
        sleep(600 * SECOND).await;
        assert_eq!(
            (cache.health(), cache.stat(Stat::DirtyPages)),
            (Health::Ok, 0)
        );
        assert!(bad.clone().all(|page| holds(disk, page, 20)));
        control::remove(cache).await;
    });
}

#[test]
fn a_disk_that_takes_nothing_fails_every_flush() {
    scenario(8, |disk| async move {
        let cache = create(disk, false).await;
        control::store(&cache, "dirty_drain_ms", "0").await.unwrap();
        disk.set_bad_sectors(0..u64::MAX);
        while write(&cache, 7..7 + pick(&[1, 9]), 1).await.is_err() {}
        for _ in 0..4 {
            flush(&cache).await.unwrap_err();
            sleep(up_to(10 * SECOND)).await;
        }
        disk.set_bad_sectors(0..0);
        flush(&cache).await.unwrap();
        assert!(holds(disk, 7, 1));
        control::remove(cache).await;
    });
}
