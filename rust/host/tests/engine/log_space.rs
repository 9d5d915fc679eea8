// SPDX-License-Identifier: GPL-2.0

//! Tests writes that wait for space in the mirror log's buffer or ring. They must be served in arrival order, and must
//! not block reads.

use crate::seeds;
use rcache_engine::platform::Op;
use rcache_engine::task::before;
use rcache_engine::{units::*, Stat};
use rcache_host::control::{self, Cache};
use rcache_host::executor::{now, sleep};
use rcache_host::sim::{self, Drive, Link, Node, Sim, SimDisk, Spec};
use rcache_host::Request;
use std::future::Future;

const LARGE: Extent = Extent::between(0, MAX_TRANSFER_SECTORS);

/// Runs `test` on a machine with a mirrored cache. `test` receives the cache, the backing drive and the log's drive.
fn with_cache<F: Future<Output = ()> + 'static>(
    seed: u64,
    mode: &'static str,
    test: fn(Cache<Sim>, Drive, Drive) -> F,
) {
    sim::run(seed, async {
        let [disk, log] = [16, 9].map(|mebibytes| Drive::new(Spec::of(mebibytes * 2048)));
        let machine = Node::boot(0).spawn(async move {
            let options = format!("size=32M mode={mode} mirror={}", log.path());
            let cache = control::create(SimDisk::open(&disk.path()).unwrap(), &options).await;
            let cache = cache.unwrap();
            let keep_streams = control::store(&cache, "sequential_cutoff", "0");
            keep_streams.await.unwrap();
            test(cache, disk, log).await;
        });
        machine.join().await;
    });
}

async fn serve(cache: &Cache<Sim>, op: Op, extent: Extent) {
    let request = Request::with_data(op, extent, vec![1; extent.bytes()]);
    sim::serve(cache, &request).await.unwrap();
}

async fn write(cache: &Cache<Sim>, extent: Extent) {
    serve(cache, Op::Write { fua: false }, extent).await;
}

/// Starts a large write that has to wait for the hung drive `slow`, and then four small writes. The small writes would
/// fit in the log, but must not take the space that the large write is waiting for.
async fn assert_served_in_turn(cache: &Cache<Sim>, slow: Drive) {
    let start = |first: u64, sectors: u64| {
        let (cache, extent) = (cache.clone(), Extent::between(first, first + sectors));
        Node::current().spawn(async move { write(&cache, extent).await })
    };
    let mut writes = vec![start(4 * LARGE.end(), LARGE.sectors())];
    sleep(200 * MILLISECOND).await;
    writes.extend((0..4).map(|page| start(LARGE.end() + page * PAGE_SECTORS, PAGE_SECTORS)));
    sleep(200 * MILLISECOND).await;
    let done = Vec::from_iter(writes.iter().map(|write| write.is_done()));
    assert_eq!(done, [false; 5], "small writes overtake a large one");
    slow.set_link(0, Link::Up);
    for write in writes {
        write.join().await;
    }
}

#[test]
fn a_large_write_gets_its_turn_at_the_buffer() {
    seeds::each(3, |seed| {
        with_cache(seed, "writeback", |cache, _, log| async move {
            control::store(&cache, "mirror_sync", "flush")
                .await
                .unwrap();
            // Four large log writes stay in flight and occupy all I/O slots. One small record stays in the buffer.
            log.set_link(0, Link::Hung);
            for _ in 0..4 {
                write(&cache, LARGE).await;
            }
            write(&cache, Extent::between(0, PAGE_SECTORS)).await;
            assert_served_in_turn(&cache, log).await;
        });
    });
}

#[test]
fn a_large_write_gets_its_turn_at_the_ring() {
    seeds::each(3, |seed| {
        with_cache(seed, "writeback", |cache, disk, _| async move {
            // With the backing drive hung, no checkpoint completes and the 8 MiB ring fills up. Seven writes of 1 MiB
            // leave less than 1 MiB free.
            disk.set_link(0, Link::Hung);
            for index in 5..12 {
                write(
                    &cache,
                    Extent::between(index * LARGE.end(), (index + 1) * LARGE.end()),
                )
                .await;
            }
            assert_served_in_turn(&cache, disk).await;
        });
    });
}

#[test]
fn reads_do_not_wait_for_a_hung_mirror() {
    seeds::each(3, |seed| {
        with_cache(seed, "writearound", |cache, _, log| async move {
            log.set_link(0, Link::Hung);
            // Of the seven writes, four are in flight to the log, one fills the buffer, and two wait for the buffer.
            let place = |index| Extent::between(index * LARGE.end(), (index + 1) * LARGE.end());
            let writes = Vec::from_iter((0..7).map(place).map(|extent| {
                let cache = cache.clone();
                Node::current().spawn(async move { write(&cache, extent).await })
            }));
            sleep(SECOND).await;
            for extent in (0..7).map(place) {
                let read = serve(&cache, Op::Read, extent);
                let read = before::<Sim, _>(Some(now() + SECOND / 4), read).await;
                assert!(read.is_some(), "a read waits for the mirror");
            }
            assert!(!writes.iter().any(|write| write.is_done()));
            log.set_link(0, Link::Up);
            for write in writes {
                write.join().await;
            }
        });
    });
}

/// After the disk shrinks, no record beyond its new end may stay in the log, because a replay refuses such a record.
#[test]
fn a_shrink_also_drains_the_records_that_were_queued() {
    seeds::each(3, |seed| {
        with_cache(seed, "writeback", |cache, disk, log| async move {
            control::store(&cache, "mirror_sync", "flush")
                .await
                .unwrap();
            log.set_link(0, Link::Hung);
            // The ring stays far from full, so only the shrink requests a checkpoint.
            let half = Extent::between(0, LARGE.end() / 2);
            for _ in 0..5 {
                write(&cache, half).await;
                // The first four writes each get their own I/O slot, and the fifth stays in the buffer.
                sleep(10 * MILLISECOND).await;
            }
            // The large write waits for an empty buffer and fills it. The small write behind it goes into the next
            // buffer. Nobody waits for that buffer to be sent, so the small write is still there at the checkpoint.
            let queued = [LARGE.sectors(), PAGE_SECTORS].map(|sectors| {
                let (cache, start) = (cache.clone(), 4 * LARGE.end() + sectors);
                Node::current().spawn(async move {
                    sleep((LARGE.sectors() - sectors) * MILLISECOND / 20).await;
                    write(&cache, Extent::between(start, start + sectors)).await;
                })
            });
            sleep(300 * MILLISECOND).await;
            assert!(!queued.iter().any(|write| write.is_done()));
            disk.resize(LARGE.end());
            cache.revalidate_disk();
            sleep(200 * MILLISECOND).await;
            log.set_link(0, Link::Up);
            for write in queued {
                write.join().await;
            }
            sleep(3 * SECOND).await;
            assert_eq!(cache.stat(Stat::MirrorUsedBytes), 0);
        });
    });
}
