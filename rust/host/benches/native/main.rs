// SPDX-License-Identifier: GPL-2.0

//! Benchmarks the engine on this machine's real cores, where lock contention and CPU cache misses have their real cost.
//!
//! `cargo bench -p rcache-host --bench native [-- TEXT]` runs the cases whose names contain `TEXT`. Each figure is a
//! median, and its `note` field has the quartiles. The environment variables `ROUNDS` and `ROUND_MS` set how many times
//! and for how long each case runs.

mod load;
mod manager;
mod prototype;
mod rounds;

use load::{Load, Target};
use rcache_engine::platform::Op;
use rounds::{Round, Rounds, Spread};
use serde_json::json;
use std::{env, thread};

const READ: Op = Op::Read;
const WRITE: Op = Op::Write { fua: false };
/// The working set of the loads that hit, in pages: 64 MiB.
const SET: u64 = 1 << 14;
/// The size of the disk in pages: 1 TiB. The loads that miss are spread over all of it.
const DISK: u64 = 1 << 28;

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().expect("a number"))
}

fn is_wanted(case: &str) -> bool {
    let text = env::args().skip(1).find(|word| !word.starts_with("--"));
    text.is_none_or(|text| case.contains(&text))
}

fn loads() -> Vec<(&'static str, Load)> {
    let load = |op, pages, copies| Load { op, pages, copies };
    vec![
        ("Read hits", load(READ, SET, true)),
        ("Write hits", load(WRITE, SET, true)),
        ("Write misses", load(WRITE, DISK, true)),
        ("Read hits, one hot page", load(READ, 1, true)),
        ("Write hits, one hot page", load(WRITE, 1, true)),
        ("Read hits, no copy", load(READ, SET, false)),
        ("Write hits, no copy", load(WRITE, SET, false)),
    ]
}

/// Prints a result as a line of JSON, in the format that `qemu/bench/table` reads from all benchmarks.
fn report(work: &str, device: &str, unit: &str, value: f64, note: &str) {
    let result =
        json!({ "work": work, "device": device, "unit": unit, "value": value, "note": note });
    println!("{result}");
}

/// Measures `load` on the engine and on the baselines. Returns false if the machine was too busy to get figures.
fn compare(name: &str, load: Load, threads: &[usize]) -> bool {
    let (engine, prototype) = (load::Engine::new(load), prototype::Prototype::new(SET));
    let targets: &[&dyn Target] = &[&engine, &prototype, &load::BareCopy::new()];
    let count = match load {
        // The baselines have no backing disk, so they cannot serve misses.
        Load { pages: DISK, .. } => 1,
        Load {
            op: READ,
            copies: true,
            ..
        } => 3,
        _ => 2,
    };
    let rounds = Rounds::measure(load, &targets[..count], threads);
    let figure = |column: String, pick: &dyn Fn(&Round) -> Option<f64>| {
        let Spread { low, median, high } = rounds.spread(pick)?;
        report(name, &column, "", median, &format!("{low:.2} to {high:.2}"));
        Some(())
    };
    let rate =
        |round: &Round, target: usize, index: usize| Some(round.get(target)?[index].per_second);
    let alone = |round: &Round| Some(rate(round, 0, 0)? / 1e6);
    let is_quiet = figure("Millions a second, 1 thread".into(), &alone).is_some();
    for (index, threads) in threads.iter().enumerate() {
        let scaling = |target| {
            move |round: &Round| Some(rate(round, target, index)? / rate(round, target, 0)?)
        };
        if index != 0 {
            figure(format!("{threads} threads over 1"), &scaling(0));
            figure(
                format!("The same for a bare copy, {threads} threads"),
                &scaling(2),
            );
        }
        let lead = |round: &Round| Some(rate(round, 0, index)? / rate(round, 1, index)?);
        figure(format!("Over the prototype, {threads} at once"), &lead);
    }
    report(name, "Rounds discarded", "", rounds.discarded as f64, "");
    is_quiet
}

fn main() {
    let cores = thread::available_parallelism()
        .map_or(2, usize::from)
        .max(2);
    let threads = Vec::from_iter((0..=cores.ilog2()).map(|power| 1 << power));
    for (name, load) in loads().into_iter().filter(|(name, _)| is_wanted(name)) {
        if !compare(name, load, &threads) {
            eprintln!("{name}: the machine is too busy, so this has no figures");
        }
    }
    for (event, policy, nanos) in manager::costs() {
        report(
            &format!("Background work for a {event}"),
            policy,
            "ns",
            nanos,
            "",
        );
    }
}
