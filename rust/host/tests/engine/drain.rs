// SPDX-License-Identifier: GPL-2.0

//! What flushes, reclaim and replay have to write, and what they leave alone.

use crate::seeds;
use rcache_engine::platform::Op;
use rcache_engine::{units::*, Stat};
use rcache_host::control::{self, Cache};
use rcache_host::executor::sleep;
use rcache_host::sim::{self, Drive, Link, Node, Sector, Sim, SimDisk, Spec};
use rcache_host::Request;

async fn create(disk: Drive, options: &str) -> Cache<Sim> {
    let cache = control::create(SimDisk::open(&disk.path()).unwrap(), options)
        .await
        .unwrap();
    for (name, value) in [
        ("sequential_cutoff", "0"),
        ("dirty_drain_ms", "0"),
        ("dirty_expire_ms", "3600000"),
    ] {
        control::store(&cache, name, value).await.unwrap();
    }
    cache
}

async fn write(cache: &Cache<Sim>, extent: Extent, stamp: u64) {
    let mut request = Request::with_data(Op::Write { fua: false }, extent, vec![0; extent.bytes()]);
    for sector in request.data().chunks_mut(SECTOR_SIZE) {
        Sector::Filled(stamp).copy_to(sector);
    }
    sim::serve(cache, &request).await.unwrap();
}

#[test]
fn a_flush_does_not_wait_for_later_writes() {
    seeds::each(10, |seed| {
        sim::run(seed, async {
            let disk = Drive::new(Spec::of(16 * 2048));
            let machine = Node::boot(0).spawn(async move {
                let cache = create(disk, "size=32M mode=writeback").await;
                let flush = || {
                    let (cache, request) =
                        (cache.clone(), Request::new(Op::Flush, Extent::default()));
                    Node::current()
                        .spawn(async move { sim::serve(&cache, &request).await.unwrap() })
                };
                // The second flush comes while the first is under way, and then the other writes.
                disk.set_link(0, Link::Hung);
                let mut flushes = Vec::new();
                for page in [0, 2] {
                    write(&cache, PageNo(page).extent(), 1).await;
                    flushes.push(flush());
                    sleep(100 * MILLISECOND).await;
                }
                for page in (100..200).step_by(2) {
                    write(&cache, PageNo(page).extent(), 1).await;
                }
                disk.set_link(0, Link::Up);
                for flush in flushes {
                    flush.join().await;
                }
                assert_eq!(cache.stat(Stat::Destaged), 2);
            });
            machine.join().await;
        });
    });
}

#[test]
fn reads_have_the_disk_while_nobody_writes() {
    seeds::each(5, |seed| {
        sim::run(seed, async {
            let disk = Drive::new(Spec::of(32 * 2048));
            let machine = Node::boot(0).spawn(async move {
                let cache = create(disk, "size=48M mode=writeback prefetch=off").await;
                disk.set_link(0, Link::Slow(40 * MILLISECOND));
                let set = async |name, value| control::store(&cache, name, value).await.unwrap();
                let mut unread = 4096..;
                let mut miss_for = async |milliseconds: usize| {
                    for page in unread.by_ref().take(milliseconds / 10) {
                        let extent = PageNo(page).extent();
                        let read = Request::with_data(Op::Read, extent, vec![0; extent.bytes()]);
                        sim::serve(&cache, &read).await.unwrap();
                        sleep(10 * MILLISECOND).await;
                    }
                };
                for page in (0..4000).step_by(2) {
                    write(&cache, PageNo(page).extent(), 1).await;
                }
                // The destager starts on a surplus, and stops for the reads.
                set("dirty_drain_ms", "10").await;
                miss_for(300).await;
                let destaged = cache.stat(Stat::Destaged);
                miss_for(2000).await;
                assert!(destaged < 1500, "{destaged} pages went ahead of reads");
                assert_eq!(cache.stat(Stat::Destaged), destaged);

                // Data that has expired does not wait for them.
                set("dirty_expire_ms", "1000").await;
                miss_for(5000).await;
                assert_eq!(cache.stat(Stat::DirtyPages), 0);
            });
            machine.join().await;
        });
    });
}

#[test]
fn a_full_log_costs_no_drain_of_everything() {
    seeds::each(2, |seed| {
        sim::run(seed, async {
            let [disk, log] = [32, 9].map(|mebibytes| Drive::new(Spec::of(mebibytes * 2048)));
            let machine = Node::boot(0).spawn(async move {
                let cache = create(
                    disk,
                    &format!("size=48M mode=writeback mirror={}", log.path()),
                )
                .await;
                // Twice round the ring, in writes of 64 KiB that do not touch. Half of it is kept, less one
                // stretch between marks, and that is 52 writes.
                for index in 0..256 {
                    write(&cache, Extent::of_pages(index * 32..index * 32 + 16), 1).await;
                    sleep(5 * MILLISECOND).await;
                    let dirty = cache.stat(Stat::DirtyPages);
                    assert!(
                        index < 64 || dirty >= 48 * 16,
                        "{dirty} dirty pages after write {index}"
                    );
                }
            });
            machine.join().await;
        });
    });
}

/// The log has more writes that matter than an index holds, so it is replayed in several stretches.
#[test]
fn a_replay_in_stretches_survives_crashes() {
    seeds::each(2, |seed| {
        sim::run(seed, async {
            let [disk, log] = [4, 9].map(|mebibytes| Drive::new(Spec::of(mebibytes * 2048)));
            let options = format!(
                "size=48M mode=writeback mirror={} mirror_sync=flush",
                log.path()
            );
            let (owner, first) = (Node::boot(0), options.clone());
            let writing = owner.spawn(async move {
                let (cache, mut last) = (create(disk, &first).await, vec![0; 4 * 2048]);
                for stamp in 1..=5000 {
                    let sector = fastrand::u64(..4 * 2048);
                    write(&cache, Extent::between(sector, sector + 1), stamp).await;
                    last[sector as usize] = stamp;
                }
                let flush = Request::new(Op::Flush, Extent::default());
                sim::serve(&cache, &flush).await.unwrap();
                assert_eq!(cache.stat(Stat::Destaged), 0);
                (cache, last)
            });
            let (cache, last) = writing.join().await;
            owner.crash();
            std::mem::forget(cache);
            for timeout in 1.. {
                let (node, options) = (Node::boot(0), format!("{options} recover=1"));
                let recovery =
                    node.spawn(async move { std::mem::forget(create(disk, &options).await) });
                sleep(timeout * timeout * 2 * MILLISECOND).await;
                if recovery.is_done() {
                    break;
                }
                node.crash();
                disk.medium(|medium| medium.cut_power());
            }
            let expected = Vec::from_iter(last.into_iter().map(Sector::Filled));
            assert!(disk.medium(|medium| medium.current() == expected));
        });
    });
}
