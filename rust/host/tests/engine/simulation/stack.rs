// SPDX-License-Identifier: GPL-2.0

//! What the rest of a storage stack does to a cache: freezes, resizes, read-only flags and scrubs.

use super::client::{submit, Workload};
use super::in_time;
use super::model::{stamp, tick, Effect};
use super::operator::{self, any_options, impatiently, pace};
use super::single::read_back;
use super::volume::{any_spec, backing_drive, Volume};
use crate::seeds::pick;
use rcache_engine::platform::Op;
use rcache_engine::units::*;
use rcache_engine::{Health, Stat};
use rcache_host::sim::{
    chance, trace, undisturbed, up_to, Drive, Link, Node, Sector, SimDisk, Spec,
};
use rcache_host::{control, executor};
use std::rc::Rc;

const HOST: usize = 0;

/// Takes snapshots for a moment, while the clients go on.
async fn take_snapshots(volume: &Volume) {
    for _ in 0..2 {
        if !volume.deposed.get() {
            volume.check_snapshot();
        }
        executor::sleep(up_to(20 * MILLISECOND)).await;
    }
}

pub async fn freeze_from_below(volume: &Volume) {
    let cache = volume.cache();
    let result = impatiently(cache.freeze()).await;
    trace(format_args!("freeze: {result:?}"));
    if result == Some(Ok(())) {
        take_snapshots(volume).await;
        cache.thaw();
    }
}

pub async fn freeze_by_hand(volume: &Volume) {
    let cache = volume.cache();
    if impatiently(control::store(&cache, "freeze", "1")).await == Some(Ok(())) {
        take_snapshots(volume).await;
        control::store(&cache, "freeze", "0").await.unwrap();
    }
}

/// The cache learns of it only through the request with which a file system ends its freeze.
pub async fn freeze_from_above(volume: &Volume) {
    if volume.drive.spec().read_only || volume.frozen_above.replace(true) {
        return;
    }
    volume.drive.set_frozen_above(true);
    let last = pick(&[Op::Flush, Op::Write { fua: true }]);
    if submit(volume, last, PageNo(0).extent()).await.is_ok() {
        take_snapshots(volume).await;
    }
    volume.drive.set_frozen_above(false);
    volume.frozen_above.set(false);
}

pub async fn mark_read_only(volume: &Volume) {
    // The other operator could clear the mark in between.
    undisturbed(|| {
        volume.drive.mark_read_only(true);
        assert!(volume.cache().revalidate_disk().read_only);
    });
    executor::sleep(up_to(20 * MILLISECOND)).await;
    volume.drive.mark_read_only(false);
    volume.cache().revalidate_disk();
}

/// Whether a verification finds a cached page that differs from the drive.
async fn finds_difference(volume: &Volume) -> bool {
    let cache = volume.cache();
    let all = format!("0 {}", volume.sectors() * SECTOR_SIZE as u64);
    impatiently(control::store(&cache, "verify", &all)).await == Some(Ok(()))
        && control::show(&cache, "verify")
            .await
            .unwrap()
            .contains("differs")
}

/// Nothing rots here, so the drive changes only by another host or by a resize.
pub async fn verify(volume: &Volume) {
    let differs = finds_difference(volume).await;
    let largest = volume.drive.medium(|medium| medium.current().len() as u64);
    assert!(!differs || volume.deposed.get() || volume.smallest.get() < largest);
}

pub async fn cached_volume(spec: Spec, log: Option<Drive>, options: &str) -> Rc<Volume> {
    let mut volume = Volume::new(backing_drive(spec), &Rc::default());
    let mirror = log.map_or("none".into(), Drive::path);
    let disk = SimDisk::open(&volume.drive.path()).unwrap();
    let cache = control::create(disk, &format!("size=1M mirror={mirror} {options}")).await;
    (volume.log, volume.cache) = (log, Some(cache.unwrap()).into());
    Rc::new(volume)
}

/// Changes of a few pages fail now and then, often while those pages wait for the disk's flush.
/// They are read before and after the cache has dropped them.
pub async fn failed_writes() {
    let scenario = async {
        let spec = Spec {
            volatile: true,
            latency: MILLISECOND,
            ..any_spec(2)
        };
        let volume = cached_volume(spec, None, "mode=writeback").await;
        let cache = volume.cache();
        volume.may_fail.set(true);
        // Beyond the cutoff, writes go past the cache.
        let cutoff = pick(&["0", "4K"]);
        control::store(&cache, "sequential_cutoff", cutoff)
            .await
            .unwrap();
        for _ in 0..20 {
            let (page, pages) = (4 * fastrand::u64(..4), 1 << fastrand::u32(..3));
            let extent = Extent::of_pages(page..page + pages);
            _ = submit(&volume, Op::Write { fua: false }, PageNo(page).extent()).await;
            let flusher = cache.clone();
            let flush = Node::current().spawn(async move { flusher.sync().await });
            executor::sleep(up_to(2 * MILLISECOND)).await;
            volume.drive.set_link(HOST, Link::Flaky(0.5));
            let op = pick(&[Op::Write { fua: true }, Op::AtomicWrite { fua: false }]);
            _ = submit(&volume, op, extent).await;
            volume.drive.set_link(HOST, Link::Up);
            _ = flush.join().await;
            _ = submit(&volume, Op::Read, extent).await;
            cache.sync().await.unwrap();
            control::store(&cache, "drop", "1").await.unwrap();
            _ = submit(&volume, Op::Read, extent).await;
            volume.audit();
        }
    };
    in_time("the load", Node::boot(HOST).spawn(scenario).join()).await;
}

/// The drive loses its end and gets other sectors in its place, under load. Requests within the
/// part that stays never fail.
pub async fn resizes() {
    let scenario = async {
        let log = chance(0.4).then(|| Drive::new(any_spec(9)));
        let volume = cached_volume(any_spec(2), log, &any_options()).await;
        let Spec { sectors, block, .. } = volume.drive.spec();
        let worker = volume.clone();
        let load =
            Node::current().spawn(async move { operator::work(&worker, Workload::any()).await });
        while !load.is_done() {
            pace(&volume.progress, 40).await;
            let end = fastrand::u64(sectors / 4..sectors) / block * block;
            let lost = Extent::between(end, sectors);
            // When the lost sectors are back, they may hold anything.
            let change = volume
                .model
                .borrow_mut()
                .begin(Effect::Discard, lost, tick());
            volume.smallest.set(volume.smallest.get().min(end));
            volume.drive.resize(end);
            pace(&volume.progress, 20).await;
            assert_eq!(volume.sectors(), end);
            regrow(&volume, lost).await;
            volume.model.borrow_mut().end(change, None);
            // A page that has outlived its sectors differs from the drive now. The first report may
            // be that of an operator, who began before the resize.
            assert!(!(finds_difference(&volume).await && finds_difference(&volume).await));
        }
        load.join().await;
        read_back(volume.clone()).await;
        let cache = volume.cache();
        cache.sync().await.unwrap();
        assert_eq!(undisturbed(|| cache.stat(Stat::DirtyPages)), 0);
        assert_eq!(undisturbed(|| cache.health()), Health::Ok);
        volume.check_snapshot();
    };
    in_time("the load", Node::boot(HOST).spawn(scenario).join()).await;
}

/// Gives the drive `added` with new contents, and waits until the cached device has them.
async fn regrow(volume: &Volume, added: Extent) {
    let began = tick();
    volume.drive.medium(|medium| {
        for at in added.start()..added.end() {
            medium.set(at as usize, Sector::Filled(stamp(began, at)));
        }
    });
    volume.drive.resize(added.end());
    while volume.sectors() != added.end() {
        executor::sleep(MILLISECOND).await;
    }
}
