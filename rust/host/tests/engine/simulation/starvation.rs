// SPDX-License-Identifier: GPL-2.0

//! Checks that a request waits only for what it would wait for on the bare disk.
//!
//! The drive starves one request of idle priority, and all of the cache's background I/O. Another request may wait for
//! the starved request only if both modify the same sectors.

use super::client::{submit, submit_idle, Workload};
use super::in_time;
use super::operator::{any_options, change, pace};
use super::single::read_back;
use super::stack::{cached_volume, freeze_from_below, verify};
use super::volume::{any_spec, Volume};
use crate::seeds::pick;
use rcache_engine::platform::Op;
use rcache_engine::task::{before, run_until};
use rcache_engine::{sync::Latch, units::*};
use rcache_host::sim::{chance, trace, Drive, Node, Sim, Spec};
use rcache_host::{control, executor};
use std::rc::Rc;

/// A timeout far longer than any request takes, unless it is waiting for the starved request.
const FOR_EVER: Nanos = 300 * SECOND;

pub async fn scenario() {
    let scenario = async {
        let log = chance(0.25).then(|| Drive::new(any_spec(9)));
        let volume = cached_volume(any_spec(pick(&[2, 5])), log, &any_options()).await;
        if chance(0.25) {
            let tier = Drive::new(Spec::of(2048 + 300 * PAGE_SECTORS));
            control::store(&volume.cache(), "tier_add", &tier.path())
                .await
                .unwrap();
        }
        for _ in 0..6 {
            round(&volume).await;
        }
        read_back(volume).await;
    };
    let task = Node::boot(0).spawn(scenario);
    let ended = before::<Sim, _>(Some(executor::now() + 100 * FOR_EVER), task.join()).await;
    ended.expect("the scenario never ends");
}

/// Starves one request, and meanwhile sends up to 25 other requests, one at a time.
async fn round(volume: &Rc<Volume>) {
    let workload = Workload {
        large: 0.15,
        hot: 0.7,
        ..Workload::any()
    };
    let hot_spot = fastrand::u64(..volume.sectors());
    let mut last = Extent::default();
    let mut next = || {
        let op = workload.op(volume);
        last = workload.extent(volume, op, hot_spot, last);
        (op, last)
    };
    for (op, extent) in Vec::from_iter((0..fastrand::u32(..12)).map(|_| next())) {
        _ = submit(volume, op, extent).await;
    }

    volume.drive.starve_idle_commands(true);
    let (node, done) = (Node::current(), Rc::new(Latch::default()));
    let (starved_op, starved) = next();
    trace(format_args!("starving {starved_op:?} {starved:?}"));
    let own = volume.clone();
    let mut tasks =
        vec![node.spawn(async move { _ = submit_idle(&own, starved_op, starved).await })];
    if chance(0.5) {
        tasks.push(node.spawn(operate(volume.clone(), done.clone())));
    }
    for _ in 0..25 {
        let ((op, extent), own) = (next(), volume.clone());
        let task = node.spawn(async move { _ = submit(&own, op, extent).await });
        if (before::<Sim, _>(Some(executor::now() + FOR_EVER), task.join()).await).is_none() {
            let is_change = |op| !matches!(op, Op::Read | Op::Flush);
            assert!(
                is_change(op) && is_change(starved_op) && extent.overlaps(starved),
                "{op:?} {extent:?} waits for {starved_op:?} {starved:?}"
            );
            // Later requests could legitimately queue behind this blocked request, so end the round.
            tasks.push(task);
            break;
        }
    }
    done.raise();
    volume.drive.starve_idle_commands(false);
    for task in tasks {
        in_time("a request that is no longer starved", task.join()).await;
    }
}

/// Runs control operations until `done` is raised. They may wait for the starved request, but must not make other
/// requests wait.
async fn operate(volume: Rc<Volume>, done: Rc<Latch<Sim>>) {
    while (run_until(pace(&volume.progress, 4), done.wait()).await).is_some() {
        match fastrand::u32(..8) {
            0 => freeze_from_below(&volume).await,
            1 => verify(&volume).await,
            2 | 3 => change(&volume, "mode").await,
            _ => {
                change(
                    &volume,
                    pick(&["warm", "pin", "unpin", "drop", "write_cache"]),
                )
                .await
            }
        }
    }
}
