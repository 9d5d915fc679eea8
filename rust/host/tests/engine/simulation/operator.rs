// SPDX-License-Identifier: GPL-2.0

//! A simulated operator, who changes every setting under load, and whose operations are often interrupted.

use super::client::Workload;
use super::model::{tick, Promise};
use super::stack::{freeze_by_hand, freeze_from_above, freeze_from_below, mark_read_only, verify};
use super::volume::Volume;
use crate::seeds::pick;
use rcache_engine::control::{attributes, Attribute};
use rcache_engine::sync::Latch;
use rcache_engine::task::{before, run_until};
use rcache_engine::units::{MILLISECOND, SECOND, SECTOR_SIZE};
use rcache_engine::Result;
use rcache_host::sim::{chance, trace, up_to, Node, Sim};
use rcache_host::{control, executor};
use std::{future::Future, rc::Rc};

/// The attributes that determine how durable a completed write is.
const PROMISING: [&str; 4] = ["mode", "write_cache", "mirror", "mirror_sync"];

/// Random options for `create`, other than `size` and `mirror`.
pub fn any_options() -> String {
    let mode = pick(&[
        "writeback",
        "writeback",
        "writeback",
        "writethrough",
        "writearound",
    ]);
    format!("mode={mode}")
}

/// Runs `workload` concurrently with zero, one or two operators.
pub async fn work(volume: &Rc<Volume>, workload: Workload) {
    let done = Rc::new(Latch::default());
    let start = |_| Node::current().spawn(operate(volume.clone(), done.clone()));
    let operators = Vec::from_iter((0..pick(&[0, 1, 1, 2])).map(start));
    workload.run(volume).await;
    done.raise();
    for operator in operators {
        operator.join().await;
    }
}

/// Waits until a random number of requests, up to `most`, have completed, or for a random timeout of up to 8 s. Then
/// waits up to 2 ms more.
pub async fn pace(progress: &super::volume::Progress, most: u64) {
    let goal = progress.requests.get() + fastrand::u64(1..=most);
    let reached = progress.event.until(|| progress.requests.get() >= goal);
    before::<Sim, _>(Some(executor::now() + fastrand::u64(..8 * SECOND)), reached).await;
    executor::sleep(up_to(2 * MILLISECOND)).await;
}

async fn operate(volume: Rc<Volume>, done: Rc<Latch<Sim>>) {
    let interval = pick(&[3, 10, 40]);
    while run_until(pace(&volume.progress, interval), done.wait())
        .await
        .is_some()
    {
        match fastrand::u32(..25) {
            24 => volume.cache().pool().report_refaults(up_to(4096)),
            20 => freeze_from_below(&volume).await,
            21 => freeze_from_above(&volume).await,
            22 => mark_read_only(&volume).await,
            23 => verify(&volume).await,
            0 => suspend(&volume).await,
            1 => {
                _ = volume
                    .cache()
                    .pool()
                    .give_back(
                        up_to(512),
                        pick(&[None, Some(0), Some(1)]),
                        pick(&[0, SECOND]),
                    )
                    .await
            }
            2 => {
                let attribute = any_attribute(|attribute| attribute.readable);
                let shown = impatiently(control::show(&volume.cache(), attribute.name)).await;
                trace(format_args!("{} is {shown:?}", attribute.name));
            }
            3..6 => change(&volume, pick(&["mode", "size", "drop"])).await,
            6..9 if !volume.tiers.is_empty() => {
                change(
                    &volume,
                    pick(&["tier_add", "tier_add_persistent", "tier_remove"]),
                )
                .await;
            }
            6..9 if volume.log.is_some() => {
                change(&volume, pick(&["mirror", "mirror_release", "mirror_sync"])).await;
            }
            _ => match any_attribute(|attribute| attribute.writable).name {
                "freeze" => freeze_by_hand(&volume).await,
                name => change(&volume, name).await,
            },
        }
    }
}

fn any_attribute(suits: fn(&Attribute) -> bool) -> Attribute {
    pick(&Vec::from_iter(attributes().filter(suits)))
}

/// Runs `operation`. One time in four, cancels it if it is still running after a random time of up to 20 ms, as the
/// driver does on a signal. Returns `None` if it was cancelled.
pub async fn impatiently<T>(operation: impl Future<Output = T>) -> Option<T> {
    let deadline = chance(0.25).then(|| executor::now() + up_to(20 * MILLISECOND));
    before::<Sim, _>(deadline, operation).await
}

async fn suspend(volume: &Volume) {
    let cache = volume.cache();
    let count =
        |change| (volume.suspensions).set(volume.suspensions.get().wrapping_add_signed(change));
    let suspending = async {
        let began = tick();
        let result = impatiently(cache.suspend()).await;
        trace(format_args!("suspend: {result:?}"));
        (result == Some(Ok(()))).then(|| {
            drained(volume, began);
            count(1);
        })
    };
    if volume.reconfigure(suspending).await.is_some() {
        executor::sleep(up_to(20 * MILLISECOND)).await;
        volume.reconfigure(async { count(-1) }).await;
        cache.resume();
    }
}

/// Tells the model that a suspend has written all data that was dirty at the tick `began`. A suspend can succeed even
/// though the drive fails its flush, so the data counts as durable only if the drive cannot have failed.
pub fn drained(volume: &Volume, began: u64) {
    let promise = match volume.may_fail.get() {
        true => Promise::Written,
        false => Promise::Durable,
    };
    // With a log, a write that is on the drive but not flushed is not safe from a crash: an older record may be
    // replayed over it.
    if promise == Promise::Durable || volume.log.is_none() {
        volume.model.borrow_mut().secure(began, promise);
    }
}

pub async fn change(volume: &Volume, name: &str) {
    let (cache, text) = (volume.cache(), value(volume, name).await);
    trace(format_args!("{name} <- {text}"));
    volume
        .released
        .set(volume.released.get() || name == "mirror_release");
    let (began, storing) = (tick(), impatiently(control::store(&cache, name, &text)));
    let result = match PROMISING.contains(&name) {
        true => volume.reconfigure(storing).await,
        false => storing.await,
    };
    trace(format_args!("{name} <- {text}: {result:?}"));
    if name == "flush" && result == Some(Ok(())) && volume.log.is_none() {
        volume.model.borrow_mut().secure(began, Promise::Durable);
    }
}

/// A random value for the attribute `name` that is likely to be accepted.
async fn value(volume: &Volume, name: &str) -> String {
    let bytes = volume.drive.spec().sectors * SECTOR_SIZE as u64;
    let any = |values: &[&str]| pick(values).to_owned();
    match name {
        "mode" if chance(0.4) => "writeback".into(),
        "size" => any(&["1M", "1M", "1100K", "2M", "8M", "1T"]),
        "dirty_high" | "dirty_low" => any(&["0", "1", "10", "50", "100"]),
        "dirty_expire_ms" => any(&["0", "1", "50", "2000", "4294967295"]),
        "dirty_drain_ms" => any(&["0", "1", "20", "auto", "4294967295"]),
        "sequential_cutoff" if chance(0.2) => "auto".into(),
        "write_cache" => any(&["write back", "write back", "write through"]),
        "flush" | "drop" | "mirror_release" | "mirror_renew" => "1".into(),
        "tier_add" | "tier_add_persistent" | "tier_remove" if !volume.tiers.is_empty() => {
            pick(&volume.tiers).path()
        }
        "tier_deadline_ms" => any(&["1", "20", "250"]),
        "mirror" => (volume.log.filter(|_| chance(0.7))).map_or("none".into(), |log| log.path()),
        "mirror_hold_ms" if volume.may_fail.get() => any(&["auto", "1", "3000"]),
        "mirror_hold_ms" => any(&["auto", "0"]),
        "stall_ms" => any(&["1", "10000"]),
        "mirror_timeout_ms" => any(&["100", "1000", "5000"]),
        "pin" | "unpin" | "warm" | "verify" => {
            let offset = fastrand::u64(..bytes);
            format!("{offset} {}", 1 + up_to(bytes - offset - 1))
        }
        _ => match choices(control::show(&volume.cache(), name).await) {
            Some(choices) => pick(&choices),
            None => any(&["0", "1", "2", "8", "64", "4K", "16K", "64K", "1M"]),
        },
    }
}

/// The choices of an attribute that is shown as `a [b] c`, or `None` for any other attribute.
fn choices(shown: Result<String>) -> Option<Vec<String>> {
    let shown = shown.ok().filter(|shown| shown.contains('['))?;
    let words = shown.split(' ').map(|word| word.trim_matches(['[', ']']));
    Some(words.map(String::from).collect())
}
