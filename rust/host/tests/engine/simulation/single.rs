// SPDX-License-Identifier: GPL-2.0

//! Tests one machine without a mirror, up to an orderly removal of its caches.
//!
//! A read must return the last completed write. Only `writeback` mode may hold dirty data. A completed flush or FUA
//! must make data durable. No data may be dropped silently. A faulty tier may cost time, but never correctness.

use super::client::{submit, Workload};
use super::in_time;
use super::model::{tick, Promise};
use super::operator::{self, any_options, pace};
use super::volume::{any_spec, backing_drive, Progress, Volume};
use crate::seeds::pick;
use rcache_engine::platform::{Medium, Op};
use rcache_engine::units::*;
use rcache_engine::{mem::Arc, Health, Kind, ManagedPool, Stat};
use rcache_host::sim::{chance, undisturbed, up_to, Drive, Link, Node, Sector, Sim, SimDisk, Spec};
use rcache_host::{control, executor, Machine};
use std::rc::Rc;

const HOST: usize = 0;

/// Which drives the scenario makes fail. Allocations may fail in every case.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Faults {
    None,
    Backing,
    Tier,
}

type SharedPool = Arc<Sim, ManagedPool<Sim>>;

pub async fn scenario(faults: Faults) {
    let (node, progress) = (Node::boot(HOST), Rc::new(Progress::default()));
    let count = pick(&[1, 1, 1, 2, 3]);
    let volumes = Vec::from_iter((0..count).map(|_| Rc::new(any_volume(faults, &progress))));
    let size = pick(&[1, 1, 1, 4]) << 20;
    let pool = node.spawn(async move { ManagedPool::<Sim>::open("shared", size, Sim::can_spare) });
    let pool = pool.join().await.unwrap();
    let start = |volume: &Rc<Volume>| node.spawn(live(volume.clone(), pool.clone(), faults, count));
    let lives = Vec::from_iter(volumes.iter().map(start));

    let (interval, short_of_memory) = (pick(&[15, 40]), chance(0.4));
    for _ in 0..40 {
        if lives.iter().all(|life| life.is_done()) {
            break;
        }
        pace(&progress, interval).await;
        let volume = pick(&volumes);
        volume.audit();
        match faults {
            _ if short_of_memory && chance(0.3) => node.set_shortage(pick(&[0.0, 0.02, 0.3, 1.0])),
            Faults::None => {}
            Faults::Backing => break_backing(&volume),
            Faults::Tier => break_tier(pick(&volume.tiers)),
        }
    }
    node.set_shortage(0.0);
    // Sometimes leave the faults in place until after removal. Neither requests nor removal may wait for a hung tier,
    // and removal can be forced while the backing drive fails.
    let healed = faults == Faults::None || chance(0.7);
    volumes
        .iter()
        .for_each(|volume| set_backing(volume, Link::Up));
    for life in lives {
        in_time("the load", life.join()).await;
    }
    if healed {
        heal(&volumes);
        in_time("the check-up", check_up(node, &volumes)).await;
    } else if faults == Faults::Backing {
        volumes.iter().for_each(|volume| break_backing(volume));
    }
    in_time("removal", node.spawn(remove(volumes.clone(), pool)).join()).await;
    heal(&volumes);
    executor::sleep(60 * SECOND).await;
    node.assert_no_leak();
}

fn any_volume(faults: Faults, progress: &Rc<Progress>) -> Volume {
    let drive = backing_drive(Spec {
        read_only: chance(0.03),
        ..any_spec(pick(&[2, 3]))
    });
    if chance(0.3) {
        drive.make_forgetful();
    }
    let tiers = match faults {
        Faults::Tier => fastrand::u32(1..=3),
        _ => chance(0.15).into(),
    };
    let tier = |_| {
        let sectors = 2048 + pick(&[1, 30, 300]) * PAGE_SECTORS;
        Drive::new(Spec {
            sectors,
            volatile: false,
            kind: pick(Medium::ALL),
            ..any_spec(0)
        })
    };
    let mut volume = Volume::new(drive, progress);
    volume.tiers = (0..tiers).map(tier).collect();
    volume
}

/// Creates a cache and runs a workload on it. Sometimes removes the cache and starts again, while the other caches in
/// the pool keep running.
async fn live(volume: Rc<Volume>, pool: SharedPool, faults: Faults, volumes: u64) {
    loop {
        create(&volume, &pool).await;
        let mut workload = Workload::any();
        if faults == Faults::Tier {
            workload.reads = 0.8;
            workload.hot = 0.1;
            workload.requests *= 3;
            workload.time_limit = 3 * SECOND;
        }
        workload.requests /= volumes;
        operator::work(&volume, workload).await;
        let began = tick();
        if chance(0.8) || volume.reconfigure(volume.cache().suspend()).await.is_err() {
            return;
        }
        operator::drained(&volume, began);
        close(&volume).await;
    }
}

async fn create(volume: &Volume, pool: &SharedPool) {
    let cache = loop {
        let disk = SimDisk::open(&volume.drive.path()).unwrap();
        match control::join(pool, disk, &any_options()).await {
            Ok(cache) => break cache,
            Err(error) => assert!(matches!(error.kind, Kind::NoMemory), "{error}"),
        }
        executor::sleep(SECOND).await;
    };
    volume.cache.replace(Some(cache.clone()));
    for tier in &volume.tiers {
        // Adding the tier may fail, because of injected faults in the tier device or in allocations.
        let add = pick(&["tier_add", "tier_add_persistent"]);
        let _ = control::store(&cache, add, &tier.path()).await;
    }
}

async fn close(volume: &Volume) {
    let cache = volume.cache.take().expect("an open cache");
    cache.close().await;
    assert_eq!(cache.stat(Stat::CachedPages), 0);
    assert_eq!(cache.stat(Stat::DirtyPages), 0);
}

async fn remove(volumes: Vec<Rc<Volume>>, pool: SharedPool) {
    for volume in volumes {
        close(&volume).await;
        if !volume.may_fail.get() {
            volume.model.borrow_mut().secure(tick(), Promise::Durable);
        }
        volume.audit();
    }
    pool.close().await;
}

fn set_backing(volume: &Volume, link: Link) {
    volume.drive.set_link(HOST, link);
    if let Some(cache) = &*volume.cache.borrow() {
        undisturbed(|| cache.set_backing_present(link != Link::Cut));
    }
}

fn break_backing(volume: &Volume) {
    volume.may_fail.set(true);
    let broken = [
        Link::Flaky(0.05),
        Link::Flaky(0.5),
        Link::Flaky(1.0),
        Link::Cut,
    ];
    let working = [Link::Up, Link::Up, Link::Slow(SECOND)];
    set_backing(
        volume,
        if chance(0.5) {
            pick(&broken)
        } else {
            pick(&working)
        },
    );
}

fn break_tier(tier: Drive) {
    match fastrand::u32(..8) {
        0 => tier.medium(|medium| medium.wipe()),
        1 => tier.medium(|medium| {
            let sectors = medium.current().len();
            for _ in 0..up_to(1000) {
                // A copy of another sector's valid data is the hardest corruption to detect.
                let [from, to] = [(); 2].map(|()| fastrand::usize(2048..sectors));
                let garbage = pick(&[medium.current()[from].clone(), Sector::Filled(!0)]);
                medium.set(to, garbage);
            }
        }),
        2 => tier.set_link(HOST, Link::Hung),
        3 => tier.set_link(HOST, pick(&[Link::Cut, Link::Flaky(0.1)])),
        4 => tier.set_link(HOST, Link::Slow(pick(&[100 * MILLISECOND, 5 * SECOND]))),
        _ => tier.set_link(HOST, Link::Up),
    }
}

fn heal(volumes: &[Rc<Volume>]) {
    for volume in volumes {
        set_backing(volume, Link::Up);
        volume
            .tiers
            .iter()
            .for_each(|tier| tier.set_link(HOST, Link::Up));
    }
}

/// After all faults have ended, checks that each cache recovers without intervention, goes idle, and has correct page
/// counters.
async fn check_up(node: Node, volumes: &[Rc<Volume>]) {
    executor::sleep(30 * SECOND).await;
    for volume in volumes {
        // This flush collects any pending error about writes that the drive may have lost.
        let flushing = volume.clone();
        let flush = async move { _ = submit(&flushing, Op::Flush, Extent::default()).await };
        if volume.may_fail.get() {
            node.spawn(flush).join().await;
        }
        volume.may_fail.set(false);
        assert_eq!(volume.cache().health(), Health::Ok);
        node.spawn(read_back(volume.clone())).join().await;
    }
    if chance(0.5) {
        return;
    }
    for volume in volumes {
        let cache = volume.cache();
        let flush = node.spawn(async move { control::store(&cache, "flush", "1").await });
        flush.join().await.unwrap();
        assert_eq!(volume.cache().stat(Stat::DirtyPages), 0);
    }
    executor::sleep(30 * SECOND).await;
    let far = executor::now() + 300 * SECOND;
    assert!(
        executor::next_timer().is_none_or(|next| next > far),
        "an idle cache has a timer"
    );
    for volume in volumes
        .iter()
        .filter(|volume| !volume.drive.spec().read_only)
    {
        node.spawn(count_one_page(volume.clone())).join().await;
    }
}

pub async fn read_back(volume: Rc<Volume>) {
    let sectors = volume.drive.spec().sectors;
    let starts = (0..sectors).step_by(512).filter(|_| chance(0.4));
    for start in starts {
        _ = submit(
            &volume,
            Op::Read,
            Extent::between(start, sectors.min(start + 512)),
        )
        .await;
    }
}

/// Checks the page counters by emptying the cache and then caching exactly one dirty page. Checking for zero is not
/// enough, because a counter that has drifted below zero also reads as zero.
async fn count_one_page(volume: Rc<Volume>) {
    let cache = volume.cache();
    let set = |name, value| volume.reconfigure(control::store(&cache, name, value));
    set("mode", "passthrough").await.unwrap();
    assert_eq!(cache.stat(Stat::CachedPages), 0);
    let whole = format!("0 {}", volume.drive.spec().sectors * SECTOR_SIZE as u64);
    for (name, value) in [
        ("unpin", &*whole),
        ("policy", "lru"),
        ("sequential_cutoff", "0"),
        ("dirty_high", "90"),
        ("dirty_low", "80"),
        ("dirty_expire_ms", "30000"),
        ("dirty_drain_ms", "auto"),
        ("write_cache", "write back"),
        ("mode", "writeback"),
    ] {
        let result = set(name, value).await;
        assert!(result.is_ok() || name == "unpin", "{name}: {result:?}");
    }
    cache.pool().catch_up().await;
    _ = submit(&volume, Op::Write { fua: false }, PageNo(0).extent()).await;
    assert_eq!(cache.stat(Stat::CachedPages), 1);
    assert_eq!(cache.stat(Stat::DirtyPages), 1);
}
